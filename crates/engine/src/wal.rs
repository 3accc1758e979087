//! The write-ahead log. Any stage may commit records through a [`Wal`]. One thread, the [`WalWriter`], syncs all
//! waiting records together, and only then applies them to the metadata, in the log's order.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

use tidemill_common::{Error, Kind, Result};
use tidemill_storage::{Encoded, Folder, Log, Reserve};
use tokio_util::sync::CancellationToken;

use crate::catalog::Catalog;
use crate::coordinator::{Coordinator, Health, Topic, ready_if};
use crate::environment::Environment;
use crate::errors::{dropped, shutting_down};
use crate::id::Id;
use crate::metadata::{InputReceipt, LogRecord, Metadata, StatementEffect, apply};
use crate::metrics::Metrics;
use crate::scheduler::{Backoff, Signal, blocking};

const MOST_IN_GROUP: usize = 1024;

struct Append {
    records: Vec<LogRecord>,
    encoded: Vec<Encoded>,
    /// It takes over at the same moment as the records.
    catalog: Option<Arc<Catalog>>,
    reply: mpsc::SyncSender<Result<Option<InputReceipt>>>,
}

impl Append {
    fn effects(&self) -> impl Iterator<Item = &StatementEffect> {
        self.records.iter().flat_map(|record| match record {
            LogRecord::Statements(effects) => effects.as_slice(),
            _ => &[],
        })
    }

    /// Whether it brings rows, as opposed to saying what becomes of those that are there.
    fn is_input(&self) -> bool {
        use StatementEffect::{Insert, LoadTable};
        self.records.iter().any(|record| matches!(record, LogRecord::Input { .. }))
            || self.effects().any(|effect| matches!(effect, Insert { .. } | LoadTable { .. }))
    }

    /// Whether it is a statement that frees room, by dropping something or by letting it go on.
    fn frees_room(&self) -> bool {
        use StatementEffect::{Drop, PauseSink, Resume};
        self.effects().any(|effect| matches!(effect, Drop { .. } | Resume { .. } | PauseSink { is_paused: false, .. }))
    }
}

enum WalRequest {
    Append(Append),
    /// Asks for a copy of the metadata, and the position in the log that it reflects.
    Capture(mpsc::SyncSender<Result<(Metadata, u64)>>),
    Stop,
}

pub(crate) struct Wal {
    requests: mpsc::Sender<WalRequest>,
    environment: Arc<Environment>,
    coordinator: Arc<Coordinator>,
    folder: Arc<Folder>,
    is_disk_full: AtomicBool,
    is_long: AtomicBool,
    is_checkpoint_requested: AtomicBool,
    /// Raised when a checkpoint should not wait for its interval.
    pub checkpoint_wanted: Signal,
    /// Cancelled once another server has taken the data folder over.
    pub fenced: CancellationToken,
}

pub(crate) struct WalWriter {
    wal: Arc<Wal>,
    metrics: Arc<Metrics>,
    requests: mpsc::Receiver<WalRequest>,
    log: Log,
    reserve: Reserve,
}

impl Wal {
    /// Nothing is committed until the writer runs.
    pub fn new(
        environment: Arc<Environment>,
        coordinator: Arc<Coordinator>,
        metrics: Arc<Metrics>,
        folder: Arc<Folder>,
        log: Log,
    ) -> (Arc<Self>, WalWriter) {
        let (sender, requests) = mpsc::channel();
        let reserve = folder.reserve();
        let wal = Arc::new(Self {
            requests: sender,
            environment,
            coordinator,
            folder,
            is_disk_full: AtomicBool::new(false),
            is_long: AtomicBool::new(false),
            is_checkpoint_requested: AtomicBool::new(false),
            checkpoint_wanted: Signal::default(),
            fenced: CancellationToken::new(),
        });
        (Arc::clone(&wal), WalWriter { wal, metrics, requests, log, reserve })
    }

    /// Makes `records` durable and applies them, all or none. If the last is input, it returns its receipt.
    pub fn commit(&self, records: Vec<LogRecord>) -> Result<Option<InputReceipt>> {
        self.append(records, None)
    }

    /// The same for statements that change definitions.
    pub fn commit_catalog(&self, effects: Vec<StatementEffect>, catalog: Arc<Catalog>) -> Result<()> {
        self.append(vec![LogRecord::Statements(effects)], Some(catalog))?;
        Ok(())
    }

    /// Commits a record for the task of `id`, however long that takes. A record whose write failed may still turn up
    /// after a crash, so the task must not go on without it.
    pub fn commit_with_retries(&self, id: Id, record: &LogRecord) -> Result<()> {
        let mut backoff = Backoff::default();
        let mut has_failed = false;
        while let Err(error) = self.commit(vec![record.clone()]) {
            has_failed = true;
            self.coordinator.set_health(id, Health::Retrying(error));
            let gone = self
                .coordinator
                .block_for(backoff.next_wait(), |state| ready_if(state.catalog.get(id).is_none(), Topic::Task(id)))?;
            if gone.is_some() {
                return Err(dropped("the object"));
            }
        }
        if has_failed {
            self.coordinator.set_health(id, Health::Healthy);
        }
        Ok(())
    }

    /// Returns a copy of the metadata for a checkpoint, and the position in the log that it reflects.
    pub fn capture(&self) -> Result<(Metadata, u64)> {
        self.ask(WalRequest::Capture)
    }

    /// Fails if another server has taken over. It comes before anything that reaches the outside ahead of the log.
    pub fn check_not_fenced(&self) -> Result<()> {
        self.folder.check_epoch().map_err(|error| self.failure(error))
    }

