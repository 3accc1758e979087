// Puts the rows of many batches into one table, newest first. A replaced query's batches may differ in their columns,
// so the table has all of them, and a value is only ever under the name and type that it came with.
import type { Result, SparseRow } from "../api/rows";
import type { Column } from "../api/types";

export interface History {
  columns: Column[];
  rows: SparseRow[];
}

function indexOf(columns: Column[], { name, type }: Column): number {
  return columns.findIndex((column) => column.name === name && column.type === type);
}

/** `batches` are oldest first. The table starts with `timeColumn`, whose cells `timeCell` gives. */
export function historyOf(batches: Result[], timeColumn: Column, timeCell: (time: number) => string): History {
  const filled = batches.filter(({ rows }) => rows.length > 0).reverse();
  const columns: Column[] = [];
  for (const batch of filled) columns.push(...batch.columns.filter((column) => indexOf(columns, column) < 0));

  const rows: SparseRow[] = [];
  for (const batch of filled) {
    const time = timeCell(batch.time ?? 0);
    const places = columns.map((column) => indexOf(batch.columns, column));
    for (const row of batch.rows) rows.push([time, ...places.map((place) => row[place])]);
  }
  return { columns: [timeColumn, ...columns], rows };
}
