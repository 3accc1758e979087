// A result as a table, a history or a chart. An empty batch never wipes the rows on show; the caption tells of it.
import type { ComponentChildren, VNode } from "preact";
import { useMemo, useState } from "preact/hooks";
import { isCut, sameColumns, type Result } from "../api/rows";
import { clock, dayAndClock, plural, spansDays } from "../ui/format";
import { Button, Choice, Empty } from "../ui/parts";
import { BatchStrip } from "./BatchStrip";
import { Downloads, type Download } from "./Downloads";
import type { Feed } from "./feed";
import { historyOf } from "./history";
import { ResultChart } from "./ResultChart";
import { RowTable } from "./RowTable";
import { saveBatch, saveHistory } from "./save";

type View = "Table" | "History" | "Chart";

function History({ batches }: { batches: Result[] }): VNode {
  const { columns, rows } = useMemo(() => {
    const dated = spansDays(batches.map(({ time }) => time));
    return historyOf(batches, { name: "Batch", type: "UTC" }, dated ? dayAndClock : clock);
  }, [batches]);
  return (
    <>
      {batches.some(isCut) && <p class="aside remark">Only the first rows of large batches are listed.</p>}
      <RowTable key={JSON.stringify(columns)} label="History" columns={columns} rows={rows} />
    </>
  );
}

function caption(shown: Result | null, latest: Result | undefined, held: boolean): string {
  if (!shown) return latest ? `No rows through ${clock(latest.time)}` : "";
  const size = plural(shown.total, "row");
  if (shown.time === null) return size;
  const since = !held && latest && latest.time !== shown.time ? ", and none since" : "";
  return `${size} at ${clock(shown.time)}${since}`;
}

interface Props {
  feed: Feed;
  /** Whether it comes batch by batch. */
  live: boolean;
  /** Whether each result repeats rows of the one before, so that batches must not be summed. */
  restates?: boolean;
  /** A bar of its own above the tools. */
  heading?: ComponentChildren;
  download: Download;
  /** Why there may be no rows. */
  hint: ComponentChildren;
}

export function Results({ feed: current, live, restates = false, heading, download, hint }: Props): VNode {
  const [view, setView] = useState<View>("Table");
  const [held, setHeld] = useState<{ feed: Feed; batch: Result } | null>(null);
  const feed = held?.feed ?? current;
  const shown = held?.batch ?? feed.filled;
  const { columns, batches } = feed;
  // A choice of column means nothing once the columns change.
  const key = JSON.stringify(shown?.columns);

  let body: VNode;
  if (!shown) {
    body = (
      <>
        <RowTable label="Result" columns={columns} rows={[]} />
        <Empty icon="idle" title={live ? "Waiting for rows" : "No rows"}>
          {hint}
        </Empty>
      </>
    );
  } else if (view === "Chart") {
    body = <ResultChart key={key} batches={batches} shown={shown} live={live} restates={restates} />;
  } else if (view === "History") {
    body = <History batches={batches} />;
  } else {
    body = <RowTable key={key} label="Result" columns={shown.columns} rows={shown.rows} total={shown.total} />;
  }

  return (
    <section class="card results" aria-label="Results">
      {heading && <header class="bar">{heading}</header>}
      <div class="bar tools">
        {!heading && <h2>Results</h2>}
        <Choice<View>
          label="View"
          options={live ? ["Table", "History", "Chart"] : ["Table", "Chart"]}
          value={view}
          onChange={setView}
        />
        {live && batches.length > 0 && (
          <BatchStrip batches={batches} shown={shown} onChoose={(batch) => setHeld({ feed, batch })} />
        )}
        <span class="muted caption">{caption(shown, batches.at(-1), held !== null)}</span>
        <span class="spacer" />
        {live && shown && (
          <Button
            icon={held ? "play" : "pause"}
            look={held ? "primary" : "quiet"}
            onClick={() => setHeld(held ? null : { feed, batch: shown })}
          >
            {held ? "Follow" : "Hold"}
          </Button>
        )}
        {shown && view === "History" && (
          <Downloads what="the history" save={(format) => saveHistory(download, batches, format)} />
        )}
        {shown && view !== "History" && (
          <Downloads
            what={live ? `the batch of ${clock(shown.time)}` : "these rows"}
            save={(format) => saveBatch(download, shown, format)}
          />
        )}
      </div>
      {shown && view !== "History" && !sameColumns(shown.columns, current.columns) && (
        <p class="aside remark">This result is from before the query's columns changed.</p>
      )}
      {body}
    </section>
  );
}
