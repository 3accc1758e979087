//! What the engine asks of a sink, and the list of sinks.
//!
//! Delivery has two phases. A sink stages batches where no reader sees them, the engine logs what
//! was staged, and the sink then publishes it. Publishing is repeated after a crash, and staging is
//! redone, so each batch shows once. Kafka and PostgreSQL instead commit a batch's time with its rows,
//! and pass over the batches that they have.

mod console;
mod files;
mod http;
#[cfg(feature = "kafka")]
mod kafka;
#[cfg(feature = "postgres")]
mod postgres;
mod refused;

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use serde_json::Value;
use tidemill_common::{Counts, Kind, Options, Result};
use tidemill_storage::Disk;

use crate::Access;
pub use crate::partition::FolderNames;
pub use refused::{Refusals, is_refusal};

/// Where a sink's batches can be staged. Another process gives tickets that are lists.
#[derive(Clone, Copy, PartialEq)]
pub enum Staging {
    Here,
    /// Each batch by a copy of the sink in any process.
    Anywhere,
    /// By one such copy, until all that it was given is staged.
    OnePlace,
}

/// Batches that are durably staged.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Staged {
    /// No batch up to this time needs to be written again.
    pub through: i64,
    /// What `publish` needs, or `None` if those batches left nothing to publish.
    pub ticket: Option<Value>,
}

/// How far a sink that publishes as it writes has got.
#[derive(Default)]
struct Sent {
    through: Option<i64>,
    has_rows: bool,
}

impl Sent {
    fn add(&mut self, time: i64, has_rows: bool) {
        *self = Self { through: Some(time), has_rows: self.has_rows || has_rows };
    }

    /// It has a ticket if there were rows, so that the log has it and a restart repeats little.
    fn take(&mut self) -> Option<Staged> {
        let Self { through, has_rows } = std::mem::take(self);
        through.map(|through| Staged { through, ticket: has_rows.then_some(Value::Bool(true)) })
    }
}

/// Takes a result's time, columns and rows.
pub type Visitor<'a> = dyn FnMut(i64, &SchemaRef, &[RecordBatch]) -> Result<()> + 'a;

/// The results of a ticket, which are kept until it is published.
pub trait Results {
    fn visit(&mut self, times: RangeInclusive<i64>, visitor: &mut Visitor<'_>) -> Result<()>;
}

/// After an error, a sink is dropped and opened again, unless it asks for a retry.
pub trait Sink: Send {
    /// Takes the query's next result, which may be empty.
    fn write(&mut self, time: i64, schema: &SchemaRef, batches: &[RecordBatch]) -> Result<()>;

    /// The same, but slower: it finds the rows that make `write` fail, reports them, and writes the others.
    fn write_or_refuse(
        &mut self,
        time: i64,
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

    /// `is_repeat` says that the ticket may have been published before, in part or whole.
    fn publish(&mut self, _ticket: &Value, _is_repeat: bool, _results: &mut dyn Results) -> Result<()> {
        Ok(())
    }

    /// Says that the ticket will not be published again.
    fn release(&mut self, _ticket: &Value) -> Result<()> {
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
    fn check_staged(&self, _ticket: &Value) -> Result<()> {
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

pub struct SinkContext<'a> {
    pub query: &'a str,
    pub schema: &'a SchemaRef,
    /// Unique to this sink, across data folders.
    pub id: &'a str,
    pub disk: &'a Arc<dyn Disk>,
    pub access: &'a Access,
    /// Above that of every server that this one took the data folder from.
    pub tenure: u64,
    /// Whether a statement is making it.
    pub is_new: bool,
    pub folder_names: FolderNames,
}

type Open = fn(&Options, &SinkContext<'_>) -> Result<Box<dyn Sink>>;

const SINKS: [(&str, Open); 5] = [
    ("files", files::open),
    ("console", console::open),
    #[cfg(feature = "kafka")]
    ("kafka", kafka::open),
    #[cfg(not(feature = "kafka"))]
    ("kafka", |options, _| Err(crate::features::missing_connector(options, "kafka"))),
    #[cfg(feature = "postgres")]
    ("postgres", postgres::open),
    #[cfg(not(feature = "postgres"))]
    ("postgres", |options, _| Err(crate::features::missing_connector(options, "postgres"))),
    ("http", http::open),
];

/// The options of every sink, which the engine reads.
const COMMON: &[&str] = &["connector", "start", "on_error"];

pub fn connector_name(options: &Options) -> &str {
    options.text("connector").unwrap_or("files")
}

/// The query's column that an option names, as written or in lower case.
fn find_column(schema: &SchemaRef, name: &str) -> Result<String> {
    let found = [name.to_owned(), name.to_lowercase()].into_iter().find(|name| schema.index_of(name).is_ok());
    let known = schema.fields().iter().map(|field| field.name());
    found.ok_or_else(|| Kind::Sql.error(format!("the query has no column {name}")).suggest(name, known))
}

/// Checks the options and makes the sink. It writes nothing yet.
pub fn open(options: &Options, context: &SinkContext<'_>) -> Result<Box<dyn Sink>> {
    options.choice("connector", &SINKS)?.unwrap_or(files::open)(options, context)
}
