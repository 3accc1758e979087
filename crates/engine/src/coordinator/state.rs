//! What the coordinator's lock guards, and the calls by which a stage tells the others of a change. Whoever changes
//! something that another may be waiting for must make one of those calls before it lets go of the lock.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::task::Waker;

use tidemill_common::BatchTime;

use super::control::{Health, TaskControl};
use super::progress::TaskProgress;
use super::retention;
use super::waiters::{Topic, Waiters};
use crate::catalog::{Catalog, QueryDefinition};
use crate::id::Id;
use crate::metadata::Metadata;

pub(crate) struct CoordinatorState {
    pub metadata: Metadata,
    /// The planned form of the metadata's definitions. The two change together.
    pub catalog: Arc<Catalog>,
    /// Set when the engine takes no more input.
    pub is_stopping: bool,
    /// How many requests count on remembered batches staying.
    pub(super) retention_pauses: usize,
    controls: BTreeMap<Id, TaskControl>,
    /// The queries that requests keep from starting a batch.
    pub(super) held: BTreeSet<Id>,
    may_have_stopped_task: bool,
    /// For each object, how often a reader has moved on since its batches were last trimmed.
    untrimmed_moves: BTreeMap<Id, usize>,
    pub(super) waiters: Waiters,
}

impl CoordinatorState {
    pub(super) fn new(metadata: Metadata, catalog: Arc<Catalog>) -> Self {
        Self {
            metadata,
            catalog,
            is_stopping: false,
            retention_pauses: 0,
            controls: BTreeMap::new(),
            held: BTreeSet::new(),
            may_have_stopped_task: true,
            untrimmed_moves: BTreeMap::new(),
            waiters: Waiters::default(),
        }
    }

    pub fn progress(&self) -> TaskProgress<'_> {
        TaskProgress {
            metadata: &self.metadata,
            catalog: &self.catalog,
            controls: &self.controls,
            held: &self.held,
            may_have_stopped_task: self.may_have_stopped_task,
        }
    }

    /// `None` for an object that is dropped, or whose statement is not through yet.
    pub fn control(&self, id: Id) -> Option<&TaskControl> {
        self.controls.get(&id)
    }

    pub fn control_mut(&mut self, id: Id) -> Option<&mut TaskControl> {
        self.controls.get_mut(&id)
    }

    pub fn is_held(&self, id: Id) -> bool {
        self.held.contains(&id)
    }

    /// Whether a query may meet rows that it must leave out: new ones, or those that it has rejected before.
    pub fn may_reject(&self, id: Id, query: &QueryDefinition) -> bool {
        if query.rejects {
            return true;
        }
        let Some(stored) = self.metadata.query(id) else { return false };
        let Some(through) = stored.rejects_through else { return false };
        stored.snapshot_time < through || query.flow.is_stateful() || !stored.failing.is_empty()
    }

    pub fn add_task(&mut self, id: Id, waker: Option<Waker>) {
        self.controls.insert(id, TaskControl { waker, ..TaskControl::default() });
    }

    /// Forgets the tasks of dropped objects. Each is woken once more, to find that out and end.
    pub fn remove_dropped_tasks(&mut self) {
        let catalog = &self.catalog;
        self.untrimmed_moves.retain(|id, _| catalog.get(*id).is_some());
        for (_, control) in self.controls.extract_if(.., |id, _| catalog.get(*id).is_none()) {
            if let Some(waker) = control.waker {
                waker.wake();
            }
        }
    }

    /// Returns the health that it had, unless it is dropped.
    pub fn replace_health(&mut self, id: Id, health: Health) -> Option<Health> {
        let control = self.controls.get_mut(&id)?;
        self.may_have_stopped_task |= health.error().is_some();
        let had_error = control.health.error().is_some();
        let has_error = health.error().is_some();
        let before = std::mem::replace(&mut control.health, health);
        if had_error != has_error {
            self.wake_all();
        } else if has_error {
            self.waiters.wake_all();
        }
        Some(before)
    }

    pub fn request_flush(&mut self, id: Id) {
        if let Some(control) = self.controls.get_mut(&id) {
            control.wants_flush = true;
        }
        self.wake_task(id);
    }

    /// Gives the task of `id` a turn.
    pub fn wake_task(&self, id: Id) {
        if let Some(waker) = self.controls.get(&id).and_then(|control| control.waker.as_ref()) {
            waker.wake_by_ref();
        }
    }

    /// Wakes those who wait for the query or sink `id`.
    pub fn wake_waiters_of(&mut self, id: Id) {
        self.waiters.wake(Topic::Task(id));
    }

    /// Wakes every task and every waiter. Call it after a pause, a resumption, a failure or a change of the catalog.
    pub fn wake_all(&mut self) {
        let is_stopped = |id: Id| self.metadata.is_paused(id) || self.progress().health(id).error().is_some();
        self.may_have_stopped_task = self.catalog.all().any(|object| is_stopped(object.id));
        for waker in self.controls.values().filter_map(|control| control.waker.as_ref()) {
            waker.wake_by_ref();
        }
        self.waiters.wake_all();
    }

    /// Call it when a batch is cut. The queries that read other queries are woken by those.
    pub fn announce_batch(&mut self) {
        let catalog = Arc::clone(&self.catalog);
        for (id, _) in catalog.streams() {
            self.trim(id);
        }
        for (id, query) in catalog.queries() {
            if query.upstream().all(|input| catalog.query(input).is_none()) {
                self.wake_task(id);
            }
        }
        self.waiters.wake(Topic::NextBatch);
    }

    /// Tells those around a query or a sink that it has finished more batches.
    pub fn announce_progress(&mut self, id: Id) {
        let catalog = Arc::clone(&self.catalog);
        self.trim(id);
        self.wake_waiters_of(id);
        for reader in catalog.readers(id) {
            self.wake_task(*reader);
        }
        for input in catalog.get(id).map(|object| object.inputs()).unwrap_or_default() {
            // Trimming looks at every reader. Once for each round of them keeps the cost of a batch linear.
            let moves = self.untrimmed_moves.entry(input).or_default();
            *moves += 1;
            if *moves >= catalog.readers(input).len() {
                self.trim(input);
            }
            // A query that is behind may have been waiting for this reader.
            if self.metadata.query(input).is_some_and(|query| query.done < self.metadata.time()) {
                self.wake_task(input);
            }
        }
    }

    /// Forgets and drops the batches of `id` that are no longer needed.
    pub fn trim(&mut self, id: Id) {
        let Some(object) = self.catalog.get(id) else { return };
        if self.retention_pauses > 0 {
            return;
        }
        self.untrimmed_moves.remove(&id);
        retention::trim(&mut self.metadata, &self.catalog, object);
        if object.stream().is_some_and(|stream| stream.pull().is_some()) {
            let read_through = self.progress().read_through(id).unwrap_or(BatchTime::AFTER_ALL);
            self.metadata.unload_stream(id, read_through);
        }
    }
}
