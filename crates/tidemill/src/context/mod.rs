//! The streaming context. This file has what a program declares on it, and `running` starts and stops it.

mod lifecycle;
mod running;
mod settings;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use datafusion::execution::FunctionRegistry;
use datafusion::logical_expr::{AggregateUDF, ScalarUDF};
use tidemill_engine::dialect_of_program;
use tidemill_sql::Dialect;

use crate::duration::whole_milliseconds;
use crate::graph::Graph;
use crate::output::RegisteredFormat;
use crate::{Accumulator, Broadcast, DStream, Event, FileFormat};
use lifecycle::Lifecycle;

/// Declares inputs, and runs the streams that are made from them. Clones are the same context.
///
/// Dropping the last one without [`stop`](Self::stop) ends it as a crash would, which loses nothing that is in its data folder.
#[derive(Clone)]
pub struct StreamingContext {
    pub(crate) graph: Arc<Graph>,
    interval: Duration,
    folder: Option<PathBuf>,
    lifecycle: Arc<Lifecycle>,
}

impl StreamingContext {
    /// A context whose data is in a temporary folder, and ends with it.
    pub fn new(batch_interval: Duration) -> Self {
        Self {
            graph: Arc::new(Graph::new(Dialect::LATEST)),
            interval: batch_interval,
            folder: None,
            lifecycle: Arc::default(),
        }
    }

    /// A context that goes on from the data folder, or makes it. That may be an `s3://` or `hdfs://` URL.
    ///
    /// The folder has state and input, and no code, so declare the same streams at every start. Their expressions and closures
    /// may change. If a query's steps, inputs or types have changed, the start is refused, unless [`reset_changed`](Self::reset_changed) allows it.
    pub fn get_or_create(folder: impl Into<PathBuf>, batch_interval: Duration) -> Self {
        let folder = folder.into();
        let graph = Arc::new(Graph::new(dialect_of_program(&folder)));
        Self { graph, interval: batch_interval, folder: Some(folder), lifecycle: Arc::default() }
    }

    /// Sets a flag of `tidemill serve`, without its dashes: `memory-limit`, `token`, `cluster-listen` or `clock`, for example.
    /// A flag that has no value takes `true`. An [executor](Self::run_executor) also takes `executor-listen`.
    #[track_caller]
    pub fn set(&self, flag: &str, value: impl ToString) -> &Self {
        self.graph.declare("set", |declared| {
            declared.flags.push((flag.to_owned(), value.to_string()));
            Ok(())
        });
        self
    }

    /// Serves the HTTP API and the console at `address` while the context runs. SQL that is sent there may use
    /// the working directory, and the paths and variables that the program's options name.
    #[track_caller]
    pub fn serve(&self, address: &str) -> &Self {
        self.graph.declare("serve", |declared| {
            declared.serves = true;
            Ok(())
        });
        self.set("listen", address)
    }

    /// Keeps the batches of every input and query for this long, for [`execute`](Self::execute) and the HTTP API.
    #[track_caller]
    pub fn remember(&self, time: Duration) -> &Self {
        self.graph.declare("remember", |declared| {
            declared.remember = Some(whole_milliseconds(time)?);
            Ok(())
        });
        self
    }

    /// Lets the start drop the inputs, queries and outputs in the data folder that the program no longer fits,
    /// with their state, their unprocessed rows and whatever reads them.
    #[track_caller]
    pub fn reset_changed(&self) -> &Self {
        self.graph.declare("reset_changed", |declared| {
            declared.program.resets = true;
            Ok(())
        });
        self
    }

    /// Listeners share a thread of their own. If there is none, errors are written to standard error.
    #[track_caller]
    pub fn add_listener(&self, listener: impl FnMut(&Event) + Send + 'static) -> &Self {
        self.graph.declare("add_listener", |declared| {
            declared.listeners.push(Box::new(listener));
            Ok(())
        });
        self
    }

    /// Adds a scalar function to SQL, wherever that comes from.
    #[track_caller]
    pub fn register_udf(&self, function: ScalarUDF) -> &Self {
        self.graph.declare("register_udf", |declared| {
            let function = Arc::new(function);
            self.graph.session.lock().as_mut().map_err(|error| error.clone())?.register_udf(Arc::clone(&function))?;
            declared.program.scalars.push(function);
            Ok(())
        });
        self
    }

    /// Adds an aggregate function to SQL, wherever that comes from.
    #[track_caller]
    pub fn register_udaf(&self, function: AggregateUDF) -> &Self {
        self.graph.declare("register_udaf", |declared| {
            let function = Arc::new(function);
            self.graph.session.lock().as_mut().map_err(|error| error.clone())?.register_udaf(Arc::clone(&function))?;
            declared.program.aggregates.push(function);
            Ok(())
        });
        self
    }

    /// Adds a `format` for `files` inputs and outputs. `name` is also the suffix of the files that are written.
    #[track_caller]
    pub fn register_format(&self, name: &str, format: impl FileFormat) -> &Self {
        self.graph.declare("register_format", |declared| {
            declared
                .program
                .formats
                .0
                .insert(name.to_lowercase(), Arc::new(RegisteredFormat(name.to_owned(), Box::new(format))));
            Ok(())
        });
        self
    }

    /// The accumulator of that name. From the start on, it has the value that the data folder has.
    pub fn accumulator(&self, name: &str) -> Accumulator {
        self.graph.accumulators.lock().entry(name.to_owned()).or_insert_with(|| Accumulator::new(name)).clone()
    }

    /// Shares a value among closures.
    pub fn broadcast<T: Send + Sync>(&self, value: T) -> Broadcast<T> {
        Broadcast(Arc::new(value))
    }

    /// The stream of a SELECT, in Tidemill's dialect. It can read the inputs, the streams that are persisted, and those
    /// that have a [view](DStream::create_view).
    #[track_caller]
    pub fn sql(&self, select: &str) -> DStream {
        DStream::new(&self.graph, "sql", self.graph.select(select))
    }
}
