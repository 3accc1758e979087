// Turns replies that hold rows into results. A row is an array in the order of its columns.
import { numberOf, parseExact, textOf, type Value } from "./json";
import type { Column } from "./types";

export type Row = Value[];

/** A row of a table over many batches. A cell is undefined where its batch had no such column. */
export type SparseRow = (Value | undefined)[];

export interface Result {
  /** The batch's time, or null for a result that belongs to no batch. */
  time: number | null;
  columns: Column[];
  rows: Row[];
  /** How many rows there are, which may be more than were sent. */
  total: number;
}

function field(object: Value, name: string): Value {
  return object instanceof Map ? (object.get(name) ?? null) : null;
}

function items(object: Value, name: string): Value[] {
  const list = field(object, name);
  return Array.isArray(list) ? list : [];
}

function columnsOf(reply: Value): Column[] {
  return items(reply, "columns").map((column) => ({
    name: textOf(field(column, "name")),
    type: textOf(field(column, "type")),
  }));
}

function resultOf(batch: Value): Result {
  const columns = columnsOf(batch);
  const rows = items(batch, "rows").map((row) => columns.map(({ name }) => field(row, name)));
  const total = numberOf(field(batch, "total_rows")) ?? rows.length;
  return { time: numberOf(field(batch, "time_ms")), columns, rows, total };
}

export function readResult(text: string): Result & { warnings: string[] } {
  const reply = parseExact(text);
  return { ...resultOf(reply), warnings: items(reply, "warnings").map(textOf) };
}

/** Reads a reply to `columns=original`, in which each batch has its own columns. */
export function readBatches(text: string): Result[] {
  return items(parseExact(text), "batches").map(resultOf);
}

/** Whether only its first rows were sent. */
export function isCut({ rows, total }: Result): boolean {
  return total > rows.length;
}

export function sameColumns(a: Column[], b: Column[]): boolean {
  return a.length === b.length && a.every(({ name, type }, index) => name === b[index]?.name && type === b[index].type);
}

export function isNumeric({ type }: Column): boolean {
  return /^(TINYINT|SMALLINT|INT|INTEGER|BIGINT|REAL|FLOAT|DOUBLE|DECIMAL)\b[^[]*$/.test(type);
}

export function isTime({ type }: Column): boolean {
  return /^(TIMESTAMP|DATE)[^[]*$/.test(type);
}
