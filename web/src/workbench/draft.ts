// The editor's text, the drafts that tabs have typed, and the way that other pages hand SQL to the editor.
// A tab writes only to a draft of its own, and starts another when its text is replaced, so no typed SQL is lost.
import { go, link } from "../state/route";
import { Store, onStorageChange, recall, remember, storedKeys } from "../state/store";

export interface Handover {
  sql: string;
  run: boolean;
}

export interface Draft {
  key: string;
  sql: string;
  savedMs: number;
}

const DRAFT = "draft.";
/** Where earlier releases kept the one text that all tabs shared. */
const SHARED_DRAFT = "draft";
const TAB_TEXT = "text";
const TAB_DRAFT = "own-draft";

/** The editor takes this as an edit, so that Undo brings the text before it back. */
export const handover = new Store<Handover | null>(null);

/** The drafts of all tabs, open or closed, newest first. */
export const drafts = new Store<Draft[]>([]);

/** The drafts that the browser refused to store. They last only as long as the page. */
export const unsaved = new Store<Draft[]>([]);

/** Null until the text on show is edited. */
let own: Draft | null = null;

export function openInEditor(sql: string, run = false): void {
  handover.set({ sql, run });
  go(link("sql"));
}

function stored(key: string): Draft | null {
  try {
    const { sql, savedMs } = JSON.parse(recall("localStorage", key) ?? "") as Partial<Draft>;
    return typeof sql === "string" && typeof savedMs === "number" ? { key, sql, savedMs } : null;
  } catch {
    return null;
  }
}

function load(): void {
  const all = [...unsaved.get()];
  for (const key of storedKeys("localStorage")) {
    const draft = key.startsWith(DRAFT) ? stored(key) : null;
    if (draft) all.push(draft);
  }
  drafts.set(all.sort((a, b) => b.savedMs - a.savedMs));
}

/** An empty draft is removed. */
function write(draft: Draft): void {
  const { key, sql, savedMs } = draft;
  const isEmpty = sql.trim() === "";
  const isStored = remember("localStorage", key, isEmpty ? null : JSON.stringify({ sql, savedMs }));
  const others = unsaved.get().filter((other) => other.key !== key);
  unsaved.set(isStored || isEmpty ? others : [...others, draft]);
  load();
}

function newKey(): string {
  // `crypto.randomUUID` does not exist on plain HTTP.
  return DRAFT + crypto.getRandomValues(new Uint32Array(2)).join("-");
}

/** What the tab showed before a reload. A new tab starts with a copy of the latest draft. */
export function startingText(): string {
  const text = recall("sessionStorage", TAB_TEXT) ?? drafts.get()[0]?.sql ?? "";
  remember("sessionStorage", TAB_TEXT, text);
  return text;
}

/** Keeps the editor's text through a reload. Only text that `isTyped` becomes a draft. */
export function saveText(sql: string, isTyped: boolean): void {
  // After a refusal, a reload must not bring an older text back.
  if (!remember("sessionStorage", TAB_TEXT, sql)) remember("sessionStorage", TAB_TEXT, null);
  if (!isTyped) return;
  own = { key: own?.key ?? newKey(), sql, savedMs: Date.now() };
  write(own);
}

/** Leaves the tab's draft as it is, so that the next edit starts another. */
export function closeDraft(): void {
  // Another tab may have deleted it.
  if (own) write(own);
  own = null;
}

export function deleteDraft(sql: string): void {
  for (const draft of drafts.get()) {
    if (draft.sql === sql) write({ ...draft, sql: "" });
  }
}

// A duplicated tab gets a copy of `sessionStorage`, so the draft's key is there only while the page is away.
own = stored(recall("sessionStorage", TAB_DRAFT) ?? "");
addEventListener("pagehide", () => remember("sessionStorage", TAB_DRAFT, own?.key ?? null));
addEventListener("pageshow", () => remember("sessionStorage", TAB_DRAFT, null));

const shared = recall("localStorage", SHARED_DRAFT);
if (shared !== null) {
  remember("localStorage", SHARED_DRAFT, null);
  write({ key: newKey(), sql: shared, savedMs: Date.now() });
}
load();
onStorageChange(load);
