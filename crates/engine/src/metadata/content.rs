//! The rows of one stream or query in one batch.

use arrow::array::RecordBatch;
use serde::{Deserialize, Serialize};
use tidemill_common::EventTime;
use tidemill_connectors::source::{BatchPartition, SourceBatch};
use tidemill_operators::Rows;
use tidemill_sql::InputKind;
use tidemill_storage::Chunk;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct BatchContent {
    pub rows: Rows,
    /// The records that could not be read, in the columns of `REJECTED`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rejected: Rows,
    /// The partitions that the rows came from, in order, if their source has any.
    #[serde(rename = "parts", default, skip_serializing_if = "Vec::is_empty")]
    pub partitions: Vec<BatchPartition>,
    /// Set if executors have read it: the greatest event time of each partition, or of each run of rows.
    #[serde(skip)]
    pub greatest_event_times: Option<Vec<Option<EventTime>>>,
    /// For pushed input that is in no batch yet: the wall clock's time when it was logged, or zero if that was
    /// before this start.
    #[serde(skip)]
    pub arrived_ms: i64,
}

/// `batches` as chunks that may be kept beyond the current batch.
pub(crate) fn kept_rows(batches: Vec<RecordBatch>) -> Rows {
    batches.into_iter().filter(|batch| batch.num_rows() > 0).map(Chunk::kept).collect()
}

impl BatchContent {
    pub fn of_rows(rows: Rows) -> Self {
        Self { rows, ..Self::default() }
    }

    pub fn bytes(&self) -> u64 {
        (Chunk::total_bytes(&self.rows) + Chunk::total_bytes(&self.rejected)) as u64
    }

    pub fn row_count(&self) -> u64 {
        Chunk::total_rows(&self.rows) as u64
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty() && self.rejected.is_empty()
    }

    /// The rejected records for `REJECTED(stream)`, and otherwise the rows.
    pub fn into_rows_of(self, kind: InputKind) -> Rows {
        if kind == InputKind::Rejected { self.rejected } else { self.rows }
    }
}

impl From<SourceBatch> for BatchContent {
    fn from(batch: SourceBatch) -> Self {
        Self {
            rows: kept_rows(batch.rows),
            rejected: kept_rows(batch.rejected),
            partitions: batch.partitions,
            ..Self::default()
        }
    }
}

impl<'a> FromIterator<&'a Self> for BatchContent {
    fn from_iter<T: IntoIterator<Item = &'a Self>>(contents: T) -> Self {
        let mut all = Self::default();
        for content in contents {
            all.rows.extend(content.rows.iter().cloned());
            all.rejected.extend(content.rejected.iter().cloned());
        }
        all
    }
}
