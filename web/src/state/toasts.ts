// Short messages about what an action did. A warning or a failure stays until it is dismissed.
import { problemOf } from "../api/client";
import { capital } from "./entities";
import { refresh } from "./session";
import { Store } from "./store";

export interface Toast {
  id: number;
  tone: "good" | "warn" | "bad";
  text: string;
}

const SHOWN_MS = 4000;
const MOST = 3;
let made = 0;

export const toasts = new Store<Toast[]>([]);

export function dismiss(id: number): void {
  toasts.set(toasts.get().filter((toast) => toast.id !== id));
}

export function toast(tone: Toast["tone"], text: string): void {
  const id = ++made;
  toasts.set([...toasts.get(), { id, tone, text }].slice(-MOST));
  if (tone === "good") setTimeout(() => dismiss(id), SHOWN_MS);
}

/** Runs what a button does, reports its failure, and shows its effect without waiting for the next poll. */
export async function act(action: () => Promise<unknown>): Promise<void> {
  try {
    await action();
  } catch (error) {
    toast("bad", capital(problemOf(error).message));
  }
  await refresh();
}
