//! The locks of one attempt at a request, and why an attempt may have to be repeated.
//!
//! An attempt takes each lock when it first needs it. If it finds that what it has planned against is outdated, or if
//! waiting would break the order of the locks, it ends with no effect. The next attempt starts with those locks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::MutexGuard;
use tidemill_common::{Kind, Result};
use tokio_util::sync::CancellationToken;

use crate::catalog::Catalog;
use crate::errors::shutting_down;
use crate::id::Id;
use crate::locks::ObjectLock;
use crate::stages::Stages;

/// The locks that an attempt takes before it looks at the catalog.
#[derive(Default)]
pub(super) struct LockSet {
    pub objects: BTreeSet<Id>,
    pub catalog: bool,
}

/// What another request has got to first.
#[derive(Clone, Copy)]
pub(super) enum Contention {
    Object(Id),
    Catalog,
}

pub(super) struct AttemptLocks<'a> {
    stages: &'a Stages,
    cancel: CancellationToken,
    /// The catalog that the attempt began with.
    found: Arc<Catalog>,
    objects: BTreeMap<Id, ObjectLock<'a>>,
    catalog: Option<MutexGuard<'a, ()>>,
    contention: Option<Contention>,
}

impl<'a> AttemptLocks<'a> {
    pub fn take(stages: &'a Stages, initial: &LockSet, cancel: &CancellationToken) -> Result<Self> {
        let mut objects = BTreeMap::new();
        for id in &initial.objects {
            objects.insert(*id, stages.locks.lock_object(*id, cancel)?);
            check_not_stopping(stages)?;
        }
        let catalog = if initial.catalog { Some(stages.locks.lock_catalog(cancel)?) } else { None };
        let found = stages.coordinator.catalog();
        Ok(Self { stages, cancel: cancel.clone(), found, objects, catalog, contention: None })
    }

    pub fn found_catalog(&self) -> &Arc<Catalog> {
        &self.found
    }

    /// Set once the attempt is outdated. It has then had no effect, whatever it returns.
    pub fn contention(&self) -> Option<Contention> {
        self.contention
    }

    pub fn locked_objects(&self) -> impl Iterator<Item = Id> {
        self.objects.keys().copied()
    }

    /// Afterwards the object has the definition that the attempt found, and no other request works on it.
    /// `holds_tasks` forbids a wait, as those tasks would stand still meanwhile.
    pub fn lock_object(&mut self, id: Id, holds_tasks: bool) -> Result<()> {
        self.check_current()?;
        // No other request can know an object that this one has created.
        let Some(found) = self.found.get(id) else { return Ok(()) };
        if self.objects.contains_key(&id) {
            return Ok(());
        }
        let locks = &self.stages.locks;
        let may_wait = !holds_tasks && self.catalog.is_none() && self.objects.keys().all(|held| *held < id);
        let lock =
            if may_wait { Some(locks.lock_object(id, &self.cancel)?) } else { locks.try_lock_object(id, &self.cancel) };
        // A stop cancels the requests that have a lock by then.
        check_not_stopping(self.stages)?;
        let is_unchanged = self.stages.coordinator.catalog().get(id).is_some_and(|now| Arc::ptr_eq(now, found));
        match lock {
            Some(lock) if is_unchanged => {
                self.objects.insert(id, lock);
            }
            _ => self.contention = Some(Contention::Object(id)),
        }
        self.check_current()
    }

    /// Locks the objects that `catalog` adds. Other requests can name them from the commit on, and must wait until
    /// they have their tasks.
    pub fn lock_new_objects(&mut self, catalog: &Catalog) -> Result<()> {
        for object in catalog.all().filter(|object| self.found.get(object.id).is_none()) {
            self.objects.insert(object.id, self.stages.locks.lock_object(object.id, &self.cancel)?);
        }
        Ok(())
    }

    /// Ends the attempt, so that the next one waits for the request that has the object `id`.
    pub fn give_way(&mut self, id: Id) -> Result<()> {
        self.contention = Some(Contention::Object(id));
        self.check_current()
    }

    /// Ends the attempt if one of the objects `ids` has been dropped since it began.
    pub fn check_not_dropped(&mut self, ids: &BTreeSet<Id>) -> Result<()> {
        let catalog = self.stages.coordinator.catalog();
        if ids.iter().any(|id| catalog.get(*id).is_none()) {
            self.contention = Some(Contention::Catalog);
        }
        self.check_current()
    }

    /// Call it when a statement has failed. Its work on a task may have failed only because the catalog changed.
    pub fn note_failure(&mut self) {
        let has_changed = !Arc::ptr_eq(&self.found, &self.stages.coordinator.catalog());
        if has_changed && !self.objects.is_empty() && !self.cancel.is_cancelled() {
            self.contention.get_or_insert(Contention::Catalog);
        }
    }

    /// Afterwards the whole catalog is the one that the attempt found, and no other request changes it.
    pub fn lock_catalog(&mut self) -> Result<()> {
        self.check_current()?;
        if self.catalog.is_none() {
            self.catalog = Some(self.stages.locks.lock_catalog(&self.cancel)?);
            if !Arc::ptr_eq(&self.found, &self.stages.coordinator.catalog()) {
                self.contention = Some(Contention::Catalog);
            }
        }
        self.check_current()
    }

    pub fn check_current(&self) -> Result<()> {
        match self.contention {
            Some(_) => Err(Kind::Conflict.error("another request has changed the catalog")),
            None => Ok(()),
        }
    }

    pub fn release(&mut self) {
        self.objects.clear();
        self.catalog = None;
    }
}

pub(super) fn check_not_stopping(stages: &Stages) -> Result<()> {
    if stages.coordinator.lock().is_stopping { Err(shutting_down()) } else { Ok(()) }
}
