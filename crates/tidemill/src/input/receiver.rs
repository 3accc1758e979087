//! Custom receivers. One runs on a thread of its own, and hands its rows to the stream's thread, so
//! that a receiver that is stuck in a read cannot keep the context from stopping.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use parking_lot::Mutex;
use tidemill_common::Kind;
use tidemill_connectors::source::{Push, SourceBatch, SourceOutput};
use tidemill_engine::CancellationToken;
use tidemill_operators::conform;

use crate::error::{EngineResult, failed, guarded};
use crate::event::EventSender;
use crate::row::Writer;
use crate::{BoxError, Error, Event, Result, Row};

const BUFFER_ROWS: usize = 8192;
const BUFFER_TIME: Duration = Duration::from_millis(50);
/// How long a stop waits for `receive` to return.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const LONGEST_BACKOFF: Duration = Duration::from_secs(5);

/// A source of the program's own.
///
/// ```
/// use tidemill::{BoxError, Inlet, Receiver};
///
/// struct Counter(i64);
///
/// impl Receiver for Counter {
///     type Row = i64;
///
///     fn receive(&mut self, inlet: &Inlet<i64>) -> Result<(), BoxError> {
///         while inlet.wait(std::time::Duration::from_millis(100)) {
///             inlet.store([self.0])?;
///             self.0 += 1;
///         }
///         Ok(())
///     }
/// }
/// ```
pub trait Receiver: Send + 'static {
    /// What it receives.
    type Row: Row;

    /// Receives until the inlet is stopped, or there is no more. After an error or a panic, which shows
    /// in the stream's status, it is called again, with waits that double up to five seconds.
    fn receive(&mut self, inlet: &Inlet<Self::Row>) -> Result<(), BoxError>;

    /// The name by which SQL and the data folder know its stream, in place of a number that follows from the order declared.
    fn name(&self) -> Option<String> {
        None
    }
}

enum Request<T> {
    Store(Vec<T>, mpsc::Sender<EngineResult<()>>),
    Buffer(T),
    Report(String),
    Done,
}

/// Where a [`Receiver`] puts its rows. Clones may go to other threads. Its calls block, for long while queries are behind.
pub struct Inlet<T> {
    requests: mpsc::SyncSender<Request<T>>,
    stopped: CancellationToken,
}

impl<T> Clone for Inlet<T> {
    fn clone(&self) -> Self {
        Self { requests: self.requests.clone(), stopped: self.stopped.clone() }
    }
}

fn closed() -> tidemill_common::Error {
    Kind::Unavailable.error("the stream has been stopped")
}

impl<T: Row> Inlet<T> {
    /// Returns once the rows, and all that were buffered before, are durable. Each is then in exactly one batch.
    /// If a buffered row could not be stored, this gives its error and does not store `rows`.
    pub fn store(&self, rows: impl IntoIterator<Item = T>) -> Result<()> {
        let (reply, stored) = mpsc::channel();
        self.requests.send(Request::Store(rows.into_iter().collect(), reply)).ok();
        stored.recv().unwrap_or_else(|_| Err(closed())).map_err(Error)
    }

    /// Returns at once, and the row is stored with others within 50 ms. A crash before that loses it.
    pub fn buffer(&self, row: T) -> Result<()> {
        self.requests.send(Request::Buffer(row)).map_err(|_| Error(closed()))
    }

    /// Shows an error in the stream's status until rows are next stored, and tells the listeners.
    pub fn report_error(&self, error: impl std::fmt::Display) {
        self.requests.send(Request::Report(error.to_string())).ok();
    }

    /// Whether the context is stopping. Rows are still taken for five seconds after that.
    pub fn is_stopped(&self) -> bool {
        self.stopped.is_cancelled()
    }

    /// Waits for `time`, or until the context stops. Returns whether to go on.
    pub fn wait(&self, time: Duration) -> bool {
        let start = Instant::now();
        while !self.is_stopped()
            && let Some(left) = time.checked_sub(start.elapsed())
        {
            std::thread::sleep(left.min(BUFFER_TIME));
        }
        !self.is_stopped()
    }
}

/// A [`Receiver`] as a source of the engine's.
pub(super) struct ReceiverSource<R: Receiver> {
    stream: String,
    receiver: Arc<Mutex<R>>,
    writer: Writer<R::Row>,
    events: EventSender,
}

fn keep_receiving<R: Receiver>(receiver: &mut R, inlet: &Inlet<R::Row>, stream: &str, events: &EventSender) {
    let mut wait = FIRST_BACKOFF;
    loop {
        let start = Instant::now();
        events.send(Event::ReceiverStarted { stream: stream.to_owned() });
        let Err(error) = guarded(|| receiver.receive(inlet).map_err(failed)) else { break };
        wait = if start.elapsed() > LONGEST_BACKOFF { FIRST_BACKOFF } else { (wait * 2).min(LONGEST_BACKOFF) };
        if !inlet.is_stopped() {
            inlet.report_error(error);
        }
        if !inlet.wait(wait) {
            break;
        }
    }
    events.send(Event::ReceiverStopped { stream: stream.to_owned() });
    inlet.requests.send(Request::Done).ok();
}

