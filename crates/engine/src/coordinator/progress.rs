//! Questions about how far the tasks have got: who may go on, who is behind, and who is held up by whom.
//!
//! A task is *stopped* if it is paused or has an error. It then holds up the queries that read it. It also holds up
//! the query that it reads, but only once that has retained all the results that it may. Nobody waits for a task
//! that is held up: it counts as finished once it has gone as far as it can.

use std::collections::{BTreeMap, BTreeSet};

use tidemill_common::BatchTime;

use super::control::{Health, TaskControl};
use super::waiters::{Readiness, Topic, ready_if};
use crate::catalog::{Catalog, ObjectBody};
use crate::id::Id;
use crate::metadata::Metadata;

/// Backpressure between tasks: how far a query may run ahead of a running reader, in bytes of its results.
pub(crate) const LEAD_BYTES: u64 = 32 << 20;

#[derive(Clone, Copy)]
pub(crate) struct TaskProgress<'a> {
    pub(super) metadata: &'a Metadata,
    pub(super) catalog: &'a Catalog,
    pub(super) controls: &'a BTreeMap<Id, TaskControl>,
    pub(super) held: &'a BTreeSet<Id>,
    /// False only if no task is stopped, which spares most questions a walk over the graph.
    pub(super) may_have_stopped_task: bool,
}

/// Why a task cannot catch up by itself.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Blocker {
    /// The last batch that it can get to.
    pub limit: BatchTime,
    /// The stopped query or sink, which may be the task itself.
    pub cause: Id,
}

