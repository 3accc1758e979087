// A result as a chart: lines when the x axis is a time, and otherwise a bar for each row, labelled with its exact value.
import type { VNode } from "preact";
import { useMemo, useState } from "preact/hooks";
import { numberOf, textOf } from "../api/json";
import { isCut, isNumeric, isTime, sameColumns, type Result } from "../api/rows";
import type { Column } from "../api/types";
import { NONE, compact, plural } from "../ui/format";
import { Empty, Meter } from "../ui/parts";
import { Legend, TimeChart } from "../ui/TimeChart";
import { NO_COLUMN, batchesToDraw, gather, guessAxes, type Axes } from "./series";

const MOST_BARS = 40;

/** A point is a double, so digits beyond its precision are not claimed. */
function point(value: number | null): string {
  if (value === null) return NONE;
  return Math.abs(value) > Number.MAX_SAFE_INTEGER ? `≈ ${value.toExponential(6)}` : String(value);
}

function Bars({ batch, axes: { x, y } }: { batch: Result; axes: Axes }): VNode {
  const rows = batch.rows.slice(0, MOST_BARS);
  const sizes = rows.map((row) => numberOf(row[y]) ?? 0);
  const most = Math.max(...sizes.map(Math.abs));
  return (
    <>
      <ul class="bars" aria-label="Bars">
        {rows.map((row, index) => (
          <li key={index}>
            <span title={textOf(row[x])}>{textOf(row[x])}</span>
            <Meter share={Math.abs(sizes[index] ?? 0) / most} tone={(sizes[index] ?? 0) < 0 ? "bad" : undefined} />
            <b>{textOf(row[y])}</b>
          </li>
        ))}
      </ul>
      {batch.total > rows.length && (
        <p class="aside">
          The first {MOST_BARS} of {plural(batch.total, "row")}.
        </p>
      )}
    </>
  );
}

interface LinesProps {
  batches: Result[];
  shown: Result;
  restates: boolean;
  axes: Axes;
  name: string;
}

function Lines({ batches, shown, restates, axes: { x, y, split }, name }: LinesProps): VNode {
  const drawn = useMemo(() => batchesToDraw(batches, shown, x, restates), [batches, shown, x, restates]);
  const { times, lines, omitted } = useMemo(
    () => gather(drawn.batches, { x, y, split }, name),
    [drawn, x, y, split, name],
  );
  if (lines.length === 0) return <p class="aside">The recent batches hold no values of this column.</p>;
  return (
    <>
      <TimeChart
        label={`Chart of ${name}`}
        times={times}
        lines={lines}
        height={230}
        alwaysDated={x !== NO_COLUMN}
        axisFormat={compact}
        format={point}
      />
      <Legend lines={lines} />
      <p class="aside">{drawn.method}</p>
      {omitted > 0 && <p class="aside">Leaves out {plural(omitted, "smaller line")}.</p>}
      {drawn.batches.some(isCut) && <p class="aside">Only the first rows of large batches are drawn.</p>}
    </>
  );
}

interface Props {
  batches: Result[];
  /** The batch that is drawn where only one can be. */
  shown: Result;
  live: boolean;
  restates: boolean;
}

export function ResultChart({ batches: all, shown, live, restates }: Props): VNode {
  const { columns } = shown;
  const batches = useMemo(
    () => all.filter((batch) => batch.total === 0 || sameColumns(batch.columns, columns)),
    [all, columns],
  );
  const [chosen, setChosen] = useState<Partial<Axes>>({});
  const guess = guessAxes(columns, live);
  if (!guess) {
    return (
      <Empty icon="table" title="Nothing to draw">
        A chart needs a column of numbers, such as <code>count(*)</code>.
      </Empty>
    );
  }
  const axes = { ...guess, ...chosen };
  const across = columns[axes.x];
  const overTime = !across || isTime(across);

  const picker = (label: string, axis: keyof Axes, fits: (column: Column) => boolean, none?: string): VNode => (
    <label>
      <span class="muted">{label}</span>
      <select
        aria-label={label}
        value={axes[axis]}
        onChange={(event) => setChosen({ ...chosen, [axis]: Number(event.currentTarget.value) })}
      >
        {none && <option value={NO_COLUMN}>{none}</option>}
        {columns.map(
          (column, index) =>
            fits(column) && (
              <option key={index} value={index}>
                {column.name}
              </option>
            ),
        )}
      </select>
    </label>
  );

  return (
    <div class="result-chart">
      <div class="actions">
        {picker("Value", "y", isNumeric)}
        {picker("By", "x", () => true, live ? "Batch time" : undefined)}
        {overTime && picker("A line for each", "split", (column) => !isTime(column), "None: sum the rows")}
      </div>
      {overTime ? (
        <Lines batches={batches} shown={shown} restates={restates} axes={axes} name={columns[axes.y]?.name ?? ""} />
      ) : (
        <Bars batch={shown} axes={axes} />
      )}
      {overTime && batches.length < all.length && (
        <p class="aside">Leaves out {plural(all.length - batches.length, "batch", "batches")} with other columns.</p>
      )}
    </div>
  );
}
