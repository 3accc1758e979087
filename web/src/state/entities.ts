// One view of streams, queries, tables and sinks, so that the graph, the lists and the pages describe them alike.
import type { Catalog, Query, Sink, Stream, Table } from "../api/types";
import { count, plural, rate } from "../ui/format";
import { link } from "./route";

export type Kind = "stream" | "query" | "table" | "sink";
export type Tone = "good" | "warn" | "bad" | "idle";

export const SECTIONS = { stream: "streams", query: "queries", table: "tables", sink: "sinks" } as const;
export const KINDS: Kind[] = ["stream", "query", "table", "sink"];
export const BUILT_IN_STREAM = "system.batches";

export interface Health {
  tone: Tone;
  label: string;
  /** What is wrong, if anything. */
  trouble: string | null;
}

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

function health({ state, error, warning }: Query | Sink | Stream | Table): Health {
  const trouble = error ?? warning;
  if (state === undefined) return { tone: "idle", label: "Loaded", trouble };
  const tones = { running: "good", paused: "idle", retrying: "warn", failed: "bad" } as const;
  return { tone: tones[state], label: capital(state), trouble };
}

function queryHealth(query: Query): Health {
  if (query.state !== "running") return health(query);
  if (query.waiting_for) return { tone: "warn", label: "Waiting", trouble: `waits for ${query.waiting_for}` };
  if (query.keeps_up === false) return { tone: "warn", label: "Falling behind", trouble: "falls behind its input" };
  return withRejected(health(query), query.failed_rows);
}

function withRejected(own: Health, rejected: number): Health {
  return { ...own, trouble: own.trouble ?? (rejected > 0 ? `${count(rejected)} rejected` : null) };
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
      ...withRejected(health(stream), stream.rejected),
      ...flow(stream.rows_per_second),
      detail: stream.connector,
      sources: [],
    })),
    ...queries.map((query) => ({
      ...identity("query", query.name),
      ...queryHealth(query),
      ...flow(query.output_rows_per_second),
      detail: query.writes === null ? "query" : "merge",
      sources: query.inputs.map((name) => idOf(kinds.get(name) ?? "stream", name)),
    })),
    ...tables.map((table) => ({
      ...identity("table", table.name),
      ...health(table),
      rate: null,
      figure: plural(table.rows, "row"),
      detail: table.key ? "table" : "external",
      sources: table.writer ? [idOf("query", table.writer)] : [],
    })),
    ...sinks.map((sink) => ({
      ...identity("sink", sink.name),
      ...withRejected(health(sink), sink.rejected),
      ...flow(sink.rows_per_second),
      detail: sink.connector,
      sources: [idOf("query", sink.query)],
    })),
  ];
  const builtIn = identity("stream", BUILT_IN_STREAM);
  if (all.some(({ sources }) => sources.includes(builtIn.id)) && !all.some(({ id }) => id === builtIn.id)) {
    const running = { tone: "good", label: "Running", trouble: null } as const;
    all.push({ ...builtIn, ...running, ...flow(null), href: null, detail: "built in", sources: [] });
  }
  return all;
}
