// Reads and writes JSON that holds users' rows. No number passes through a double, and no key becomes an object's property.

/** A number as the server wrote it. */
export class Digits {
  constructor(readonly text: string) {}
}

export type Value = null | boolean | string | Digits | Value[] | Map<string, Value>;

const SCALAR = /-?\d[\d.eE+-]*|true|false|null/y;
const WORDS = new Map<string, Value>([
  ["true", true],
  ["false", false],
  ["null", null],
]);

export function parseExact(text: string): Value {
  let at = 0;

  function peek(): string | undefined {
    while (text.charCodeAt(at) <= 32) at++;
    return text[at];
  }

  function fail(): never {
    throw new SyntaxError(`the reply is not valid JSON at character ${at}`);
  }

  function take(mark: string): void {
    if (peek() !== mark) fail();
    at++;
  }

  function string(): string {
    take('"');
    const start = at;
    let escaped = false;
    for (; text[at] !== '"'; at++) {
      if (at >= text.length) fail();
      if (text[at] === "\\") {
        escaped = true;
        at++;
      }
    }
    at++;
    return escaped ? (JSON.parse(text.slice(start - 1, at)) as string) : text.slice(start, at - 1);
  }

  function members(close: string, member: () => void): void {
    at++;
    for (let first = true; peek() !== close; first = false) {
      if (!first) take(",");
      member();
    }
    at++;
  }

  function value(): Value {
    const next = peek();
    if (next === '"') return string();
    if (next === "[") {
      const items: Value[] = [];
      members("]", () => items.push(value()));
      return items;
    }
    if (next === "{") {
      const fields = new Map<string, Value>();
      members("}", () => {
        const key = string();
        take(":");
        fields.set(key, value());
      });
      return fields;
    }
    SCALAR.lastIndex = at;
    const word = SCALAR.exec(text)?.[0] ?? fail();
    at += word.length;
    const known = WORDS.get(word);
    return known === undefined ? new Digits(word) : known;
  }

  return value();
}

/** The JSON that `parseExact` would read as this value. */
export function jsonOf(value: Value): string {
  if (value instanceof Digits) return value.text;
  if (Array.isArray(value)) return `[${value.map(jsonOf).join(",")}]`;
  if (value instanceof Map) {
    const fields = [...value].map(([key, item]) => `${JSON.stringify(key)}:${jsonOf(item)}`);
    return `{${fields.join(",")}}`;
  }
  return JSON.stringify(value);
}

function literal(value: Value): string {
  if (value instanceof Digits) return value.text;
  if (Array.isArray(value)) return `[${value.map(literal).join(", ")}]`;
  if (value instanceof Map) return `{${[...value].map(([key, item]) => `${key}: ${literal(item)}`).join(", ")}}`;
  return JSON.stringify(value);
}

/** A value as a cell shows it. */
export function textOf(value: Value | undefined): string {
  if (value === null || value === undefined) return "NULL";
  return typeof value === "string" ? value : literal(value);
}

/** The nearest double, which is good enough for a position on a chart. */
export function numberOf(value: Value | undefined): number | null {
  const number = value instanceof Digits ? Number(value.text) : NaN;
  return Number.isFinite(number) ? number : null;
}
