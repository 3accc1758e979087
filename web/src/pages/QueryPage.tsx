// A query's page: its verdict, figures, live results, operators and recent batches, and the buttons that steer it.
import type { VNode } from "preact";
import { useCallback } from "preact/hooks";
import { fetchJson, path, runSql } from "../api/client";
import { textOf } from "../api/json";
import type { BatchStats, Operator, Query, Server, Stats } from "../api/types";
import { quoted } from "../editor/words";
import { emptyFeed, type Feed } from "../results/feed";
import { follow } from "../results/follow";
import { Results } from "../results/Results";
import { capital, type Entity } from "../state/entities";
import { link } from "../state/route";
import { session, useCanChange, usePolled } from "../state/session";
import { useStore } from "../state/store";
import { act } from "../state/toasts";
import { NONE, bytes, clock, count, duration, plural } from "../ui/format";
import { Button, Card, Listing, Meter, Notice, ProblemNotice, type Field } from "../ui/parts";
import { openInEditor } from "../workbench/draft";
import { Detail } from "./Detail";
import { QueryFigures } from "./QueryFigures";
import { Recent } from "./Recent";
import { Steering } from "./Steering";
import { verdictsOf } from "./verdict";

const BATCH_FIELDS: Field<BatchStats>[] = [
  { title: "Batch (UTC)", cell: (batch) => clock(batch.time_ms) },
  { title: "Rows in", numeric: true, cell: (batch) => count(batch.input_rows) },
  { title: "Rows out", numeric: true, cell: (batch) => count(batch.output_rows) },
  { title: "Scheduling delay", numeric: true, cell: (batch) => duration(batch.scheduling_delay_ms) },
  { title: "Processing time", numeric: true, cell: (batch) => duration(batch.processing_ms) },
  { title: "Total delay", numeric: true, cell: (batch) => duration(batch.delay_ms) },
  { title: "State in memory", numeric: true, cell: (batch) => bytes(batch.state_bytes) },
  { title: "Late rows", numeric: true, cell: (batch) => count(batch.late_rows) },
];

function Operators({ operators }: { operators: Operator[] }): VNode {
  const total = operators.reduce((sum, { time_ms }) => sum + (time_ms ?? 0), 0);
  const name = ({ operator }: Operator): VNode => (
    <code class="operator" style={{ marginLeft: `${operator.search(/\S|$/) * 5}px` }}>
      {operator.trim()}
    </code>
  );
  const time = ({ time_ms }: Operator): VNode => (
    <span class="load">
      {duration(time_ms)}
      <Meter share={(time_ms ?? 0) / total} />
    </span>
  );
  const fields: Field<Operator>[] = [
    { title: "Operator", cell: name },
    { title: "Evaluation", cell: ({ evaluation }) => evaluation },
    { title: "Time", numeric: true, cell: time },
    { title: "Rows", numeric: true, cell: ({ rows }) => count(rows) },
    {
      title: "State in memory",
      numeric: true,
      cell: (line) => (line.state ? <span title={line.state}>{bytes(line.bytes)}</span> : NONE),
    },
    { title: "Stored", numeric: true, cell: (line) => (line.state ? bytes(line.stored_bytes) : NONE) },
  ];
  return <Listing label="Operators" items={operators} fields={fields} />;
}

function Controls({ query }: { query: Query }): VNode {
  const { name, state } = query;
  const edit = async (): Promise<void> => {
    // The status lacks the query's options, which a replacement must repeat.
    const { rows } = await runSql(`SHOW CREATE ${quoted(name)}`);
    openInEditor(textOf(rows[0]?.at(-1)).replace(/^CREATE QUERY/, "CREATE OR REPLACE QUERY"));
  };
  const stopped = state === "paused" || state === "failed";
  return (
    <>
      <Steering kind="query" status={query} isStopped={stopped} />
      <Button icon="edit" onClick={() => void act(edit)}>
        Edit
      </Button>
    </>
  );
}

function Placement({ query }: { query: Query }): VNode | null {
  if (!useStore(session).executors) return null;
  return (
    <span role="group" aria-label="Placement">
      <span class="muted">Placement</span>{" "}
      {query.placement === "cluster" ? <a href={link("executors")}>Cluster</a> : "Local"}
    </span>
  );
}

function whyNoRows({ state, open_windows }: Query, server: Server): string {
  if (state === "failed" || state === "paused") return "The query gives none until it is resumed.";
  if (open_windows > 0) return "A window gives its rows when it closes.";
  if (server.clock === "manual") return "Send its streams some rows, then press Tick.";
  return "They appear here as soon as a batch gives any.";
}

interface Watched {
  stats: Stats;
  feed: Feed;
}

export function QueryPage({ entity, query, server }: { entity: Entity; query: Query; server: Server }): VNode {
  const { name } = query;
  const canChange = useCanChange();
  const { streams } = useStore(session).catalog;
  const { value, problem } = usePolled(
    useCallback(
      async (previous: Watched | null, signal: AbortSignal): Promise<Watched> => {
        const stats = await fetchJson<Stats>(path`queries/${name}/stats`, { signal });
        return { stats, feed: await follow(name, previous?.feed ?? null, stats.batches, signal) };
      },
      [name],
    ),
  );
  const { batches, operators } = value?.stats ?? { batches: [], operators: [] };
  return (
    <Detail
      entity={entity}
      sql={query.sql}
      note={<Placement query={query} />}
      actions={canChange && <Controls query={query} />}
    >
      <section class="stack" aria-label="Verdict">
        {verdictsOf(query, batches, streams).map(({ tone, title, text, operator }, index) => (
          <Notice key={index} tone={tone} title={title}>
            <p>{text}</p>
            {operator && (
              <p>
                Most of the time goes to <code>{operator}</code>
              </p>
            )}
          </Notice>
        ))}
      </section>
      {query.failed_rows > 0 && (
        <Notice tone="warn" title={`${plural(query.failed_rows, "row")} rejected`}>
          <p>The latest are listed below, under Rows that failed.</p>
        </Notice>
      )}
      {query.warning && (
        <Notice tone="warn" title="Warning">
          <p>{capital(query.warning)}</p>
        </Notice>
      )}
      {problem && <ProblemNotice problem={problem} />}
      <QueryFigures query={query} batches={batches} streams={streams} server={server} />
      <Results
        feed={value ? { ...value.feed, columns: query.columns } : emptyFeed(query.columns)}
        live
        restates={query.restates}
        download={{ name, wholeBatch: (time) => path`queries/${name}/result?at=${time}&columns=original` }}
        hint={whyNoRows(query, server)}
      />
      {query.failed_rows > 0 && <Recent title="Rows that failed" route={path`queries/${name}/rejected`} />}
      {operators.length > 0 && (
        <Card title="Operators" aside="In the latest batch">
          <Operators operators={operators} />
        </Card>
      )}
      {batches.length > 0 && (
        <Card title="Recent batches" aside="Newest first">
          <Listing label="Recent batches" items={batches.toReversed()} fields={BATCH_FIELDS} />
        </Card>
      )}
    </Detail>
  );
}
