// The graph of streams, queries, tables and sinks. Nodes are links over a drawing of the edges, so they take the
// keyboard's focus in the order of the flow. A part that is too long for the window runs downwards.
import type { VNode } from "preact";
import { useMemo, useState } from "preact/hooks";
import { capital, type Entity } from "../state/entities";
import { sum } from "../ui/format";
import { Icon } from "../ui/Icon";
import { useWidth } from "../ui/useWidth";
import { layOut, type Edge, type GraphNode, type Layout, type Place } from "./layout";
import { NARROWEST, share, widthFor } from "./widths";

const NODE_HEIGHT = 72;
const GAP = { along: 60, across: 14 };
const ARROW = 7;

interface Geometry {
  nodeWidth: (place: Place) => number;
  width: number;
  height: number;
  centre: (place: Place) => [x: number, y: number];
  path: (edge: Edge) => string;
}

/** The width of the nodes in each layer. */
function layerWidths(layout: Layout, byId: Map<string, Entity>, room: number, downwards: boolean): number[] {
  const needs = new Array<number>(layout.layers).fill(NARROWEST);
  for (const [id, { layer }] of layout.places) {
    needs[layer] = Math.max(needs[layer] ?? 0, widthFor(byId.get(id)?.name ?? ""));
  }
  if (!downwards) return share(needs, room - (layout.layers - 1) * GAP.along);
  // Layers that run downwards share their columns, so all have one width.
  const column = Math.max(NARROWEST, room / layout.breadth - GAP.across);
  const [width = NARROWEST] = share([Math.max(...needs)], column);
  return needs.fill(width);
}

function geometry({ layers, breadth }: Layout, widths: number[], downwards: boolean): Geometry {
  const nodeWidth = ({ layer }: Place): number => widths[layer] ?? NARROWEST;
  const lengths = downwards ? widths.map(() => NODE_HEIGHT) : widths;
  const thickness = downwards ? Math.max(...widths) : NODE_HEIGHT;
  const length = ({ layer }: Place): number => lengths[layer] ?? 0;
  const along = ({ layer }: Place): number => sum(lengths.slice(0, layer)) + layer * GAP.along;
  const across = (place: Place): number => place.across * (thickness + GAP.across);
  const turn = (a: number, b: number): [number, number] => (downwards ? [b, a] : [a, b]);
  const point = (a: number, b: number): string => turn(a, b).join(" ");

  const path = ({ route, mutual }: Edge): string =>
    route
      .slice(1)
      .map((to, index) => {
        const from = route[index] ?? to;
        const start = along(from) + length(from) + (mutual && index === 0 ? ARROW : 0);
        const end = along(to) - (index === route.length - 2 ? ARROW : 0);
        const middle = (start + end) / 2;
        const curve = [point(middle, across(from)), point(middle, across(to)), point(end, across(to))];
        return `${index === 0 ? "M" : "L"}${point(start, across(from))}C${curve.join(" ")}`;
      })
      .join("");

  const [width, height] = turn(sum(lengths) + (layers - 1) * GAP.along, breadth * (thickness + GAP.across));
  return { nodeWidth, width, height, path, centre: (place) => turn(along(place) + length(place) / 2, across(place)) };
}

function NodeBody({ entity: { kind, name, tone, label, detail, figure, trouble } }: { entity: Entity }): VNode {
  return (
    <>
      <span class="title">
        <Icon name={kind} />
        <strong>{name}</strong>
        <i class="dot" role="img" aria-label={label} />
      </span>
      <span class="detail">
        <span>{tone === "good" || label === "Loaded" ? detail : label}</span>
        <b>{figure}</b>
      </span>
      {trouble && <span class="trouble">{capital(trouble)}</span>}
    </>
  );
}

interface PartProps {
  layout: Layout;
  byId: Map<string, Entity>;
  room: number;
}

function Part({ layout, byId, room }: PartProps): VNode {
  const [pointed, setPointed] = useState<string | null>(null);
  const downwards = room < 520 && layout.layers * (NARROWEST + GAP.along) - GAP.along > room;
  const { nodeWidth, width, height, centre, path } = geometry(
    layout,
    layerWidths(layout, byId, room, downwards),
    downwards,
  );
  const places = [...layout.places].sort(([, a], [, b]) => a.layer - b.layer || a.across - b.across);
  return (
    <div
      class={`part ${downwards ? "downwards" : ""} ${layout.edges.length > 0 ? "connected" : ""}`}
      style={{ "--width": `${width}px`, height: `${height}px` }}
    >
      <svg width={width} height={height} aria-hidden="true">
        {layout.edges.map((edge) => {
          const flowing = (byId.get(edge.from)?.rate ?? 0) > 0 && byId.get(edge.to)?.isWorking;
          const lit = edge.from === pointed || edge.to === pointed;
          return (
            <path
              key={JSON.stringify([edge.from, edge.to])}
              class={`edge ${flowing ? "flowing" : ""} ${lit ? "lit" : ""}`}
              d={path(edge)}
              marker-end="url(#arrow)"
              marker-start={edge.mutual ? "url(#arrow)" : undefined}
            />
          );
        })}
      </svg>
      {places.map(([id, place]) => {
        const entity = byId.get(id);
        if (!entity) return null;
        const [x, y] = centre(place);
        const feeders = entity.sources.flatMap((source) => byId.get(source)?.name ?? []);
        const story = [
          `${entity.kind} ${entity.name}`,
          feeders.length > 0 && `from ${feeders.join(", ")}`,
          entity.trouble,
        ];
        return (
          <a
            key={id}
            class={`node ${entity.kind} ${entity.tone}`}
            href={entity.href ?? undefined}
            title={story.filter(Boolean).join("\n")}
            style={{
              left: `${x - nodeWidth(place) / 2}px`,
              top: `${y - NODE_HEIGHT / 2}px`,
              width: `${nodeWidth(place)}px`,
              height: `${NODE_HEIGHT}px`,
            }}
            onPointerEnter={() => setPointed(id)}
            onPointerLeave={() => setPointed(null)}
            onFocus={() => setPointed(id)}
            onBlur={() => setPointed(null)}
          >
            <NodeBody entity={entity} />
          </a>
        );
      })}
    </div>
  );
}

export function Graph({ entities }: { entities: Entity[] }): VNode {
  const [host, room] = useWidth();
  const byId = new Map(entities.map((entity) => [entity.id, entity]));
  // Rates change with every poll, but the shape seldom does.
  const shape = JSON.stringify(entities.map(({ id, sources }) => ({ id, sources })));
  const layouts = useMemo(() => layOut(JSON.parse(shape) as GraphNode[], (id) => id.startsWith("table:")), [shape]);
  return (
    <div class="graph">
      <svg class="unseen" aria-hidden="true">
        <marker
          id="arrow"
          markerUnits="userSpaceOnUse"
          markerWidth={ARROW}
          markerHeight="8"
          refY="4"
          orient="auto-start-reverse"
        >
          <path d={`M0 0L${ARROW} 4L0 8z`} />
        </marker>
      </svg>
      <div class="parts" ref={host}>
        {layouts.map((layout) => (
          <Part key={[...layout.places.keys()][0]} layout={layout} byId={byId} room={room} />
        ))}
      </div>
    </div>
  );
}
