// Judges streams, queries, tables and sinks from their statuses. Every view takes its colour and its reason from here,
// so no list, graph or page calls an object well while another warns of it.
import type { Query, Sink, Stream, Table, WatermarkHolder } from "../api/types";
import { duration, plural } from "../ui/format";
import { sourceLag } from "./lag";

export type Tone = "good" | "warn" | "bad" | "idle";

export interface Health {
  tone: Tone;
  label: string;
  /** What is wrong, if anything. */
  trouble: string | null;
  needsAttention: boolean;
  /** Whether it takes rows at present, however well. */
  isWorking: boolean;
}

/** Something that is wrong though it does not stop the object. */
interface Concern {
  label: string;
  trouble: string;
}

const STATES = {
  running: { tone: "good", label: "Running" },
  paused: { tone: "idle", label: "Paused" },
  retrying: { tone: "warn", label: "Retrying" },
  failed: { tone: "bad", label: "Failed" },
  loaded: { tone: "idle", label: "Loaded" },
} as const;

/** A silence must pass both of these before the watermark counts as stuck. */
const STUCK_AFTER = { periods: 10, ms: 30_000 };

/** The first of `concerns` is the gravest, and gives the label. */
function judge(status: Query | Sink | Stream | Table, concerns: Concern[], rejected: number): Health {
  const all = [...concerns];
  if (status.warning) all.push({ label: "Warning", trouble: status.warning });
  if (rejected > 0) all.push({ label: "Rejected rows", trouble: `${plural(rejected, "row")} rejected` });
  const state = status.state ?? "loaded";
  const trouble = status.error ?? (all.map((concern) => concern.trouble).join("; ") || null);
  const isHeldUp = "waiting_for" in status && status.waiting_for !== null;
  const health = {
    ...STATES[state],
    trouble,
    needsAttention: trouble !== null || state === "failed" || state === "retrying",
    isWorking: state === "running" && !isHeldUp,
  };
  const [gravest] = all;
  if (gravest && (state === "running" || state === "loaded")) return { ...health, tone: "warn", label: gravest.label };
  return health;
}

function waiting(holder: string): Concern {
  return { label: "Waiting", trouble: `waits for ${holder}` };
}

export function nameOfHolder({ stream, partition }: WatermarkHolder): string {
  return partition === null ? `the stream ${stream}` : `partition ${partition} of the stream ${stream}`;
}

export function silenceOf({ latest_event_time, silent_ms }: WatermarkHolder): string {
  return latest_event_time === null ? "has never had a row" : `has had no row for ${duration(silent_ms)}`;
}

/** Whether the holder's stream moves its watermark by the clock once it is silent. Only its definition tells. */
export function hasIdleTimeout(holder: WatermarkHolder, streams: Stream[]): boolean {
  const stream = streams.find(({ name }) => name === holder.stream);
  return /\bidle_timeout\s*=/i.test(stream?.sql ?? "");
}

export function isWatermarkStuck(query: Query, streams: Stream[]): boolean {
  const holder = query.watermark_held_by;
  if (!holder || query.state !== "running" || query.waiting_for) return false;
  if (hasIdleTimeout(holder, streams)) return false;
  if (holder.latest_event_time === null) return true;
  return holder.silent_ms > Math.max(STUCK_AFTER.periods * query.period_ms, STUCK_AFTER.ms);
}

function paceConcern(query: Query): Concern | null {
  if (query.state !== "running") return null;
  if (query.waiting_for) return waiting(query.waiting_for);
  if (query.slowed_by) return { label: "Slowed", trouble: `slowed by ${query.slowed_by}` };
  if (query.keeps_up !== false) return null;
  const input = query.backpressured_streams.join(", ") || "its input";
  return { label: "Falling behind", trouble: `falls behind ${input}` };
}

export function queryHealth(query: Query, streams: Stream[]): Health {
  const concerns: Concern[] = [];
  const pace = paceConcern(query);
  if (pace) concerns.push(pace);
  const holder = query.watermark_held_by;
  if (holder && isWatermarkStuck(query, streams)) {
    const trouble = `its windows cannot close, because ${nameOfHolder(holder)} ${silenceOf(holder)}`;
    concerns.push({ label: "Watermark stuck", trouble });
  }
  return judge(query, concerns, query.failed_rows);
}

export function streamHealth(stream: Stream): Health {
  const concerns: Concern[] = [];
  if (stream.is_backpressured) {
    const [lag] = sourceLag(stream);
    concerns.push({ label: "Backpressured", trouble: lag ? `${lag} behind its source` : "behind its source" });
  }
  return judge(stream, concerns, stream.rejected);
}

export function tableHealth(table: Table): Health {
  // A table has its writer's state, which would report one failure twice.
  return { ...judge(table, [], 0), needsAttention: Boolean(table.warning) };
}

export function sinkHealth(sink: Sink): Health {
  const concerns: Concern[] = [];
  if (sink.state === "running" && sink.waiting_for) concerns.push(waiting(sink.waiting_for));
  return judge(sink, concerns, sink.rejected);
}
