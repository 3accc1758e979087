// State that outlives a page. A store's value is replaced, never changed in place, so components can compare it.
import { useLayoutEffect, useState } from "preact/hooks";

export class Store<T> {
  private readonly listeners = new Set<() => void>();

  constructor(private value: T) {}

  get(): T {
    return this.value;
  }

  set(value: T): void {
    this.value = value;
    for (const listener of [...this.listeners]) listener();
  }

  /** Gives the function that unsubscribes. */
  subscribe(listener: () => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }
}

export function useStore<T>(store: Store<T>): T {
  const [, setSeen] = useState(store.get());
  useLayoutEffect(() => {
    const update = (): void => setSeen(() => store.get());
    update();
    return store.subscribe(update);
  }, [store]);
  return store.get();
}

type Area = "localStorage" | "sessionStorage";

const PREFIX = "tidemill.";

// A browser may refuse storage, and the console must then work without it.
export function recall(area: Area, key: string): string | null {
  try {
    return window[area].getItem(PREFIX + key);
  } catch {
    return null;
  }
}

export function storedKeys(area: Area): string[] {
  try {
    const own = Object.keys(window[area]).filter((key) => key.startsWith(PREFIX));
    return own.map((key) => key.slice(PREFIX.length));
  } catch {
    return [];
  }
}

/** Gives whether the browser took it. */
export function remember(area: Area, key: string, value: string | null): boolean {
  try {
    if (value === null) window[area].removeItem(PREFIX + key);
    else window[area].setItem(PREFIX + key, value);
    return true;
  } catch {
    return false;
  }
}

/** Calls `listener` when another tab may have changed `localStorage`. */
export function onStorageChange(listener: () => void): void {
  addEventListener("storage", listener);
  // A page gets no events while it is in the back-forward cache.
  addEventListener("pageshow", listener);
}

export function mediaStore(query: string): Store<boolean> {
  const media = matchMedia(query);
  const store = new Store(media.matches);
  media.addEventListener("change", () => store.set(media.matches));
  return store;
}
