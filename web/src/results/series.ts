// Decides what a result's chart shows, and gathers its lines. Rows that share a point are summed, but a row that
// several batches repeat is never counted twice.
import { numberOf, textOf } from "../api/json";
import { isNumeric, isTime, type Result, type Row } from "../api/rows";
import type { Column } from "../api/types";
import { clock, plural } from "../ui/format";
import { MOST_LINES, type Line } from "../ui/TimeChart";

/** Stands for the batch time as `x`, and for no column as `split`. */
export const NO_COLUMN = -1;

/** Each field is the index of a column. */
export interface Axes {
  x: number;
  y: number;
  split: number;
}

/** Null if no column is a number. */
export function guessAxes(columns: Column[], live: boolean): Axes | null {
  const isKey = ({ name }: Column): boolean => /(^|_)id$/i.test(name);
  const measure = columns.findIndex((column) => isNumeric(column) && !isKey(column));
  const y = measure >= 0 ? measure : columns.findLastIndex(isNumeric);
  if (y < 0) return null;
  const text = columns.findIndex((column) => !isNumeric(column) && !isTime(column));
  const label = text >= 0 ? text : columns.findIndex((column, index) => isKey(column) && index !== y);
  const time = columns.findIndex(isTime);
  if (time >= 0 || live) return { x: time, y, split: label };
  return { x: Math.max(0, label), y, split: NO_COLUMN };
}

export interface Series {
  times: number[];
  lines: Line[];
  /** How many lines did not fit. */
  omitted: number;
}

function timeOf(row: Row, batch: Result, x: number): number {
  if (x === NO_COLUMN) return batch.time ?? NaN;
  // Date.parse takes a year with a sign only if it has six digits.
  const text = textOf(row[x]).replace(/^([+-])(\d+)/, (_, sign: string, year: string) => sign + year.padStart(6, "0"));
  return Date.parse(text);
}

export interface Drawn {
  batches: Result[];
  /** How their rows become points, in words. */
  method: string;
}

/** Chooses among `batches`, oldest first, those whose rows may be summed. */
export function batchesToDraw(batches: Result[], shown: Result, x: number, restates: boolean): Drawn {
  if (x === NO_COLUMN) return { batches, method: "Each point sums the rows of one batch." };
  const onlyShown = { batches: [shown], method: "Each point sums the rows that share its time." };
  if (batches.every((batch) => batch === shown)) return onlyShown;
  if (!restates) {
    const method = `Each point sums the rows that share its time, over ${plural(batches.length, "batch", "batches")}.`;
    return { batches, method };
  }

  // A result with one time, such as that of max(ts), makes a line only together with earlier results.
  const latestAt = new Map<number, Result>();
  for (const batch of batches) {
    const times = new Set(batch.rows.map((row) => timeOf(row, batch, x)));
    if (times.size > 1) {
      const method = `${onlyShown.method} Each result repeats earlier rows, so only the batch of ${clock(shown.time)} is drawn.`;
      return { batches: [shown], method };
    }
    for (const time of times) latestAt.set(time, batch);
  }
  const method = "Each result repeats earlier rows, so each point sums only the latest batch that has its time.";
  return { batches: [...latestAt.values()], method };
}

export function gather(batches: Result[], { x, y, split }: Axes, name: string): Series {
  const points = new Map<string, Map<number, number>>();
  for (const batch of batches) {
    for (const row of batch.rows) {
      const time = timeOf(row, batch, x);
      const value = numberOf(row[y]);
      if (value === null || Number.isNaN(time)) continue;
      const label = split === NO_COLUMN ? name : textOf(row[split]);
      const line = points.get(label) ?? new Map<number, number>();
      line.set(time, (line.get(time) ?? 0) + value);
      points.set(label, line);
    }
  }
  const largest = [...points]
    .map(([label, line]) => ({
      label,
      line,
      weight: [...line.values()].reduce((sum, value) => sum + Math.abs(value), 0),
    }))
    .sort((a, b) => b.weight - a.weight)
    .slice(0, MOST_LINES)
    // In order of name, a line keeps its colour when another overtakes it.
    .sort((a, b) => a.label.localeCompare(b.label, "en", { numeric: true }));
  const times = [...new Set(largest.flatMap(({ line }) => [...line.keys()]))].sort((a, b) => a - b);
  const lines = largest.map(({ label, line }) => ({ label, values: times.map((time) => line.get(time) ?? null) }));
  return { times, lines, omitted: points.size - lines.length };
}
