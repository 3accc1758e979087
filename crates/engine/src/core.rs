//! The ledger, the catalog and how each worker is doing, under one lock, and the questions that need
//! all three: who can go on, who is behind, and what can be let go. Nothing here blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use tidemill_common::Error;
use tidemill_operators::NodeMetrics as Figures;
use tidemill_sql::ObjectKind;
use tokio::sync::watch;

use crate::Id;
use crate::backpressure::Backpressure;
use crate::catalog::{Body, Catalog, Query, Stream};
use crate::figures::{BatchFigures, Meter};
use crate::index::Index;
use crate::ledger::Ledger;
use crate::workers::{Runner, Signal};

/// How far a query may run ahead of a reader that is working, in bytes of its results.
pub(crate) const LEAD_BYTES: u64 = 32 << 20;

#[derive(Clone, Default)]
pub(crate) enum Health {
    #[default]
    Sound,
    /// It will try again by itself.
    Retrying(Error),
    /// It stopped at the batch with this time, and waits for a user.
    Failed(Error, i64),
}

impl Health {
    pub fn error(&self) -> Option<&Error> {
        match self {
            Self::Sound => None,
            Self::Retrying(error) | Self::Failed(error, _) => Some(error),
        }
    }
}

/// What is known of a stream, query or sink in this process only.
#[derive(Default)]
pub(crate) struct Live {
    pub signal: Arc<Signal>,
    pub health: Health,
    pub warning: Option<String>,
    /// For a stream, where its first rejected record was and what is wrong with it.
    pub first_rejection: Option<String>,
    /// For a query, the last batch that it has begun; for a sink, the last that it has written.
    pub reached: Option<i64>,
    /// For a query, the batch that it is working on, and when it began that.
    pub current_batch: Option<(i64, Instant)>,
    /// For a pulled stream.
    pub backpressure: Backpressure,
    /// Asks a query for a snapshot, or a sink to finish its open files.
    pub wants_saving: bool,
    /// For a sink: the last result that the request in progress lets it write, the one that it has failed
    /// to write, and how many statements have changed it.
    pub held_after: Option<i64>,
    pub failed_at: Option<i64>,
    /// For a sink: a result that its target has in part, and the options that must stay until it is delivered.
    pub pinned: Option<(i64, Vec<&'static str>)>,
    pub alterations: u64,
    pub runner: Option<Arc<Runner>>,
    pub index: Arc<Index>,
    pub meter: Meter,
    pub nodes: Vec<Figures>,
    /// How many bytes of pulled input a query gets through in a millisecond.
    pub speed: Option<f64>,
    /// Whether a query has outgrown the leader, and whether its state was last loaded on the cluster.
    pub is_large: bool,
    pub is_remote: bool,
    pub published: watch::Sender<()>,
}

pub(crate) struct Core {
    pub ledger: Ledger,
    pub catalog: Arc<Catalog>,
    pub live: BTreeMap<Id, Live>,
    /// Queries that the request in progress keeps from starting a batch.
    pub held: BTreeSet<Id>,
    /// Set while the request in progress counts on remembered batches staying.
    pub pinned: bool,
    /// Set when the log has grown enough to call for a checkpoint.
    pub log_is_long: bool,
    /// Set while the data folder's disk has no room for input.
    pub is_disk_full: bool,
    /// Why the wall clock cannot log its batches, while it cannot.
    pub clock: Health,
    /// The last batch that was cut long after its time. Results are stale until the queries are past it.
    pub made_up: i64,
    /// Set when the engine takes no more input.
    pub stopping: bool,
    /// When the rates were last sampled.
    pub sampled: i64,
    /// What the next batch of `system.batches` will hold.
    pub unreported: Vec<(Id, BatchFigures)>,
}

impl Core {
    pub fn health(&self, id: Id) -> &Health {
        self.live.get(&id).map_or(&Health::Sound, |live| &live.health)
    }

    pub fn wake(&self, id: Id) {
        self.live.get(&id).inspect(|live| live.signal.raise());
    }

    /// The last batch that a query or sink is through with.
    pub fn progress(&self, id: Id) -> i64 {
        let written = || self.live.get(&id)?.reached;
        match (self.ledger.queries.get(&id), self.ledger.sinks.get(&id)) {
            (Some(query), _) => query.done,
            (_, Some(sink)) => written().unwrap_or(sink.committed),
            _ => i64::MAX,
        }
    }

