// What the editor offers to start from: the scripts of sql/, bundled by the build, and a sample that needs nothing.
// Each script's objects get its name as a prefix, so that examples clash neither with each other nor with the user's.
import { isMark, isWord, statements, targetOf, type Statement, type Token } from "../editor/script";
import { BEFORE_RELATION, isWindow } from "../editor/words";
import { capital } from "../state/entities";

declare const EXAMPLE_FILES: { file: string; sql: string }[];

export interface Example {
  title: string;
  summary: string;
  sql: string;
  /** What it needs besides a server. */
  needs: string | null;
  defines: string[];
}

export const SAMPLE = `-- A stream of made-up clicks, and its busiest countries in the last ten seconds.
CREATE STREAM IF NOT EXISTS sample_clicks (user_id BIGINT, url VARCHAR, country VARCHAR, amount BIGINT)
WITH (connector = 'generator', kind = 'clicks', rate = 200);

SELECT country, count(*) AS clicks, sum(amount) AS revenue
FROM SLIDING(sample_clicks, '10 seconds')
GROUP BY country ORDER BY clicks DESC, country LIMIT 5;
`;

function needs(sql: string): string | null {
  const strings = statements(sql).flatMap(({ tokens }) =>
    tokens.filter(({ kind }) => kind === "string").map(({ value }) => value),
  );
  if (strings.some((text) => text.startsWith("'sql/data/")))
    return "Reads sql/data: start the server in the repository's root.";
  if (strings.includes("'socket'")) return "Reads a socket: run nc first, as its comment says.";
  return null;
}

function definedNames(sql: string): string[] {
  return statements(sql).flatMap((statement) => targetOf(statement, "create")?.name.value ?? []);
}

/** The words that stand where an object is named. A column may have the same name as an object. */
function objectNames(statement: Statement, functions: string[]): Token[] {
  const { tokens } = statement;
  const created = targetOf(statement, "create")?.name;
  return tokens.filter((token, index) => {
    const isCall = isMark(tokens[index + 1], "(");
    if (token === created || isWord(tokens[index - 1], "into")) return true;
    if (isCall) return functions.includes(token.value);
    if (isMark(tokens[index - 1], "(")) return isWindow(tokens[index - 2]?.value);
    return isWord(tokens[index - 1], ...BEFORE_RELATION);
  });
}

function withPrefix(sql: string, prefix: string): string {
  const all = statements(sql);
  const names = definedNames(sql);
  const created = all.flatMap((statement) => targetOf(statement, "create") ?? []);
  const functions = created.filter(({ kind }) => kind === "function").map(({ name }) => name.value);
  let renamed = sql;
  for (const { value, from } of all.flatMap((statement) => objectNames(statement, functions)).toReversed()) {
    if (names.includes(value)) renamed = renamed.slice(0, from) + prefix + renamed.slice(from);
  }
  // Comments suggest this statement.
  return renamed.replaceAll("`REFRESH TABLE ", `$&${prefix}`);
}

function example(title: string, sql: string): Example {
  const summary = /^-- (.*)/.exec(sql)?.[1] ?? "";
  return { title, summary, sql, needs: needs(sql), defines: sql === SAMPLE ? [] : definedNames(sql) };
}

function fileExample({ file, sql }: { file: string; sql: string }): Example {
  const stem = file.replace(/\.sql$/, "");
  return example(capital(stem.replaceAll("_", " ")), withPrefix(sql, `${stem}_`));
}

export const EXAMPLES: Example[] = [example("Sample clicks", SAMPLE), ...EXAMPLE_FILES.map(fileExample)];
