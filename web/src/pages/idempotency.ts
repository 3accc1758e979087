// Gives each upload its Idempotency-Key. A file keeps its key until the server confirms it, across reloads and tabs,
// so sending it again adds nothing. Once it is confirmed, the same file gets a new key.
import { recall, remember } from "../state/store";

type Entry = [fingerprint: string, key: string];

const STORED_AS = "unconfirmed-uploads";
const MOST_ENTRIES = 200;

/** Stands in for storage where the browser refuses it. */
let inMemory: Entry[] = [];

function unconfirmed(): Map<string, string> {
  const stored = recall("localStorage", STORED_AS);
  return new Map(stored === null ? inMemory : (JSON.parse(stored) as Entry[]));
}

function keep(keys: Map<string, string>): void {
  inMemory = [...keys].slice(-MOST_ENTRIES);
  remember("localStorage", STORED_AS, JSON.stringify(inMemory));
}

/** Tells uploads apart by content too, because a corrected file may keep its name and its size. */
export async function fingerprintOf(stream: string, file: File): Promise<string> {
  // This is FNV-1a with two multipliers, since a page on plain HTTP has no crypto.subtle.
  let first = 0x811c9dc5;
  let second = first;
  const reader = file.stream().getReader();
  for (;;) {
    const { done, value } = await reader.read();
    if (done) return JSON.stringify([stream, file.name, file.size, first, second]);
    for (const byte of value) {
      first = Math.imul(first ^ byte, 0x01000193);
      second = Math.imul(second ^ byte, 0x5bd1e995);
    }
  }
}

export function keyFor(fingerprint: string): string {
  const keys = unconfirmed();
  // A page on plain HTTP has no crypto.randomUUID either.
  const key = keys.get(fingerprint) ?? crypto.getRandomValues(new Uint32Array(4)).join("-");
  keys.set(fingerprint, key);
  keep(keys);
  return key;
}

export function forgetKey(fingerprint: string): void {
  const keys = unconfirmed();
  keys.delete(fingerprint);
  keep(keys);
}
