// The vocabulary of Tidemill's SQL, for colouring and completion, and the quoting of names that clash with it.

const list = (words: string): string[] => words.trim().split(/\s+/);

/** A name that is one of these needs quotes. */
export const RESERVED =
  list(`all and anti as asc between by case cast create cross current_date current_time current_timestamp
  current_user desc distinct else end except exists false fetch for from full group having ilike in inner intersect interval
  into is join left like limit natural not null offset on or order outer qualify right select semi set table then top true
  union user using values view when where window with`);

export const KEYWORDS = [
  ...RESERVED,
  ...list(`add alter analyze batch cascade checkpoint column conflict delete describe drop explain external filter
  function functions if insert key location matched merge nulls options over partition pause primary queries query recursive
  refresh replace reset resume return returns show sink sinks skip source stored stream streams tables update views watermark`),
];

export const TYPES = list(
  "bigint boolean bytea date decimal double int integer real smallint struct timestamp timestamptz tinyint varchar",
);

/** The functions of `FROM`: name, arguments as a snippet, and meaning. */
export const RELATIONS = [
  ["SLIDING", "${stream}, '${1 minute}'", "The rows of the batches in a sliding window"],
  ["RUNNING", "${stream}", "All rows since the query started"],
  ["CHANGES", "${relation}", "What changed since the batch before, with a column _op"],
  ["TUMBLE", "${stream}, ${ts}, '${1 minute}'", "Back-to-back event-time windows, as they close"],
  ["HOP", "${stream}, ${ts}, '${10 seconds}', '${1 minute}'", "Overlapping event-time windows, as they close"],
  ["SESSION", "${stream}, ${ts}, '${30 seconds}'", "Sessions in event time, as they close"],
  ["LATE", "${stream}", "The rows behind the watermark"],
  ["ON_TIME", "${stream}", "The rows that are not late"],
  ["REJECTED", "${name}", "The bad rows of a stream, a query or a sink"],
] as const;

/** The words that the name of a relation follows. */
export const BEFORE_RELATION = list("from join into update using describe");

export function isWindow(word: string | undefined): boolean {
  return RELATIONS.some(([name]) => name.toLowerCase() === word);
}

export function quoted(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}

/** A name as a person would write it: quoted only if it must be. */
export function identifier(name: string): string {
  return /^[a-z_][a-z0-9_]*$/.test(name) && !RESERVED.includes(name) ? name : quoted(name);
}
