// The buttons that pause and resume a query or a sink, and get it past a batch at which it has stopped.
import type { VNode } from "preact";
import { runSql } from "../api/client";
import { quoted } from "../editor/words";
import { act } from "../state/toasts";
import { Button } from "../ui/parts";

interface Props {
  kind: "QUERY" | "SINK";
  name: string;
  isStopped: boolean;
  canSkip: boolean;
}

export function Steering({ kind, name, isStopped, canSkip }: Props): VNode {
  const alter = (how: string): void => void act(() => runSql(`ALTER ${kind} ${quoted(name)} ${how}`));
  return (
    <>
      <Button
        icon={isStopped ? "play" : "pause"}
        look={isStopped ? "primary" : undefined}
        onClick={() => alter(isStopped ? "RESUME" : "PAUSE")}
      >
        {isStopped ? "Resume" : "Pause"}
      </Button>
      {canSkip && (
        <>
          <Button icon="step" title="Reject the rows that fail, and go on" onClick={() => alter("RESUME SKIP ROWS")}>
            Skip rows
          </Button>
          <Button
            icon="step"
            title="Go on without the rows of the failed batch"
            onClick={() => alter("RESUME SKIP BATCH")}
          >
            Skip batch
          </Button>
        </>
      )}
    </>
  );
}
