// Follows one SELECT batch by batch, and opens it again after a restart. Aborting it closes its connection, which ends
// the preview on the server.
import { ApiError, request, unreachable, type Problem } from "../api/client";
import { events } from "../api/events";
import { readResult } from "../api/rows";
import type { Column } from "../api/types";
import { append, emptyFeed, type Feed } from "../results/feed";
import { session } from "../state/session";

/** Batches may come every 10 ms, which is more often than is worth drawing. */
const REDRAW_MS = 100;

type Report = (change: {
  phase?: "live" | "reconnecting";
  previewId?: string;
  restates?: boolean;
  feed?: Feed;
}) => void;

function nextPoll(): Promise<void> {
  return new Promise((resolve) => {
    const unsubscribe = session.subscribe(() => {
      unsubscribe();
      resolve();
    });
  });
}

async function previewOnce(sql: string, signal: AbortSignal, report: Report): Promise<void> {
  let feed = emptyFeed([]);
  let redraw: number | undefined;
  const show = (): void => {
    clearTimeout(redraw);
    redraw = undefined;
    report({ feed });
  };
  try {
    for await (const { name, data } of events(await request("previews", { method: "POST", body: sql, signal }))) {
      if (name === "error") throw new ApiError(400, (JSON.parse(data) as { error: Problem }).error);
      if (name === "preview") {
        const { id, columns, restates } = JSON.parse(data) as { id: string; columns: Column[]; restates?: boolean };
        feed = emptyFeed(columns);
        report({ phase: "live", previewId: id, restates: restates ?? false, feed });
      } else if (name === "") {
        feed = append(feed, readResult(data));
        redraw ??= setTimeout(show, REDRAW_MS);
      }
    }
  } finally {
    if (redraw !== undefined) show();
  }
  // The server ends a preview without an error only when it stops.
  throw unreachable();
}

export async function preview(sql: string, signal: AbortSignal, report: Report): Promise<void> {
  while (!signal.aborted) {
    try {
      await previewOnce(sql, signal, report);
    } catch (error) {
      if (!(error instanceof ApiError && error.passing)) throw error;
      report({ phase: "reconnecting" });
      await nextPoll();
    }
  }
}