    /// Whether input was last refused for lack of room.
    pub fn is_disk_full(&self) -> bool {
        self.is_disk_full.load(Ordering::Relaxed)
    }

    /// Whether the log has grown enough to call for a checkpoint, since this was last called.
    pub fn take_is_long(&self) -> bool {
        self.is_long.swap(false, Ordering::Relaxed)
    }

    /// Asks for a checkpoint of the snapshots that there are.
    pub fn request_checkpoint(&self) {
        self.is_checkpoint_requested.store(true, Ordering::Relaxed);
        self.checkpoint_wanted.raise();
    }

    pub fn take_checkpoint_request(&self) -> bool {
        self.is_checkpoint_requested.swap(false, Ordering::Relaxed)
    }

    pub fn stop(&self) {
        self.requests.send(WalRequest::Stop).ok();
    }

    fn append(&self, records: Vec<LogRecord>, catalog: Option<Arc<Catalog>>) -> Result<Option<InputReceipt>> {
        let encoded =
            records.iter().map(|record| Encoded::new(record, &self.folder.files)).collect::<Result<_, _>>()?;
        self.ask(|reply| WalRequest::Append(Append { records, encoded, catalog, reply }))
    }

    fn ask<T>(&self, request: impl FnOnce(mpsc::SyncSender<Result<T>>) -> WalRequest) -> Result<T> {
        let (reply, answer) = mpsc::sync_channel(1);
        self.requests.send(request(reply)).map_err(|_| shutting_down())?;
        blocking(|| answer.recv()).map_err(|_| shutting_down())?
    }

    fn failure(&self, error: std::io::Error) -> Error {
        if error.kind() == std::io::ErrorKind::ResourceBusy && self.environment.epoch > 0 {
            self.fenced.cancel();
            return Kind::Unavailable.error(error.to_string());
        }
        error.into()
    }
}

impl WalWriter {
    pub fn run(mut self) {
        let mut bytes_since_checkpoint = 0;
        while let Ok(first) = self.requests.recv() {
            let mut appends = Vec::new();
            let mut captures = Vec::new();
            for request in std::iter::once(first).chain(self.requests.try_iter().take(MOST_IN_GROUP)) {
                match request {
                    WalRequest::Append(append) => appends.push(append),
                    WalRequest::Capture(reply) => captures.push(reply),
                    WalRequest::Stop => return,
                }
            }
            bytes_since_checkpoint += self.commit_group(appends);
            for reply in captures {
                bytes_since_checkpoint = 0;
                reply.send(self.capture()).ok();
            }
            if bytes_since_checkpoint > self.wal.environment.config.backlog_bytes() {
                bytes_since_checkpoint = 0;
                self.wal.is_long.store(true, Ordering::Relaxed);
                self.wal.checkpoint_wanted.raise();
            }
        }
    }

    /// Returns how many bytes it wrote.
    fn commit_group(&mut self, mut appends: Vec<Append>) -> u64 {
        if appends.is_empty() {
            return 0;
        }
        let is_disk_full = self.refuse_input_without_room(&mut appends);
        if appends.is_empty() {
            return 0;
        }
        self.wal.is_disk_full.store(is_disk_full, Ordering::Relaxed);
        // The checkpoints that follow such a statement need the room as much as its record does.
        if is_disk_full && appends.iter().any(Append::frees_room) {
            self.reserve.release();
        }
        let encoded: Vec<&Encoded> = appends.iter().flat_map(|append| &append.encoded).collect();
        match self.log.append(&encoded) {
            Ok(bytes) => {
                self.apply_group(appends);
                bytes
            }
            Err(error) => {
                let error = self.wal.failure(error);
                for append in appends {
                    append.reply.send(Err(error.clone())).ok();
                }
                0
            }
        }
    }

    /// Returns whether the disk had no room for the input among `appends`.
    fn refuse_input_without_room(&mut self, appends: &mut Vec<Append>) -> bool {
        let input = appends.iter().filter(|append| append.is_input()).flat_map(|append| &append.encoded);
        let Err(error) = self.reserve.check_room(input.map(Encoded::bytes).sum()) else { return false };
        let error = Error::from(error).hint("drop or resume what holds input, or make the disk larger");
        for append in appends.extract_if(.., |append| append.is_input()) {
            append.reply.send(Err(error.clone())).ok();
        }
        true
    }

    fn apply_group(&self, appends: Vec<Append>) {
        let now_ms = self.wal.environment.now_ms().unwrap_or(0);
        let mut state = self.wal.coordinator.lock();
        let before = state.metadata.time();
        let mut has_new_catalog = false;
        for Append { records, catalog, reply, .. } in appends {
            if let Some(catalog) = catalog {
                state.catalog = catalog;
                has_new_catalog = true;
            }
            let mut receipt = None;
            for record in records {
                receipt = apply(&mut state.metadata, record, now_ms);
            }
            reply.send(Ok(receipt)).ok();
        }
        if has_new_catalog {
            state.wake_all();
        }
        if state.metadata.time() > before {
            self.metrics.lock().sample(&state.metadata);
            state.announce_batch();
        }
    }

    fn capture(&mut self) -> Result<(Metadata, u64)> {
        self.log.roll().map_err(|error| self.wal.failure(error))?;
        let mut state = self.wal.coordinator.lock();
        for object in Arc::clone(&state.catalog).all() {
            state.trim(object.id);
        }
        Ok((state.metadata.capture(), self.log.position()))
    }
}
