// The state of the editor's last run. Every change names its run by that run's signal, so a reply that comes after the
// run was stopped or replaced changes nothing.
import type { Problem } from "../api/client";
import { isSelect, positionOf, statements, type Span, type Statement } from "../editor/script";
import type { Feed } from "../results/feed";
import { Store } from "../state/store";
import type { Interruption } from "./connections";
import { sqlOf } from "./plan";

/** The run of one statement that gives rows. */
export interface StatementRun {
  statement: Statement;
  line: number;
  phase: "running" | "live" | "reconnecting" | "stopped" | "done" | "failed";
  /** The statement, if it is a SELECT. */
  select: string | null;
  previewId: string | null;
  /** As the preview's first event gives it. */
  restates: boolean;
  feed: Feed | null;
  /** How it ran, where the script would make one expect otherwise. */
  note: string | null;
  problem: Problem | null;
}

export interface Run {
  serial: number;
  /** The whole text of the editor. A problem's line and column count in it. */
  text: string;
  span: Span;
  /** It is running until its changes have taken effect. Each result then has a phase of its own. */
  phase: "running" | "stopped" | "done" | "failed";
  /** The changes that took effect. */
  applied: Statement[];
  /** In the order of the script. */
  results: StatementRun[];
  warnings: string[];
  /** Why none of it took effect. */
  problem: Problem | null;
  interruption: Interruption | null;
}

export const lastRun = new Store<Run | null>(null);

export function isOpen({ phase }: Run | StatementRun): boolean {
  return ["running", "live", "reconnecting"].includes(phase);
}

export function isActive(run: Run | null): boolean {
  return run !== null && (isOpen(run) || run.results.some(isOpen));
}

/** The statements that `span` touches, each whole. */
function touched(text: string, span: Span): string[] {
  const within = statements(text).filter(({ from, to }) => from < span.to && span.from < to);
  return within.map(({ from, to }) => text.slice(from, to));
}

/** Whether a statement in `span` of `ran` is no longer in `text` as it was. */
export function isEdited(ran: string, span: Span, text: string): boolean {
  const current = touched(text, { from: 0, to: text.length });
  return touched(ran, span).some((sql) => !current.includes(sql));
}

/** Whether this very script is on its way to the server, as after the first half of a double click. */
export function isApplying(text: string, span: Span): boolean {
  const run = lastRun.get();
  return run?.phase === "running" && run.text === text && run.span.from === span.from && run.span.to === span.to;
}

/** Changes the run that `signal` belongs to, unless it has been stopped. */
export function update(signal: AbortSignal, change: (run: Run) => Partial<Run>): void {
  const run = lastRun.get();
  if (run && !signal.aborted) lastRun.set({ ...run, ...change(run) });
}

export function updateResult(signal: AbortSignal, statement: Statement, change: Partial<StatementRun>): void {
  update(signal, ({ results }) => ({
    results: results.map((result) => (result.statement === statement ? { ...result, ...change } : result)),
  }));
}

export function addResult(signal: AbortSignal, text: string, statement: Statement, note: string | null): void {
  const result: StatementRun = {
    statement,
    line: positionOf(text, statement.from).line,
    phase: "running",
    select: isSelect(statement) ? sqlOf(text, [statement]) : null,
    previewId: null,
    restates: false,
    feed: null,
    note,
    problem: null,
  };
  update(signal, ({ results }) => ({
    results: [...results, result].sort((a, b) => a.statement.from - b.statement.from),
  }));
}

export function warn(signal: AbortSignal, added: string[]): void {
  update(signal, ({ warnings }) => ({ warnings: [...new Set([...warnings, ...added])] }));
}
