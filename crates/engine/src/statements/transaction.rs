//! What one request has done so far: its own copy of the catalog, and the effects that it will log.
//!
//! A transaction locks only the objects that it works on. It plans against the catalog that it found, and takes the
//! catalog lock only to commit. If the catalog has changed by then, it is run again. So slow work holds up only the
//! requests that need the same objects.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tidemill_common::{Error, Kind, Result};
use tidemill_operators::{Compute, OnError};
use tidemill_sql::{Name, ObjectKind, Planner};
use tokio_util::sync::CancellationToken;

use super::locking::{AttemptLocks, LockSet};
use crate::catalog::{Catalog, CatalogObject, CatalogScope, ObjectBuilder};
use crate::coordinator::{CoordinatorState, TaskHolds};
use crate::id::Id;
use crate::memory::MemoryShare;
use crate::metadata::{LogRecord, Metadata, StatementEffect, apply};
use crate::query::TableEdit;
use crate::stages::Stages;

/// Where statements come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Request,
    /// A script that is applied at every start. Its `INSERT`s into what it defines run only once.
    Script,
    /// The definitions of a Rust program, whose queries have its plans.
    Program,
    /// A route that names its object in the URL, so that an unknown one is not a mistake in SQL.
    Route,
    /// A request to find their mistakes, and do nothing.
    Trial,
}

/// What a commit must do besides logging the effects.
#[derive(Default)]
pub(super) struct CommitActions {
    /// Queries whose error is cleared.
    pub restarted: BTreeSet<Id>,
    /// Queries that get other state.
    pub replaced: BTreeSet<Id>,
    /// Queries that keep their state, and load it again with other options.
    pub reloaded: BTreeSet<Id>,
    pub dropped: BTreeSet<Id>,
    pub dropped_sinks: Vec<Id>,
    pub altered_sinks: BTreeSet<Id>,
    /// The new sinks that start at their query's latest result, each with that query.
    pub latest_sinks: BTreeMap<Id, Id>,
    /// The streams that are to pass over what their sources have lost.
    pub skipping: Vec<Id>,
    pub wants_checkpoint: bool,
}

pub(super) struct Transaction<'a> {
    pub stages: &'a Stages,
    pub origin: Origin,
    pub compute: Compute,
    pub catalog: Arc<Catalog>,
    pub effects: Vec<StatementEffect>,
    pub on_commit: CommitActions,
    /// What a `CREATE` of this request found there already.
    pub repeated: BTreeSet<Id>,
    pub edits: BTreeMap<Id, TableEdit>,
    /// Set if the request edits a table. No other edit may then come between what it reads and its commit.
    pub locks_what_it_reads: bool,
    /// The objects whose rows it has read, and the streams that it adds rows to.
    pub used: BTreeSet<Id>,
    pub warnings: Vec<String>,
    pub memory: Arc<MemoryShare>,
    /// These two are dropped in this order, so that a task is let go before another request can hold it.
    pub holds: TaskHolds<'a>,
    pub locks: AttemptLocks<'a>,
}

impl<'a> Transaction<'a> {
    pub fn begin(stages: &'a Stages, origin: Origin, cancel: &CancellationToken, initial: &LockSet) -> Result<Self> {
        let (mut compute, memory) = stages.environment.one_off_compute(cancel);
        // A statement's error has its place in the statement, which a quoted row would confuse.
        compute.on_error = OnError::Fail;
        let locks = AttemptLocks::take(stages, initial, &compute.cancel)?;
        Ok(Self {
            stages,
            origin,
            compute,
            catalog: Arc::clone(locks.found_catalog()),
            effects: Vec::new(),
            on_commit: CommitActions::default(),
            repeated: BTreeSet::new(),
            edits: BTreeMap::new(),
            locks_what_it_reads: false,
            used: BTreeSet::new(),
            warnings: Vec::new(),
            memory,
            holds: TaskHolds::new(&stages.coordinator),
            locks,
        })
    }

    pub fn is_trial(&self) -> bool {
        self.origin == Origin::Trial
    }

    /// Must come before anything that the object's task could notice, and before any look at that task on which an
    /// effect relies.
    pub fn lock_object(&mut self, id: Id) -> Result<()> {
        if self.is_trial() { Ok(()) } else { self.locks.lock_object(id, !self.holds.is_empty()) }
    }

    /// Lets its tasks go on, and other requests have its locks.
    pub fn release(&mut self) {
        self.holds.release();
        self.locks.release();
    }

    /// The true cause of `error`, if that was a cancellation for want of memory.
    pub fn cause_of(&self, error: Error) -> Error {
        self.memory.eviction().unwrap_or(error)
    }

    /// Reads the metadata as it would be with the effects so far.
    pub fn view<T>(&self, read: impl FnOnce(&Metadata, &CoordinatorState) -> T) -> T {
        let state = self.stages.coordinator.lock();
        if self.effects.is_empty() {
            return read(&state.metadata, &state);
        }
        let mut metadata = state.metadata.clone();
        apply(&mut metadata, LogRecord::Statements(self.effects.clone()), 0);
        read(&metadata, &state)
    }

    pub fn plan<T>(&self, plan: impl FnOnce(&Planner<'_>) -> Result<T>) -> Result<T> {
        self.plan_until(&self.compute.cancel, plan)
    }

    pub fn plan_until<T>(&self, cancel: &CancellationToken, plan: impl FnOnce(&Planner<'_>) -> Result<T>) -> Result<T> {
        let scope = CatalogScope::new(&self.catalog);
        plan(&Planner::new(&self.stages.environment.session, &scope).for_request(cancel.clone()))
    }

    pub fn builder(&self) -> ObjectBuilder<'_> {
        ObjectBuilder {
            environment: &self.stages.environment,
            catalog: &self.catalog,
            is_trial: self.is_trial(),
            cancel: Some(&self.compute.cancel),
        }
    }

    /// The object, or `None` if it is missing and may be.
    pub fn find(&self, kind: ObjectKind, name: &Name, if_exists: bool) -> Result<Option<Arc<CatalogObject>>> {
        if if_exists && self.catalog.named(kind, &name.text).is_none() {
            return Ok(None);
        }
        Ok(Some(Arc::clone(self.catalog.find(kind, name)?)))
    }

    /// Adds a new or changed definition.
    pub fn define(&mut self, object: CatalogObject) -> Result<()> {
        // A `MERGE` changes the definition of its table.
        if let Some(writer) = object.query().and_then(|query| query.writes()) {
            self.lock_object(writer.table)?;
        }
        // What fills the object comes after what defines it.
        let fills_it =
            |effect: &StatementEffect| matches!(effect, StatementEffect::LoadTable { id, .. } if *id == object.id);
        let position = self.effects.iter().position(fills_it).unwrap_or(self.effects.len());
        self.effects.insert(position, StatementEffect::Define { id: object.id, stored: object.stored.clone() });
        let object = Arc::new(object);
        Arc::make_mut(&mut self.catalog).insert(Arc::clone(&object));
        check_no_cycle(&self.catalog, &object)
    }
}

fn check_no_cycle(catalog: &Catalog, object: &CatalogObject) -> Result<()> {
    for id in catalog.upstream(object.id) {
        if let Some(table) = catalog.get(id)
            && table.kind() == ObjectKind::Table
            && catalog.upstream(id).contains(&id)
        {
            let message = format!(
                "{object} would make a cycle, as {table} would be written from its own contents in the same batch"
            );
            let hint =
                "USING may read its own table directly or through views, but not through queries or other tables";
            return Err(Kind::Sql.error(message).hint(hint).at(object.create.name.place));
        }
    }
    Ok(())
}
