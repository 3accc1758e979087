//! Takes the rows that a sink cannot deliver from one result. It logs them if they are to be rejected,
//! and otherwise stops the sink at the first. A result that is written again reports no row twice.

use std::sync::Arc;

use arrow::array::RecordBatch;
use tidemill_common::{BatchTime, Error, Result};
use tidemill_connectors::sink::Refusals;
use tidemill_formats::write::json_objects;
use tidemill_operators::RejectedRow;

use super::context::SinkServices;
use crate::id::Id;
use crate::metadata::{LogRecord, RefusedRows, RowCounts, rejected_rows};
use crate::wal::Wal;

pub(super) struct SinkRefusals {
    wal: Arc<Wal>,
    sink: Id,
    time: BatchTime,
    pub rejects: bool,
    pub has_any: bool,
    /// The rows that earlier attempts have reported, and this one has not met yet.
    unmet: RowCounts,
    /// How many rows all attempts have reported.
    reported: u64,
}

impl SinkRefusals {
    /// `rejects` is what the sink's options say. A user may also have let it reject the rows of this result.
    pub fn new(services: &SinkServices, sink: Id, time: BatchTime, rejects: bool) -> Self {
        let state = services.coordinator.lock();
        let stored = state.metadata.sink(sink);
        let rejects = rejects || stored.is_some_and(|stored| Some(time) <= stored.rejects_through);
        let unmet = stored.and_then(|stored| stored.reported.get(&time).cloned()).unwrap_or_default();
        Self { wal: Arc::clone(&services.wal), sink, time, rejects, has_any: false, reported: unmet.total(), unmet }
    }
}

impl Refusals for SinkRefusals {
    fn are_rejected(&self) -> bool {
        self.rejects
    }

    fn report(&mut self, rows: &RecordBatch, errors: Vec<Error>) -> Result<()> {
        self.has_any = true;
        let mut new = Vec::new();
        let mut hashes = Vec::new();
        for (raw, error) in json_objects(rows)?.into_iter().zip(errors) {
            let row = RejectedRow { raw, error };
            if !self.rejects {
                return Err(row.into_error());
            }
            let hash = RowCounts::hash(&row);
            if !self.unmet.remove(hash) {
                new.push(row);
                hashes.push(hash);
            }
        }
        if new.is_empty() {
            return Ok(());
        }
        let refused =
            RefusedRows { time: self.time, rows: rejected_rows(&new, self.time)?, hashes, before: self.reported };
        self.reported += new.len() as u64;
        self.wal.commit_with_retries(self.sink, &LogRecord::Refused { sink: self.sink, refused })
    }
}
