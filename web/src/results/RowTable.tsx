// Users' rows as a table that pages and sorts. A cell is always a text node with the server's own digits.
import type { VNode } from "preact";
import { useMemo, useState } from "preact/hooks";
import { textOf, type Value } from "../api/json";
import { isNumeric, type SparseRow } from "../api/rows";
import type { Column } from "../api/types";
import { count, plural } from "../ui/format";
import { Button } from "../ui/parts";
import { sortRows, type Order } from "./order";

const PAGE_ROWS = 100;
const CELL_CHARACTERS = 2000;

function Cell({ value, numeric }: { value: Value | undefined; numeric: boolean }): VNode {
  const [whole, setWhole] = useState(false);
  const text = value === undefined ? "" : textOf(value);
  const cut = !whole && text.length > CELL_CHARACTERS;
  return (
    <td class={`${numeric ? "numeric" : ""} ${value === null ? "null" : ""}`}>
      <span>{cut ? text.slice(0, CELL_CHARACTERS) : text}</span>
      {cut && <Button onClick={() => setWhole(true)}>Show all {count(text.length)} characters</Button>}
    </td>
  );
}

interface Props {
  label: string;
  columns: Column[];
  rows: SparseRow[];
  total?: number;
}

export function RowTable({ label, columns, rows, total = rows.length }: Props): VNode {
  const [order, setOrder] = useState<Order | null>(null);
  const [wanted, setPage] = useState(0);
  const sorted = useMemo(() => (order ? sortRows(rows, columns, order) : rows), [rows, columns, order]);
  const last = Math.max(0, Math.ceil(rows.length / PAGE_ROWS) - 1);
  const page = Math.min(wanted, last);
  const first = page * PAGE_ROWS;
  const shown = sorted.slice(first, first + PAGE_ROWS);
  const numeric = columns.map(isNumeric);

  const sortBy = (column: number): void => {
    if (order?.column !== column) setOrder({ column, sign: 1 });
    else setOrder(order.sign === 1 ? { column, sign: -1 } : null);
  };
  const direction = order?.sign === 1 ? "ascending" : "descending";

  return (
    <>
      <div class="scroller" tabIndex={0}>
        <table class="grid rows" aria-label={label}>
          <thead>
            <tr>
              {columns.map(({ name, type }, index) => (
                <th
                  key={index}
                  scope="col"
                  class={numeric[index] ? "numeric" : ""}
                  aria-sort={order?.column === index ? direction : undefined}
                >
                  <button type="button" title="Sort" onClick={() => sortBy(index)}>
                    <span>{name}</span> <small>{type}</small>
                  </button>
                </th>
              ))}
            </tr>
          </thead>
          <tbody>
            {shown.map((row, index) => (
              <tr key={index}>
                {row.map((value, column) => (
                  <Cell key={column} value={value} numeric={numeric[column] ?? false} />
                ))}
              </tr>
            ))}
          </tbody>
        </table>
      </div>
      {(last > 0 || total > rows.length) && (
        <footer class="bar pager">
          <span class="muted">
            {count(first + 1)}–{count(first + shown.length)} of{" "}
            {total > rows.length && `the first ${count(rows.length)} of `}
            {plural(total, "row")}
          </span>
          <span class="spacer" />
          <Button
            icon="left"
            look="quiet"
            label="Previous page"
            disabled={page === 0}
            onClick={() => setPage(page - 1)}
          />
          <Button
            icon="right"
            look="quiet"
            label="Next page"
            disabled={page === last}
            onClick={() => setPage(page + 1)}
          />
        </footer>
      )}
    </>
  );
}
