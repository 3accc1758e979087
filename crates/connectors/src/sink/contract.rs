//! The contract between the engine and a sink.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use serde_json::Value;
use tidemill_common::{BatchTime, Counts, Result};
use tidemill_storage::Disk;

use super::buffers::SinkBuffers;
use super::refused::Refusals;
use crate::Access;
use crate::folder_names::FolderNames;

/// Delivers one query's results, in the order of their batch times. One thread at a time drives it.
///
/// # Order of calls
///
/// 1. After every opening, if the log has a committable that may be unpublished: `publish` with `is_repeat`, and
///    `release`.
/// 2. `prepare`.
/// 3. `write` for each of some results, and then `stage`.
/// 4. If that gave a committable, the engine logs it, which is the commit point, and calls `publish`. If the sink
///    `publishes_later`, the engine logs that this is done. Then it calls `release`.
/// 5. Again from step 3.
///
/// After an error the sink is dropped and opened again, unless `retry_after` asks for the same `write` once more.
///
/// # After a crash
///
/// The engine writes again every result after the last [`Staged::through`] that it has stored. To deliver exactly once,
/// a sink must do one of two things:
///
/// - Commit in two phases. Readers see nothing before `publish`, `publish` is idempotent, and `prepare` removes what
///   was staged and never logged.
/// - Commit the batch time in the target's own transaction, read it back, and skip the results up to it.
///
/// Any other sink delivers at least once.
pub trait Sink: Send {
    /// Takes the query's next result, which may be empty. It need not be durable before `stage` covers it.
    fn write(&mut self, time: BatchTime, schema: &SchemaRef, batches: &[RecordBatch]) -> Result<()>;

    /// Like `write`, but slower: it finds the rows that the format or the target refuses, reports them, and writes the
    /// others.
    fn write_or_refuse(
        &mut self,
        time: BatchTime,
        schema: &SchemaRef,
        batches: &[RecordBatch],
        _refusals: &mut dyn Refusals,
    ) -> Result<()> {
        self.write(time, schema, batches)
    }

    /// Makes written results durable, and says how far that goes. Without `flush`, the sink may hold some back, such as
    /// those in a file that is still open. Returns `None` if it has got no further.
    fn stage(&mut self, flush: bool) -> Result<Option<Staged>>;

    /// Whether readers see its rows only after `publish`. The log then also says when that is done.
    fn publishes_later(&self) -> bool {
        false
    }

    /// Makes a logged committable visible to readers. `is_repeat` says that this may have happened before, in part or
    /// whole. If the staged data is lost, `results` has the rows to write it again.
    fn publish(&mut self, _committable: &Value, _is_repeat: bool, _results: &mut dyn ResultHistory) -> Result<()> {
        Ok(())
    }

    /// Says that the committable will not be published again, so whatever was kept to detect a repeat can go.
    fn release(&mut self, _committable: &Value) -> Result<()> {
        Ok(())
    }

    /// Connects, fails if the sink cannot deliver, and removes what was staged and never logged. It comes before any
    /// `write`, and again if an executor's staged work is lost. `CREATE SINK` also calls it, on an instance that is
    /// then dropped.
    fn prepare(&mut self) -> Result<()>;

    /// Fails if the sink cannot deliver. Unlike `prepare`, it must not disturb another instance that is running.
    fn check_target(&mut self) -> Result<()> {
        self.prepare()
    }

    /// Which processes of a cluster may write and stage for this sink.
    fn staging(&self) -> Staging {
        Staging::Here
    }

    /// Fails unless it could publish what a copy in another process has staged.
    fn check_staged(&self, _committable: &Value) -> Result<()> {
        Ok(())
    }

    /// What a program's closure has added to accumulators since the last call. It is logged with the committable.
    fn take_counts(&mut self) -> Counts {
        Counts::new()
    }

    /// A remark on the sink's output, for the user who creates it.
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

/// The outcome of the first phase of a commit: results that are durable, but perhaps not visible yet.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Staged {
    /// No batch up to this time needs to be written again.
    pub through: BatchTime,
    /// What `publish` needs, or `None` if those batches left nothing to publish. It is logged, so a sink must go on
    /// reading the forms that earlier releases wrote.
    #[serde(rename = "ticket")]
    pub committable: Option<Value>,
}

/// Where a sink's results can be staged. A sink that allows other processes must have JSON arrays for committables,
/// since the leader concatenates them.
#[derive(Clone, Copy, PartialEq)]
pub enum Staging {
    /// Only in the process that publishes.
    Here,
    /// Each result by an instance of the sink in any process.
    Anywhere,
    /// By one instance in any process, until all that it was given is staged, as its files span batches.
    OnePlace,
}

/// The query's past results. The engine keeps those of a committable until it is published.
pub trait ResultHistory {
    /// Gives `visitor` each result in `times`, in order.
    fn visit(&mut self, times: RangeInclusive<BatchTime>, visitor: &mut ResultVisitor<'_>) -> Result<()>;
}

/// Takes a result's time, columns and rows.
pub type ResultVisitor<'a> = dyn FnMut(BatchTime, &SchemaRef, &[RecordBatch]) -> Result<()> + 'a;

/// What the engine gives a sink besides its options.
pub struct SinkContext<'a> {
    /// The query's name.
    pub query: &'a str,
    pub schema: &'a SchemaRef,
    /// Unique to this sink, across data folders.
    pub id: &'a str,
    pub disk: &'a Arc<dyn Disk>,
    pub access: &'a Access,
    pub buffers: &'a Arc<SinkBuffers>,
    /// The fencing epoch, which is above that of every server that this one took the data folder from.
    pub epoch: u64,
    /// Whether a statement is creating the sink, as opposed to a restart or a retry opening it.
    pub is_new: bool,
    pub folder_names: FolderNames,
}
