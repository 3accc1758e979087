// Says in plain words whether a query keeps up. The server decides; this only explains its answer.
import type { BatchStats, Query } from "../api/types";
import { capital, type Tone } from "../state/entities";
import { clock, count, duration } from "../ui/format";

export interface Verdict {
  tone: Tone;
  title: string;
  text: string;
  /** The operator to blame. */
  operator?: string;
}

const RECENT_BATCHES = 10;

function load(query: Query, batches: BatchStats[], interval: number): string {
  const recent = batches.length > 0 ? batches.slice(-RECENT_BATCHES) : [query.latest_batch];
  const mean = recent.reduce((sum, batch) => sum + (batch?.processing_ms ?? 0), 0) / recent.length;
  const percent = (100 * mean) / interval;
  let share = percent < 1 ? "under 1% of" : `${Math.round(percent)}% of`;
  if (percent >= 200) share = `${count(percent / 100)} times`;
  return `A batch takes ${duration(mean)} on average, which is ${share} the ${duration(interval)} batch interval.`;
}

export function verdictOf(query: Query, batches: BatchStats[], interval: number): Verdict {
  const { state, error, lag_ms, waiting_for, keeps_up } = query;
  const lag = lag_ms > 0 ? ` It is ${duration(lag_ms)} behind.` : "";
  if (state === "failed") {
    const where = query.failed_at_ms === null ? "" : ` at the batch of ${clock(query.failed_at_ms)}`;
    return {
      tone: "bad",
      title: `Failed${where}`,
      text: `${capital(error ?? "")}\nIts state and input are kept. Resume to try again, skip the failing rows or the batch, or edit the query.`,
    };
  }
  if (state === "retrying") return { tone: "warn", title: "Retrying", text: capital(error ?? "") + lag };
  if (state === "paused")
    return { tone: "idle", title: "Paused", text: `Its input is kept, and it catches up when you resume it.${lag}` };
  if (waiting_for)
    return { tone: "warn", title: `Waiting for ${waiting_for}`, text: `It goes on when that does.${lag}` };
  if (keeps_up === null)
    return { tone: "idle", title: "Too early to tell", text: "The verdict comes once it has run some batches." };
  if (keeps_up) return { tone: "good", title: "Keeping up", text: load(query, batches, interval) };
  return {
    tone: "warn",
    title: "Not keeping up",
    text: load(query, batches, interval) + lag,
    operator: query.slowest_operator?.trim(),
  };
}
