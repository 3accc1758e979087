//! What listeners hear. Events wait in a queue, so a slow listener holds no batch up.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;
use std::time::Duration;

use tidemill_engine::EngineEvent;
use tidemill_sql::ObjectKind;

use crate::Error;

/// Something that a running context did. Times are those of batches, in milliseconds. A batch that
/// is run again after a crash is reported again.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Event {
    #[non_exhaustive]
    BatchStarted { query: String, time: i64 },
    /// `scheduling_delay` is from the batch's time to its start, and zero unless batches follow the wall clock.
    #[non_exhaustive]
    BatchCompleted {
        query: String,
        time: i64,
        input_rows: usize,
        output_rows: usize,
        processing: Duration,
        scheduling_delay: Duration,
    },
    /// The query has stopped at a batch, and keeps its state and input, or it waits for storage.
    #[non_exhaustive]
    BatchFailed { query: String, error: Error },
    #[non_exhaustive]
    OutputCompleted { output: String, time: i64 },
    /// The output will be tried again.
    #[non_exhaustive]
    OutputFailed { output: String, error: Error },
    /// A [`Receiver`](crate::Receiver) was called, at first or after an error.
    #[non_exhaustive]
    ReceiverStarted { stream: String },
    /// It comes from any kind of input.
    #[non_exhaustive]
    ReceiverError { stream: String, error: Error },
    #[non_exhaustive]
    ReceiverStopped { stream: String },
}

pub(crate) type Listener = Box<dyn FnMut(&Event) + Send>;

enum Notification {
    Event(Event),
    /// The sender is dropped once all earlier events are delivered.
    Flush(mpsc::Sender<()>),
}

/// The sending end of the queue.
#[derive(Clone)]
pub(crate) struct EventSender(mpsc::Sender<Notification>);

pub(crate) struct EventQueue(mpsc::Receiver<Notification>);

impl EventSender {
    pub fn new() -> (Self, EventQueue) {
        let (sender, receiver) = mpsc::channel();
        (Self(sender), EventQueue(receiver))
    }

    pub fn send(&self, event: Event) {
        self.0.send(Notification::Event(event)).ok();
    }

    /// Waits until the listeners have heard all so far, unless one of them is asking.
    pub fn flush(&self) {
        if std::thread::current().name() == Some(LISTENER_THREAD) {
            return;
        }
        let (done, waiting) = mpsc::channel();
        if self.0.send(Notification::Flush(done)).is_ok() {
            waiting.recv().ok();
        }
    }

    pub fn tell(&self, event: EngineEvent) {
        self.send(match event {
            EngineEvent::Started { query, time } => Event::BatchStarted { query, time: time.ms() },
            EngineEvent::Finished { query, metrics } => Event::BatchCompleted {
                query,
                time: metrics.time_ms,
                input_rows: metrics.input_rows,
                output_rows: metrics.output_rows,
                processing: Duration::from_micros((metrics.processing_ms * 1000.0) as u64),
                scheduling_delay: Duration::from_millis(metrics.scheduling_delay_ms.unwrap_or(0).max(0) as u64),
            },
            EngineEvent::Delivered { sink, time } => Event::OutputCompleted { output: sink, time: time.ms() },
            EngineEvent::Health { kind, name, error: Some(error) } => match (kind, Error(error)) {
                (ObjectKind::Stream, error) => Event::ReceiverError { stream: name, error },
                (ObjectKind::Sink, error) => Event::OutputFailed { output: name, error },
                (_, error) => Event::BatchFailed { query: name, error },
            },
            EngineEvent::Health { .. } | EngineEvent::Counted(_) => return,
        });
    }
}

const LISTENER_THREAD: &str = "listeners";

/// With nobody listening, an error must still not pass in silence.
fn print_error(event: &Event) {
    use Event::{BatchFailed, OutputFailed, ReceiverError};
    if let BatchFailed { query: name, error }
    | OutputFailed { output: name, error }
    | ReceiverError { stream: name, error } = event
    {
        use std::io::Write;
        writeln!(std::io::stderr(), "tidemill: {name}: {}", tidemill_formats::write::printable(&error.to_string()))
            .ok();
    }
}

impl EventQueue {
    pub fn deliver_to(self, mut listeners: Vec<Listener>) -> std::io::Result<()> {
        if listeners.is_empty() {
            listeners.push(Box::new(print_error));
        }
        let deliver = move || {
            for notification in self.0 {
                match notification {
                    Notification::Event(event) => {
                        for listener in &mut listeners {
                            // One listener's panic must not silence the others.
                            catch_unwind(AssertUnwindSafe(|| listener(&event))).ok();
                        }
                    }
                    Notification::Flush(done) => drop(done),
                }
            }
        };
        std::thread::Builder::new().name(LISTENER_THREAD.into()).spawn(deliver).map(drop)
    }
}
