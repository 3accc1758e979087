// Lines over time, drawn by uPlot. The plot is rebuilt only when its size, theme, axes or lines change; new points update it.
import type { VNode } from "preact";
import { useLayoutEffect, useRef, useState } from "preact/hooks";
import uPlot from "uplot";
import { useStore } from "../state/store";
import { theme } from "../state/theme";
import { clock, day, dayAndClock, spansDays } from "./format";
import { useWidth } from "./useWidth";

export interface Line {
  label: string;
  values: (number | null)[];
  /** Drawn dashed, as a limit for the other lines. */
  limit?: boolean;
}

interface Props {
  label: string;
  /** Milliseconds, ascending. */
  times: number[];
  lines: Line[];
  height: number;
  /** Whether to give dates even if all the times are on one day. */
  alwaysDated?: boolean;
  /** Both formats must be the same function in every render. */
  axisFormat: (value: number) => string;
  format: (value: number | null) => string;
}

/** As many as the style sheet has colours for. */
export const MOST_LINES = 8;
const DAY_MS = 86_400_000;

function colourOf(limit: boolean | undefined, index: number): string {
  return limit ? "var(--bad)" : `var(--series-${index})`;
}

/** The date goes under the first tick of each day. */
function tickLabels(ticks: number[], step: number, dated: boolean): string[] {
  if (step >= DAY_MS) return ticks.map(day);
  return ticks.map((tick, index) => {
    const startsDay = day(tick) !== day(ticks[index - 1]);
    return dated && startsDay ? `${clock(tick)}\n${day(tick)}` : clock(tick);
  });
}

function options(
  host: HTMLElement,
  limits: boolean[],
  dated: boolean,
  format: (value: number) => string,
): Omit<uPlot.Options, "width" | "height"> {
  // A canvas cannot read CSS variables, so an element resolves them.
  const resolve = (colour: string): string => {
    host.style.color = colour;
    return getComputedStyle(host).color;
  };
  const axis = {
    stroke: resolve("var(--muted)"),
    font: `11px ${getComputedStyle(host).fontFamily}`,
    ticks: { show: false },
  };
  const series = limits.map((limit, index): uPlot.Series => {
    const stroke = resolve(colourOf(limit, index));
    const filled = index === 0 && limits.filter((other) => !other).length === 1;
    return {
      stroke,
      width: limit ? 1 : 1.75,
      dash: limit ? [5, 5] : undefined,
      fill: filled ? stroke.replace("rgb(", "rgba(").replace(")", ", 0.1)") : undefined,
      points: { show: (plot) => !limit && plot.data[0].length <= 12, size: 5, fill: stroke },
      spanGaps: true,
    };
  });
  return {
    ms: 1,
    tzDate: (ms) => uPlot.tzDate(new Date(ms), "Etc/UTC"),
    legend: { show: false },
    padding: [10, 28, 0, 0],
    cursor: { y: false, drag: { x: false, y: false } },
    scales: {
      x: { range: (_, min, max) => (min === max ? [min - 1000, max + 1000] : [min, max]) },
      y: { range: (_, min, max) => [Math.min(0, min * 1.1), max > 0 ? max * 1.1 : 2] },
    },
    series: [{}, ...series],
    axes: [
      {
        ...axis,
        size: dated ? 42 : 24,
        space: 84,
        grid: { show: false },
        values: (_, ticks, _axis, _space, step) => tickLabels(ticks, step, dated),
      },
      {
        ...axis,
        size: 58,
        space: 28,
        grid: { stroke: resolve("var(--line)"), width: 1 },
        values: (_, ticks) => ticks.map(format),
      },
    ],
  };
}

function Swatch({ line, index }: { line: Line; index: number }): VNode {
  return <i class="swatch" style={{ background: colourOf(line.limit, index) }} />;
}

export function TimeChart({ label, times, lines, height, alwaysDated = false, axisFormat, format }: Props): VNode {
  const [host, width] = useWidth();
  const plot = useRef<uPlot | null>(null);
  const [pointed, setPointed] = useState<number | null>(null);
  const shade = useStore(theme);
  const shape = lines.map((line) => Number(line.limit ?? false)).join("");
  const dated = alwaysDated || spansDays(times);

  useLayoutEffect(() => {
    if (!host.current || width === 0) return;
    const limits = Array.from(shape, (flag) => flag === "1");
    const hooks = { setCursor: [({ cursor }: uPlot) => setPointed(cursor.idx ?? null)] };
    const made = new uPlot(
      { ...options(host.current, limits, dated, axisFormat), width, height, hooks },
      [[], ...limits.map(() => [])],
      host.current,
    );
    plot.current = made;
    return () => {
      plot.current = null;
      made.destroy();
    };
  }, [host, width, height, shade, shape, dated, axisFormat]);

  useLayoutEffect(() => plot.current?.setData([times, ...lines.map((line) => line.values)]));

  return (
    <div class="chart">
      <div ref={host} role="img" aria-label={label} style={{ height: `${height}px` }} />
      {pointed !== null && pointed < times.length && (
        <div class={`readout ${pointed > times.length / 2 ? "start" : "end"}`}>
          <strong>{dated ? dayAndClock(times[pointed]) : clock(times[pointed])}</strong>
          {lines.map((line, index) => (
            <div key={index}>
              <Swatch line={line} index={index} />
              <span>{line.label}</span>
              <b>{format(line.values[pointed] ?? null)}</b>
            </div>
          ))}
        </div>
      )}
    </div>
  );
}

export function Legend({ lines }: { lines: Line[] }): VNode {
  return (
    <ul class="legend" aria-label="Legend">
      {lines.map((line, index) => (
        <li key={index}>
          <Swatch line={line} index={index} />
          {line.label}
        </li>
      ))}
    </ul>
  );
}