impl<R: Receiver> ReceiverSource<R> {
    pub fn new(stream: &str, receiver: R, events: EventSender) -> EngineResult<Self> {
        Ok(Self {
            stream: stream.to_owned(),
            receiver: Arc::new(Mutex::new(receiver)),
            writer: Writer::spread()?,
            events,
        })
    }

    fn batch(&self, rows: &[R::Row], output: &dyn SourceOutput) -> EngineResult<RecordBatch> {
        guarded(|| conform(&self.writer.batch(rows)?, &output.schema()))
    }

    /// Stores all of the rows or none.
    fn store(&self, rows: Vec<R::Row>, output: &dyn SourceOutput) -> EngineResult<()> {
        if rows.is_empty() {
            return Ok(());
        }
        let batch = self.batch(&rows, output);
        output.report(batch.as_ref().err().map(ToString::to_string));
        push(vec![batch?], output)
    }

    /// The rows came one by one, so one that cannot be stored does not take the others with it.
    fn flush(&self, buffer: &mut Vec<R::Row>, output: &dyn SourceOutput) -> EngineResult<()> {
        let rows = std::mem::take(buffer);
        if rows.is_empty() {
            return Ok(());
        }
        let (batches, error) = match self.batch(&rows, output) {
            Ok(batch) => (vec![batch], None),
            Err(error) => (rows.chunks(1).filter_map(|row| self.batch(row, output).ok()).collect(), Some(error)),
        };
        output.report(error.as_ref().map(ToString::to_string));
        push(batches, output)?;
        error.map_or(Ok(()), Err)
    }
}

fn push(rows: Vec<RecordBatch>, output: &dyn SourceOutput) -> EngineResult<()> {
    if output.push(SourceBatch { rows, ..SourceBatch::default() }) { Ok(()) } else { Err(closed()) }
}

impl<R: Receiver> Push for ReceiverSource<R> {
    fn run(&self, output: &dyn SourceOutput) {
        let (requests, received) = mpsc::sync_channel(BUFFER_ROWS);
        let stopped = CancellationToken::new();
        let _stop_on_drop = stopped.clone().drop_guard();
        let inlet = Inlet { requests, stopped: stopped.clone() };
        let receiver = Arc::clone(&self.receiver);
        let stream = self.stream.clone();
        let events = self.events.clone();
        let thread = std::thread::Builder::new().name("receiver".into());
        if let Err(error) = thread.spawn(move || keep_receiving(&mut *receiver.lock(), &inlet, &stream, &events)) {
            return output.report(Some(format!("cannot start a thread: {error}")));
        }
        let mut buffer = Vec::new();
        let mut flushed = Instant::now();
        let mut stopping: Option<Instant> = None;
        let mut is_done = false;
        // The first error of the buffered rows is kept for the next `store` to return.
        let mut earlier = Ok(());
        // A receiver that has returned may have left its inlet with other threads.
        while !stopping.is_some_and(|since| is_done || since.elapsed() > STOP_TIMEOUT) {
            match received.recv_timeout(BUFFER_TIME.saturating_sub(flushed.elapsed())) {
                Ok(Request::Store(rows, reply)) => {
                    let buffered = self.flush(&mut buffer, output);
                    let outcome = match earlier.and(buffered) {
                        Ok(()) => self.store(rows, output),
                        Err(error) => Err(error),
                    };
                    earlier = Ok(());
                    reply.send(outcome).ok();
                }
                Ok(Request::Buffer(row)) => buffer.push(row),
                Ok(Request::Report(error)) => output.report(Some(error)),
                Ok(Request::Done) => is_done = true,
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => break,
            }
            if buffer.len() >= BUFFER_ROWS || flushed.elapsed() >= BUFFER_TIME {
                let buffered = self.flush(&mut buffer, output);
                earlier = earlier.and(buffered);
                flushed = Instant::now();
                if !output.pause(Duration::ZERO) {
                    stopped.cancel();
                    stopping.get_or_insert(flushed);
                }
            }
        }
        for request in received.try_iter() {
            if let Request::Buffer(row) = request {
                buffer.push(row);
            }
        }
        self.flush(&mut buffer, output).ok();
    }
}

pub(super) struct Channel<T>(pub tokio::sync::mpsc::Receiver<T>, pub Option<String>);

impl<T: Row> Receiver for Channel<T> {
    type Row = T;

    fn name(&self) -> Option<String> {
        self.1.clone()
    }

    fn receive(&mut self, inlet: &Inlet<T>) -> Result<(), BoxError> {
        let runtime = tokio::runtime::Builder::new_current_thread().build()?;
        loop {
            let mut rows = Vec::new();
            if runtime.block_on(inlet.stopped.run_until_cancelled(self.0.recv_many(&mut rows, BUFFER_ROWS))).is_none() {
                self.0.close();
                rows.extend(std::iter::from_fn(|| self.0.try_recv().ok()));
            }
            if rows.is_empty() {
                return Ok(());
            }
            inlet.store(rows)?;
        }
    }
}
