//! Rows that are POSTed: all or none, durable before the answer, and refused rather than dropped
//! when there is no room.

use std::collections::BTreeSet;

use bytes::Bytes;
use tidemill_common::units::format_size;
use tidemill_common::{Error, Kind, Result};
use tidemill_connectors::source::Batch;
use tidemill_formats::Format;
use tidemill_sql::{Name, ObjectKind, TableShape};
use tidemill_storage::resident_bytes;

use crate::catalog::{Body, Object, Stream};
use crate::core::Core;
use crate::ledger::{Accepted, Record, key_of};
use crate::shared::{Shared, guarded, stopped};
use crate::{Engine, Id};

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
    total: u64,
}

impl Object {
    /// The table's shape, if SQL can change its rows.
    pub(crate) fn editable(&self) -> Result<&std::sync::Arc<TableShape>> {
        self.table().ok_or_else(|| {
            Kind::Conflict
                .error(format!("{self} is external, so it cannot be written"))
                .hint("change its files, then REFRESH TABLE")
        })
    }

    /// The stream, if rows can be pushed into it.
    pub(crate) fn pushable(&self) -> Result<&Stream> {
        self.stream().filter(|stream| stream.pull().is_none()).ok_or_else(|| {
            Kind::Conflict
                .error(format!("{self} takes no rows by POST or INSERT"))
                .hint("only http, socket and flume streams do")
        })
    }
}

impl Shared {
    /// Says why a stream can take no more input for now, if it cannot.
    pub(crate) fn check_room(&self, core: &Core, id: Id) -> Result<()> {
        let Some((object, ledger)) = core.catalog.get(id).zip(core.ledger.streams.get(&id)) else { return Ok(()) };
        let stream = object.pushable()?;
        if core.stopping {
            return Err(stopped());
        }
        let full = |what: String, limit: u64, option: &str| {
            Kind::Backlog.error(format!("{what} ({option} is {})", format_size(limit)))
        };
        let readers = core.catalog.readers(id);
        if readers.is_empty() && ledger.waiting_bytes > stream.max_retained {
            let what = format!("{object} holds all the input it may, and no query reads it");
            return Err(full(what, stream.max_retained, "max_retained").hint("create a query on it, or drop it"));
        }
        for reader in readers {
            let held = ledger.waiting_bytes + ledger.feed.volume_after(core.progress(*reader));
            let holder = core.limit(*reader).and_then(|(_, holder)| core.catalog.owner(holder));
            match (holder, core.catalog.owner(*reader)) {
                (Some(holder), _) if held > stream.max_retained => {
                    let what = format!("{holder} is stopped, and holds all the input that {object} may keep");
                    return Err(full(what, stream.max_retained, "max_retained").hint("resume it or drop it"));
                }
                (None, Some(reader)) if held > stream.max_backlog => {
                    let what = format!("{reader} is too far behind on {object}");
                    return Err(full(what, stream.max_backlog, "max_backlog").hint("send the rows again shortly"));
                }
                _ => {}
            }
        }
        if resident_bytes() > 2 * self.config().spill_bytes() {
            self.checkpoint_signal.raise();
            return Err(Kind::Backlog
                .error("input comes faster than it can be moved to disk")
                .hint("send the rows again shortly"));
        }
        Ok(())
    }
}

impl Engine {
    pub fn post(&self, stream: &str, post: Post) -> Result<Receipt> {
        let (shared, catalog) = (&self.shared, self.shared.catalog());
        let object = catalog.find(ObjectKind::Stream, &Name::new(stream))?;
        let (stream, key) = (object.pushable()?, post.idempotency_key.as_deref().map(key_of));
        let receipt = |(Accepted { rows, total }, is_repeat)| Receipt {
            rows,
            rejected: None,
            is_repeat,
            stream: object.id,
            total,
        };
        {
            let mut core = shared.core.lock();
            if let Some(earlier) = key.and_then(|key| core.ledger.streams.get_mut(&object.id)?.keys.get(key)) {
                return Ok(receipt((earlier, true)));
            }
            shared.check_room(&core, object.id)?;
        }
        // Many clients call everything text/plain, so that means lines only where lines make sense.
        let means_lines = Format::fits_text(&stream.schema) && stream.reader.format.is_none();
        let format = post.format.filter(|format| *format != Format::Text || means_lines);
        let reader = stream.reader.with(format, post.charset.as_deref(), LARGEST_POST)?.strict(!post.is_lenient);
        let decoded = guarded(|| reader.read(post.body, &stream.schema))?;
        let rejected = match decoded.rejects.first().map(|reject| reject.error.clone()) {
            Some(first) if !post.is_lenient => return Err(first),
            first => first.map(|first| (decoded.rejects.len(), first)),
        };
        let mut batch = Batch::default();
        batch.extend(decoded, |line| format!("a POST, line {line}"))?;
        let outcome = shared.commit(vec![Record::Input { stream: object.id, content: batch.into(), key }], None)?;
        let receipt = outcome.map(receipt).ok_or_else(|| Kind::NotFound.error(format!("{object} was dropped")))?;
        Ok(Receipt { rejected, ..receipt })
    }

    /// Waits until the running queries that read the rows, directly or not, and their sinks have
    /// finished the batch that took them.
    pub async fn await_processed(&self, receipt: &Receipt) -> Result<()> {
        let mut taken_by = None;
        let is_processed = |core: &Core| {
            let Some(stream) =
                core.ledger.streams.get(&receipt.stream).filter(|_| !core.catalog.readers(receipt.stream).is_empty())
            else {
                return Some(());
            };
            taken_by = taken_by.or((stream.rows >= receipt.total).then_some(core.ledger.time));
            let time = taken_by?;
            let (mut next, mut seen) = (vec![receipt.stream], BTreeSet::new());
            while let Some(id) = next.pop() {
                let is_done = match core.catalog.get(id)?.body {
                    Body::Query(_) => core.has_finished(id, time),
                    Body::Sink { query } => core.has_delivered(id, query, time),
                    _ => true,
                };
                is_done.then_some(())?;
                next.extend(core.catalog.readers(id).iter().filter(|reader| seen.insert(**reader)));
            }
            Some(())
        };
        self.shared.poll_until(is_processed).await
    }
}
