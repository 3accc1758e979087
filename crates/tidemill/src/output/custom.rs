//! Sinks and file formats of the program's own, and how the engine calls them.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use parking_lot::Mutex;
use tidemill_common::{BatchTime, Counts, Error, Kind};
use tidemill_connectors::sink::{self, Staged};
use tidemill_formats::CustomFormat;

use crate::error::{EngineResult, failed, guarded};
use crate::shared::counting;
use crate::{Batch, BoxError};

/// A destination. It gets each batch exactly once if it commits the batch's time together with its
/// rows, and gives that back from `open`. Otherwise it gets each at least once.
pub trait Sink: Send + 'static {
    /// Connects, and returns the time of the last batch that the destination has, if it knows. It is called
    /// when the sink is first declared, at every start, and after every error.
    fn open(&mut self) -> Result<Option<i64>, BoxError> {
        Ok(None)
    }

    /// Makes a batch durable. Batches come in order, empty ones too. After an error, the sink is opened and tried again.
    fn write(&mut self, batch: &Batch) -> Result<(), BoxError>;
}

/// A file format, for [`register_format`](crate::StreamingContext::register_format). It may do only one of its two jobs.
pub trait FileFormat: Send + Sync + 'static {
    /// The rows of a whole file, which is decompressed already. Their columns are matched with the stream's `schema`
    /// by name, and converted where that is exact. After an error, the file is one rejected record.
    fn read(&self, file: &[u8], schema: &SchemaRef) -> Result<Vec<RecordBatch>, BoxError> {
        let _ = (file, schema);
        Err("it cannot be read".into())
    }

    /// A whole file with these rows. It is also called with none, to try the columns out.
    fn write(&self, schema: &SchemaRef, batches: &[RecordBatch]) -> Result<Vec<u8>, BoxError> {
        let _ = (schema, batches);
        Err("it cannot be written".into())
    }
}

pub(crate) struct RegisteredFormat(pub String, pub Box<dyn FileFormat>);

impl std::fmt::Debug for RegisteredFormat {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the format {}", self.0)
    }
}

impl CustomFormat for RegisteredFormat {
    fn read(&self, file: &[u8], schema: &SchemaRef) -> EngineResult<Vec<RecordBatch>> {
        guarded(|| self.1.read(file, schema).map_err(failed))
            .map_err(|error| Error { kind: Kind::Data, ..error }.context(format_args!("{self:?}")))
    }

    fn write(&self, schema: &SchemaRef, batches: &[RecordBatch]) -> EngineResult<Vec<u8>> {
        guarded(|| self.1.write(schema, batches).map_err(failed))
            .map_err(|error| error.context(format_args!("{self:?}")))
    }
}

type Each = dyn FnMut(Batch, &mut Counts) -> EngineResult<()> + Send;

pub(super) enum SinkCallback {
    Each(Box<Each>),
    Sink(Box<dyn Sink>),
}

/// A closure or a [`Sink`] of the program's, as a sink of the engine's.
pub(super) struct ProgramSink {
    call: Arc<Mutex<SinkCallback>>,
    /// The time of the last batch that the destination had when it was opened.
    committed: Option<i64>,
    /// The time of the last batch that was written since the last `stage`.
    written_through: Option<BatchTime>,
    /// Whether those batches had rows or added to accumulators. If not, their progress is not worth a log record.
    needs_logging: bool,
    counts: Counts,
}

impl ProgramSink {
    pub fn new(call: Arc<Mutex<SinkCallback>>) -> Self {
        Self { call, committed: None, written_through: None, needs_logging: false, counts: Counts::new() }
    }
}

impl sink::Sink for ProgramSink {
    fn prepare(&mut self) -> EngineResult<()> {
        if let SinkCallback::Sink(sink) = &mut *self.call.lock() {
            self.committed = guarded(|| sink.open().map_err(failed))?;
        }
        Ok(())
    }

    fn write(&mut self, time: BatchTime, schema: &SchemaRef, batches: &[RecordBatch]) -> EngineResult<()> {
        let batch = Batch { time: time.ms(), partition: 0, schema: Arc::clone(schema), batches: batches.to_vec() };
        match &mut *self.call.lock() {
            _ if Some(time.ms()) <= self.committed => {}
            SinkCallback::Each(each) => each(batch, &mut self.counts)?,
            SinkCallback::Sink(sink) => counting(&mut self.counts, || sink.write(&batch).map_err(failed))?,
        }
        self.written_through = Some(time);
        self.needs_logging |= !batches.is_empty() || !self.counts.is_empty();
        Ok(())
    }

    fn stage(&mut self, _: bool) -> EngineResult<Option<Staged>> {
        let Some(through) = self.written_through.take() else { return Ok(None) };
        let needs_logging = std::mem::take(&mut self.needs_logging);
        Ok(Some(Staged { through, committable: needs_logging.then_some(true.into()) }))
    }

    fn take_counts(&mut self) -> Counts {
        std::mem::take(&mut self.counts)
    }
}
