// Says in plain words whether a query keeps up, and what its open windows wait for. The server decides whether it
// keeps up; this only explains the answer.
import type { BatchStats, Query, Stream, WatermarkHolder } from "../api/types";
import { capital } from "../state/entities";
import { hasIdleTimeout, isWatermarkStuck, nameOfHolder, silenceOf, type Tone } from "../state/health";
import { backpressuredInputs, overrun, sourceLag } from "../state/lag";
import { clock, count, duration, plural, sum } from "../ui/format";

export interface Verdict {
  tone: Tone;
  title: string;
  text: string;
  /** The operator to blame. */
  operator?: string;
}

const RECENT_BATCHES = 10;
const SHRUNK_BATCHES = "Backpressure limits each batch to what this query can process.";

function sentences(...parts: string[]): string {
  return parts.filter(Boolean).join(" ");
}

function load({ latest_batch, period_ms }: Query, batches: BatchStats[]): string {
  if (!latest_batch) return "";
  const recent = batches.length > 0 ? batches.slice(-RECENT_BATCHES) : [latest_batch];
  const mean = sum(recent.map((batch) => batch.processing_ms)) / recent.length;
  const percent = (100 * mean) / period_ms;
  let share = percent < 1 ? "under 1% of" : `${Math.round(percent)}% of`;
  if (percent >= 200) share = `${count(percent / 100)} times`;
  return `A result takes ${duration(mean)} on average, which is ${share} its ${duration(period_ms)} period.`;
}

function progress(query: Query): string {
  const running = overrun(query);
  if (running === null) return "";
  return `The batch of ${clock(query.current_batch?.time_ms)} has been running for ${duration(running)}.`;
}

function backpressure(stream: Stream): string {
  const [lag, ...others] = sourceLag(stream);
  const excess = `The source of ${stream.name} has more input than batches take`;
  if (lag === undefined) return `${excess}.`;
  return `${excess}, and is ahead by ${lag}${others.length > 0 ? ` (${others.join(", ")})` : ""}.`;
}

function failure({ error, failed_at_ms }: Query): Verdict {
  const cause = `${capital(error ?? "")}\nIts state and input are kept.`;
  if (failed_at_ms === null) {
    return { tone: "bad", title: "Failed", text: `${cause} Resume to try again, or edit the query.` };
  }
  return {
    tone: "bad",
    title: `Failed at the batch of ${clock(failed_at_ms)}`,
    text: `${cause} Resume to try again, skip the failing rows or the batch, or edit the query.`,
  };
}

function paceVerdict(query: Query, batches: BatchStats[], streams: Stream[]): Verdict {
  const { state, error, lag_ms, waiting_for, slowed_by, keeps_up } = query;
  const lag = lag_ms > 0 ? `It is ${duration(lag_ms)} behind.` : "";
  if (state === "failed") return failure(query);
  if (state === "retrying") return { tone: "warn", title: "Retrying", text: sentences(capital(error ?? ""), lag) };
  if (state === "paused") {
    const text = sentences("Its input is kept, and it catches up when you resume it.", lag);
    return { tone: "idle", title: "Paused", text };
  }
  if (waiting_for) {
    return { tone: "warn", title: `Waiting for ${waiting_for}`, text: sentences("It goes on when that does.", lag) };
  }

  const work = sentences(progress(query), load(query, batches));
  const sources = backpressuredInputs(query, streams).map(backpressure);
  if (slowed_by) {
    const cause = `It can go no faster than the query ${slowed_by}, so look there first.`;
    return { tone: "warn", title: `Slowed by ${slowed_by}`, text: sentences(cause, ...sources, work, lag) };
  }
  if (keeps_up === null) {
    const text = sentences(progress(query), "The verdict comes once it has run some batches.");
    return { tone: "idle", title: "Too early to tell", text };
  }
  if (keeps_up) return { tone: "good", title: "Keeping up", text: work };
  // The server blames no operator when the query has time to spare.
  const isAtSizeLimit = sources.length > 0 && query.slowest_operator === null && overrun(query) === null;
  let reasons = [work, lag];
  if (isAtSizeLimit) reasons = ["Batches are already as large as the server allows.", work, lag];
  // Smaller batches make its load and its own lag look well, so they would only contradict the title.
  else if (sources.length > 0) reasons = [SHRUNK_BATCHES, progress(query)];
  return {
    tone: "warn",
    title: "Not keeping up",
    text: sentences(...sources, ...reasons),
    operator: query.slowest_operator?.trim(),
  };
}

function eventTime(rfc3339: string): string {
  return rfc3339.replace("T", " ").replace("Z", " UTC");
}

function holding(holder: WatermarkHolder, isStuck: boolean): string {
  const { latest_event_time: latest, needed_event_time: needed } = holder;
  const isSilent = isStuck || latest === null;
  const name = capital(nameOfHolder(holder));
  return sentences(
    isSilent ? `${name} holds the watermark back, and ${silenceOf(holder)}.` : `${name} sets the watermark.`,
    latest === null ? "" : `Its latest event time is ${eventTime(latest)}.`,
    needed === null ? "" : `It needs a row at ${eventTime(needed)} or later.`,
  );
}

function remedies(holder: WatermarkHolder, streams: Stream[]): string {
  if (hasIdleTimeout(holder, streams)) return "If it stays silent, its idle_timeout lets the watermark move on.";
  return (
    "Later rows move the watermark. To go on without them, give the stream the option idle_timeout, which moves it " +
    "by the clock, or ignore_idle_after, which sets a silent stream or partition aside while others have rows."
  );
}

function windowVerdict(query: Query, streams: Stream[]): Verdict | null {
  const { open_windows, next_window_end, watermark, watermark_held_by: holder } = query;
  if (next_window_end === null) return null;
  const isStuck = isWatermarkStuck(query, streams);
  const position = watermark === null ? "There is no watermark yet." : `It is at ${eventTime(watermark)}.`;
  const lines = [`The next window closes when the watermark reaches ${eventTime(next_window_end)}. ${position}`];
  if (holder) lines.push(holding(holder, isStuck));
  if (holder && (isStuck || hasIdleTimeout(holder, streams))) lines.push(remedies(holder, streams));
  const windows = plural(open_windows, "open window");
  if (isStuck) return { tone: "warn", title: `The watermark is stuck, with ${windows}`, text: lines.join("\n") };
  return { tone: "idle", title: windows, text: lines.join("\n") };
}

export function verdictsOf(query: Query, batches: BatchStats[], streams: Stream[]): Verdict[] {
  const pace = paceVerdict(query, batches, streams);
  const windows = windowVerdict(query, streams);
  if (!windows) return [pace];
  // A query whose windows cannot close must not look well.
  if (windows.tone === "warn" && pace.tone === "good") return [windows];
  return [pace, windows];
}
