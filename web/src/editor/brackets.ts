// Nests a statement's tokens by their brackets, so that a clause can be read without the subqueries and calls in it.
// A bracket that is not closed runs to the end.
import { isMark, type Token } from "./script";

export interface Item extends Token {
  /** What an opening bracket holds. Such an item ends with its closing bracket. */
  inside?: Item[];
}

export function nest(tokens: Token[]): Item[] {
  const top: Item[] = [];
  const open: Item[] = [];
  for (const token of tokens) {
    const items = open.at(-1)?.inside ?? top;
    if (isMark(token, "(") || isMark(token, "[")) {
      const bracket = { ...token, to: Infinity, inside: [] };
      items.push(bracket);
      open.push(bracket);
    } else if (isMark(token, ")") || isMark(token, "]")) {
      const bracket = open.pop();
      if (bracket) bracket.to = token.to;
    } else {
      items.push(token);
    }
  }
  return top;
}

export function splitAtCommas(items: Item[]): Item[][] {
  const parts: Item[][] = [[]];
  for (const item of items) {
    if (isMark(item, ",")) parts.push([]);
    else parts.at(-1)?.push(item);
  }
  return parts;
}
