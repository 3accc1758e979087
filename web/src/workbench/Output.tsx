// What the last run gave: its error, what it changed, and its rows. It describes the text that ran, not later edits.
import { Fragment, type VNode } from "preact";
import { useMemo } from "preact/hooks";
import { path } from "../api/client";
import type { Download } from "../results/Downloads";
import { Results } from "../results/Results";
import { capital, entities } from "../state/entities";
import { session, useCanChange } from "../state/session";
import { useStore } from "../state/store";
import { EntityLinks } from "../ui/EntityLink";
import { MOD, plural } from "../ui/format";
import { Badge, Button, Empty, Notice, ProblemNotice } from "../ui/parts";
import { MOST_PREVIEWS, type Interruption } from "./connections";
import { openInEditor } from "./draft";
import { SAMPLE } from "./examples";
import { Keep } from "./Keep";
import { isEdited, type Run, type StatementRun } from "./lastRun";
import { previewAgain } from "./run";

const PHASES = {
  running: ["idle", "Running"],
  live: ["good", "Live"],
  reconnecting: ["warn", "Reconnecting"],
  stopped: ["idle", "Stopped"],
  done: ["idle", "Ran once"],
  failed: ["bad", "Failed"],
} as const;

const INTERRUPTIONS: Record<Interruption, string> = {
  crowded: `Another tab needed its connection. All tabs together have room for ${MOST_PREVIEWS} previews.`,
  asleep: "The browser put this tab to sleep.",
};

function downloadOf({ phase, previewId }: StatementRun): Download {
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

function Interrupted({ reason }: { reason: Interruption }): VNode {
  return (
    <Notice tone="warn" title="The preview has stopped">
      <p>{INTERRUPTIONS[reason]} A new preview starts with empty windows, and repeats no other statement.</p>
      <p>
        <Button icon="play" onClick={previewAgain}>
          Preview again
        </Button>
      </p>
    </Notice>
  );
}

interface RowsProps {
  run: StatementRun;
  /** Whether the script has other results, from which its line tells it apart. */
  isOneOfMany: boolean;
  isEdited: boolean;
}

function Rows({ run, isOneOfMany, isEdited }: RowsProps): VNode | null {
  const manual = useStore(session).server?.clock === "manual";
  const canChange = useCanChange();
  const [tone, label] = PHASES[run.phase];
  if (!run.feed) {
    return run.phase === "failed" ? null : (
      <Notice tone={tone} title={isOneOfMany ? `Line ${run.line}: ${label}` : label} />
    );
  }
  const live = run.previewId !== null;
  const heading = (
    <>
      <h2>{live ? "Preview" : "Result"}</h2>
      {isOneOfMany && <span class="muted">Line {run.line}</span>}
      <Badge tone={tone}>{label}</Badge>
      <span class="spacer" />
      {run.select !== null && canChange && <Keep sql={run.select} isEdited={isEdited} />}
    </>
  );
  let hint = "The statement gave an empty result.";
  if (live)
    hint = manual
      ? "The clock is manual: press Tick to run a batch."
      : "A preview starts with empty windows, and shows rows as its inputs get them.";
  if (live && run.phase !== "live") hint = "None came while the preview was open.";
  return (
    <Results
      feed={run.feed}
      live={live}
      restates={run.restates}
      heading={heading}
      download={downloadOf(run)}
      hint={hint}
    />
  );
}

/** `text` is what the editor holds now. */
export function Output({ run, text }: { run: Run | null; text: string }): VNode {
  const canChange = useCanChange();
  const ran = run?.text;
  const span = run?.span;
  const edited = useMemo(() => ran !== undefined && span !== undefined && isEdited(ran, span, text), [ran, span, text]);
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
  const { serial, phase, problem, applied, results, warnings, interruption } = run;
  // The count that a lone INSERT gives says as much.
  const isCounted = applied.length === 1 && results.some(({ statement }) => statement === applied[0]);
  return (
    <>
      {problem && <ProblemNotice problem={problem} />}
      {applied.length > 0 && !isCounted && <Applied run={run} />}
      {warnings.map((warning) => (
        <Notice key={warning} tone="warn" title={capital(warning)} />
      ))}
      {(phase === "running" || phase === "stopped") && (
        <Notice tone={PHASES[phase][0]} title={PHASES[phase][1]}>
          {phase === "stopped" && <p>Statements that the server had already begun may still take effect.</p>}
        </Notice>
      )}
      {interruption && <Interrupted reason={interruption} />}
      {results.map((result) => (
        <Fragment key={`${serial}:${result.statement.from}`}>
          {result.note && (
            <p class="aside">
              Line {result.line}: {result.note}
            </p>
          )}
          {result.problem && <ProblemNotice problem={result.problem} />}
          <Rows run={result} isOneOfMany={results.length > 1} isEdited={edited} />
        </Fragment>
      ))}
    </>
  );
}
