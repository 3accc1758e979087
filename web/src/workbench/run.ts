// Runs the editor's text by its plan. Changes take effect once, and only a SELECT is ever sent again.
// At most one run is open, and stopping it closes its connections.
import { ApiError, checkSql, fetchJson, problemOf, runSql } from "../api/client";
import type { Server } from "../api/types";
import { isSelect, isWord, type Span, type Statement } from "../editor/script";
import { append, emptyFeed, type Feed } from "../results/feed";
import { refresh, session } from "../state/session";
import { MOST_PREVIEWS, claimConnections, type Interruption } from "./connections";
import { addResult, isOpen, lastRun, update, updateResult, warn, type StatementRun } from "./lastRun";
import { joined, placed, planOf, sqlOf, statementsIn, trialOf, type Piece, type Plan } from "./plan";
import { preview } from "./preview";

/** About how long it takes to apply a script and open its previews. */
const OPENING_MS = 400;

const MISSED_BATCH = "a batch ran while the preview was starting, so it may lack the script's first rows";
const AFTER_CHANGES = "A script's changes take effect together, so this result also reflects those below it.";
const DROP_USERS = "nothing was dropped. Drop what uses it, and run the example again";
const NOT_PREVIEWED = `This ran once, because only a script's last ${MOST_PREVIEWS} SELECTs are previewed.`;

let open = new AbortController();

function halt(interruption: Interruption | null): void {
  update(open.signal, (run) => ({
    phase: isOpen(run) ? "stopped" : run.phase,
    results: run.results.map((result) => (isOpen(result) ? { ...result, phase: "stopped" } : result)),
    interruption,
  }));
  open.abort();
}

export function stop(): void {
  halt(null);
}

/** Sends `pieces` by `request`, and places its error in the editor's text. */
async function send<T>(text: string, pieces: Piece[], request: (sql: string) => Promise<T>): Promise<T> {
  try {
    return await request(sqlOf(text, pieces));
  } catch (error) {
    throw error instanceof ApiError ? new ApiError(error.status, placed(text, pieces, error.problem)) : error;
  }
}

/** Gives the rows of the last statement, if it has columns. */
async function once(signal: AbortSignal, text: string, pieces: Piece[]): Promise<Feed | null> {
  const result = await send(text, pieces, (sql) => runSql(sql, signal));
  warn(signal, result.warnings);
  return result.columns.length > 0 ? append(emptyFeed(result.columns), result) : null;
}

async function showOnce(signal: AbortSignal, text: string, read: Statement): Promise<void> {
  try {
    updateResult(signal, read, { phase: "done", feed: await once(signal, text, [read]) });
  } catch (error) {
    updateResult(signal, read, { phase: "failed", problem: problemOf(error) });
  }
}

/** Calls `onOpen` when the server first opens the preview. */
async function showLive(signal: AbortSignal, text: string, select: Statement, onOpen: () => void): Promise<void> {
  let hasOpened = false;
  const report = (change: Partial<StatementRun>): void => {
    updateResult(signal, select, change);
    if (change.phase !== "live") return;
    if (!hasOpened) onOpen();
    hasOpened = true;
  };
  try {
    await send(text, [select], (sql) => preview(sql, signal, report));
  } catch (error) {
    const problem = problemOf(error);
    if (!hasOpened && problem.code === "unsupported") await showOnce(signal, text, select);
    else report({ phase: "failed", problem });
  }
}

async function showPreviews(
  signal: AbortSignal,
  text: string,
  selects: Statement[],
  onOpen: () => void,
): Promise<void> {
  if (selects.length === 0 || signal.aborted) return;
  const release = claimConnections(selects.length, (reason) => !signal.aborted && halt(reason));
  // The next run must find these connections given up, and a page that is closing cannot wait.
  signal.addEventListener("abort", release);
  await Promise.all(selects.map((select) => showLive(signal, text, select, onOpen)));
  signal.removeEventListener("abort", release);
  if (!signal.aborted) release();
}

async function serverTime(signal: AbortSignal): Promise<number> {
  return (await fetchJson<Server>("server", { signal })).time_ms;
}

/** Whether the statement may set rows flowing with the very next batch. */
function startsRows({ tokens }: Statement): boolean {
  return tokens.slice(0, 4).some((token) => isWord(token, "insert", "query"));
}

