//! The contract between the engine and a source.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{RecordBatch, StringViewArray};
use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidemill_common::{BatchTime, Result};
use tidemill_formats::read::{Decoded, Reader};

use crate::Access;

/// Where a stream's rows come from.
#[derive(Clone)]
pub enum Source {
    /// Rows come only by POST and `INSERT`.
    Http,
    Pull(Arc<dyn Pull>),
    Push(Arc<dyn Push>),
}

/// A replayable source. Planning a batch and reading it are separate steps, with the write-ahead log between them.
///
/// # Order of calls
///
/// 1. The source is opened with the stored [`Position`]. For a new stream, the engine stores its `origin`.
/// 2. For each batch, the clock calls `plan`, and logs the [`OffsetRange`] that it returns.
/// 3. Queries call `read` with the logged range, from other threads, perhaps much later and more than once.
/// 4. Once no replay can need the range, the engine calls `release`.
///
/// # After a crash
///
/// The source is opened with the position that the logged batches add up to, so a range that was planned and not logged
/// is planned again. `read` must still give the same rows for every range that is logged and not released, although
/// this instance did not plan it. Ranges and positions are stored, so a source must go on reading the forms that
/// earlier releases wrote.
pub trait Pull: Send + Sync {
    /// Chooses the next batch's input, and moves past it. Every stream's batch waits for this, so under the wall clock
    /// it must not wait for the network.
    fn plan(&self, read_limit: &ReadLimit<'_>) -> Result<OffsetRange>;

    /// The range that a batch would take now, without moving past it. It lets a user look at a stream that no query
    /// reads.
    fn peek(&self, read_limit: &ReadLimit<'_>) -> Result<Option<Value>>;

    /// Gives the same rows whenever it is called, until the range is released. An error of the kind `Unavailable` is
    /// transient, and the engine retries.
    fn read(&self, range: &Value, schema: &SchemaRef) -> Result<SourceBatch>;

    /// Divides a range among up to `most` executors, or returns `None` if only this process can read it. The parts are
    /// consecutive, or else each has some of the partitions. In that case there are exactly `most`, and those with
    /// nothing to read are null.
    fn split(&self, _range: &Value, _most: usize) -> Option<Vec<Value>> {
        None
    }

    /// Says who reads the ranges from now on, if that is not this process.
    fn delegate(&self, _split_readers: Option<Arc<dyn SplitReaders>>) {}

    /// On an executor, serves the requests that the leader's instance has sent through [`SplitReaders`].
    fn fetch_for_leader(&self, _requests: &[Value]) -> Result<Vec<Value>> {
        Ok(Vec::new())
    }

    /// Says that other processes have read the range.
    fn was_read(&self, _range: &Value) -> Result<()> {
        Ok(())
    }

    /// When the oldest unplanned input arrived, by the wall clock. After an outage, the clock may skip the batches
    /// before that.
    fn next_arrival_ms(&self, now_ms: i64) -> Result<Option<i64>>;

    /// The bytes that are not planned yet. It is not zero while anything is left, since `tidemill run` ends at zero.
    fn remaining(&self) -> Result<u64>;

    /// The position of a new stream, if that depends on when it was made.
    fn origin(&self) -> Position {
        Position::new()
    }

    /// Whether planned input stays in memory until it is read, so that little should be planned ahead.
    fn holds_input(&self) -> bool {
        false
    }

    /// Resumes after input that was removed before it was read, as by retention. Returns whether there was any.
    fn skip_lost(&self) -> bool {
        false
    }

    /// Says that the range will not be read again, so its input may be deleted. It may be called twice for a range.
    fn release(&self, _range: &Value) -> Result<()> {
        Ok(())
    }

    /// Says that the range was skipped and never read, so `release` must not delete its input.
    fn keep(&self, _range: &Value) {}

    /// The entries of the position that say what `release` must not delete. `read` can add to them between batches.
    fn kept(&self) -> Result<Position> {
        Ok(Position::new())
    }

    /// The keys that have left the position since this or `plan` was last called.
    fn forgotten(&self) -> Vec<String> {
        Vec::new()
    }

    /// The names of the files in a range.
    fn files(&self, _range: &Value) -> Vec<String> {
        Vec::new()
    }

    /// A problem to show in the stream's status, which does not stop the source.
    fn warning(&self) -> Option<String> {
        None
    }
}

/// How far a [`Pull`] source has been planned, such as an offset for each partition. Only the source interprets it.
pub type Position = BTreeMap<String, Value>;

/// The most that one batch may take from a [`Pull`] source. Rate limits and backpressure both act through it.
pub struct ReadLimit<'a> {
    pub time: BatchTime,
    /// The time between batches.
    pub interval_ms: i64,
    /// The wall clock's time, or `None` under a logical clock.
    pub now_ms: Option<i64>,
    pub schema: &'a SchemaRef,
    pub max_rows: Option<u64>,
    /// About how many bytes of input. A source may go over by one unit that it cannot split.
    pub max_bytes: u64,
}

/// What one batch takes from a [`Pull`] source, and how that moves its [`Position`]. It is logged.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct OffsetRange {
    /// What [`Pull::read`] needs, in the source's own terms, or `None` if the batch takes nothing.
    pub range: Option<Value>,
    /// About how large the input is.
    pub bytes: u64,
    /// The entries of the position that are new or changed.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub set: Position,
    /// The keys that leave the position.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unset: Vec<String>,
    /// Whether the source has input that it could not give yet, so that the stream must not count as idle.
    #[serde(skip)]
    pub is_behind: bool,
    #[serde(skip)]
    pub lag: Lag,
}

