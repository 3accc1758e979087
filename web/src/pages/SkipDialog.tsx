// Asks before a failed batch, or its failing rows, are skipped. The statement names the batch that the question did,
// so it can never skip another.
import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { problemOf, runSql, type Problem } from "../api/client";
import { quoted } from "../editor/words";
import { refresh } from "../state/session";
import { Dialog } from "../ui/Dialog";
import { dayAndClock, plural } from "../ui/format";
import { Button, ProblemNotice } from "../ui/parts";

export interface Skip {
  kind: "query" | "sink";
  name: string;
  what: "rows" | "batch";
  /** The failed batch's time. */
  time: number;
  /** Its size, or null if that is not known. */
  rows: number | null;
}

const EFFECTS = {
  query: {
    rows: "The query rejects the rows that fail, lists them, and goes on with the others.",
    batch: "The query goes on without any of them, even those that do not fail. Other readers of its input keep them.",
  },
  sink: {
    rows: "The sink rejects the rows that it cannot write, lists them, and writes the others.",
    batch: "The sink goes on without writing any of them, even those that do not fail.",
  },
};

export function SkipDialog({ skip, onClose }: { skip: Skip; onClose: () => void }): VNode {
  const { kind, name, what, time, rows } = skip;
  const [problem, setProblem] = useState<Problem | null>(null);
  const [isBusy, setBusy] = useState(false);

  const confirm = async (): Promise<void> => {
    setBusy(true);
    try {
      await runSql(`ALTER ${kind.toUpperCase()} ${quoted(name)} RESUME SKIP ${what.toUpperCase()} AT ${time}`);
      await refresh();
      onClose();
    } catch (error) {
      const { code, message } = problemOf(error);
      setProblem({ code, message });
      setBusy(false);
    }
  };

  const unit = kind === "query" ? "input row" : "row";
  const size = rows === null ? `an unknown number of ${unit}s` : plural(rows, unit);
  return (
    <Dialog label={`Skip ${what}`} onClose={onClose}>
      <div class="stack question">
        <h2>{what === "batch" ? `Skip a batch of ${name}?` : `Skip the failing rows of ${name}?`}</h2>
        <p>
          The batch of {dayAndClock(time)} UTC has <strong>{size}</strong>.
        </p>
        <p class="muted">{EFFECTS[kind][what]} This cannot be undone.</p>
        {problem && <ProblemNotice problem={problem} />}
        <div class="actions">
          <Button onClick={onClose}>Cancel</Button>
          <Button look="danger" disabled={isBusy} onClick={() => void confirm()}>
            {what === "batch" ? "Skip this batch" : "Skip the failing rows"}
          </Button>
        </div>
      </div>
    </Dialog>
  );
}
