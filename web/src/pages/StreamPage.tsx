// A stream's page: its figures, its recent and rejected rows, and a place to drop files. Looking takes no input.
import type { VNode } from "preact";
import { path } from "../api/client";
import type { Stream } from "../api/types";
import { identifier } from "../editor/words";
import type { Entity } from "../state/entities";
import { isPulled, sourceLag } from "../state/lag";
import { useCanChange } from "../state/session";
import { useStore } from "../state/store";
import { token } from "../state/token";
import { NONE, bytes, count, rate } from "../ui/format";
import { Button, Empty, Facts, type Fact } from "../ui/parts";
import { openInEditor } from "../workbench/draft";
import { Detail, Trouble } from "./Detail";
import { watermarkFact } from "./QueryFigures";
import { Recent } from "./Recent";
import { Upload } from "./Upload";

function shellWord(text: string): string {
  return `'${text.replaceAll("'", "'\\''")}'`;
}

function Curl({ name }: { name: string }): VNode {
  const url = new URL(path`v1/streams/${name}`, location.href).href;
  const header = useStore(token) ? ' -H "Authorization: Bearer $TIDEMILL_TOKEN"' : "";
  return <pre class="code command">{`curl ${shellWord(url)}${header} --data-binary @rows.csv`}</pre>;
}

function sourceLagFact(stream: Stream): Fact {
  const [figure, ...others] = sourceLag(stream);
  if (figure === undefined) return ["Source lag", NONE, "not known"];
  return ["Source lag", figure, [...others, "not yet in a batch"].join(", ")];
}

export function StreamPage({ entity, stream }: { entity: Entity; stream: Stream }): VNode {
  const { name, connector } = stream;
  const takesRows = useCanChange() && ["http", "socket"].includes(connector);
  const preview = (
    <Button icon="play" onClick={() => openInEditor(`SELECT * FROM ${identifier(name)}`, true)}>
      Preview
    </Button>
  );
  const noRows = (
    <Empty icon="stream" title="No recent rows" action={takesRows && <Curl name={name} />}>
      {takesRows
        ? "Drop a file above, or send rows over HTTP:"
        : "Rows appear here once they arrive. A source that no query reads is left waiting."}
    </Empty>
  );
  return (
    <Detail entity={entity} sql={stream.sql} actions={preview}>
      <Trouble entity={entity} />
      <Facts
        facts={[
          ["Rate", rate(stream.rows_per_second), `from ${connector}`],
          ["Rows", count(stream.rows), "taken into batches"],
          ...(isPulled(stream) ? [sourceLagFact(stream)] : []),
          ["Waiting", count(stream.waiting_rows), `${bytes(stream.backlog_bytes)} of backlog`],
          ["Rejected", count(stream.rejected), "could not be read"],
          watermarkFact(stream.watermark),
        ]}
      />
      {takesRows && <Upload stream={name} />}
      <Recent title="Recent rows" route={path`streams/${name}/recent`} empty={noRows} />
      <Recent
        title="Rejected rows"
        route={path`streams/${name}/recent?rejected=true`}
        empty={
          <p class="aside padded">None lately. A record that the source cannot read appears here, with the reason.</p>
        }
      />
    </Detail>
  );
}
