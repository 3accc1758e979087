// The batches of a live result that the browser holds. Its size is bounded however long it runs.
import type { Result } from "../api/rows";
import type { Column } from "../api/types";

export interface Feed {
  /** The latest columns. A batch from before a replacement may have others. */
  columns: Column[];
  /** Oldest first. */
  batches: Result[];
  /** The latest batch that had rows, even if it has left `batches`. */
  filled: Result | null;
}

export const MOST_BATCHES = 120;
const MOST_ROWS = 20_000;

export function emptyFeed(columns: Column[]): Feed {
  return { columns, batches: [], filled: null };
}

export function append(feed: Feed, batch: Result): Feed {
  const earlier = feed.batches.filter(({ time }) => time !== null && time < (batch.time ?? 0));
  const batches = [...earlier, batch].slice(-MOST_BATCHES);
  let rows = batches.reduce((sum, { rows }) => sum + rows.length, 0);
  while (rows > MOST_ROWS && batches.length > 1) rows -= batches.shift()?.rows.length ?? 0;
  return { columns: batch.columns, batches, filled: batch.total > 0 ? batch : feed.filled };
}
