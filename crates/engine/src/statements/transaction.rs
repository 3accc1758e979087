//! What one request has done so far: its own copy of the catalog, and the effects that it will log.
//!
//! Transactions are optimistic. One plans against the catalog that it found, and takes the catalog lock only when it
//! is about to hold a task or to commit. If the catalog has changed by then, it is run again. So slow planning holds
//! up no other request.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;
use tidemill_common::{Error, Kind, Result};
use tidemill_operators::{Compute, OnError};
use tidemill_sql::{Name, ObjectKind, Planner};
use tokio_util::sync::CancellationToken;

use super::draft::TableDraft;
use crate::catalog::{Catalog, CatalogObject, CatalogScope, ObjectBuilder};
use crate::coordinator::CoordinatorState;
use crate::errors::cancelled;
use crate::id::Id;
use crate::memory::MemoryShare;
use crate::metadata::{LogRecord, Metadata, StatementEffect, apply};
use crate::stages::Stages;

/// How often a request that waits for the catalog lock looks whether it is cancelled.
const LOCK_POLL: Duration = Duration::from_millis(100);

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

/// The right to change the catalog and to hold tasks. Dropping it lets every held task go on.
pub(super) struct CatalogLock<'a> {
    stages: &'a Stages,
    _guard: MutexGuard<'a, ()>,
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
    pub drafts: BTreeMap<Id, TableDraft>,
    pub warnings: Vec<String>,
    memory: Arc<MemoryShare>,
    found_catalog: Arc<Catalog>,
    last_id: Id,
    lock: Option<CatalogLock<'a>>,
    is_outdated: bool,
}

impl<'a> CatalogLock<'a> {
    pub fn take(stages: &'a Stages, cancel: &CancellationToken) -> Result<Self> {
        loop {
            if let Some(guard) = stages.catalog_lock.try_lock_for(LOCK_POLL) {
                return Ok(Self { stages, _guard: guard });
            }
            if cancel.is_cancelled() {
                return Err(cancelled());
            }
        }
    }
}

impl Drop for CatalogLock<'_> {
    fn drop(&mut self) {
        self.stages.coordinator.lock().release_holds();
    }
}

impl<'a> Transaction<'a> {
    /// With `lock`, it cannot become outdated.
    pub fn begin(
        stages: &'a Stages,
        origin: Origin,
        cancel: &CancellationToken,
        lock: Option<CatalogLock<'a>>,
    ) -> Self {
        let (mut compute, memory) = stages.environment.one_off_compute(cancel);
        // A statement's error has its place in the statement, which a quoted row would confuse.
        compute.on_error = OnError::Fail;
        let state = stages.coordinator.lock();
        Self {
            stages,
            origin,
            compute,
            catalog: Arc::clone(&state.catalog),
            effects: Vec::new(),
            on_commit: CommitActions::default(),
            repeated: BTreeSet::new(),
            drafts: BTreeMap::new(),
            warnings: Vec::new(),
            memory,
            found_catalog: Arc::clone(&state.catalog),
            last_id: state.metadata.last_id(),
            lock,
            is_outdated: false,
        }
    }

    pub fn is_trial(&self) -> bool {
        self.origin == Origin::Trial
    }

    /// Must come before anything that others could notice, and before any look at a task that an effect relies on.
    pub fn lock_catalog(&mut self) -> Result<()> {
        if self.lock.is_none() && !self.is_trial() {
            self.lock = Some(CatalogLock::take(self.stages, &self.compute.cancel)?);
            self.is_outdated = !Arc::ptr_eq(&self.found_catalog, &self.stages.coordinator.catalog());
        }
        if self.is_outdated {
            return Err(Kind::Conflict.error("another request has changed the catalog"));
        }
        Ok(())
    }

    pub fn unlock_catalog(&mut self) -> Option<CatalogLock<'a>> {
        self.lock.take()
    }

    /// Whether it has found that the catalog changed after it began. It has then had no effect. Edits of a state
    /// table do not change the catalog.
    pub fn is_outdated(&self) -> bool {
        self.is_outdated
    }

    /// The true cause of `error`, if that was a cancellation for want of memory.
    pub fn cause_of(&self, error: Error) -> Error {
        self.memory.eviction().unwrap_or(error)
    }

    pub fn next_id(&mut self) -> Id {
        self.last_id += 1;
        self.last_id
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
