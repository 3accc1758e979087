// Decides which requests run a script. All its changes go in one, so they take effect together or not at all. A request
// gives only its last statement's rows, so every other read is sent by itself, before the changes or after them.
import type { Problem } from "../api/client";
import { isRead, isSelect, offsetOf, positionOf, statements, type Span, type Statement } from "../editor/script";
import { MOST_PREVIEWS } from "./connections";

/** Every span counts in the editor's whole text. */
export interface Plan {
  all: Statement[];
  changes: Statement[];
  /** The reads that come before the first change. */
  before: Statement[];
  /** The request with the changes, and with the reads whose failure can still prevent them. */
  together: Statement[];
  /** The reads that run once the changes have taken effect. */
  after: Statement[];
  /** Those of `after` that are previewed. */
  previewed: Statement[];
}

/** SQL of the console's own, or a part of the editor's text. */
export type Piece = string | Span;

export function statementsIn(text: string, { from, to }: Span): Statement[] {
  // The padding keeps each offset that of the whole text.
  return statements(" ".repeat(from) + text.slice(from, to));
}

export function planOf(all: Statement[], live: boolean): Plan {
  const changes = all.filter((statement) => !isRead(statement));
  const first = all.findIndex((statement) => !isRead(statement));
  const last = all.findLastIndex((statement) => !isRead(statement));
  const before = all.slice(0, Math.max(first, 0));
  const rest = all.slice(before.length);
  const previewed = live ? rest.filter(isSelect).slice(-MOST_PREVIEWS) : [];

  // A SELECT that can be previewed may fail as a one-off, which looks back over batches that may be forgotten.
  const endsInPreview = all.slice(last + 1).some((statement) => previewed.includes(statement));
  let together: Statement[] = [];
  if (changes.length > 0) together = endsInPreview ? all.slice(first, last + 1) : rest;
  const after = rest.filter((statement) => isRead(statement) && statement !== together.at(-1));
  return { all, changes, before, together, after, previewed };
}

export function joined(statements: Statement[]): Piece[] {
  return statements.flatMap((statement) => [statement, ";\n"]);
}

/** The script, and then each preview as a query, because a query has rules that a one-off SELECT has not. */
export function trialOf({ all, changes, previewed }: Plan): Piece[] {
  const lastChange = changes.at(-1)?.from ?? 0;
  const pieces = joined(all);
  for (const [index, select] of previewed.entries()) {
    if (select.from > lastChange) pieces.push(`CREATE QUERY "preview ${index + 1}" AS `, select, ";\n");
  }
  return pieces;
}

export function sqlOf(text: string, pieces: Piece[]): string {
  return pieces.map((piece) => (typeof piece === "string" ? piece : text.slice(piece.from, piece.to))).join("");
}

/** Moves a problem's place from the SQL that was sent to the editor's text. */
export function placed(text: string, pieces: Piece[], { line, column, ...problem }: Problem): Problem {
  if (line === undefined) return problem;
  let offset = offsetOf(sqlOf(text, pieces), line, column ?? 1);
  for (const piece of pieces) {
    const { length } = sqlOf(text, [piece]);
    // An unexpected end is placed just past its statement.
    if (typeof piece !== "string" && offset <= length) return { ...problem, ...positionOf(text, piece.from + offset) };
    if (offset < length) break;
    offset -= length;
  }
  return problem;
}
