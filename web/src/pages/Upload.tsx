// The place to drop or choose files for a stream. Each file goes in whole or not at all, and its receipt says which.
import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import { useStore } from "../state/store";
import { bytes } from "../ui/format";
import { Icon } from "../ui/Icon";
import { Notice, ProblemNotice } from "../ui/parts";
import { clearReceipts, receipts, upload, type Receipt } from "./sending";

function ReceiptNotice({ receipt: { file, outcome } }: { receipt: Receipt }): VNode {
  if (!outcome) return <Notice tone="idle" title={`Sending ${file.name} (${bytes(file.size)})`} />;
  if ("problem" in outcome) return <ProblemNotice problem={outcome.problem} />;
  return <Notice tone="good" title={outcome.success} />;
}

export function Upload({ stream }: { stream: string }): VNode {
  const own = useStore(receipts).filter((receipt) => receipt.stream === stream);
  const [hovering, setHovering] = useState(false);
  const take = (list: FileList | null): void => void upload(stream, [...(list ?? [])]);

  // An upload that ended before the user left has been seen.
  useEffect(() => () => clearReceipts(stream), [stream]);

  // The whole page takes the drop, because a browser would open a file that missed the box.
  useEffect(() => {
    const onDrag = (event: DragEvent): void => {
      if (!event.dataTransfer?.types.includes("Files")) return;
      event.preventDefault();
      setHovering(event.type === "dragover");
      if (event.type === "drop") take(event.dataTransfer.files);
    };
    const leave = new AbortController();
    for (const type of ["dragover", "dragleave", "drop"] as const)
      addEventListener(type, onDrag, { signal: leave.signal });
    return () => leave.abort();
  });

  const choose = (input: HTMLInputElement): void => {
    take(input.files);
    // Otherwise choosing the same file again would be no change.
    input.value = "";
  };

  return (
    <>
      <label class={`dropzone ${hovering ? "hovering" : ""}`}>
        <Icon name="upload" />
        <strong>Drop a file here, or choose one</strong>
        <span class="muted">CSV, JSON, text, Parquet or Arrow, compressed or not</span>
        <input class="unseen" type="file" multiple onChange={(event) => choose(event.currentTarget)} />
      </label>
      <div class="stack receipts" aria-live="polite">
        {own.map((receipt, index) => (
          <ReceiptNotice key={index} receipt={receipt} />
        ))}
      </div>
    </>
  );
}
