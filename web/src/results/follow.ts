// Follows a query's results by polling, which holds none of the browser's few connections open.
// Whole batches are fetched only where the statistics show that they are small. Each comes in the columns that the
// query had at the time.
import { ApiError, fetchText, path } from "../api/client";
import { readBatches, readResult, type Result } from "../api/rows";
import type { BatchStats } from "../api/types";
import { append, emptyFeed, type Feed } from "./feed";

const ROWS_PER_POLL = 5000;
const ROWS_OF_A_LARGE_BATCH = 1000;

/** The time after which the batches are small enough to fetch whole, or null if the latest is not. */
function affordableAfter(stats: BatchStats[], seen: number): number | null {
  let after: number | null = null;
  let rows = 0;
  for (const batch of stats.toReversed()) {
    rows += batch.output_rows;
    if (rows > ROWS_PER_POLL) break;
    after = Math.max(seen, batch.time_ms - 1);
    if (batch.time_ms <= seen) break;
  }
  return after;
}

export async function follow(name: string, feed: Feed | null, stats: BatchStats[], signal: AbortSignal): Promise<Feed> {
  const route = path`queries/${name}`;
  const latest = async (nonempty: boolean): Promise<Result> =>
    readResult(
      await fetchText(`${route}/result?limit=${ROWS_OF_A_LARGE_BATCH}&nonempty=${nonempty}&columns=original`, {
        signal,
      }),
    );
  const add = (to: Feed, batch: Result): Feed => (batch.time === null ? to : append(to, batch));

  if (!feed) {
    const filled = await latest(true);
    feed = { ...emptyFeed(filled.columns), filled: filled.total > 0 ? filled : null };
  }
  const seen = feed.batches.at(-1)?.time ?? 0;
  if (stats.at(-1)?.time_ms === seen) return feed;
  const after = affordableAfter(stats, seen);
  if (after !== null) {
    try {
      const batches = readBatches(await fetchText(`${route}/batches?after=${after}&columns=original`, { signal }));
      if (batches.length > 0) return batches.reduce(add, feed);
    } catch (error) {
      if (!(error instanceof ApiError && error.problem.code === "forgotten")) throw error;
    }
  }
  return add(feed, await latest(false));
}