    /// For a query or sink that cannot keep up by itself: the last batch that it can get to, and the
    /// query or sink that is the cause.
    pub fn limit(&self, id: Id) -> Option<(i64, Id)> {
        let full = self.with_upstream(id).into_iter().filter_map(|id| {
            let (query, ledger) = self.catalog.query(id).zip(self.ledger.queries.get(&id))?;
            let holds_too_much = |reader: &&Id| ledger.feed.volume_after(self.progress(**reader)) > query.max_retained;
            let (_, holder) =
                self.catalog.readers(id).iter().filter(holds_too_much).find_map(|reader| self.stop(*reader))?;
            Some((ledger.done, holder))
        });
        full.chain(self.stop(id)).min()
    }

    /// The same, where the cause is that it or a query that it depends on is paused or has an error.
    fn stop(&self, id: Id) -> Option<(i64, Id)> {
        let own = |id: Id| {
            let paused = self.ledger.queries.get(&id).and_then(|query| query.paused_after);
            let is_stopped =
                self.health(id).error().is_some() || self.ledger.sinks.get(&id).is_some_and(|sink| sink.is_paused);
            is_stopped.then(|| self.progress(id)).or(paused).map(|limit| (limit, id))
        };
        self.with_upstream(id).into_iter().filter_map(own).min()
    }

    /// `id` and the queries that it reads, directly or not, if it is a query.
    fn with_upstream(&self, id: Id) -> BTreeSet<Id> {
        let mut all = self.catalog.upstream(id);
        all.insert(id);
        all
    }

    /// Whether some query reads pushed rows, or a sink's rejected rows, that are in no batch yet.
    pub fn has_waiting_rows(&self) -> bool {
        self.has_rows_waiting_since(i64::MAX)
    }

    /// The same, of the pushed rows that had arrived by `time` on the wall clock.
    pub fn has_rows_waiting_since(&self, time: i64) -> bool {
        let is_read = |id: &Id| !self.catalog.readers(*id).is_empty();
        self.ledger.streams.iter().any(|(id, stream)| stream.arrived_by(time).next().is_some() && is_read(id))
            || self.ledger.sinks.iter().any(|(id, sink)| !sink.rejected.waiting.is_empty() && is_read(id))
    }

    pub fn is_paused(&self, id: Id) -> bool {
        self.ledger.queries.get(&id).is_some_and(|query| query.paused_after.is_some())
            || self.ledger.sinks.get(&id).is_some_and(|sink| sink.is_paused)
    }

    /// Whether a query may meet rows that it must leave out: new ones, or those that it has rejected before.
    pub fn may_reject(&self, id: Id, query: &Query) -> bool {
        let Some(ledger) = self.ledger.queries.get(&id) else { return query.rejects };
        let has_rejected =
            |through: i64| ledger.snapshot_time < through || query.flow.is_stateful() || !ledger.failing.is_empty();
        query.rejects || ledger.rejects_through.is_some_and(has_rejected)
    }

    /// Whether a query has finished the batch at `time`, or has gone as far as it can.
    pub fn has_finished(&self, id: Id, time: i64) -> bool {
        let is_through = |time: i64| Some(self.progress(id)) >= self.ledger.batches.up_to(time);
        is_through(time) || self.limit(id).is_some_and(|(limit, _)| is_through(limit))
    }

    /// The same, or the request in progress keeps it from that.
    pub fn has_finished_or_is_held(&self, id: Id, time: i64) -> bool {
        self.has_finished(id, time) || !self.held.is_disjoint(&self.with_upstream(id))
    }

    /// The same as `has_finished`, and a table has made the edits that came after that.
    pub fn is_current(&self, id: Id, time: i64) -> bool {
        let has_edit_due = self.ledger.queries.get(&id).is_some_and(|table| table.has_edit_due());
        self.has_finished(id, time) && (!has_edit_due || self.health(id).error().is_some())
    }

    /// As `has_finished`, but a query that is held up only until a retry succeeds has not gone as far as it can.
    pub fn has_replayed(&self, id: Id, time: i64) -> bool {
        let is_retrying = self.with_upstream(id).into_iter().any(|id| matches!(self.health(id), Health::Retrying(_)));
        Some(self.progress(id)) >= self.ledger.batches.up_to(time) || (self.has_finished(id, time) && !is_retrying)
    }

    /// Whether every query and sink has finished the batch at `time`, or has gone as far as it can.
    pub fn is_settled(&self, time: i64) -> bool {
        self.catalog.all().all(|object| match object.body {
            Body::Query(_) => self.has_finished(object.id, time),
            Body::Sink { query } => self.has_delivered(object.id, query, time),
            _ => true,
        })
    }

