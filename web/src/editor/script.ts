// Finds the tokens and statements of a script without parsing it. A semicolon in a string, a quoted name or a
// comment ends nothing, and unfinished text is never an error.

export interface Span {
  from: number;
  to: number;
}

export interface Token extends Span {
  kind: "word" | "quoted" | "string" | "comment" | "mark";
  /** A word in lower case, a quoted name without its quotes, or else the text. */
  value: string;
}

export interface Statement extends Span {
  tokens: Token[];
}

const PATTERNS: [Token["kind"], RegExp][] = [
  ["comment", /--[^\n]*/y],
  ["string", /[eE]'(?:[^'\\]+|\\[^]|'')*'?|'(?:[^']+|'')*'?|(\$(?:[a-zA-Z_]\w*)?\$)[^]*?(?:\1|$)/y],
  ["quoted", /"(?:[^"]+|"")*"?|`[^`]*`?/y],
  ["word", /[\p{L}\p{N}_][\p{L}\p{N}_$]*/uy],
  ["mark", /[^]/uy],
];

const MODIFIERS = ["or", "replace", "external", "if", "not", "exists"];

/** Block comments nest, which no regular expression can follow. */
function endOfComment(text: string, from: number): number {
  const marks = /\/\*|\*\//g;
  marks.lastIndex = from;
  let depth = 0;
  for (let mark = marks.exec(text); mark; mark = marks.exec(text)) {
    depth += mark[0] === "/*" ? 1 : -1;
    if (depth === 0) return marks.lastIndex;
  }
  return text.length;
}

function tokenAt(text: string, from: number): Token {
  if (text.startsWith("/*", from)) return { kind: "comment", value: "", from, to: endOfComment(text, from) };
  for (const [kind, pattern] of PATTERNS) {
    pattern.lastIndex = from;
    let value = pattern.exec(text)?.[0];
    if (value === undefined) continue;
    if (kind === "word") value = value.toLowerCase();
    if (kind === "quoted") value = value.replace(/^["`]|["`]$/g, "").replaceAll('""', '"');
    return { kind, value, from, to: pattern.lastIndex };
  }
  throw new RangeError("there is no token past the end");
}

export function tokenize(text: string): Token[] {
  const tokens: Token[] = [];
  const visible = /\S/g;
  for (let next = visible.exec(text); next; next = visible.exec(text)) {
    const token = tokenAt(text, next.index);
    tokens.push(token);
    visible.lastIndex = token.to;
  }
  return tokens;
}

export function isMark(token: Token | undefined, mark: string): boolean {
  return token?.kind === "mark" && token.value === mark;
}

export function isWord(token: Token | undefined, ...words: string[]): boolean {
  return token?.kind === "word" && words.includes(token.value);
}

export function isName(token: Token | undefined): token is Token {
  return token?.kind === "word" || token?.kind === "quoted";
}

/** Each runs from its first token to its last, without comments around it or its semicolon. */
export function statements(text: string): Statement[] {
  const found: Statement[] = [];
  let open: Statement | null = null;
  for (const token of tokenize(text)) {
    if (isMark(token, ";")) open = null;
    else if (token.kind !== "comment") {
      if (!open) found.push((open = { from: token.from, to: token.to, tokens: [] }));
      open.tokens.push(token);
      open.to = token.to;
    }
  }
  return found;
}

export function isSelect({ tokens }: Statement): boolean {
  return ["select", "with", "values", "from", "("].includes(tokens[0]?.value ?? "");
}

/** Whether it changes nothing. */
export function isRead(statement: Statement): boolean {
  return isSelect(statement) || isWord(statement.tokens[0], "show", "describe", "explain");
}

export interface Target {
  /** Such as `stream` or `sink`. */
  kind: string;
  name: Token;
  /** Whether the statement says `OR REPLACE`, `IF EXISTS` or `IF NOT EXISTS`. */
  isConditional: boolean;
}

/** The object that the statement names, if it begins with `verb`. */
export function targetOf({ tokens }: Statement, verb: "create" | "alter" | "drop"): Target | null {
  if (!isWord(tokens[0], verb)) return null;
  const [kind, name] = tokens.slice(1).filter((token) => !isWord(token, ...MODIFIERS));
  if (!kind || !isName(name)) return null;
  const head = tokens.slice(0, tokens.indexOf(name));
  return { kind: kind.value, name, isConditional: head.some((token) => isWord(token, "replace", "exists")) };
}

/** The offset of a 1-based line and column. The server counts characters, where JavaScript counts UTF-16 units. */
export function offsetOf(text: string, line: number, column: number): number {
  const lines = text.split("\n");
  const before = lines.slice(0, line - 1).reduce((sum, { length }) => sum + length + 1, 0);
  const within = Array.from(lines[line - 1] ?? "")
    .slice(0, column - 1)
    .join("").length;
  return Math.min(text.length, before + within);
}

/** The inverse of `offsetOf`. */
export function positionOf(text: string, offset: number): { line: number; column: number } {
  const lines = text.slice(0, offset).split("\n");
  return { line: lines.length, column: Array.from(lines.at(-1) ?? "").length + 1 };
}
