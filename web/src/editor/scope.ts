// Works out which names a place in a script can use, from its tokens alone, since text that is being typed seldom
// parses. What it cannot read it leaves out, and it never fails.
import type { Column } from "../api/types";
import { nest, splitAtCommas, type Item } from "./brackets";
import type { Relation } from "./schema";
import { isMark, isName, isWord, targetOf, type Statement, type Token } from "./script";
import { BEFORE_RELATION, RESERVED, identifier, isWindow } from "./words";

/** A relation in `FROM`, under its alias if it has one. A subquery without one has an empty name. */
interface Source {
  name: string;
  columns: Column[];
}

export interface Scope {
  /** What `FROM` can name. A CTE counts as a view. */
  relations: Relation[];
  /** Those of outer queries come first. */
  sources: Source[];
  /** The columns of the select list, once the cursor is past it. */
  aliases: Column[];
}

const RELATION_KINDS = ["stream", "query", "table", "view"] as const;
const SET_OPERATORS = ["union", "intersect", "except"];
const AFTER_FROM = ["where", "group", "having", "window", "qualify", "order", "limit", "set", "select", "values"];

const OPERATION: Column = { name: "_op", type: "VARCHAR" };
const BOUNDS = ["window_start", "window_end"].map((name) => ({ name, type: "TIMESTAMP" }));
const REJECTION = ["raw", "error", "origin"].map((name) => ({ name, type: "VARCHAR" }));

/** Whether it is a name, and no keyword. */
function isIdentifier(token: Token | undefined): boolean {
  return isName(token) && !isWord(token, ...RESERVED) && !(token.kind === "word" && /^\d/.test(token.value));
}

function withRelation(known: Relation[], kind: Relation["kind"], name: string, columns: Column[]): Relation[] {
  return [...known.filter((relation) => relation.name !== name), { kind, name, sql: identifier(name), columns }];
}

/** The columns of a list such as `a BIGINT, b VARCHAR, PRIMARY KEY (a)` or `a, b`. */
function listedColumns(items: Item[]): Column[] {
  const columns: Column[] = [];
  for (const [name, type] of splitAtCommas(items)) {
    const isConstraint = isWord(name, "constraint") || isWord(type, "key", "for");
    if (name && !isConstraint) columns.push({ name: name.value, type: type?.value.toUpperCase() ?? "" });
  }
  return columns;
}

function windowColumns(window: string, input: Column[]): Column[] {
  if (window === "rejected") return REJECTION;
  if (window === "changes") return [...input, OPERATION];
  return ["tumble", "hop", "session"].includes(window) ? [...input, ...BOUNDS] : input;
}

/** Reads the relation that `items` begin with, and its alias. */
function sourceOf(items: Item[], known: Relation[]): Source | null {
  const [first, second, third] = items;
  if (!first) return null;
  let name = first.value;
  let columns: Column[] | undefined;
  let next = 1;
  if (first.inside) {
    name = "";
    columns = resultColumns(first.inside, known);
  } else if (!isIdentifier(first)) {
    return null;
  } else if (second?.inside && isWindow(name)) {
    columns = windowColumns(name, sourceOf(second.inside, known)?.columns ?? []);
    name = "";
    next = 2;
  } else if (second?.inside) {
    next = 2;
  } else if (isMark(second, ".") && third) {
    name = `${name}.${third.value}`;
    next = 3;
  }
  columns ??= known.find((relation) => relation.name === name)?.columns ?? [];

  if (isWord(items[next], "as")) next++;
  const alias = items[next];
  if (!alias || !isIdentifier(alias)) return { name, columns };
  const renamed = items[next + 1]?.inside;
  return { name: alias.value, columns: renamed ? listedColumns(renamed) : columns };
}

function sourcesOf(items: Item[], known: Relation[]): Source[] {
  const sources: Source[] = [];
  let inFrom = false;
  for (const [index, item] of items.entries()) {
    const opens = isWord(item, ...BEFORE_RELATION) && !isWord(items[index - 1], "distinct");
    if (opens) inFrom = true;
    if (isWord(item, ...AFTER_FROM)) inFrom = false;
    if (!opens && !(inFrom && isMark(item, ","))) continue;
    const source = sourceOf(items.slice(index + 1), known);
    if (source) sources.push(source);
  }
  return sources;
}

/** `known`, with the CTEs that start before `at`. */
function withCtes(items: Item[], known: Relation[], at: number): Relation[] {
  // A bracket after WITH holds options.
  const start = items.findIndex((item, index) => isWord(item, "with") && !items[index + 1]?.inside);
  if (start < 0) return known;
  const isRecursive = isWord(items[start + 1], "recursive");
  const list = items.slice(start + (isRecursive ? 2 : 1));
  const end = list.findIndex((item) => isWord(item, "select", "merge"));
  for (const cte of splitAtCommas(end < 0 ? list : list.slice(0, end))) {
    const [name, listed] = cte;
    const body = cte.at(-1);
    // Only a recursive one can name itself.
    if (!name || !body?.inside || (isRecursive ? body.from : body.to) > at) break;
    const columns = listed?.inside ? listedColumns(listed.inside) : resultColumns(body.inside, known);
    known = withRelation(known, "view", name.value, columns);
  }
  return known;
}

