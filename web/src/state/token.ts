// The bearer token. It lasts as long as the tab unless the user asks for more, and it never enters a URL.
// Forgetting it in one tab forgets it in all, even in those that are closed or asleep at the time.
import { Store, onStorageChange, recall, remember } from "./store";

/** The key of the time of the last sign-out. Each tab keeps the value that it last saw, and compares. */
const SIGNED_OUT = "signed-out";

export const token = new Store(recall("sessionStorage", "token") ?? recall("localStorage", "token"));

export function setToken(value: string, lasting: boolean): void {
  remember("sessionStorage", "token", value);
  remember("localStorage", "token", lasting ? value : null);
  token.set(value);
}

export function forgetToken(): void {
  remember("localStorage", "token", null);
  remember("localStorage", SIGNED_OUT, String(Date.now()));
  remember("sessionStorage", SIGNED_OUT, recall("localStorage", SIGNED_OUT));
  remember("sessionStorage", "token", null);
  token.set(null);
}

function followSignOut(): void {
  const latest = recall("localStorage", SIGNED_OUT);
  if (latest === recall("sessionStorage", SIGNED_OUT)) return;
  remember("sessionStorage", SIGNED_OUT, latest);
  remember("sessionStorage", "token", null);
  // A token that is remembered now was entered after that sign-out.
  token.set(recall("localStorage", "token"));
}

followSignOut();
onStorageChange(followSignOut);
