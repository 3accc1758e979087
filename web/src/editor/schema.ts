// The names that SQL can use on this server: the polled catalog, and the views and functions, which only SQL lists.
import { runSql } from "../api/client";
import { textOf } from "../api/json";
import type { Catalog, Column } from "../api/types";
import { BUILT_IN_STREAM } from "../state/entities";
import { Store } from "../state/store";
import { identifier, quoted } from "./words";

export interface Relation {
  kind: "stream" | "query" | "table" | "view";
  name: string;
  /** The name as SQL spells it. */
  sql: string;
  columns: Column[];
}

/** One of the user's has no syntax or description. */
interface SqlFunction {
  name: string;
  isBuiltIn: boolean;
  syntax: string;
  description: string;
}

export interface Definitions {
  /** By name and SQL, so that only a view that changed is described again. */
  views: Map<string, Relation>;
  functions: SqlFunction[];
  builtIn: Relation | null;
}

export const definitions = new Store<Definitions>({ views: new Map(), functions: [], builtIn: null });

async function pairs(sql: string, signal: AbortSignal): Promise<[string, string][]> {
  return (await runSql(sql, signal)).rows.map((row) => [textOf(row[0]), textOf(row[1])]);
}

export async function loadDefinitions(signal: AbortSignal): Promise<void> {
  const describe = async (sql: string): Promise<Column[]> =>
    (await pairs(`DESCRIBE ${sql}`, signal)).map(([name, type]) => ({ name, type }));
  const known = definitions.get();
  const views = new Map<string, Relation>();
  for (const [name, sql] of await pairs("SHOW VIEWS", signal)) {
    const key = JSON.stringify([name, sql]);
    views.set(
      key,
      known.views.get(key) ?? { kind: "view", name, sql: identifier(name), columns: await describe(quoted(name)) },
    );
  }
  const functions = (await runSql("SHOW FUNCTIONS", signal)).rows.map(([name, sql, , syntax, description]) => ({
    name: textOf(name),
    isBuiltIn: sql === null,
    syntax: textOf(syntax ?? ""),
    description: textOf(description ?? ""),
  }));
  const builtIn = known.builtIn ?? {
    kind: "stream",
    name: BUILT_IN_STREAM,
    sql: BUILT_IN_STREAM,
    columns: await describe(BUILT_IN_STREAM),
  };
  definitions.set({ views, functions, builtIn });
}

export function relations({ streams, queries, tables }: Catalog, { views, builtIn }: Definitions): Relation[] {
  const of = (kind: Relation["kind"], objects: { name: string; columns: Column[] }[]): Relation[] =>
    objects.map(({ name, columns }) => ({ kind, name, sql: identifier(name), columns }));
  return [
    ...of("stream", streams),
    ...of("query", queries),
    ...of("table", tables),
    ...views.values(),
    ...(builtIn ? [builtIn] : []),
  ];
}
