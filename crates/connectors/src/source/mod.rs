//! What the engine asks of a source, and the list of sources.
//!
//! A pulled source can read a range of its input again, so only ranges are logged. A pushed source
//! cannot, so it hands over rows, and those are logged.

mod files;
#[cfg(feature = "flume")]
mod flume;
mod generator;
#[cfg(feature = "kafka")]
mod kafka;
#[cfg(feature = "kinesis")]
mod kinesis;
#[cfg(any(feature = "kafka", feature = "kinesis"))]
mod lanes;
#[cfg(any(feature = "flume", feature = "kafka", feature = "kinesis"))]
mod messages;
mod socket;

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{RecordBatch, StringViewArray};
use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidemill_common::{Kind, Options, Result};
use tidemill_formats::read::{Decoded, Reader};

use crate::{Access, AllowedPaths};

/// How far a pulled source has been planned, in the source's own terms.
pub type Position = BTreeMap<String, Value>;

/// What a batch may take from a pulled source.
pub struct Ask<'a> {
    pub time: i64,
    pub interval: i64,
    /// The wall clock's time, or `None` under a logical clock.
    pub now: Option<i64>,
    pub schema: &'a SchemaRef,
    pub max_rows: Option<u64>,
    /// About how many bytes of input. A source may go over by one unit that it cannot split.
    pub max_bytes: u64,
}

/// A batch's share of a pulled source, and how that moves its position.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Cut {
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

/// One partition's share of a batch.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Part {
    pub name: String,
    pub rows: usize,
    /// Whether it gave or held any input.
    pub is_active: bool,
    /// Whether it will never have more.
    pub has_ended: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub rows: Vec<RecordBatch>,
    /// In the columns of `REJECTED`.
    pub rejected: Vec<RecordBatch>,
    /// For a partitioned source: all its partitions, in the order of the rows.
    pub parts: Vec<Part>,
}

/// The executors that read a stream, so that the process that plans it need not.
pub trait Scouts: Send + Sync {
    /// Has `Pull::scout` answer each question, on the executor that reads the partition with its number.
    /// `None` if they cannot.
    fn ask(&self, questions: Vec<(usize, Value)>) -> Option<Vec<Value>>;
}

pub trait Pull: Send + Sync {
    /// Plans the next batch's input. Each call goes on from the one before.
    fn cut(&self, ask: &Ask<'_>) -> Result<Cut>;

    /// The range that is waiting, without taking it.
    fn peek(&self, ask: &Ask<'_>) -> Result<Option<Value>>;

    /// Gives the same rows whenever it is called, until the range is released. An error of the kind
    /// `Unavailable` may pass.
    fn read(&self, range: &Value, schema: &SchemaRef) -> Result<Batch>;

    /// The range in up to `most` parts, if any process could read those. They follow each other, or else
    /// each has some of the partitions. Then there are `most`, and those with nothing to read are null.
    fn split(&self, _range: &Value, _most: usize) -> Option<Vec<Value>> {
        None
    }

    /// Says who reads the ranges from now on, if that is not this process.
    fn delegate(&self, _scouts: Option<Arc<dyn Scouts>>) {}

    /// Answers what the source in another process has asked its `Scouts`.
    fn scout(&self, _questions: &[Value]) -> Result<Vec<Value>> {
        Ok(Vec::new())
    }

    /// Says that other processes have read the range.
    fn was_read(&self, _range: &Value) -> Result<()> {
        Ok(())
    }

    /// When the oldest input that is not planned yet arrived.
    fn next_arrival(&self, now: i64) -> Result<Option<i64>>;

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

    /// The entries of the position that say what `release` must leave alone. Reading adds to them between cuts.
    fn kept(&self) -> Result<Position> {
        Ok(Position::new())
    }

    /// The keys that have left the position since this or `cut` was last called.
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

/// Where a pushed source puts its rows.
pub trait Intake: Sync {
    fn schema(&self) -> SchemaRef;
    /// Says whether the rows are durable. It takes long while there is a backlog.
    fn push(&self, batch: Batch) -> bool;
    /// Shows an error in the stream's status, or clears it.
    fn report(&self, error: Option<String>);
    /// Waits for up to `time`, and says whether the source should go on.
    fn pause(&self, time: std::time::Duration) -> bool;
}

pub trait Push: Send + Sync {
    /// Receives until the intake says to stop.
    fn run(&self, intake: &dyn Intake);
}

#[derive(Clone)]
pub enum Source {
    /// Rows come only by POST and `INSERT`.
    Http,
    Pull(Arc<dyn Pull>),
    Push(Arc<dyn Push>),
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

type Open = fn(&Options, &SourceContext<'_>) -> Result<Source>;

const SOURCES: [(&str, Open); 7] = [
    ("http", http),
    ("socket", socket::open),
    ("files", files::open),
    ("generator", generator::open),
    #[cfg(feature = "kafka")]
    ("kafka", kafka::open),
    #[cfg(not(feature = "kafka"))]
    ("kafka", |options, _| Err(crate::features::missing_connector(options, "kafka"))),
    #[cfg(feature = "kinesis")]
    ("kinesis", kinesis::open),
    #[cfg(not(feature = "kinesis"))]
    ("kinesis", |options, _| Err(crate::features::missing_connector(options, "kinesis"))),
    #[cfg(feature = "flume")]
    ("flume", flume::open),
    #[cfg(not(feature = "flume"))]
    ("flume", |options, _| Err(crate::features::missing_connector(options, "flume"))),
];

/// The options of every stream, which the engine reads.
const COMMON: &[&str] = &["connector", "max_rate", "remember", "idle_timeout", "ignore_idle_after", "max_time_jump"];
/// And those of streams that take pushed rows.
const PUSHED: &[&str] = &["max_backlog", "max_retained"];

fn http(options: &Options, _: &SourceContext<'_>) -> Result<Source> {
    options.allow("an http stream", &[COMMON, PUSHED, Reader::OPTIONS]).map(|()| Source::Http)
}

pub fn connector_name(options: &Options) -> &str {
    options.text("connector").unwrap_or("http")
}

/// Checks the options and makes the source. Only a new one connects, to find mistakes.
pub fn open(options: &Options, context: &SourceContext<'_>) -> Result<Source> {
    options.choice("connector", &SOURCES)?.unwrap_or(http)(options, context).map_err(crate::as_mistake)
}

/// The columns, each as `name TYPE`, that a stream's files suggest.
pub fn infer(options: &Options, reader: &Reader, paths: &Arc<AllowedPaths>) -> Result<Vec<String>> {
    if !connector_name(options).eq_ignore_ascii_case("files") {
        return Err(Kind::Sql.error("at least one column is needed").hint("only a files stream infers its columns"));
    }
    files::infer(options, reader, paths).map_err(crate::as_mistake)
}

impl Batch {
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

fn to_json(value: &impl Serialize) -> Result<Value> {
    Ok(serde_json::to_value(value).map_err(std::io::Error::from)?)
}

fn from_json<T: serde::de::DeserializeOwned>(value: &Value) -> Result<T> {
    Ok(T::deserialize(value).map_err(std::io::Error::from)?)
}

/// How many rows `rate` a second allows in the batch at `time`. Fractions add up over batches.
pub fn rows_allowed(rate: u64, time: i64, interval: i64) -> u64 {
    let until = |time: i64| (i128::from(rate) * i128::from(time)).div_euclid(1000);
    u64::try_from(until(time) - until(time - interval)).unwrap_or(u64::MAX)
}
