//! Gives a circuit the rows of its inputs. A pulled batch is read from its source once, by whoever
//! needs it first.

use std::collections::BTreeSet;

use arrow::array::RecordBatch;
use serde_json::Value;
use tidemill_connectors::source::Batch;
use tidemill_plan::sql::{Input, InputKind};
use tidemill_plan::{Error, Kind, Result};
use tidemill_state::{Inputs, Rows};
use tidemill_store::Chunk;

use crate::Id;
use crate::catalog::Stream;
use crate::ledger::Content;
use crate::shared::Shared;

pub(crate) fn keep(batches: Vec<RecordBatch>) -> Rows {
    batches.into_iter().filter(|batch| batch.num_rows() > 0).map(Chunk::kept).collect()
}

impl From<Batch> for Content {
    fn from(batch: Batch) -> Self {
        Self { rows: keep(batch.rows), rejected: keep(batch.rejected) }
    }
}

impl Content {
    pub fn part(self, kind: InputKind) -> Rows {
        if kind == InputKind::Rejected { self.rejected } else { self.rows }
    }
}

impl Stream {
    pub fn read(&self, range: &Value) -> Result<Content> {
        let Some(pull) = self.pull() else { return Ok(Content::default()) };
        // Trouble with our own storage is retried, but a source's missing file needs a user.
        let final_error =
            |error: Error| Error { kind: if error.kind == Kind::Storage { Kind::Data } else { error.kind }, ..error };
        pull.read(range, &self.schema).map(Content::from).map_err(final_error)
    }
}

pub(crate) struct FeedInputs<'a> {
    shared: &'a Shared,
    /// The batches in which streams and queries are taken to be empty.
    skips: Vec<i64>,
    counted: BTreeSet<(Id, InputKind)>,
    pub rows: usize,
}

impl<'a> FeedInputs<'a> {
    pub fn new(shared: &'a Shared, skips: Vec<i64>) -> Self {
        Self { shared, skips, counted: BTreeSet::new(), rows: 0 }
    }

    /// The batch, or `None` while it is only in the source.
    fn loaded(&self, id: Id, time: i64) -> Option<Content> {
        let core = self.shared.core.lock();
        core.ledger
            .feed(id)
            .and_then(|feed| feed.get(time))
            .map_or(Some(Content::default()), |entry| entry.content.clone())
    }

    fn load(&self, id: Id, time: i64) -> Result<Content> {
        let catalog = self.shared.catalog();
        let Some(stream) = catalog.get(id).and_then(|object| object.stream()) else { return Ok(Content::default()) };
        let _decoding = stream.decoding.lock();
        if let Some(content) = self.loaded(id, time) {
            return Ok(content);
        }
        let range =
            self.shared.core.lock().ledger.streams.get(&id).and_then(|stream| stream.ranges.get(&time).cloned());
        let range =
            range.ok_or_else(|| Kind::Data.error(format!("the input of the batch at {time} ms was released")))?;
        let content = stream.read(&range)?;
        if let Some(stream) = self.shared.core.lock().ledger.streams.get_mut(&id) {
            stream.feed.fill(time, content.clone());
            if stream.unread.remove(&time) {
                stream.count(&content);
            }
        }
        Ok(content)
    }
}

impl Inputs for FeedInputs<'_> {
    fn read(&mut self, input: &Input, time: i64) -> Result<Rows> {
        if input.kind == InputKind::Table {
            return Ok(self
                .shared
                .core
                .lock()
                .ledger
                .feed(input.id)
                .map(|feed| feed.version_at(time))
                .unwrap_or_default());
        }
        if self.skips.contains(&time) {
            return Ok(Vec::new());
        }
        let rows = self.loaded(input.id, time).map_or_else(|| self.load(input.id, time), Ok)?.part(input.kind);
        if self.counted.insert((input.id, input.kind)) {
            self.rows += Chunk::total_rows(&rows);
        }
        Ok(rows)
    }
}
