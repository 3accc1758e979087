// The lists of each kind of object. An empty list says what the kind is for, and offers SQL that makes one.
import type { VNode } from "preact";
import type { Catalog, Query, Sink, Stream, Table } from "../api/types";
import { identifier } from "../editor/words";
import { SECTIONS, capital, entities, idOf, type Kind } from "../state/entities";
import { overrun, queryLag, sourceLag } from "../state/lag";
import { useCanChange } from "../state/session";
import { EntityLink } from "../ui/EntityLink";
import { NONE, bytes, count, duration, rate } from "../ui/format";
import { Badge, Button, Empty, Listing, Meter, type Field } from "../ui/parts";
import { openInEditor } from "../workbench/draft";

const PURPOSES: Record<Kind, string> = {
  stream: "A stream takes rows from HTTP, files, a socket or a generator.",
  query: "A query is a SELECT that runs on every batch. Preview one in the editor, then keep it.",
  table: "A table holds reference data, or state that a MERGE query updates with every batch.",
  sink: "A sink delivers a query's results, for example as Parquet files.",
};

function template(kind: Kind, { streams, queries }: Catalog): string {
  const stream = identifier(streams[0]?.name ?? "events");
  // The files of a query that restates its result would repeat its rows.
  const query = identifier((queries.find(({ restates }) => !restates) ?? queries[0])?.name ?? "my_query");
  return {
    stream:
      "-- Send it rows over HTTP, or drop a file on its page.\nCREATE STREAM events (id BIGINT, message VARCHAR);\n",
    query: `-- Run this to preview it, then keep it as a query.\nSELECT count(*) AS n FROM SLIDING(${stream}, '1 minute');\n`,
    table: "CREATE TABLE totals (name VARCHAR PRIMARY KEY, n BIGINT);\n",
    sink: `CREATE SINK archive FROM ${query}\nWITH (connector = 'files', format = 'parquet', path = 'out/archive');\n`,
  }[kind];
}

function NewButton({ kind, catalog }: { kind: Kind; catalog: Catalog }): VNode | null {
  if (!useCanChange()) return null;
  return (
    <Button icon="plus" onClick={() => openInEditor(template(kind, catalog))}>
      New {kind}
    </Button>
  );
}

interface ListProps<T> {
  kind: Kind;
  catalog: Catalog;
  items: T[];
  fields: Field<T>[];
}

function List<T extends { name: string }>({ kind, catalog, items, fields }: ListProps<T>): VNode {
  if (items.length === 0) {
    return (
      <Empty icon={kind} title={`No ${SECTIONS[kind]} yet`} action={<NewButton kind={kind} catalog={catalog} />}>
        {PURPOSES[kind]}
      </Empty>
    );
  }
  const byId = new Map(entities(catalog).map((entity) => [entity.id, entity]));
  const name = (item: T): VNode | undefined => {
    const entity = byId.get(idOf(kind, item.name));
    return entity && <EntityLink entity={entity} />;
  };
  const state = (item: T): VNode | undefined => {
    const entity = byId.get(idOf(kind, item.name));
    return entity && <Badge tone={entity.tone}>{entity.label}</Badge>;
  };
  return (
    <Listing
      label={capital(SECTIONS[kind])}
      items={items}
      fields={[{ title: "Name", cell: name }, { title: "Status", cell: state }, ...fields]}
    />
  );
}

function Load({ query }: { query: Query }): VNode {
  const running = overrun(query);
  const taken = running ?? query.latest_batch?.processing_ms;
  const share = (taken ?? 0) / query.period_ms;
  return (
    <span class="load" title={`of a period of ${duration(query.period_ms)}`}>
      {duration(taken)}
      {running !== null && " so far"}
      <Meter share={share} tone={share > 1 ? "bad" : undefined} />
    </span>
  );
}

function Lag({ query, streams }: { query: Query; streams: Stream[] }): VNode {
  const [figure, where] = queryLag(query, streams);
  return <span title={where}>{figure}</span>;
}

function queryFields(streams: Stream[]): Field<Query>[] {
  return [
    { title: "Input", numeric: true, cell: (query) => rate(query.input_rows_per_second) },
    { title: "Output", numeric: true, cell: (query) => rate(query.output_rows_per_second) },
    { title: "Processing time", numeric: true, cell: (query) => <Load query={query} /> },
    { title: "Total delay", numeric: true, cell: (query) => duration(query.latest_batch?.delay_ms) },
    { title: "Lag", numeric: true, cell: (query) => <Lag query={query} streams={streams} /> },
    { title: "In memory", numeric: true, cell: (query) => bytes(query.state_bytes) },
    { title: "Stored", numeric: true, cell: (query) => bytes(query.stored_bytes) },
  ];
}

const STREAM_FIELDS: Field<Stream>[] = [
  { title: "Source", cell: (stream) => stream.connector },
  { title: "Rate", numeric: true, cell: (stream) => rate(stream.rows_per_second) },
  { title: "Rows", numeric: true, cell: (stream) => count(stream.rows) },
  { title: "Source lag", numeric: true, cell: (stream) => sourceLag(stream)[0] ?? NONE },
  { title: "Waiting", numeric: true, cell: (stream) => count(stream.waiting_rows) },
  { title: "Rejected", numeric: true, cell: (stream) => count(stream.rejected) },
];

const TABLE_FIELDS: Field<Table>[] = [
  { title: "Key", cell: (table) => table.key?.join(", ") ?? NONE },
  { title: "Written by", cell: (table) => table.writer ?? NONE },
  { title: "Rows", numeric: true, cell: (table) => count(table.rows) },
  { title: "In memory", numeric: true, cell: (table) => bytes(table.bytes) },
  { title: "Stored", numeric: true, cell: (table) => bytes(table.stored_bytes) },
];

const SINK_FIELDS: Field<Sink>[] = [
  { title: "Query", cell: (sink) => sink.query },
  { title: "Connector", cell: (sink) => sink.connector },
  { title: "Rate", numeric: true, cell: (sink) => rate(sink.rows_per_second) },
  { title: "Lag", numeric: true, cell: (sink) => duration(sink.total_lag_ms) },
  { title: "Rejected", numeric: true, cell: (sink) => count(sink.rejected) },
];

export function QueryList({ catalog }: { catalog: Catalog }): VNode {
  return <List kind="query" catalog={catalog} items={catalog.queries} fields={queryFields(catalog.streams)} />;
}

export function ListPage({ kind, catalog }: { kind: Kind; catalog: Catalog }): VNode {
  const common = { kind, catalog };
  return (
    <div class="stack">
      <header class="heading">
        <h1>{capital(SECTIONS[kind])}</h1>
        <span class="spacer" />
        {catalog[SECTIONS[kind]].length > 0 && <NewButton {...common} />}
      </header>
      <div class="card tall">
        {kind === "query" && <QueryList catalog={catalog} />}
        {kind === "stream" && <List {...common} items={catalog.streams} fields={STREAM_FIELDS} />}
        {kind === "table" && <List {...common} items={catalog.tables} fields={TABLE_FIELDS} />}
        {kind === "sink" && <List {...common} items={catalog.sinks} fields={SINK_FIELDS} />}
      </div>
    </div>
  );
}
