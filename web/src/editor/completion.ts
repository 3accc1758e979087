// Completes names and keywords. It offers what is in scope at the cursor, on the server or earlier in the script, and
// whatever it inserts is quoted as SQL needs.
import {
  insertCompletionText,
  snippetCompletion,
  type Completion,
  type CompletionContext,
  type CompletionResult,
} from "@codemirror/autocomplete";
import type { EditorView } from "@codemirror/view";
import { session } from "../state/session";
import { definitions, relations, type Relation } from "./schema";
import { relationsAfter, scopeAt } from "./scope";
import { isMark, isName, isWord, statements, targetOf, tokenize, type Statement, type Token } from "./script";
import { BEFORE_RELATION, KEYWORDS, RELATIONS, TYPES, identifier, isWindow } from "./words";

// The last field is empty, so that Tab ends up after the bracket.
const WINDOWS: Completion[] = RELATIONS.map(([label, parameters, info]) =>
  snippetCompletion(`${label}(${parameters})\${}`, { label, info, type: "function" }),
);
const WORDS: Completion[] = [...KEYWORDS, ...TYPES].map((word) => ({
  label: word.toUpperCase(),
  type: "keyword",
  boost: -1,
}));

/** The tokens between the semicolons around `at`. */
function statementAround(tokens: Token[], at: number): Token[] {
  const start = tokens.findLastIndex((token) => isMark(token, ";") && token.to <= at) + 1;
  const end = tokens.findIndex((token, index) => index >= start && isMark(token, ";"));
  return tokens.slice(start, end < 0 ? undefined : end).filter(({ kind }) => kind !== "comment");
}

/** The server's functions, and those that the `earlier` statements create. */
function functionsAfter(earlier: Statement[]): Completion[] {
  const options = new Map<string, Completion>();
  for (const { name, isBuiltIn, syntax, description } of definitions.get().functions) {
    const info = description ? `${syntax}: ${description}` : undefined;
    options.set(name, { label: name, apply: isBuiltIn ? name : identifier(name), type: "function", info });
  }
  for (const statement of earlier) {
    const created = targetOf(statement, "create");
    if (created?.kind !== "function") continue;
    const label = created.name.value;
    options.set(label, { label, apply: identifier(label), type: "function" });
  }
  return [...options.values()];
}

/** Whether the name of a relation comes next. */
function wantsRelation(before: Token[]): boolean {
  if (isMark(before.at(-1), "(")) return isWindow(before.at(-2)?.value);
  // The FROM of `extract(hour FROM ts)` and of `IS DISTINCT FROM` comes before a value.
  if (isWord(before.at(-2), "distinct") || isWord(before.at(-4), "extract", "substring", "trim")) return false;
  return isWord(before.at(-1), ...BEFORE_RELATION);
}

export function complete({ state, pos, explicit }: CompletionContext): CompletionResult | null {
  const text = state.doc.toString();
  const all = tokenize(text);
  const under = all.find(({ from, to }) => from < pos && pos <= to);
  if (under?.kind === "comment" || under?.kind === "string" || /^\d/.test(under?.value ?? "")) return null;
  const typed = isName(under) ? under : undefined;
  // A half-typed name would be read as an alias or a column, and be offered back.
  const tokens = statementAround(all, pos).filter((token) => token !== typed);
  const before = tokens.filter(({ to }) => to <= pos);
  const afterDot = isMark(before.at(-1), ".");
  if (!typed && !afterDot && !explicit) return null;

  const inQuotes = typed?.kind === "quoted";
  const name = (label: string, sql: string, rest: Partial<Completion>): Completion => ({
    label,
    ...rest,
    apply: (view: EditorView, _: Completion, from: number, to: number) => {
      const closed = inQuotes && view.state.sliceDoc(to, to + 1) === '"';
      view.dispatch(insertCompletionText(view.state, sql, from - Number(inQuotes), to + Number(closed)));
    },
  });
  const columnsOf = (sources: Pick<Relation, "columns">[]): Completion[] => {
    const types = new Map(
      sources.flatMap(({ columns }) => columns.map((column) => [column.name, column.type] as const)),
    );
    return [...types].map(([label, detail]) => name(label, identifier(label), { detail, type: "column", boost: 2 }));
  };

  const defined = definitions.get();
  const earlier = statements(text.slice(0, before[0]?.from ?? typed?.from ?? pos));
  const known = relationsAfter(earlier, relations(session.get().catalog, defined));
  const scope = scopeAt(tokens, pos, known);
  const named = scope.relations.map(({ name: label, sql, kind }) =>
    name(label, sql, { detail: kind, type: kind, boost: 1 }),
  );
  // Before FROM is written, any column may be meant.
  const hasFrom = scope.sources.some(({ columns }) => columns.length > 0);
  const sources = hasFrom ? scope.sources : scope.relations.filter((one) => one !== defined.builtIn);

  let options: Completion[];
  if (afterDot) {
    const owner = before.at(-2)?.value ?? "";
    const source = scope.sources.findLast((candidate) => candidate.name === owner);
    const members = known.filter(({ sql }) => sql.startsWith(`${owner}.`));
    if (members.length > 0)
      options = members.map(({ sql }) => ({ label: sql.slice(owner.length + 1), type: "stream" }));
    else if (source) options = columnsOf([source]);
    else options = hasFrom ? [] : columnsOf(sources);
  } else if (wantsRelation(before)) {
    options = inQuotes ? named : [...named, ...WINDOWS];
  } else if (isWord(before.at(-1), "as")) {
    // A new name, a type or a SELECT follows, and never a name that exists.
    options = inQuotes ? [] : WORDS;
  } else {
    const columns = columnsOf([{ columns: scope.aliases }, ...sources]);
    const aliases = scope.sources
      .filter((source) => source.name !== "" && !named.some(({ label }) => label === source.name))
      .map((source) => name(source.name, identifier(source.name), { detail: "alias", type: "alias", boost: 1 }));
    options = [...columns, ...aliases, ...named];
    if (!inQuotes) options.push(...functionsAfter(earlier), ...WINDOWS, ...WORDS);
  }
  return { from: (typed?.from ?? pos) + Number(inQuotes), options, validFor: /^[\p{L}\p{N}_]+$/u };
}
