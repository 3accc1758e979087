// Shares the browser's connections among the console's tabs. A browser opens six to a host, each preview holds one, and
// with none left every request of every tab would wait. So the latest previews win, and a tab gives way by itself: it
// counts only the tabs that started theirs later, and so never waits for one that has crashed.

/** Two connections stay free for polling and statements. */
export const MOST_PREVIEWS = 4;

/** Why a tab gave its connections up. */
export type Interruption = "crowded" | "asleep";

interface Claim {
  id: number;
  atMs: number;
  /** Zero once they have ended. */
  previews: number;
}

function isLater(a: Claim, b: Claim): boolean {
  return a.atMs === b.atMs ? a.id > b.id : a.atMs > b.atMs;
}

/** Holds connections until the function that it gives is called. `giveWay` must end the previews. */
export function claimConnections(previews: number, giveWay: (reason: Interruption) => void): () => void {
  // Web Locks would be simpler, but do not exist on plain HTTP.
  const channel = new BroadcastChannel("tidemill.previews");
  const own: Claim = { id: Math.random(), atMs: Date.now(), previews };
  const later = new Map<number, number>();
  channel.onmessage = ({ data: other }: MessageEvent<Claim>): void => {
    if (!isLater(other, own)) return;
    later.set(other.id, other.previews);
    let wanted = previews;
    for (const count of later.values()) wanted += count;
    if (wanted > MOST_PREVIEWS) giveWay("crowded");
  };
  channel.postMessage(own);

  // A page that does not run could not give way later.
  const sleep = (): void => giveWay("asleep");
  document.addEventListener("freeze", sleep);
  addEventListener("pagehide", sleep);
  return () => {
    document.removeEventListener("freeze", sleep);
    removeEventListener("pagehide", sleep);
    channel.postMessage({ ...own, previews: 0 });
    channel.close();
  };
}