impl<'a> TaskProgress<'a> {
    pub fn health(&self, id: Id) -> &'a Health {
        self.controls.get(&id).map_or(&Health::Healthy, |control| &control.health)
    }

    /// The last batch that a query or a sink is through with. A stream or an external table has every batch.
    pub fn position(&self, id: Id) -> BatchTime {
        if let Some(query) = self.metadata.query(id) {
            return query.done;
        }
        match self.metadata.sink(id) {
            Some(sink) => self.written_by(id).unwrap_or(sink.committed),
            None => BatchTime::AFTER_ALL,
        }
    }

    pub fn blocker(&self, id: Id) -> Option<Blocker> {
        if !self.may_have_stopped_task {
            return None;
        }
        let mut blockers = Vec::from_iter(self.stopped_upstream(id));
        for id in self.with_upstream(id) {
            let Some((query, stored)) = self.catalog.query(id).zip(self.metadata.query(id)) else { continue };
            for reader in self.catalog.readers(id) {
                if stored.changelog.volume_after(self.position(*reader)) > query.max_retained
                    && let Some(stopped) = self.stopped_upstream(*reader)
                {
                    blockers.push(Blocker { limit: stored.done, cause: stopped.cause });
                    break;
                }
            }
        }
        blockers.into_iter().min()
    }

    /// The readers of `id` that keep going by themselves.
    pub fn running_readers(self, id: Id) -> impl Iterator<Item = Id> {
        self.catalog.readers(id).iter().copied().filter(move |reader| self.blocker(*reader).is_none())
    }

    /// The last batch that every running reader of `id` is through with, if it has any.
    pub fn read_through(&self, id: Id) -> Option<BatchTime> {
        let mut least = None;
        for reader in self.catalog.readers(id) {
            // Whether a reader runs is costly to find out, and matters only for one that is further behind.
            let position = self.position(*reader);
            if least.is_none_or(|least| position < least) && self.blocker(*reader).is_none() {
                least = Some(position);
            }
        }
        least
    }

    /// The bytes of the batches of `id` that its slowest running reader has yet to get through.
    pub fn backlog(&self, id: Id) -> u64 {
        match (self.metadata.changelog(id), self.read_through(id)) {
            (Some(changelog), Some(slowest)) => changelog.volume_after(slowest),
            _ => 0,
        }
    }

    /// Whether a query may start the batch at `time`.
    pub fn may_start(&self, id: Id, time: BatchTime) -> bool {
        let Some(query) = self.catalog.query(id) else { return false };
        query.upstream().all(|input| self.position(input) >= time)
            && !self.held.contains(&id)
            && self.blocker(id).is_none_or(|blocker| time <= blocker.limit)
            && self.backlog(id) <= LEAD_BYTES
    }

    /// Whether a query has finished the batch at `time`, or has gone as far as it can.
    pub fn has_finished(&self, id: Id, time: BatchTime) -> bool {
        self.is_through(id, time) || self.blocker(id).is_some_and(|blocker| self.is_through(id, blocker.limit))
    }

    /// As `has_finished`, and a table has also made the edits that came after that batch.
    pub fn is_current(&self, id: Id, time: BatchTime) -> bool {
        let has_edit_due = self.metadata.query(id).is_some_and(|table| table.has_edit_due());
        self.has_finished(id, time) && (!has_edit_due || self.health(id).error().is_some())
    }

    /// As `has_finished`, but a query that is held up only until a retry succeeds has not gone as far as it can.
    pub fn has_replayed(&self, id: Id, time: BatchTime) -> bool {
        let is_retrying = self.with_upstream(id).into_iter().any(|id| matches!(self.health(id), Health::Retrying(_)));
        self.is_through(id, time) || (self.has_finished(id, time) && !is_retrying)
    }

    /// Whether a sink has written all that its query has published up to `time`, or is stopped.
    pub fn has_delivered(&self, sink: Id, query: Id, time: BatchTime) -> bool {
        let last_result = self.metadata.query(query).and_then(|query| query.result_times.up_to(time));
        self.written_by(sink).is_some_and(|written| Some(written) >= last_result)
            || self.health(sink).error().is_some()
            || self.metadata.is_paused(sink)
    }

    /// Ready once the query or sink `id` has finished the batch at `time`, or has gone as far as it can.
    pub fn finished(&self, id: Id, time: BatchTime) -> Readiness {
        let is_finished = match self.catalog.get(id).map(|object| &object.body) {
            Some(ObjectBody::Query(_)) => self.has_finished(id, time),
            Some(ObjectBody::Sink { query }) => self.has_delivered(id, *query, time),
            _ => true,
        };
        ready_if(is_finished, Topic::Task(id))
    }

    /// The same for every query and sink.
    pub fn settled(&self, time: BatchTime) -> Readiness {
        // Tasks take their turns in order of creation, so a wait for the last is mostly the only one.
        for object in self.catalog.all().rev() {
            self.finished(object.id, time)?;
        }
        Ok(())
    }

    /// Ready once every task of `ids` has done the flush that was asked of it, or has an error.
    pub fn flushed(&self, ids: &[Id]) -> Readiness {
        for id in ids.iter().rev() {
            let is_flushing = self.controls.get(id).is_some_and(|control| control.wants_flush);
            ready_if(!is_flushing || self.health(*id).error().is_some(), Topic::Task(*id))?;
        }
        Ok(())
    }

    /// Whether some query reads pushed rows, or a sink's rejected rows, that are in no batch yet.
    pub fn has_waiting_rows(&self) -> bool {
        self.has_rows_waiting_since(BatchTime::AFTER_ALL)
    }

    /// The same, of the pushed rows that had arrived by `time` on the wall clock.
    pub fn has_rows_waiting_since(&self, time: BatchTime) -> bool {
        let mut streams = self.metadata.streams().iter();
        let mut sinks = self.metadata.sinks().iter();
        streams.any(|(id, stream)| stream.arrived_by(time).next().is_some() && self.catalog.is_read(*id))
            || sinks.any(|(id, sink)| !sink.rejected.waiting.is_empty() && self.catalog.is_read(*id))
    }

    /// `id` and the queries that it reads, directly or not.
    pub fn with_upstream(&self, id: Id) -> BTreeSet<Id> {
        let mut all = self.catalog.upstream(id);
        all.insert(id);
        all
    }

    fn written_by(&self, sink: Id) -> Option<BatchTime> {
        self.controls.get(&sink)?.sink.written
    }

    fn is_through(&self, id: Id, time: BatchTime) -> bool {
        Some(self.position(id)) >= self.metadata.batches().up_to(time)
    }

    /// The blocker that comes from `id` itself being stopped, or a query that it reads.
    fn stopped_upstream(&self, id: Id) -> Option<Blocker> {
        let mut blockers = Vec::new();
        for cause in self.with_upstream(id) {
            let is_paused_sink = self.metadata.sink(cause).is_some_and(|sink| sink.is_paused);
            if is_paused_sink || self.health(cause).error().is_some() {
                blockers.push(Blocker { limit: self.position(cause), cause });
            } else if let Some(limit) = self.metadata.query(cause).and_then(|query| query.paused_after) {
                blockers.push(Blocker { limit, cause });
            }
        }
        blockers.into_iter().min()
    }
}
