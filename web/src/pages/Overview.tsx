// The first page: whether all is well, the graph, and the queries. On an empty server it shows how to start.
import type { VNode } from "preact";
import type { Catalog } from "../api/types";
import { Graph } from "../graph/Graph";
import { capital, entities } from "../state/entities";
import { longestLag } from "../state/lag";
import { link } from "../state/route";
import { useCanChange } from "../state/session";
import { EntityLink } from "../ui/EntityLink";
import { bytes, count, plural, rate, sum } from "../ui/format";
import { Icon } from "../ui/Icon";
import { Button, Card, Facts, Notice } from "../ui/parts";
import { openInEditor } from "../workbench/draft";
import { SAMPLE } from "../workbench/examples";
import { QueryList } from "./lists";

const IDEAS = [
  ["stream", "Streams", "Rows arrive over HTTP, in files or on a socket. The clock cuts them into batches."],
  ["query", "Queries", "Ordinary SQL runs on every batch, or on a window of them, and keeps its state."],
  ["sink", "Sinks", "A query's results go on to files or other systems, or you can watch them here."],
] as const;

function Welcome(): VNode {
  const canChange = useCanChange();
  return (
    <div class="welcome">
      <img src="icon.svg" alt="" width="56" height="56" />
      <h1>Nothing is running yet</h1>
      <p class="muted">
        {canChange
          ? "Start with a stream of made-up clicks and a live query on it, or write your own."
          : "This token may only read. What others create will appear here."}
      </p>
      <div class="actions">
        {canChange && (
          <Button icon="play" look="primary" onClick={() => openInEditor(SAMPLE, true)}>
            Start with sample data
          </Button>
        )}
        <a class="button" href={link("sql")}>
          Open the editor
        </a>
      </div>
      <ul>
        {IDEAS.map(([kind, title, text]) => (
          <li key={kind} class={`card ${kind}`}>
            <Icon name={kind} />
            <h2>{title}</h2>
            <p class="muted">{text}</p>
          </li>
        ))}
      </ul>
    </div>
  );
}

export function Overview({ catalog }: { catalog: Catalog }): VNode {
  const all = entities(catalog);
  if (all.length === 0) return <Welcome />;
  const { streams, queries, sinks } = catalog;
  // A failure comes first, because it is often the cause of the rest.
  const troubled = all
    .filter(({ needsAttention }) => needsAttention)
    .sort((a, b) => Number(b.tone === "bad") - Number(a.tone === "bad"));
  const running = queries.filter(({ state }) => state === "running");
  const inMemory = bytes(sum(queries.map((query) => query.state_bytes)));
  const stored = bytes(sum(queries.map((query) => query.stored_bytes)));
  return (
    <div class="stack">
      <h1>Overview</h1>
      {troubled.length > 0 && (
        <Notice
          tone={troubled.some(({ tone }) => tone === "bad") ? "bad" : "warn"}
          title={`${count(troubled.length)} ${troubled.length === 1 ? "needs" : "need"} attention`}
        >
          {troubled.map((entity) => (
            <p key={entity.id}>
              <EntityLink entity={entity} /> {capital(entity.trouble ?? entity.label)}
            </p>
          ))}
        </Notice>
      )}
      <Facts
        facts={[
          [
            "Input",
            rate(sum(streams.map((stream) => stream.rows_per_second))),
            `into ${plural(streams.length, "stream")}`,
          ],
          [
            "Queries running",
            `${count(running.length)} of ${count(queries.length)}`,
            `${inMemory} in memory, ${stored} stored`,
          ],
          ["Longest lag", ...longestLag(catalog)],
          ["Output", rate(sum(sinks.map((sink) => sink.rows_per_second))), `through ${plural(sinks.length, "sink")}`],
        ]}
      />
      <Card title="Graph" aside="Rates are of the rows that leave each node">
        <Graph entities={all} />
      </Card>
      <Card title="Queries">
        <QueryList catalog={catalog} />
      </Card>
    </div>
  );
}
