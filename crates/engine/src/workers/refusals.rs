//! Takes the rows that a sink cannot deliver from one result. It logs them if they are to be rejected,
//! and otherwise stops the sink at the first. A result that is written again reports no row twice.

use arrow::array::RecordBatch;
use tidemill_common::{Error, Result};
use tidemill_connectors::sink::Refusals;
use tidemill_formats::write::json_objects;
use tidemill_operators::RejectedRow;

use crate::Id;
use crate::ledger::{Record, Refused, RowCounts, rejected_rows};
use crate::shared::Shared;

pub(super) struct SinkRefusals<'a> {
    shared: &'a Shared,
    sink: Id,
    time: i64,
    pub rejects: bool,
    pub has_any: bool,
    /// The rows that earlier attempts have reported, and this one has not met yet.
    unmet: RowCounts,
    /// How many rows all attempts have reported.
    reported: u64,
}

impl<'a> SinkRefusals<'a> {
    /// `rejects` is what the sink's options say. A user may also have let it reject the rows of this result.
    pub fn new(shared: &'a Shared, sink: Id, time: i64, rejects: bool) -> Self {
        let core = shared.core.lock();
        let ledger = core.ledger.sinks.get(&sink);
        let rejects = rejects || ledger.is_some_and(|ledger| Some(time) <= ledger.rejects_through);
        let unmet = ledger.and_then(|ledger| ledger.reported.get(&time).cloned()).unwrap_or_default();
        Self { shared, sink, time, rejects, has_any: false, reported: unmet.total(), unmet }
    }
}

impl Refusals for SinkRefusals<'_> {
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
        let refused = Refused { time: self.time, rows: rejected_rows(&new, self.time)?, hashes, before: self.reported };
        self.reported += new.len() as u64;
        self.shared.insist(self.sink, &Record::Refused { sink: self.sink, refused })
    }
}
