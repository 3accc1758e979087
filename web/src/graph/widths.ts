// Decides how wide the graph's nodes are. A name is cut only once no other node has width to spare.
import { sum } from "../ui/format";

export const NARROWEST = 156;
/** Spare room widens a node this far, which suits its figures and its error. */
const COMFORTABLE = 216;
/** The limit in a graph that has to scroll anyway. */
const WIDEST_WHEN_SCROLLING = 320;
/** A node's border, padding, icon and dot, as in the style sheet. */
const AROUND_NAME = 65;

const ruler = document.createElement("canvas").getContext("2d");

/** The least width of a node that shows all of this name. */
export function widthFor(name: string): number {
  if (!ruler) return COMFORTABLE;
  ruler.font = `600 13.5px ${getComputedStyle(document.body).fontFamily}`;
  return Math.max(NARROWEST, Math.ceil(ruler.measureText(name).width) + AROUND_NAME);
}

/** Shares `room` among nodes that stand side by side, given the width that each needs. */
export function share(needs: number[], room: number): number[] {
  if (needs.length * NARROWEST > room) return needs.map((need) => Math.min(need, WIDEST_WHEN_SCROLLING));
  for (let least = COMFORTABLE; least >= NARROWEST; least--) {
    const widths = needs.map((need) => Math.max(need, least));
    if (sum(widths) <= room) return widths;
  }
  for (let most = Math.floor(room); ; most--) {
    const widths = needs.map((need) => Math.min(need, most));
    if (sum(widths) <= room) return widths;
  }
}
