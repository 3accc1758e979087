//! The contract between the engine and a sink.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use serde_json::Value;
use tidemill_common::{BatchTime, Counts, Result};
use tidemill_storage::Disk;

use super::refused::Refusals;
use crate::Access;
use crate::folder_names::FolderNames;

/// After an error, a sink is dropped and opened again, unless it asks for a retry.
pub trait Sink: Send {
    /// Takes the query's next result, which may be empty.
    fn write(&mut self, time: BatchTime, schema: &SchemaRef, batches: &[RecordBatch]) -> Result<()>;

    /// The same, but slower: it finds the rows that make `write` fail, reports them, and writes the others.
    fn write_or_refuse(
        &mut self,
        time: BatchTime,
        schema: &SchemaRef,
        batches: &[RecordBatch],
        _refusals: &mut dyn Refusals,
    ) -> Result<()> {
        self.write(time, schema, batches)
    }

    /// Stages what is complete, or with `flush` all that was written.
    fn stage(&mut self, flush: bool) -> Result<Option<Staged>>;

    /// Whether readers see its rows only after `publish`. The log then also says when that is done.
    fn publishes_later(&self) -> bool {
        false
    }

    /// `is_repeat` says that the committable may have been published before, in part or whole.
    fn publish(&mut self, _committable: &Value, _is_repeat: bool, _results: &mut dyn ResultHistory) -> Result<()> {
        Ok(())
    }

    /// Says that the committable will not be published again.
    fn release(&mut self, _committable: &Value) -> Result<()> {
        Ok(())
    }

    /// Finds out whether it can deliver, and removes what was staged and never logged. It is called
    /// once, before any `write`, and also on a copy when the sink is made.
    fn prepare(&mut self) -> Result<()>;

    /// Finds out whether it can deliver, without disturbing a copy of it that is at work.
    fn check_target(&mut self) -> Result<()> {
        self.prepare()
    }

    fn staging(&self) -> Staging {
        Staging::Here
    }

    /// Fails unless it could publish what a copy in another process has staged.
    fn check_staged(&self, _committable: &Value) -> Result<()> {
        Ok(())
    }

    /// What a program's closure has given to accumulators since this was last called.
    fn take_counts(&mut self) -> Counts {
        Counts::new()
    }

    /// What whoever makes the sink should know about its output.
    fn warning(&self) -> Option<String> {
        None
    }

    /// After `write` has failed: how long to wait before the same call, if that should be made.
    fn retry_after(&self) -> Option<Duration> {
        None
    }

    /// After `write` has failed: the options that must not change until that result is delivered, as the target could
    /// then no longer tell which rows it has.
    fn pinned_options(&self) -> Vec<&'static str> {
        Vec::new()
    }
}

/// Batches that are durably staged.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Staged {
    /// No batch up to this time needs to be written again.
    pub through: BatchTime,
    /// What `publish` needs, or `None` if those batches left nothing to publish.
    #[serde(rename = "ticket")]
    pub committable: Option<Value>,
}

/// Where a sink's batches can be staged. Another process gives committables that are lists.
#[derive(Clone, Copy, PartialEq)]
pub enum Staging {
    Here,
    /// Each batch by a copy of the sink in any process.
    Anywhere,
    /// By one such copy, until all that it was given is staged.
    OnePlace,
}

/// The results of a committable, which are kept until it is published.
pub trait ResultHistory {
    fn visit(&mut self, times: RangeInclusive<BatchTime>, visitor: &mut ResultVisitor<'_>) -> Result<()>;
}

/// Takes a result's time, columns and rows.
pub type ResultVisitor<'a> = dyn FnMut(BatchTime, &SchemaRef, &[RecordBatch]) -> Result<()> + 'a;

pub struct SinkContext<'a> {
    pub query: &'a str,
    pub schema: &'a SchemaRef,
    /// Unique to this sink, across data folders.
    pub id: &'a str,
    pub disk: &'a Arc<dyn Disk>,
    pub access: &'a Access,
    /// Above that of every server that this one took the data folder from.
    pub epoch: u64,
    /// Whether a statement is making it.
    pub is_new: bool,
    pub folder_names: FolderNames,
}
