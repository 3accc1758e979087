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

#[derive(Clone)]
pub enum Source {
    /// Rows come only by POST and `INSERT`.
    Http,
    Pull(Arc<dyn Pull>),
    Push(Arc<dyn Push>),
}

pub trait Pull: Send + Sync {
    /// Plans the next batch's input. Each call goes on from the one before.
    fn plan(&self, read_limit: &ReadLimit<'_>) -> Result<OffsetRange>;

    /// The range that is waiting, without taking it.
    fn peek(&self, read_limit: &ReadLimit<'_>) -> Result<Option<Value>>;

    /// Gives the same rows whenever it is called, until the range is released. An error of the kind
    /// `Unavailable` may pass.
    fn read(&self, range: &Value, schema: &SchemaRef) -> Result<SourceBatch>;

    /// The range in up to `most` parts, if any process could read those. They follow each other, or else
    /// each has some of the partitions. Then there are `most`, and those with nothing to read are null.
    fn split(&self, _range: &Value, _most: usize) -> Option<Vec<Value>> {
        None
    }

    /// Says who reads the ranges from now on, if that is not this process.
    fn delegate(&self, _scouts: Option<Arc<dyn SplitReaders>>) {}

    /// Answers what the source in another process has asked its `SplitReaders`.
    fn fetch_for_leader(&self, _requests: &[Value]) -> Result<Vec<Value>> {
        Ok(Vec::new())
    }

    /// Says that other processes have read the range.
    fn was_read(&self, _range: &Value) -> Result<()> {
        Ok(())
    }

    /// When the oldest input that is not planned yet arrived.
    fn next_arrival_ms(&self, now_ms: i64) -> Result<Option<i64>>;

    /// For `run`: the bytes that are not planned yet, which is not zero while anything is left.
    fn remaining(&self) -> Result<u64>;

    /// The position of a new stream, if that depends on when it was made.
    fn origin(&self) -> Position {
        Position::new()
    }

    /// Whether planned input stays in memory until it is read, so that little should be planned ahead.
    fn holds_input(&self) -> bool {
        false
    }

    /// Goes on after input that was removed before it was read. Says whether there was any.
    fn skip_lost(&self) -> bool {
        false
    }

    /// Says that the range will not be read again. It may be called twice for a range.
    fn release(&self, _range: &Value) -> Result<()> {
        Ok(())
    }

    /// Says that the range will not be read at all, so that what holds it must stay.
    fn keep(&self, _range: &Value) {}

    /// The entries of the position that say what `release` must leave alone. Reading adds to them between batches.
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

    fn warning(&self) -> Option<String> {
        None
    }
}

/// How far a pulled source has been planned, in the source's own terms.
pub type Position = BTreeMap<String, Value>;

/// What a batch may take from a pulled source.
pub struct ReadLimit<'a> {
    pub time: BatchTime,
    pub interval_ms: i64,
    /// The wall clock's time, or `None` under a logical clock.
    pub now_ms: Option<i64>,
    pub schema: &'a SchemaRef,
    pub max_rows: Option<u64>,
    /// About how many bytes of input. A source may go over by one unit that it cannot split.
    pub max_bytes: u64,
}

/// A batch's share of a pulled source, and how that moves its position.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct OffsetRange {
    pub range: Option<Value>,
    pub bytes: u64,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub set: Position,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unset: Vec<String>,
    /// Whether the source holds input that it could not give yet, which is no silence.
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

/// The executors that read a stream, so that the process that plans it need not.
pub trait SplitReaders: Send + Sync {
    /// Has `Pull::fetch_for_leader` answer each question, on the executor that reads the partition with its number.
    /// `None` if they cannot.
    fn fetch(&self, requests: Vec<(usize, Value)>) -> Option<Vec<Value>>;
}

pub trait Push: Send + Sync {
    /// Receives until the intake says to stop.
    fn run(&self, output: &dyn SourceOutput);
}

/// Where a pushed source puts its rows.
pub trait SourceOutput: Sync {
    fn schema(&self) -> SchemaRef;
    /// Says whether the rows are durable. It takes long while there is a backlog.
    fn push(&self, batch: SourceBatch) -> bool;
    /// Shows an error in the stream's status, or clears it.
    fn report(&self, error: Option<String>);
    /// Waits for up to `time`, and says whether the source should go on.
    fn pause(&self, time: std::time::Duration) -> bool;
}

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

/// One partition's share of a batch.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BatchPartition {
    pub name: String,
    pub rows: usize,
    /// Whether it gave or held any input.
    pub is_active: bool,
    /// Whether it will never have more.
    pub has_ended: bool,
}

pub struct SourceContext<'a> {
    pub schema: &'a SchemaRef,
    pub reader: &'a Reader,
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
