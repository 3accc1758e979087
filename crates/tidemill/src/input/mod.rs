//! A context's inputs. Each is a stream of the engine's, named `input_1`, `input_2` and so on unless
//! it is given a name. The data folder knows it by that name.

mod queue;
mod receiver;

use std::panic::Location;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use tidemill_common::type_name;
use tidemill_connectors::source::Source;
use tidemill_engine::{OWN_CONNECTOR, OpenSource};
use tidemill_sql::{Action, Definition as Defined, InputKind, Name, parse};

use crate::error::{EngineResult, mistake};
use crate::graph::Definition;
use crate::row::Writer;
use crate::{DStream, Options, Row, StreamingContext};
use queue::Queue;
use receiver::{Channel, ReceiverSource};
pub use receiver::{Inlet, Receiver};

const TEXT: &str = "value VARCHAR";

fn columns_of<T: Row>() -> EngineResult<String> {
    let column = |field: &Field| {
        let kind = match field.data_type() {
            DataType::Map(entries, _) if let DataType::Struct(pair) = entries.data_type() => {
                format!("MAP({}, {})", type_name(pair[0].data_type()), type_name(pair[1].data_type()))
            }
            other => type_name(other),
        };
        format!("{} {kind}{}", Name::new(field.name()), if field.is_nullable() { "" } else { " NOT NULL" })
    };
    Ok(Writer::<T>::spread()?.fields().iter().map(column).collect::<Vec<_>>().join(", "))
}

impl StreamingContext {
    /// Declares a stream. `own` gets its name, and gives its source if the program supplies that and no connector does.
    #[track_caller]
    fn input(
        &self,
        step: &str,
        (name, columns, options): (Option<&str>, EngineResult<String>, Options),
        own: impl FnOnce(&str) -> EngineResult<Option<OpenSource>>,
    ) -> DStream {
        let origin = Location::caller();
        let declare = || {
            let name = match name {
                Some(name) => name.to_owned(),
                None => self.graph.declared()?.fresh("input"),
            };
            let mut statements = parse(&format!("CREATE STREAM {} ({})", Name::new(&name), columns?))?;
            let own = own(&name)?;
            let (Some(Action::Create { create, .. }), []) = (statements.pop().map(|last| last.action), &statements[..])
            else {
                return Err(mistake("the columns are a list such as: id BIGINT, name VARCHAR"));
            };
            let Defined::Stream { columns, watermark } = &create.definition else {
                return Err(mistake("it is no stream"));
            };
            let schema = self.graph.plan(|planner| planner.schema(columns))?;
            let schema =
                watermark.as_ref().map_or(Ok(Arc::clone(&schema)), |time| time.apply(&schema).map(|found| found.1))?;
            let definition = Definition {
                head: create.to_string(),
                options: options.checked()?,
                tail: String::new(),
                remembers: true,
                origin,
            };
            let mut declared = self.graph.declared()?;
            if let Some(own) = own {
                declared.program.sources.insert(name.clone(), own);
            }
            declared.add_input(&name, InputKind::Stream, schema, definition)
        };
        DStream::reading(&self.graph, step, declare())
    }

    /// The lines that a TCP server at `host:port` sends, in the column `value`. It reconnects by itself.
    #[track_caller]
    pub fn socket_text_stream(&self, address: &str) -> DStream {
        let options = Options::new("socket").set("address", address).set("format", "text");
        self.input("socket_text_stream", (None, Ok(TEXT.into()), options), |_| Ok(None))
    }

    /// The lines of the files in a folder or a glob, in the column `value`. Those that are there already count too.
    #[track_caller]
    pub fn text_file_stream(&self, path: &str) -> DStream {
        let options = Options::new("files").set("path", path).set("format", "text");
        self.input("text_file_stream", (None, Ok(TEXT.into()), options), |_| Ok(None))
    }

    /// The records of the files in a folder or a glob, in any `format` that Tidemill reads or that is
    /// [registered](Self::register_format). One that does not fit `T` is rejected.
    #[track_caller]
    pub fn file_stream<T: Row>(&self, path: &str, format: &str) -> DStream {
        let options = Options::new("files").set("path", path).set("format", format);
        self.input("file_stream", (None, columns_of::<T>(), options), |_| Ok(None))
    }

    /// The rows of any connector. `columns` are as in `CREATE STREAM`, and may have a `WATERMARK FOR`.
    ///
    /// ```
    /// # use tidemill::prelude::*;
    /// # let ssc = StreamingContext::new(seconds(1));
    /// let posted = ssc.stream("clicks", "url VARCHAR, ts TIMESTAMP", Options::new("http"));
    /// assert_eq!(posted.schema()?.field(1).name(), "ts");
    /// # Ok::<(), tidemill::Error>(())
    /// ```
    #[track_caller]
    pub fn stream(&self, name: &str, columns: &str, options: Options) -> DStream {
        self.input("stream", (Some(name), Ok(columns.to_owned()), options), |_| Ok(None))
    }

    /// The same, with the columns of `T`.
    #[track_caller]
    pub fn typed_stream<T: Row>(&self, name: &str, options: Options) -> DStream {
        self.input("typed_stream", (Some(name), columns_of::<T>(), options), |_| Ok(None))
    }

    /// One of `batches` in each batch, and then nothing. Given the same ones after a restart, it goes on where it was.
    #[track_caller]
    pub fn queue_stream<T: Row>(&self, batches: impl IntoIterator<Item = Vec<T>>) -> DStream {
        self.input("queue_stream", (None, columns_of::<T>(), Options::new(OWN_CONNECTOR)), |_| {
            let writer = Writer::<T>::spread()?;
            let batches: Arc<[_]> = batches.into_iter().map(|rows| writer.batch(rows)).collect::<EngineResult<_>>()?;
            Ok(Some(Box::new(move |position| Source::Pull(Arc::new(Queue::new(Arc::clone(&batches), position))))))
        })
    }

    /// The rows that tasks or actors send to a channel. A crash loses those that were not yet stored, and a
    /// [`stop`](Self::stop) closes the channel and takes what is in it.
    #[track_caller]
    pub fn channel_stream<T: Row>(&self, channel: tokio::sync::mpsc::Receiver<T>) -> DStream {
        self.receiver_stream(Channel(channel, None))
    }

    /// The same, under a name for SQL and the data folder.
    #[track_caller]
    pub fn named_channel_stream<T: Row>(&self, name: &str, channel: tokio::sync::mpsc::Receiver<T>) -> DStream {
        self.receiver_stream(Channel(channel, Some(name.to_owned())))
    }

    /// The rows that a [`Receiver`] stores.
    #[track_caller]
    pub fn receiver_stream<R: Receiver>(&self, receiver: R) -> DStream {
        let name = receiver.name();
        self.input("receiver_stream", (name.as_deref(), columns_of::<R::Row>(), Options::new(OWN_CONNECTOR)), |name| {
            let host = Arc::new(ReceiverSource::new(name, receiver, self.graph.events.clone())?);
            Ok(Some(Box::new(move |_| Source::Push(Arc::clone(&host) as _))))
        })
    }
}