/** The side of a `UNION` or its kin that holds `at`. */
function branchAt(items: Item[], at: number): Item[] {
  const start = items.findLastIndex((item) => isWord(item, ...SET_OPERATORS) && item.to <= at) + 1;
  const end = items.findIndex((item, index) => index >= start && isWord(item, ...SET_OPERATORS));
  return items.slice(start, end < 0 ? undefined : end);
}

/** The columns of a select list that have names. */
function selectedColumns(items: Item[], sources: Source[]): Column[] {
  const start = items.findIndex((item) => isWord(item, "select"));
  if (start < 0) return [];
  const end = items.findIndex(
    (item, index) => index > start && isWord(item, "from") && !isWord(items[index - 1], "distinct"),
  );
  const available = sources.flatMap(({ columns }) => columns);
  const columns: Column[] = [];
  for (const expression of splitAtCommas(items.slice(start + 1, end < 0 ? undefined : end))) {
    const last = expression.at(-1);
    const beforeLast = expression.at(-2);
    const isQualified = isMark(beforeLast, ".");
    if (isMark(last, "*")) {
      const owners = isQualified ? sources.filter(({ name }) => name === expression.at(-3)?.value) : sources;
      columns.push(...owners.flatMap((owner) => owner.columns));
    } else if (!last || !isIdentifier(last)) {
      continue;
    } else if (!beforeLast || isQualified) {
      columns.push(available.find(({ name }) => name === last.value) ?? { name: last.value, type: "" });
    } else if (beforeLast.kind !== "mark" || beforeLast.inside) {
      // After an operator, the name would be an operand and no alias.
      columns.push({ name: last.value, type: "" });
    }
  }
  return columns;
}

/** The columns of a SELECT, or of a `MERGE`, whose result is the changes of its table. */
function resultColumns(items: Item[], known: Relation[]): Column[] {
  const first = branchAt(items, 0);
  if (first[0]?.inside) return resultColumns(first[0].inside, known);
  const sources = sourcesOf(first, withCtes(first, known, Infinity));
  if (isWord(first[0], "merge")) return windowColumns("changes", sources[0]?.columns ?? []);
  return selectedColumns(first, sources);
}

/** The relations that there will be once `earlier` have run. */
export function relationsAfter(earlier: Statement[], known: Relation[]): Relation[] {
  for (const statement of earlier) {
    const target = targetOf(statement, "create") ?? targetOf(statement, "alter") ?? targetOf(statement, "drop");
    const kind = RELATION_KINDS.find((candidate) => candidate === target?.kind);
    if (!target || !kind) continue;
    const name = target.name.value;
    const rest = nest(statement.tokens.filter(({ from }) => from > target.name.from));
    let columns = known.find((relation) => relation.name === name)?.columns ?? [];
    if (isWord(statement.tokens[0], "drop")) {
      known = known.filter((relation) => relation.name !== name);
      continue;
    }
    if (isWord(rest[0], "add")) {
      const added = rest.filter((item) => !isWord(item, "add", "column", "if", "not", "exists"));
      columns = [...columns, ...listedColumns(added)];
    } else if (rest[0]?.inside) {
      columns = listedColumns(rest[0].inside);
    } else if (isWord(statement.tokens[0], "create") && (kind === "query" || kind === "view")) {
      columns = resultColumns(rest.slice(rest.findIndex((item) => isWord(item, "as")) + 1), known);
    }
    known = withRelation(known, kind, name, columns);
  }
  return known;
}

/** `tokens` are those of the statement that holds `at`. */
export function scopeAt(tokens: Token[], at: number, known: Relation[]): Scope {
  const scope: Scope = { relations: known, sources: [], aliases: [] };
  let items: Item[] | undefined = nest(tokens);
  while (items) {
    scope.relations = withCtes(items, scope.relations, at);
    const branch = branchAt(items, at);
    const isPast = (word: string): boolean => branch.some((item) => isWord(item, word) && item.to <= at);
    const bracket: Item | undefined = branch.find((item) => item.inside && item.from < at && at < item.to);
    // A CTE cannot see the sources of the SELECT that follows it.
    const isInCte = bracket !== undefined && isPast("with") && !isPast("select") && !isPast("merge");
    const sources = isInCte ? [] : sourcesOf(branch, scope.relations);
    scope.sources.push(...sources);
    if (isPast("select")) scope.aliases = isPast("from") ? selectedColumns(branch, sources) : [];
    items = bracket?.inside;
  }
  return scope;
}