    pub fn has_delivered(&self, sink: Id, query: Id, time: i64) -> bool {
        let last = self.ledger.queries.get(&query).and_then(|query| query.times.up_to(time));
        let is_open = self.live.get(&sink).is_some_and(|live| live.reached.is_some());
        (is_open && Some(self.progress(sink)) >= last) || self.health(sink).error().is_some() || self.is_paused(sink)
    }

    /// The readers of `id` that keep going by themselves.
    pub fn running_readers(&self, id: Id) -> impl Iterator<Item = Id> {
        self.catalog.readers(id).iter().copied().filter(|reader| self.limit(*reader).is_none())
    }

    /// The last batch that every running reader of `id` is through with, if it has any.
    fn read_through(&self, id: Id) -> Option<i64> {
        self.catalog.readers(id).iter().fold(None, |least, reader| {
            // Whether a reader runs is costly to find out, and matters only for one that is further behind.
            let progress = self.progress(*reader);
            if least.is_none_or(|least| progress < least) && self.limit(*reader).is_none() {
                Some(progress)
            } else {
                least
            }
        })
    }

    /// The bytes of the batches of `id` that its slowest running reader has yet to get through.
    pub fn backlog(&self, id: Id) -> u64 {
        self.ledger.feed(id).zip(self.read_through(id)).map_or(0, |(feed, slowest)| feed.volume_after(slowest))
    }

    /// Whether a query may start the batch at `time`.
    pub fn may_start(&self, id: Id, time: i64) -> bool {
        let has_input =
            self.catalog.query(id).is_some_and(|query| query.upstream().all(|input| self.progress(input) >= time));
        let is_allowed = !self.held.contains(&id) && self.limit(id).is_none_or(|(limit, _)| time <= limit);
        has_input && is_allowed && self.backlog(id) <= LEAD_BYTES
    }

    /// Forgets and drops the batches of `id` that are no longer needed.
    pub fn trim(&mut self, id: Id) {
        let Some(object) = self.catalog.get(id).filter(|_| !self.pinned) else { return };
        let ledger = &self.ledger;
        let is_table = object.kind() == ObjectKind::Table;
        let restarts_after = |reader: &Id| match (ledger.queries.get(reader), self.catalog.query(*reader)) {
            // A new definition of the reader starts from the table as it was when the reader was last due.
            (Some(reader), Some(query)) if is_table => Some(
                query.flow.result().period.last_due(tidemill_common::BatchTime::from_ms(reader.snapshot_time)).ms() - 1,
            ),
            (Some(reader), _) => Some(reader.snapshot_time),
            _ => ledger.sinks.get(reader).map(|sink| sink.needs_after()),
        };
        let readers = self.catalog.readers(id).iter().chain(is_table.then_some(&id));
        let needed_after = readers.filter_map(restarts_after).min().unwrap_or(i64::MAX);
        let pulled = object.stream().and_then(Stream::pull).map(|_| self.read_through(id).unwrap_or(i64::MAX));
        let Ledger { streams, queries, tables, sinks, batches, .. } = &mut self.ledger;
        match (&object.body, streams.get_mut(&id), queries.get_mut(&id)) {
            (Body::Stream(definition), Some(stream), _) => {
                stream.feed.forget(batches, stream.created, definition.remember);
                let unstamped = definition.event_time.map_or(i64::MAX, |_| stream.stamped);
                stream.marks.trim(stream.feed.trim(needed_after.min(unstamped)));
                if let Some(read) = pulled {
                    stream.feed.unload(stream.saved, read);
                }
            }
            (Body::Query(definition), _, Some(query)) => {
                query.feed.forget(&query.times, query.created, definition.remember);
                let trimmed = query.feed.trim(needed_after);
                query.times.trim(trimmed);
                query.marks.trim(trimmed);
                query.idle.trim(trimmed);
                query.rejected.trim(batches, needed_after);
            }
            (Body::Sink { .. }, ..) => {
                if let Some(sink) = sinks.get_mut(&id) {
                    sink.rejected.trim(batches, needed_after);
                }
            }
            _ => tables.get_mut(&id).into_iter().for_each(|table| table.drop_through(needed_after)),
        }
    }

    /// Tells those around a query or sink that it has moved on.
    pub fn moved(&mut self, id: Id) {
        self.trim(id);
        self.catalog.readers(id).iter().for_each(|reader| self.wake(*reader));
        for input in self.catalog.get(id).map(|object| object.inputs()).unwrap_or_default() {
            self.trim(input);
            if self.ledger.queries.get(&input).is_some_and(|query| query.done < self.ledger.time) {
                self.wake(input);
            }
        }
    }

    pub fn wake_all(&self) {
        self.live.values().for_each(|live| live.signal.raise());
    }
}
