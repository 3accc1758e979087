// The buttons that pause and resume a query or a sink, and get it past a batch at which it has stopped.
// Nothing is skipped without a confirmation.
import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { runSql } from "../api/client";
import type { Query, Sink } from "../api/types";
import { quoted } from "../editor/words";
import { act } from "../state/toasts";
import { Button } from "../ui/parts";
import { SkipDialog, type Skip } from "./SkipDialog";

interface Props {
  kind: Skip["kind"];
  status: Query | Sink;
  isStopped: boolean;
}

export function Steering({ kind, status, isStopped }: Props): VNode {
  const { name, failed_at_ms: time, failed_batch_rows: rows } = status;
  // The question keeps the batch that it was asked about, whatever later polls bring.
  const [asked, setAsked] = useState<Skip | null>(null);
  const alter = (how: string): void => void act(() => runSql(`ALTER ${kind.toUpperCase()} ${quoted(name)} ${how}`));
  return (
    <>
      <Button
        icon={isStopped ? "play" : "pause"}
        look={isStopped ? "primary" : undefined}
        onClick={() => alter(isStopped ? "RESUME" : "PAUSE")}
      >
        {isStopped ? "Resume" : "Pause"}
      </Button>
      {time !== null && (
        <>
          <Button
            icon="step"
            title="Reject the rows that fail, and go on"
            onClick={() => setAsked({ kind, name, what: "rows", time, rows })}
          >
            Skip rows
          </Button>
          <Button
            icon="step"
            title="Go on without the rows of the failed batch"
            onClick={() => setAsked({ kind, name, what: "batch", time, rows })}
          >
            Skip batch
          </Button>
        </>
      )}
      {asked && <SkipDialog skip={asked} onClose={() => setAsked(null)} />}
    </>
  );
}
