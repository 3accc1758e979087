// What the last run gave: its error, what it changed, and its rows. It describes the text that ran, not later edits.
import type { VNode } from "preact";
import { path } from "../api/client";
import type { Download } from "../results/Downloads";
import { Results } from "../results/Results";
import { capital, entities } from "../state/entities";
import { session, useCanChange } from "../state/session";
import { useStore } from "../state/store";
import { EntityLinks } from "../ui/EntityLink";
import { MOD, plural } from "../ui/format";
import { Badge, Button, Empty, Notice, ProblemNotice } from "../ui/parts";
import { openInEditor } from "./draft";
import { SAMPLE } from "./examples";
import { Keep } from "./Keep";
import type { Run } from "./run";

const PHASES = {
  running: ["idle", "Running"],
  live: ["good", "Live"],
  reconnecting: ["warn", "Reconnecting"],
  stopped: ["idle", "Stopped"],
  done: ["idle", "Ran once"],
  failed: ["bad", "Failed"],
} as const;

function downloadOf({ phase, previewId }: Run): Download {
  if (previewId === null) return { name: "result" };
  if (phase !== "live") return { name: "preview" };
  return { name: "preview", wholeBatch: () => path`previews/${previewId}/result` };
}

function Applied({ run }: { run: Run }): VNode {
  const { catalog } = useStore(session);
  // A statement names its object before it names anything else.
  const heads = run.applied.flatMap(({ tokens }) => tokens.slice(1, 7).map(({ value }) => value));
  return (
    <Notice tone="good" title={`Ran ${plural(run.applied.length, "statement")}`}>
      <EntityLinks entities={entities(catalog).filter(({ name }) => heads.includes(name))} />
    </Notice>
  );
}

function Rows({ run }: { run: Run }): VNode | null {
  const manual = useStore(session).server?.clock === "manual";
  const canChange = useCanChange();
  if (!run.feed) return null;
  const live = run.previewId !== null;
  const [tone, label] = PHASES[run.phase];
  const heading = (
    <>
      <h2>{live ? "Preview" : "Result"}</h2>
      <Badge tone={tone}>{label}</Badge>
      <span class="spacer" />
      {run.select !== null && canChange && <Keep sql={run.select} />}
    </>
  );
  let hint = "The statement gave an empty result.";
  if (live)
    hint = manual
      ? "The clock is manual: press Tick to run a batch."
      : "A preview starts with empty windows, and shows rows as its inputs get them.";
  if (live && run.phase !== "live") hint = "None came while the preview was open.";
  return (
    <Results key={run.serial} feed={run.feed} live={live} heading={heading} download={downloadOf(run)} hint={hint} />
  );
}

export function Output({ run }: { run: Run | null }): VNode {
  const canChange = useCanChange();
  if (!run) {
    const sample = canChange && (
      <Button icon="play" onClick={() => openInEditor(SAMPLE, true)}>
        Try it on sample data
      </Button>
    );
    return (
      <div class="card">
        <Empty icon="editor" title="Write a SELECT and watch it run" action={sample}>
          {MOD}+Enter previews it batch by batch. A preview leaves nothing behind until you keep it as a query.
        </Empty>
      </div>
    );
  }
  const { phase, problem, applied, select, feed, warnings } = run;
  return (
    <>
      {problem && <ProblemNotice problem={problem} />}
      {applied.length > 0 && (select !== null || !feed) && <Applied run={run} />}
      {warnings.map((warning) => (
        <Notice key={warning} tone="warn" title={capital(warning)} />
      ))}
      {!feed && phase !== "done" && phase !== "failed" && (
        <Notice tone={PHASES[phase][0]} title={PHASES[phase][1]}>
          {phase === "stopped" && <p>Statements that the server had already begun may still take effect.</p>}
        </Notice>
      )}
      <Rows run={run} />
    </>
  );
}
