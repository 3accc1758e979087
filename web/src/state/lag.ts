// How far behind things are, in words. A query under backpressure has little lag of its own, because its input waits
// in the source, so that lag is given instead.
import type { Catalog, Query, Stream } from "../api/types";
import { bytes, compact, duration, plural } from "../ui/format";

const PUSHED_CONNECTORS = ["http", "socket", "flume"];

export function isPulled({ connector }: Stream): boolean {
  return !PUSHED_CONNECTORS.includes(connector);
}

function rows(amount: number): string {
  return amount < 1_000_000 ? plural(amount, "row") : `${compact(amount)} rows`;
}

/** What the source holds that no batch has taken, in each measure that it can give. */
export function sourceLag(stream: Stream): string[] {
  const measures: string[] = [];
  if (stream.source_lag_rows !== null) measures.push(rows(stream.source_lag_rows));
  if (stream.source_lag_bytes !== null) measures.push(bytes(stream.source_lag_bytes));
  if (stream.source_lag_ms !== null) measures.push(duration(stream.source_lag_ms));
  return measures;
}

function lagInSource(stream: Stream): [figure: string, where: string] {
  return [sourceLag(stream)[0] ?? "Unknown", `in the source of ${stream.name}`];
}

export function backpressuredInputs(query: Query, streams: Stream[]): Stream[] {
  return streams.filter(({ name }) => query.backpressured_streams.includes(name));
}

/** The lag of a source that the query cannot keep up with, or else its own. */
export function queryLag(query: Query, streams: Stream[]): [figure: string, where: string] {
  const [stream] = backpressuredInputs(query, streams);
  return stream ? lagInSource(stream) : [duration(query.lag_ms), "behind the latest batch"];
}

/** How long the batch in progress has run, once that is longer than the period. */
export function overrun({ current_batch, period_ms }: Query): number | null {
  return current_batch && current_batch.running_ms > period_ms ? current_batch.running_ms : null;
}

/** The greatest lag of all, and whose it is. */
export function longestLag({ streams, queries, sinks }: Catalog): [figure: string, whose: string] {
  const backpressured = streams.filter((stream) => stream.is_backpressured);
  // A lag in rows or bytes has no rank among times, but leaving it out could show no lag at all.
  const untimed = backpressured.find((stream) => stream.source_lag_ms === null);
  if (untimed) return lagInSource(untimed);

  const lags = [
    ...queries.map(({ name, lag_ms }) => ({ ms: lag_ms, whose: name })),
    ...sinks.map(({ name, total_lag_ms }) => ({ ms: total_lag_ms ?? 0, whose: name })),
    ...backpressured.map(({ name, source_lag_ms }) => ({ ms: source_lag_ms ?? 0, whose: `in the source of ${name}` })),
  ];
  const [longest] = lags.sort((a, b) => b.ms - a.ms);
  return [duration(longest?.ms), longest?.ms ? longest.whose : "behind the latest batch"];
}
