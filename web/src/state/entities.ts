// One view of streams, queries, tables and sinks, so that the graph, the lists and the pages describe them alike.
import type { Catalog } from "../api/types";
import { plural, rate } from "../ui/format";
import { queryHealth, sinkHealth, streamHealth, tableHealth, type Health } from "./health";
import { link } from "./route";

export type Kind = "stream" | "query" | "table" | "sink";

export const SECTIONS = { stream: "streams", query: "queries", table: "tables", sink: "sinks" } as const;
export const KINDS: Kind[] = ["stream", "query", "table", "sink"];
export const BUILT_IN_STREAM = "system.batches";

export interface Entity extends Health {
  /** A sink may have its query's name, so the name alone is not unique. */
  id: string;
  kind: Kind;
  name: string;
  href: string | null;
  detail: string;
  figure: string;
  rate: number | null;
  /** The ids of what feeds it. */
  sources: string[];
}

export function capital(text: string): string {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

export function idOf(kind: Kind, name: string): string {
  return `${kind}:${name}`;
}

function identity(kind: Kind, name: string): Pick<Entity, "id" | "kind" | "name" | "href"> {
  return { id: idOf(kind, name), kind, name, href: link(SECTIONS[kind], name) };
}

function flow(perSecond: number | null): Pick<Entity, "rate" | "figure"> {
  return { rate: perSecond, figure: perSecond === null ? "" : rate(perSecond) };
}

export function entities({ streams, queries, tables, sinks }: Catalog): Entity[] {
  const kinds = new Map<string, Kind>([
    // A query can read a sink's rejected rows. Any other object of that name goes first.
    ...sinks.map(({ name }) => [name, "sink"] as const),
    ...streams.map(({ name }) => [name, "stream"] as const),
    ...queries.map(({ name }) => [name, "query"] as const),
    ...tables.map(({ name }) => [name, "table"] as const),
  ]);
  const all: Entity[] = [
    ...streams.map((stream) => ({
      ...identity("stream", stream.name),
      ...streamHealth(stream),
      ...flow(stream.rows_per_second),
      detail: stream.connector,
      sources: [],
    })),
    ...queries.map((query) => ({
      ...identity("query", query.name),
      ...queryHealth(query, streams),
      ...flow(query.output_rows_per_second),
      detail: query.writes === null ? "query" : "merge",
      sources: query.inputs.map((name) => idOf(kinds.get(name) ?? "stream", name)),
    })),
    ...tables.map((table) => ({
      ...identity("table", table.name),
      ...tableHealth(table),
      rate: null,
      figure: plural(table.rows, "row"),
      detail: table.key ? "table" : "external",
      sources: table.writer ? [idOf("query", table.writer)] : [],
    })),
    ...sinks.map((sink) => ({
      ...identity("sink", sink.name),
      ...sinkHealth(sink),
      ...flow(sink.rows_per_second),
      detail: sink.connector,
      sources: [idOf("query", sink.query)],
    })),
  ];
  const builtIn = identity("stream", BUILT_IN_STREAM);
  if (all.some(({ sources }) => sources.includes(builtIn.id)) && !all.some(({ id }) => id === builtIn.id)) {
    const running: Health = { tone: "good", label: "Running", trouble: null, needsAttention: false, isWorking: true };
    all.push({ ...builtIn, ...running, ...flow(null), href: null, detail: "built in", sources: [] });
  }
  return all;
}
