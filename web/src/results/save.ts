// Saves rows as a file. The server writes it, so it keeps every type and digit. It holds the rows on show and never
// those of another batch, and if it lacks some rows of a batch, its name and a toast say so.
import { ApiError, request } from "../api/client";
import { jsonOf } from "../api/json";
import { isCut, type Result, type SparseRow } from "../api/rows";
import type { Column } from "../api/types";
import { toast } from "../state/toasts";
import { count, plural, sum } from "../ui/format";
import { historyOf } from "./history";

export interface Format {
  label: string;
  extension: string;
  mediaType: string;
}

export interface Download {
  /** The file's name, without an extension. */
  name: string;
  /** A route that gives a whole batch, for one that is cut short on screen. */
  wholeBatch?: (time: number) => string;
}

/** The browser reads the blob after the click has returned. */
const BLOB_LIFE_MS = 60_000;

async function saveReply(reply: Response, name: string, format: Format): Promise<void> {
  const anchor = document.createElement("a");
  anchor.href = URL.createObjectURL(await reply.blob());
  anchor.download = `${name.replace(/[^\p{L}\p{N}_-]+/gu, "_")}.${format.extension}`;
  anchor.click();
  setTimeout(() => URL.revokeObjectURL(anchor.href), BLOB_LIFE_MS);
}

/** A history has a name twice if its column changed type, and a file cannot. */
function withDistinctNames(columns: Column[]): Column[] {
  const taken = new Set<string>();
  return columns.map((column) => {
    let name = column.name;
    for (let copy = 2; taken.has(name); copy++) name = `${column.name}_${copy}`;
    taken.add(name);
    return { ...column, name };
  });
}

function convert(table: { columns: Column[]; rows: SparseRow[] }, format: Format): Promise<Response> {
  const columns = withDistinctNames(table.columns);
  const rows = table.rows.map((row) => new Map(columns.map(({ name }, index) => [name, row[index] ?? null])));
  const body = `{"columns":${JSON.stringify(columns)},"rows":${jsonOf(rows)}}`;
  const headers = { "Content-Type": "application/json", Accept: format.mediaType };
  return request("convert", { method: "POST", body, headers });
}

/** Null if the server no longer has that very batch. */
async function fetchWhole({ wholeBatch }: Download, { time }: Result, format: Format): Promise<Response | null> {
  if (!wholeBatch || time === null) return null;
  try {
    const reply = await request(wholeBatch(time), { headers: { Accept: format.mediaType } });
    if (reply.headers.get("Tidemill-Time-Ms") === String(time)) return reply;
    await reply.body?.cancel();
  } catch (error) {
    const isGone = error instanceof ApiError && [404, 410].includes(error.status);
    if (!isGone) throw error;
  }
  return null;
}

export async function saveBatch(download: Download, batch: Result, format: Format): Promise<void> {
  const name = batch.time === null ? download.name : `${download.name}-${batch.time}`;
  if (!isCut(batch)) return saveReply(await convert(batch, format), name, format);
  const whole = await fetchWhole(download, batch, format);
  if (whole) return saveReply(whole, name, format);
  await saveReply(await convert(batch, format), `${name}-partial`, format);
  const part = `the first ${count(batch.rows.length)} of ${plural(batch.total, "row")}`;
  toast("warn", `Saved only ${part}, because the server no longer has this batch.`);
}

export async function saveHistory({ name }: Download, batches: Result[], format: Format): Promise<void> {
  const history = historyOf(batches, { name: "_batch_time", type: "TIMESTAMP" }, (ms) => new Date(ms).toISOString());
  const reply = await convert(history, format);
  if (!batches.some(isCut)) return saveReply(reply, `${name}-history`, format);
  await saveReply(reply, `${name}-history-partial`, format);
  const part = `${count(history.rows.length)} of ${plural(sum(batches.map(({ total }) => total)), "row")}`;
  toast("warn", `Saved only ${part}, because the history has just the first rows of large batches.`);
}

/** Runs `select`, and saves all of its rows. */
export async function saveSelect(name: string, select: string, format: Format): Promise<void> {
  const reply = await request("sql", { method: "POST", body: select, headers: { Accept: format.mediaType } });
  await saveReply(reply, name, format);
}
