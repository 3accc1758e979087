// A query's figures: the latest value of each, over a chart of its recent batches. An unknown figure is a dash, never 0.
import type { VNode } from "preact";
import type { BatchStats, Query, Server, Stream } from "../api/types";
import { overrun, queryLag } from "../state/lag";
import { NONE, bytes, compact, count, duration, plural, rate } from "../ui/format";
import { Facts } from "../ui/parts";
import { Legend, TimeChart, type Line } from "../ui/TimeChart";

interface PanelProps {
  title: string;
  aside?: string;
  figure: string;
  note: string;
  times: number[];
  lines: Line[];
  format: (value: number | null) => string;
  axisFormat?: (value: number) => string;
  /** Why there is nothing to draw. */
  blank?: string;
}

function Panel({
  title,
  aside,
  figure,
  note,
  times,
  lines,
  format,
  axisFormat = format,
  blank = "No batches yet",
}: PanelProps): VNode {
  const drawable = lines[0]?.values.some((value) => value !== null);
  return (
    <div class="card panel" role="group" aria-label={title}>
      <header>
        <h2>{title}</h2>
        {aside && <span class="note">{aside}</span>}
        {drawable && lines.length > 1 && <Legend lines={lines} />}
      </header>
      <p>
        <span class="figure">{figure}</span> <span class="note">{note}</span>
      </p>
      {drawable ? (
        <TimeChart
          label={`${title} of the recent batches`}
          times={times}
          lines={lines}
          height={112}
          format={format}
          axisFormat={axisFormat}
        />
      ) : (
        <p class="blank">{blank}</p>
      )}
    </div>
  );
}

interface Props {
  query: Query;
  batches: BatchStats[];
  streams: Stream[];
  server: Server;
}

export function QueryFigures({ query, batches, streams, server }: Props): VNode {
  const period = query.period_ms;
  const running = overrun(query);
  const latest = query.latest_batch;
  const times = batches.map((batch) => batch.time_ms);
  const line = (label: string, value: (batch: BatchStats, index: number) => number | null): Line => ({
    label,
    values: batches.map(value),
  });
  // A batch's figures cover the time since the result before it, and a replacement may have changed the period.
  const inputRate = (batch: BatchStats, index: number): number => {
    const previous = times[index - 1] ?? batch.time_ms - period;
    return (1000 * batch.input_rows) / (batch.time_ms - previous);
  };
  const processing = [line("Taken", (batch) => batch.processing_ms)];
  // Far above the line, the limit would flatten it.
  if (batches.some((batch) => batch.processing_ms > period / 10))
    processing.push({ ...line("Period", () => period), limit: true });
  const blank = server.clock === "manual" ? "A manual clock has no delays" : undefined;
  return (
    <>
      <div class="panels">
        <Panel
          title="Input rate"
          figure={rate(query.input_rows_per_second)}
          note={`${rate(query.output_rows_per_second)} out`}
          times={times}
          lines={[line("Input", inputRate)]}
          format={rate}
          axisFormat={compact}
        />
        <Panel
          title="Processing time"
          figure={duration(running ?? latest?.processing_ms)}
          note={`${running === null ? "" : "so far, "}of a ${duration(period)} period`}
          times={times}
          lines={processing}
          format={duration}
        />
        <Panel
          title="Total delay"
          figure={duration(latest?.delay_ms)}
          note="from batch time to result"
          times={times}
          lines={[line("Total", (batch) => batch.delay_ms), line("Scheduling", (batch) => batch.scheduling_delay_ms)]}
          format={duration}
          blank={blank}
        />
        <Panel
          title="State in memory"
          aside={plural(query.state_keys, "key")}
          figure={bytes(query.state_bytes)}
          note={`${bytes(query.stored_bytes)} stored`}
          times={times}
          lines={[line("In memory", (batch) => batch.state_bytes)]}
          format={bytes}
        />
      </div>
      <Facts
        facts={[
          ["Lag", ...queryLag(query, streams)],
          ["Scheduling delay", duration(latest?.scheduling_delay_ms), "before its batch starts"],
          ["Period", duration(query.period_ms), "between results"],
          watermarkFact(query.watermark),
          ["Late rows", count(query.late_rows), "left out of windows"],
          ["Rejected rows", count(query.rejected_rows), "by its input streams"],
          ["Failed rows", count(query.failed_rows), "rejected by the query"],
        ]}
      />
    </>
  );
}

export function watermarkFact(watermark: string | null): [string, string, string] {
  if (watermark === null) return ["Watermark", NONE, "none so far"];
  const [date, time = ""] = watermark.replace("Z", "").split("T");
  return ["Watermark", time, `${date ?? ""} UTC`];
}
