// Polls the server for everything that it runs. The last good answer stays on show while the server is away,
// and an older answer never replaces a newer one.
import { useEffect, useState } from "preact/hooks";
import { ApiError, fetchJson, problemOf, type Problem } from "../api/client";
import type { Catalog, Executors, Query, Server, Sink, Stream, Table } from "../api/types";
import { membersOf, type Member } from "./cluster";
import { Store, useStore } from "./store";
import { token } from "./token";

export interface Session {
  link: "connecting" | "online" | "offline" | "locked";
  /** The error that the server answered the last poll with. Null if it gave none, or did not answer. */
  problem: Problem | null;
  server: Server | null;
  catalog: Catalog;
  /** Null if the server leads no cluster. */
  executors: Member[] | null;
}

const POLL_MS = 1000;
const PATIENCE_MS = 10_000;
const NOTHING: Omit<Session, "link"> = {
  problem: null,
  server: null,
  catalog: { streams: [], queries: [], tables: [], sinks: [] },
  executors: null,
};

export const session = new Store<Session>({ link: "connecting", ...NOTHING });

let asked = 0;
let answered = 0;

/** A server from before clusters has no such route, and an open tab may reconnect to one. */
function noCluster(error: unknown): Executors {
  if (error instanceof ApiError && error.status === 404) return { is_cluster: false, executors: [] };
  throw error;
}

async function look(): Promise<Session> {
  const init = { signal: AbortSignal.timeout(PATIENCE_MS) };
  try {
    // Asking this first costs a stopped or locked server one request, not six.
    const server = await fetchJson<Server>("server", init);
    const [streams, queries, tables, sinks, cluster] = await Promise.all([
      fetchJson<Stream[]>("streams", init),
      fetchJson<Query[]>("queries", init),
      fetchJson<Table[]>("tables", init),
      fetchJson<Sink[]>("sinks", init),
      fetchJson<Executors>("executors", init).catch(noCluster),
    ]);
    const executors = membersOf(cluster, session.get().executors);
    return { link: "online", problem: null, server, catalog: { streams, queries, tables, sinks }, executors };
  } catch (error) {
    if (!(error instanceof ApiError) || error.passing) return { ...session.get(), link: "offline", problem: null };
    // Waiting does not help a token that is wrong, or whose role may not read.
    if ([401, 403].includes(error.status)) return { ...NOTHING, link: "locked", problem: error.problem };
    return { ...session.get(), link: "offline", problem: error.problem };
  }
}

export async function refresh(): Promise<void> {
  const turn = ++asked;
  const next = await look();
  if (turn < answered) return;
  answered = turn;
  session.set(next);
}

export function startPolling(): void {
  const poll = async (): Promise<void> => {
    const { link } = session.get();
    if (link === "connecting" || (link !== "locked" && !document.hidden)) await refresh();
    setTimeout(() => void poll(), POLL_MS);
  };
  void poll();
  token.subscribe(() => {
    if (token.get() === null) {
      // What the token showed goes at once, even if the server is away or an answer is on its way.
      answered = ++asked;
      session.set({ link: "connecting", ...NOTHING });
    }
    void refresh();
  });
}

export function useCanChange(): boolean {
  return useStore(session).server?.role === "admin";
}

export interface Polled<T> {
  value: T | null;
  problem: Problem | null;
}

/** Calls `load` with its previous answer after every poll, one call at a time. `load` must be memoised. */
export function usePolled<T>(load: (previous: T | null, signal: AbortSignal) => Promise<T>): Polled<T> {
  const [polled, setPolled] = useState<Polled<T>>({ value: null, problem: null });
  useEffect(() => {
    const stop = new AbortController();
    let value: T | null = null;
    let busy = false;
    const update = async (): Promise<void> => {
      if (busy || session.get().link !== "online") return;
      busy = true;
      let problem: Problem | null = null;
      try {
        value = await load(value, stop.signal);
      } catch (error) {
        // The banner already reports a server that is away.
        if (!(error instanceof ApiError && error.passing)) problem = problemOf(error);
      }
      busy = false;
      if (!stop.signal.aborted) setPolled({ value, problem });
    };
    void update();
    const unsubscribe = session.subscribe(() => void update());
    return () => {
      stop.abort();
      unsubscribe();
    };
  }, [load]);
  return polled;
}
