// The buttons that save rows as CSV or Parquet. Each says what it saves, and reports a failure.
import type { VNode } from "preact";
import { act } from "../state/toasts";
import { Button } from "../ui/parts";
import type { Format } from "./save";

export type { Download } from "./save";

const FORMATS: Format[] = [
  { label: "CSV", extension: "csv", mediaType: "text/csv" },
  { label: "Parquet", extension: "parquet", mediaType: "application/vnd.apache.parquet" },
];

export function Downloads({ what, save }: { what: string; save: (format: Format) => Promise<void> }): VNode {
  return (
    <span class="downloads">
      {FORMATS.map((format) => (
        <Button
          key={format.label}
          icon="download"
          look="quiet"
          title={`Save ${what} as ${format.label}`}
          onClick={() => void act(() => save(format))}
        >
          {format.label}
        </Button>
      ))}
    </span>
  );
}