/** Lets a batch that is about to be cut go first. A browser whose clock is off only gains nothing by it. */
async function avoidBatch(): Promise<void> {
  const { server } = session.get();
  if (server?.clock !== "wall") return;
  const untilBatchMs = server.batch_interval_ms - (Date.now() % server.batch_interval_ms);
  if (untilBatchMs < OPENING_MS) await new Promise((resolve) => setTimeout(resolve, untilBatchMs + OPENING_MS / 10));
}

async function check(signal: AbortSignal, text: string, plan: Plan, prelude: string): Promise<void> {
  const trial = (pieces: Piece[]): Promise<void> => send(text, [prelude, ...pieces], (sql) => checkSql(sql, signal));
  try {
    await trial(trialOf(plan));
  } catch (error) {
    // A SELECT that no query supports is run once instead.
    if (problemOf(error).code !== "unsupported") throw error;
    await trial(joined(plan.all));
  }
}

/** Runs everything up to the changes, and those. Gives the time before them, if a preview could miss their rows. */
async function apply(signal: AbortSignal, text: string, plan: Plan, prelude: string): Promise<number | null> {
  const { all, changes, before, together, previewed } = plan;
  const last = together.at(-1);
  if (!last) return null;
  // A mistake in a read must not leave the changes applied.
  if (together.length < all.length) await check(signal, text, plan, prelude);
  for (const read of before) {
    const feed = await once(signal, text, [read]);
    addResult(signal, text, read, null);
    updateResult(signal, read, { phase: "done", feed });
  }

  let time: number | null = null;
  if (previewed.length > 0 && changes.some(startsRows)) {
    await avoidBatch();
    time = await serverTime(signal);
  }
  const feed = await once(signal, text, [prelude, ...joined(together)]);
  update(signal, () => ({ applied: changes }));
  if (feed && last === all.at(-1)) {
    addResult(signal, text, last, null);
    updateResult(signal, last, { phase: "done", feed });
  }
  return time;
}

function noteOn(read: Statement, { changes, previewed }: Plan): string | null {
  if (changes.some(({ from }) => from > read.from)) return AFTER_CHANGES;
  return previewed.length > 0 && isSelect(read) && !previewed.includes(read) ? NOT_PREVIEWED : null;
}

/** Runs `span` of `text`, and with `live` previews its SELECTs. `prelude` is SQL that goes ahead of its changes. */
export async function start(text: string, span: Span, live: boolean, prelude = ""): Promise<void> {
  const plan = planOf(statementsIn(text, span), live);
  if (plan.all.length === 0) return;
  open.abort();
  open = new AbortController();
  const { signal } = open;
  lastRun.set({
    serial: (lastRun.get()?.serial ?? 0) + 1,
    text,
    span,
    phase: "running",
    applied: [],
    results: [],
    warnings: [],
    problem: null,
    interruption: null,
  });

  let timeBefore: number | null;
  try {
    timeBefore = await apply(signal, text, plan, prelude);
  } catch (error) {
    const problem = problemOf(error);
    // The server's hint is about a DROP that the user did not write.
    if (prelude !== "" && problem.code === "conflict" && problem.line === undefined) problem.hint = DROP_USERS;
    return update(signal, () => ({ phase: "failed", problem }));
  }
  for (const read of plan.after) addResult(signal, text, read, noteOn(read, plan));
  update(signal, () => ({ phase: "done" }));

  // The changes and a preview are two requests, so a batch can fall between them.
  const onOpen = (): void => {
    if (timeBefore === null) return;
    serverTime(signal).then(
      (now) => now > timeBefore && warn(signal, [MISSED_BATCH]),
      () => undefined,
    );
  };
  void showPreviews(signal, text, plan.previewed, onOpen);
  // The previews ask first, so that they do not wait for a connection.
  if (plan.changes.length > 0) void refresh();
  // One at a time, they take only one more connection.
  for (const read of plan.after) {
    if (!plan.previewed.includes(read)) await showOnce(signal, text, read);
  }
}

/** Opens the previews that were interrupted again, and repeats no other statement. */
export function previewAgain(): void {
  const run = lastRun.get();
  if (!run) return;
  open.abort();
  open = new AbortController();
  const stopped = run.results.filter(({ phase, select }) => phase === "stopped" && select !== null);
  const selects = stopped.map(({ statement }) => statement).slice(-MOST_PREVIEWS);
  update(open.signal, () => ({ serial: run.serial + 1, interruption: null }));
  for (const select of selects) updateResult(open.signal, select, { phase: "running", feed: null });
  void showPreviews(open.signal, run.text, selects, () => undefined);
}
