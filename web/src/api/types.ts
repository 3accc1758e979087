// The shapes that the HTTP API answers with. Field names are the server's, as in docs/http.md.

export interface Column {
  name: string;
  type: string;
}

export type State = "running" | "paused" | "retrying" | "failed";

export interface Server {
  version: string;
  clock: "wall" | "manual";
  batch_interval_ms: number;
  time_ms: number;
  role: "admin" | "read";
}

interface Status {
  name: string;
  sql: string;
  state?: State;
  error?: string | null;
  warning: string | null;
}

export interface BatchFigures {
  time_ms: number;
  input_rows: number;
  output_rows: number;
  processing_ms: number;
  scheduling_delay_ms: number | null;
  delay_ms: number | null;
}

/** The stream, or the partition of one, whose event time is furthest behind. Times are in RFC 3339. */
export interface WatermarkHolder {
  stream: string;
  partition: string | null;
  latest_event_time: string | null;
  needed_event_time: string | null;
  silent_ms: number;
}

export interface Query extends Status {
  columns: Column[];
  inputs: string[];
  writes: string | null;
  waiting_for: string | null;
  failed_at_ms: number | null;
  failed_batch_rows: number | null;
  restates: boolean;
  watermark: string | null;
  watermark_held_by: WatermarkHolder | null;
  open_windows: number;
  next_window_end: string | null;
  late_rows: number;
  rejected_rows: number;
  failed_rows: number;
  placement: "local" | "cluster";
  period_ms: number;
  lag_ms: number;
  state_keys: number;
  /** Its state in memory. */
  state_bytes: number;
  /** Its state in the keyed store's files, whether or not that is in memory too. */
  stored_bytes: number;
  input_rows_per_second: number | null;
  output_rows_per_second: number | null;
  keeps_up: boolean | null;
  slowest_operator: string | null;
  slowed_by: string | null;
  backpressured_streams: string[];
  latest_batch: BatchFigures | null;
  current_batch: { time_ms: number; running_ms: number } | null;
}

export interface Stream extends Status {
  columns: Column[];
  connector: string;
  rows: number;
  rejected: number;
  rows_per_second: number | null;
  watermark: string | null;
  waiting_rows: number;
  backlog_bytes: number;
  source_lag_rows: number | null;
  source_lag_bytes: number | null;
  source_lag_ms: number | null;
  is_backpressured: boolean;
}

/** An external table has none of the optional fields. */
export interface Table extends Status {
  columns: Column[];
  rows: number;
  bytes?: number;
  stored_bytes?: number;
  key?: string[];
  ttl_ms?: number | null;
  writer?: string | null;
}

export interface Sink extends Status {
  query: string;
  connector: string;
  delivered_through_ms: number | null;
  rows: number;
  rows_per_second: number | null;
  lag_ms: number | null;
  total_lag_ms: number | null;
  waiting_for: string | null;
  rejected: number;
  failed_at_ms: number | null;
  failed_batch_rows: number | null;
}

/** An object that cannot outlive another. */
export interface Dependent {
  kind: "stream" | "query" | "table" | "view" | "function" | "sink";
  name: string;
}

export interface Catalog {
  streams: Stream[];
  queries: Query[];
  tables: Table[];
  sinks: Sink[];
}

/** `tasks` and `busy_seconds` are totals since it joined. One that joins again has another `id`. */
export interface Executor {
  id: string;
  address: string;
  cores: number;
  shards: number;
  state_bytes: number;
  tasks: number;
  busy_seconds: number;
}

export interface Executors {
  is_cluster: boolean;
  executors: Executor[];
}

export interface BatchStats extends BatchFigures {
  state_keys: number;
  state_bytes: number;
  late_rows: number;
}

export interface Operator {
  operator: string;
  evaluation: string;
  state: string | null;
  time_ms: number | null;
  rows: number | null;
  keys: number | null;
  bytes: number | null;
  stored_bytes: number | null;
}

export interface Stats {
  batches: BatchStats[];
  operators: Operator[];
}
