// Sends files to streams. An upload outlives its page, and its outcome is always reported: on that page, and in a
// toast too if the user has left it.
import { ApiError, fetchJson, path, problemOf, type Problem } from "../api/client";
import { SECTIONS, capital } from "../state/entities";
import { route } from "../state/route";
import { refresh } from "../state/session";
import { Store } from "../state/store";
import { toast } from "../state/toasts";
import { plural } from "../ui/format";
import { fingerprintOf, forgetKey, keyFor } from "./idempotency";

type Outcome = { success: string } | { problem: Problem };

export interface Receipt {
  stream: string;
  file: File;
  /** Null until the upload ends. */
  outcome: Outcome | null;
}

const MEDIA_TYPES: [RegExp, string][] = [
  [/\.csv$/i, "text/csv"],
  [/\.tsv$/i, "text/tab-separated-values"],
  [/\.(json|jsonl|ndjson)$/i, "application/json"],
];

export const receipts = new Store<Receipt[]>([]);

// Closing the tab would cut an upload short with nobody to tell, so the browser asks first.
addEventListener("beforeunload", (event) => {
  if (receipts.get().some(({ outcome }) => outcome === null)) event.preventDefault();
});

function failure(file: File, error: unknown): Problem {
  const problem = problemOf(error);
  const saying = (what: string): Problem => ({
    ...problem,
    message: `the file ${file.name} ${what}: ${problem.message}`,
  });
  if (!(error instanceof ApiError)) return saying("was not sent");
  // With no answer, or only a proxy's, the rows may or may not have arrived.
  if (![0, 502, 504].includes(error.status)) return saying("was refused");
  return { ...saying("was not confirmed"), hint: "drop it again. Its rows will not be added twice." };
}

async function send(stream: string, file: File): Promise<Outcome> {
  // The browser's own guess depends on the system: Windows calls CSV an Excel sheet.
  const type = MEDIA_TYPES.find(([extension]) => extension.test(file.name))?.[1] ?? "application/octet-stream";
  try {
    const fingerprint = await fingerprintOf(stream, file);
    const headers = { "Content-Type": type, "Idempotency-Key": keyFor(fingerprint) };
    const init = { method: "POST", body: file, headers };
    const reply = await fetchJson<{ rows: number; repeated?: boolean }>(path`streams/${stream}`, init);
    forgetKey(fingerprint);
    const rows = plural(reply.rows, "row");
    if (reply.repeated) return { success: `The ${rows} of ${file.name} had already arrived, so none were added again` };
    return { success: `Added ${rows} from ${file.name}` };
  } catch (error) {
    return { problem: failure(file, error) };
  }
}

function reportElsewhere(stream: string, outcome: Outcome): void {
  const { section, name } = route.get();
  if (section === SECTIONS.stream && name === stream) return;
  if ("problem" in outcome) toast("bad", `Stream ${stream}: ${capital(outcome.problem.message)}`);
  else toast("good", `Stream ${stream}: ${outcome.success}`);
}

/** Forgets the stream's uploads that have ended. */
export function clearReceipts(stream: string): void {
  receipts.set(receipts.get().filter((receipt) => receipt.stream !== stream || receipt.outcome === null));
}

export async function upload(stream: string, files: File[]): Promise<void> {
  clearReceipts(stream);
  const queued: Receipt[] = files.map((file) => ({ stream, file, outcome: null }));
  receipts.set([...receipts.get(), ...queued]);
  for (const receipt of queued) {
    const outcome = await send(stream, receipt.file);
    receipts.set(receipts.get().map((other) => (other === receipt ? { ...receipt, outcome } : other)));
    reportElsewhere(stream, outcome);
  }
  await refresh();
}