/// The input that a source still holds after a batch has taken its share. A source sets the measures that it knows.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Lag {
    pub rows: Option<u64>,
    pub bytes: Option<u64>,
    /// The age of the oldest such input.
    pub ms: Option<u64>,
}

impl Lag {
    pub fn is_zero(&self) -> bool {
        [self.rows, self.bytes, self.ms].into_iter().flatten().all(|amount| amount == 0)
    }
}

/// The executors that fetch a stream's messages, so that the leader can plan batches without seeing them.
pub trait SplitReaders: Send + Sync {
    /// Sends each request to [`Pull::fetch_for_leader`] on the executor that reads the partition with that number.
    /// Returns the responses in order, or `None` if the executors cannot serve them.
    fn fetch(&self, requests: Vec<(usize, Value)>) -> Option<Vec<Value>>;
}

/// A source that cannot replay its input. The engine calls `run` on a thread of its own.
///
/// Rows survive a crash only once [`SourceOutput::push`] has returned `true`. A source that acknowledges to its peer
/// only after that delivers at least once.
pub trait Push: Send + Sync {
    /// Receives, and reconnects after errors, until [`SourceOutput::pause`] says to stop.
    fn run(&self, output: &dyn SourceOutput);
}

/// Where a [`Push`] source puts its rows. The engine implements it.
pub trait SourceOutput: Sync {
    /// The stream's current columns, which can change while the source runs.
    fn schema(&self) -> SchemaRef;
    /// Logs the rows, and returns whether they are durable. It blocks while there is a backlog, which is the
    /// backpressure.
    fn push(&self, batch: SourceBatch) -> bool;
    /// Shows an error in the stream's status, or clears it.
    fn report(&self, error: Option<String>);
    /// Waits for up to `timeout`, and returns whether the source should go on.
    fn pause(&self, timeout: std::time::Duration) -> bool;
}

/// Decoded input: the rows, and the records that could not be read.
#[derive(Clone, Debug, Default)]
pub struct SourceBatch {
    pub rows: Vec<RecordBatch>,
    /// In the columns of `REJECTED`.
    pub rejected: Vec<RecordBatch>,
    /// For a partitioned source: all its partitions, in the order of the rows.
    pub partitions: Vec<BatchPartition>,
}

impl SourceBatch {
    /// Adds what was decoded. `origin` names the place of a line.
    pub fn extend(&mut self, decoded: Decoded, origin: impl Fn(u64) -> String) -> Result<()> {
        self.rows.extend(decoded.batches);
        if !decoded.rejects.is_empty() {
            let column = |text: &dyn Fn(&tidemill_formats::read::Reject) -> String| {
                Arc::new(StringViewArray::from_iter_values(decoded.rejects.iter().map(text))) as _
            };
            let columns = vec![
                column(&|reject| reject.raw.clone()),
                column(&|reject| tidemill_common::Error { place: None, ..reject.error.clone() }.to_string()),
                column(&|reject| origin(reject.error.place.map_or(1, |place| place.line))),
            ];
            self.rejected.push(RecordBatch::try_new(tidemill_common::rejected_schema(), columns)?);
        }
        Ok(())
    }
}

/// One partition's part in a batch, from which the engine keeps a watermark for each partition.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BatchPartition {
    pub name: String,
    pub rows: usize,
    /// Whether it gave or held any input.
    pub is_active: bool,
    /// Whether it will never have more.
    pub has_ended: bool,
}

/// What the engine gives a source besides its options.
pub struct SourceContext<'a> {
    pub schema: &'a SchemaRef,
    pub reader: &'a Reader,
    /// Where to resume. It is empty for a new stream.
    pub position: &'a Position,
    pub access: &'a Access,
    /// The stream's name, unless this is a preview's copy of it, which must leave no trace.
    pub name: Option<&'a str>,
    /// Whether a statement is making it, or being checked.
    pub is_new: bool,
    /// Whether a statement is making it. What it cannot reach is then an error, and not retried.
    pub connects: bool,
    /// Whether to take only what the source holds now.
    pub once: bool,
}

pub(super) fn to_json(value: &impl Serialize) -> Result<Value> {
    Ok(serde_json::to_value(value).map_err(std::io::Error::from)?)
}

pub(super) fn from_json<T: serde::de::DeserializeOwned>(value: &Value) -> Result<T> {
    Ok(T::deserialize(value).map_err(std::io::Error::from)?)
}
