// Sorts rows by a column as ORDER BY would: by value and not by text, with NaN above every number and NULL above all.
import { textOf, type Value } from "../api/json";
import { isNumeric, isTime, type SparseRow } from "../api/rows";
import type { Column } from "../api/types";

/** Keys compare part by part, and a key comes before any that it begins. */
type Key = (number | bigint | string)[];

/** The units of both ways in which the server writes an interval: `1 days 2 hours`, and `PT7200S`. */
const SECONDS_IN = new Map([
  ["years", 360 * 86_400],
  ["mons", 30 * 86_400],
  ["days", 86_400],
  ["hours", 3600],
  ["mins", 60],
  ["secs", 1],
  ["S", 1],
]);

function numberKey(text: string): Key {
  if (text === "NaN") return [Infinity, 1n];
  // Integers, and decimals of one scale, may differ only in digits that a double lacks.
  const digits = /^-?[\d.]+$/.test(text) ? BigInt(text.replace(".", "")) : 0n;
  return [Number(text), digits];
}

function timeKey(text: string): Key {
  // A year may have a sign or a fifth digit, and the Z would put a whole second after its fractions.
  const afterYear = text.slice(text.indexOf("-", 1));
  return [parseInt(text), afterYear.replace("Z", "")];
}

function intervalKey(text: string): Key {
  let seconds = 0;
  for (const [, amount, unit = ""] of text.matchAll(/(-?[\d.]+) ?([a-z]+|S)/g)) {
    seconds += Number(amount) * (SECONDS_IN.get(unit) ?? 0);
  }
  return [text.startsWith("-P") ? -seconds : seconds];
}

function keyOf(value: Value, column: Column): Key {
  if (value === null) return [1];
  if (Array.isArray(value)) {
    const element = { ...column, type: column.type.replace(/\[\d*\]$/, "") };
    return [0, ...value.flatMap((item) => keyOf(item, element))];
  }
  const text = textOf(value);
  if (isNumeric(column)) return [0, ...numberKey(text)];
  if (isTime(column)) return [0, ...timeKey(text)];
  if (column.type === "INTERVAL") return [0, ...intervalKey(text)];
  return [0, text];
}

function compare(a: Key, b: Key): number {
  for (const [index, left] of a.entries()) {
    const right = b[index];
    if (right === undefined || left > right) return 1;
    if (left < right) return -1;
  }
  return a.length - b.length;
}

export interface Order {
  /** The index of the column. */
  column: number;
  sign: 1 | -1;
}

export function sortRows(rows: SparseRow[], columns: Column[], order: Order): SparseRow[] {
  const column = columns[order.column];
  if (!column) return rows;
  const keyed = rows.map((row) => ({ row, key: keyOf(row[order.column] ?? null, column) }));
  keyed.sort((a, b) => order.sign * compare(a.key, b.key));
  return keyed.map(({ row }) => row);
}
