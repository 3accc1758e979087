//! A stream's outputs. Each is a sink of the engine's on the stream's query, named after that query.

mod batch;
mod custom;

use std::panic::Location;
use std::sync::Arc;

use parking_lot::Mutex;

use tidemill_engine::OWN_CONNECTOR;
use tidemill_sql::Name;

use crate::error::failed;
use crate::graph::Definition;
use crate::shared::{counting, counting_each, partitioned};
use crate::{BoxError, DStream, Options, Result};
pub use batch::Batch;
pub(crate) use custom::RegisteredFormat;
pub use custom::{FileFormat, Sink};
use custom::{ProgramSink, SinkCallback};

impl DStream {
    /// Declares a sink. Those with `is_ordered` run one after another in each batch, in the order declared.
    #[track_caller]
    fn output(&self, step: &str, options: Options, is_ordered: bool, own: Option<SinkCallback>) {
        let origin = Location::caller();
        let query = self.query(origin);
        self.graph().declare(step, |declared| {
            let query = query?.name;
            let is_taken = |name: &String| declared.outputs.contains(name);
            let name =
                (1..).map(|number| format!("{query}_out_{number}")).find(|name| !is_taken(name)).unwrap_or_default();
            let head = format!("CREATE SINK {} FROM {}", Name::new(&name), Name::new(query));
            declared.definitions.push(Definition {
                head,
                options: options.checked()?,
                tail: String::new(),
                remembers: false,
                origin,
            });
            if is_ordered {
                declared.program.ordered_sinks.push(name.clone());
            }
            if let Some(call) = own.map(|call| Arc::new(Mutex::new(call))) {
                declared
                    .program
                    .sinks
                    .insert(name.clone(), Box::new(move || Box::new(ProgramSink::new(Arc::clone(&call)))));
            }
            declared.outputs.push(name);
            Ok(())
        });
    }

    /// Prints each batch's time and first ten rows.
    #[track_caller]
    pub fn print(&self) {
        self.output("print", Options::new("console"), true, None);
    }

    /// Calls `each` with every batch, in order, empty ones too. It is Spark's `foreachRDD`.
    ///
    /// In each batch, this, [`foreach_partition`](Self::foreach_partition) and [`print`](Self::print) run one after another, in the
    /// order that they were declared in. A batch is given again after an error, a panic or a crash; the other outputs do not wait for that.
    #[track_caller]
    pub fn foreach_batch(&self, mut each: impl FnMut(&Batch) -> Result<(), BoxError> + Send + 'static) {
        let call = SinkCallback::Each(Box::new(move |batch, counts| counting(counts, || each(&batch).map_err(failed))));
        self.output("foreach_batch", Options::new(OWN_CONNECTOR), true, Some(call));
    }

    /// The same for each of a batch's [partitions](Self::repartition), side by side. If one fails, all are given again.
    #[track_caller]
    pub fn foreach_partition(&self, each: impl Fn(&Batch) -> Result<(), BoxError> + Send + Sync + 'static) {
        let count = self.partitions();
        let call = SinkCallback::Each(Box::new(move |Batch { time, schema, batches, .. }, counts| {
            let parts = partitioned(&batches, count)?.into_iter().enumerate();
            let parts =
                parts.map(|(partition, batches)| Batch { time, partition, schema: Arc::clone(&schema), batches });
            counting_each(counts, parts.collect(), |part| each(&part).map_err(failed)).map(drop)
        }));
        self.output("foreach_partition", Options::new(OWN_CONNECTOR), true, Some(call));
    }

    /// Writes each batch that has rows to `<prefix>-<time>.txt`, exactly once. The prefix is a path, such as `out/counts`.
    #[track_caller]
    pub fn save_as_text_files(&self, prefix: &str) {
        self.output("save_as_text_files", files(prefix, "text"), false, None);
    }

    /// The same in Arrow's file format, with a last column `_batch_time`.
    #[track_caller]
    pub fn save_as_arrow_files(&self, prefix: &str) {
        self.output("save_as_arrow_files", files(prefix, "arrow"), false, None);
    }

    /// The same in Parquet.
    #[track_caller]
    pub fn save_as_parquet_files(&self, prefix: &str) {
        self.output("save_as_parquet_files", files(prefix, "parquet"), false, None);
    }

    /// Writes to any connector, with the options of `CREATE SINK`.
    #[track_caller]
    pub fn save(&self, options: Options) {
        self.output("save", options, false, None);
    }

    /// Writes to a sink of the program's own.
    #[track_caller]
    pub fn save_to(&self, sink: impl Sink) {
        self.output("save_to", Options::new(OWN_CONNECTOR), false, Some(SinkCallback::Sink(Box::new(sink))));
    }
}

fn files(prefix: &str, format: &str) -> Options {
    let (folder, name) = prefix.rsplit_once('/').unwrap_or((".", prefix));
    let options = Options::new("files").set("path", if folder.is_empty() { "/" } else { folder }).set("format", format);
    if name.is_empty() { options } else { options.set("prefix", name) }
}
