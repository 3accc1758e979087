// Completes names and keywords. It offers the columns of the relations that the statement names, and whatever it
// inserts is quoted as SQL needs.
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
import { isMark, isName, tokenize, type Token } from "./script";
import { KEYWORDS, RELATIONS, TYPES, identifier } from "./words";

const WINDOWS: Completion[] = RELATIONS.map(([label, parameters, info]) =>
  snippetCompletion(`${label}(${parameters})`, { label, info, type: "function" }),
);
const WORDS: Completion[] = [...KEYWORDS, ...TYPES].map((word) => ({
  label: word.toUpperCase(),
  type: "keyword",
  boost: -1,
}));
const BEFORE_RELATION = ["from", "join", "into", "update", "describe"];

function isWindow(token: Token | undefined): boolean {
  return RELATIONS.some(([name]) => name.toLowerCase() === token?.value);
}

/** The tokens between the semicolons around `at`. */
function statementAround(tokens: Token[], at: number): Token[] {
  const start = tokens.findLastIndex((token) => isMark(token, ";") && token.to <= at) + 1;
  const end = tokens.findIndex((token, index) => index >= start && isMark(token, ";"));
  return tokens.slice(start, end < 0 ? undefined : end).filter(({ kind }) => kind !== "comment");
}

/** The relations that a statement names, by their names and their aliases. */
function scopeOf(tokens: Token[], known: Relation[]): Map<string, Relation> {
  const scope = new Map<string, Relation>();
  tokens.forEach((token, index) => {
    if (!isName(token)) return;
    const dotted = isMark(tokens[index - 1], ".") ? `${tokens[index - 2]?.value ?? ""}.${token.value}` : token.value;
    const relation = known.find(({ name }) => name === dotted);
    if (!relation) return;
    scope.set(token.value, relation);
    let next = index + 1;
    // The alias of `SLIDING(clicks, '1 minute') c` follows the brackets.
    for (let open = index - 1; isMark(tokens[open], "(") && isWindow(tokens[open - 1]); open -= 2) {
      while (next < tokens.length && !isMark(tokens[next++], ")"));
    }
    const alias = tokens[tokens[next]?.value === "as" ? next + 1 : next];
    if (isName(alias) && !KEYWORDS.includes(alias.value)) scope.set(alias.value, relation);
  });
  return scope;
}

/** The columns that the statement's window functions add. */
function addedColumns(tokens: Token[]): string[] {
  const uses = (...names: string[]): boolean =>
    tokens.some((token, index) => names.includes(token.value) && isMark(tokens[index + 1], "("));
  return [
    ...(uses("tumble", "hop", "session") ? ["window_start", "window_end"] : []),
    ...(uses("changes") ? ["_op"] : []),
    ...(uses("rejected") ? ["raw", "error", "origin"] : []),
  ];
}

export function complete({ state, pos, explicit }: CompletionContext): CompletionResult | null {
  const all = tokenize(state.doc.toString());
  const under = all.find(({ from, to }) => from < pos && pos <= to);
  if (under?.kind === "comment" || under?.kind === "string" || /^\d/.test(under?.value ?? "")) return null;
  const typed = isName(under) ? under : undefined;
  const tokens = statementAround(all, pos);
  const before = tokens.filter(({ to }) => to <= (typed?.from ?? pos));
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
  const columnsOf = (sources: Relation[]): Completion[] => {
    const types = new Map(
      sources.flatMap(({ columns }) => columns.map((column) => [column.name, column.type] as const)),
    );
    return [...types].map(([label, detail]) => name(label, identifier(label), { detail, type: "column", boost: 2 }));
  };

  const defined = definitions.get();
  const known = relations(session.get().catalog, defined);
  const scope = scopeOf(tokens, known);
  const named = known.map(({ name: label, sql, kind }) => name(label, sql, { detail: kind, type: kind, boost: 1 }));
  let options: Completion[];
  if (afterDot) {
    const owner = before.at(-2)?.value ?? "";
    const relation = scope.get(owner);
    const members = known
      .filter(({ sql }) => sql.startsWith(`${owner}.`))
      .map(({ sql }) => ({ label: sql.slice(owner.length + 1), type: "stream" }));
    options = relation ? columnsOf([relation]) : members;
  } else if (
    BEFORE_RELATION.includes(before.at(-1)?.value ?? "") ||
    (isMark(before.at(-1), "(") && isWindow(before.at(-2)))
  ) {
    options = inQuotes ? named : [...named, ...WINDOWS];
  } else {
    // Before FROM is written, any column may be meant.
    const columns = columnsOf(
      scope.size > 0 ? [...scope.values()] : known.filter((relation) => relation !== defined.builtIn),
    );
    const added = addedColumns(tokens).map((label) => name(label, label, { type: "column", boost: 2 }));
    const functions = defined.functions.map(({ name: label, isBuiltIn, syntax, description }) => ({
      label,
      apply: isBuiltIn ? label : identifier(label),
      type: "function",
      ...(description ? { info: `${syntax}: ${description}` } : {}),
    }));
    options = [...columns, ...added, ...named, ...(inQuotes ? [] : [...functions, ...WINDOWS, ...WORDS])];
  }
  return { from: (typed?.from ?? pos) + Number(inQuotes), options, validFor: /^[\p{L}\p{N}_]+$/u };
}
