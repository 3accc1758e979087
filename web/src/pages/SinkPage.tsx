// A sink's page: how far it has delivered, and why not if it is stuck.
import type { VNode } from "preact";
import { path } from "../api/client";
import type { Sink } from "../api/types";
import type { Entity } from "../state/entities";
import { useCanChange } from "../state/session";
import { clock, count, day, duration, rate } from "../ui/format";
import { Facts } from "../ui/parts";
import { Detail, Trouble } from "./Detail";
import { Recent } from "./Recent";
import { Steering } from "./Steering";

function lagNote({ lag_ms, total_lag_ms }: Sink): string {
  if (lag_ms === total_lag_ms) return "behind the latest batch";
  return `behind the latest batch, and ${duration(lag_ms)} behind its query`;
}

export function SinkPage({ entity, sink }: { entity: Entity; sink: Sink }): VNode {
  const through = sink.delivered_through_ms;
  const steering = useCanChange() && <Steering kind="sink" status={sink} isStopped={sink.state === "paused"} />;
  return (
    <Detail entity={entity} sql={sink.sql} actions={steering}>
      <Trouble entity={entity} />
      <Facts
        facts={[
          ["Rate", rate(sink.rows_per_second), `to ${sink.connector}`],
          ["Rows written", count(sink.rows), "since the server started"],
          ["Lag", duration(sink.total_lag_ms), lagNote(sink)],
          ["Delivered through", clock(through), through === null ? "nothing yet" : `${day(through)} UTC`],
          ["Rejected", count(sink.rejected), "refused by its format or target"],
        ]}
      />
      {sink.rejected > 0 && <Recent title="Rejected rows" route={path`sinks/${sink.name}/rejected`} />}
    </Detail>
  );
}
