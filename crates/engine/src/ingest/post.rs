//! Rows that are POSTed, all or none, and the backpressure on any pushed rows.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use tidemill_common::units::format_size;
use tidemill_common::{BatchTime, Error, Kind, Result};
use tidemill_connectors::source::SourceBatch;
use tidemill_formats::Format;
use tidemill_sql::{Name, ObjectKind};
use tidemill_storage::resident_bytes;

use crate::coordinator::{Coordinator, CoordinatorState, Readiness, Topic};
use crate::environment::Environment;
use crate::errors::{catch_panic, dropped, shutting_down};
use crate::id::Id;
use crate::metadata::{InputReceipt, LogRecord, idempotency_key};
use crate::wal::Wal;

/// The most that a POST may expand to.
pub(crate) const LARGEST_POST: u64 = 1 << 30;

#[derive(Default)]
pub struct Post {
    pub body: Bytes,
    /// What the request says that the body is.
    pub format: Option<Format>,
    pub charset: Option<String>,
    pub idempotency_key: Option<Vec<u8>>,
    /// Whether a bad record goes to `REJECTED`, and does not refuse the others.
    pub is_lenient: bool,
}

pub struct Receipt {
    pub rows: u64,
    /// How many records were rejected, and why the first was.
    pub rejected: Option<(usize, Error)>,
    /// Whether an earlier request with the same key brought these rows.
    pub is_repeat: bool,
    stream: Id,
    /// How many rows the stream had accepted in all, with these.
    total: u64,
}

impl Receipt {
    fn new(stream: Id, InputReceipt { accepted, is_repeat }: InputReceipt) -> Self {
        Self { rows: accepted.rows, rejected: None, is_repeat, stream, total: accepted.total }
    }
}

pub(crate) struct Ingest {
    pub environment: Arc<Environment>,
    pub coordinator: Arc<Coordinator>,
    pub wal: Arc<Wal>,
}

impl Ingest {
    /// Decodes the rows on the caller's thread, and returns once they are in the log.
    pub fn post(&self, stream: &str, post: Post) -> Result<Receipt> {
        let catalog = self.coordinator.catalog();
        let object = catalog.find(ObjectKind::Stream, &Name::new(stream))?;
        let stream = object.pushable()?;
        let key = post.idempotency_key.as_deref().map(idempotency_key);
        if let Some(key) = key
            && let Some(accepted) = self.coordinator.lock().metadata.accepted_before(object.id, key)
        {
            return Ok(Receipt::new(object.id, InputReceipt { accepted, is_repeat: true }));
        }
        self.check_room(object.id)?;

        // Many clients call everything text/plain, so that means lines only where lines make sense.
        let means_lines = Format::fits_text(&stream.schema) && stream.reader.format.is_none();
        let format = post.format.filter(|format| *format != Format::Text || means_lines);
        let reader = stream.reader.with(format, post.charset.as_deref(), LARGEST_POST)?.strict(!post.is_lenient);
        let decoded = catch_panic(|| reader.read(post.body, &stream.schema))?;
        let rejected = match decoded.rejects.first() {
            Some(first) if !post.is_lenient => return Err(first.error.clone()),
            first => first.map(|first| (decoded.rejects.len(), first.error.clone())),
        };
        let mut batch = SourceBatch::default();
        batch.extend(decoded, |line| format!("a POST, line {line}"))?;

        let logged = self.wal.commit(vec![LogRecord::Input { stream: object.id, content: batch.into(), key }])?;
        Ok(Receipt { rejected, ..Receipt::new(object.id, logged.ok_or_else(|| dropped(object))?) })
    }

    /// Waits until the running queries that read the rows, directly or not, and their sinks have finished the batch
    /// that took them.
    pub async fn await_processed(&self, receipt: &Receipt) -> Result<()> {
        let taken = self.coordinator.wait(|state| match state.metadata.stream(receipt.stream) {
            Some(stream) if stream.rows < receipt.total && state.catalog.is_read(receipt.stream) => {
                Err(Topic::NextBatch)
            }
            _ => Ok(state.metadata.time()),
        });
        let time = taken.await?;
        self.coordinator.wait(|state| downstream_finished(state, receipt.stream, time)).await
    }

    /// Says why a stream can take no more input for now, if it cannot.
    pub fn check_room(&self, id: Id) -> Result<()> {
        let state = self.coordinator.lock();
        let Some((object, stored)) = state.catalog.get(id).zip(state.metadata.stream(id)) else { return Ok(()) };
        let stream = object.pushable()?;
        if state.is_stopping {
            return Err(shutting_down());
        }
        let full = |what: String, limit: u64, option: &str| {
            Kind::Backlog.error(format!("{what} ({option} is {})", format_size(limit)))
        };
        if !state.catalog.is_read(id) && stored.waiting_bytes > stream.max_retained {
            let what = format!("{object} holds all the input it may, and no query reads it");
            return Err(full(what, stream.max_retained, "max_retained").hint("create a query on it, or drop it"));
        }
        let progress = state.progress();
        for reader in state.catalog.readers(id) {
            let unprocessed = stored.waiting_bytes + stored.changelog.volume_after(progress.position(*reader));
            let stopped = progress.blocker(*reader).and_then(|blocker| state.catalog.owner(blocker.cause));
            match (stopped, state.catalog.owner(*reader)) {
                (Some(stopped), _) if unprocessed > stream.max_retained => {
                    let what = format!("{stopped} is stopped, and holds all the input that {object} may keep");
                    return Err(full(what, stream.max_retained, "max_retained").hint("resume it or drop it"));
                }
                (None, Some(reader)) if unprocessed > stream.max_backlog => {
                    let what = format!("{reader} is too far behind on {object}");
                    return Err(full(what, stream.max_backlog, "max_backlog").hint("send the rows again shortly"));
                }
                _ => {}
            }
        }
        if resident_bytes() > 2 * self.environment.config.spill_bytes() {
            self.wal.checkpoint_wanted.raise();
            return Err(Kind::Backlog
                .error("input comes faster than it can be moved to disk")
                .hint("send the rows again shortly"));
        }
        Ok(())
    }
}

fn downstream_finished(state: &CoordinatorState, stream: Id, time: BatchTime) -> Readiness {
    let mut seen = BTreeSet::new();
    let mut pending = vec![stream];
    while let Some(id) = pending.pop() {
        state.progress().finished(id, time)?;
        for reader in state.catalog.readers(id) {
            if seen.insert(*reader) {
                pending.push(*reader);
            }
        }
    }
    Ok(())
}
