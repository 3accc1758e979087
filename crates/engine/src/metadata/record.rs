//! The records of the write-ahead log. Their serde form is the stored format.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidemill_common::{BatchTime, Counts};
use tidemill_connectors::source::{OffsetRange, Position};
use tidemill_operators::{Delta, Determinants, Rows, Snapshot};

use super::content::BatchContent;
use super::definition::StoredDefinition;
use super::idempotency::IdempotencyKey;
use super::sink::RefusedRows;
use super::stream::StreamWatermark;
use crate::id::Id;

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LogRecord {
    /// Sets the batch interval, and moves the clock forward to `time` with no batch.
    Clock {
        folder_id: u64,
        #[serde(rename = "interval")]
        interval_ms: i64,
        time: BatchTime,
    },
    /// Pushed rows, which wait for a batch.
    Input {
        stream: Id,
        content: BatchContent,
        key: Option<IdempotencyKey>,
    },
    Batch(BatchRecord),
    /// Takes keys out of a source's position, between batches.
    Forgotten {
        stream: Id,
        keys: Vec<String>,
    },
    /// Sets the entries of a source's position that keep files from being released, between batches.
    Kept {
        stream: Id,
        entries: Position,
    },
    /// A batch that its source could not deliver has no part in the stream's watermark, even if it turns up later.
    Lost {
        stream: Id,
        time: BatchTime,
    },
    /// The effects of the statements of one request.
    #[serde(rename = "changes")]
    Statements(Vec<StatementEffect>),
    /// The answers in a query's batch that a replay could not work out again, such as those of `random()`.
    #[serde(rename = "journal")]
    Determinants {
        query: Id,
        time: BatchTime,
        #[serde(rename = "journal")]
        determinants: Determinants,
    },
    /// The first phase of a sink's commit. After it, the results up to `through` are published through any crash.
    Staged {
        sink: Id,
        through: BatchTime,
        #[serde(rename = "ticket")]
        committable: Value,
        #[serde(default, skip_serializing_if = "Counts::is_empty")]
        counts: Counts,
    },
    /// The second phase: the files that were staged up to `through` have their names.
    Published {
        sink: Id,
        through: BatchTime,
    },
    Refused {
        sink: Id,
        refused: RefusedRows,
    },
}

/// The input of one micro-batch.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct BatchRecord {
    pub time: BatchTime,
    /// Whether batches before this one were skipped.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub after_gap: bool,
    /// Whether a run's input ends with it, which closes every event-time window.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_final: bool,
    /// What it takes of each pushed stream, and of each sink's rejected rows.
    #[serde(rename = "takes", skip_serializing_if = "BTreeMap::is_empty")]
    pub pushed: BTreeMap<Id, PushedShare>,
    /// What it takes of each pulled stream.
    #[serde(rename = "cuts", skip_serializing_if = "BTreeMap::is_empty")]
    pub pulled: BTreeMap<Id, OffsetRange>,
    /// The streams that have no rows in it only because their input was held back. They do not count as idle.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub withheld: Vec<Id>,
    /// The rows of `system.batches`. They are no input, or the server would never fall quiet.
    #[serde(rename = "figures", skip_serializing_if = "BatchContent::is_empty")]
    pub metrics: BatchContent,
}

/// How many of a stream's waiting rows a batch takes. Of a sink's rejected rows it takes all.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct PushedShare {
    pub rows: u64,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum StatementEffect {
    /// Creates an object, or changes its definition and keeps its data.
    Define {
        id: Id,
        stored: StoredDefinition,
    },
    Drop {
        id: Id,
    },
    StartStream {
        id: Id,
        position: Position,
    },
    StartSink {
        id: Id,
        after: BatchTime,
    },
    /// All the rows of an external table.
    LoadTable {
        id: Id,
        rows: Rows,
    },
    /// A one-off change to a state table, as it was after the batch at `after`.
    EditTable {
        id: Id,
        after: BatchTime,
        delta: Delta,
    },
    Insert {
        stream: Id,
        rows: Rows,
    },
    /// A stream has lost its last reader. Its watermark stays where it is, whatever was not read.
    Abandon {
        stream: Id,
        #[serde(rename = "mark")]
        watermark: Option<(BatchTime, StreamWatermark)>,
    },
    Pause {
        id: Id,
        after: BatchTime,
    },
    Resume {
        id: Id,
        skip: Option<BatchTime>,
    },
    /// A query or a sink rejects its failing rows in the batches up to `through`.
    RejectRows {
        id: Id,
        through: BatchTime,
    },
    PauseSink {
        id: Id,
        is_paused: bool,
    },
    /// A sink takes its query's result at `time` to be empty.
    SkipResult {
        id: Id,
        time: BatchTime,
    },
    /// The state of a query's new definition, which takes over after the batch at `time`.
    SetState {
        id: Id,
        time: BatchTime,
        snapshot: Arc<Snapshot>,
        resets: bool,
    },
}
