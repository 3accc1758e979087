//! Runs the statements of one request. Their effects are gathered on a private copy of the catalog
//! and logged as one record, so they take hold together between two batches, or not at all.

mod alter;
mod alter_sink;
mod create;
mod edit;
mod external;
mod frozen;
mod hold;
mod replace;
mod select;
mod show;
mod trial;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use parking_lot::MutexGuard;
use tidemill_common::{Error, Kind, Result};
use tidemill_operators::{Compute, OnError};
use tidemill_sql::{Action, ObjectKind, Statement};
use tokio_util::sync::CancellationToken;

pub(crate) use create::repeats;

use crate::catalog::Catalog;
use crate::core::{Core, Health};
use crate::ledger::{Change, Ledger, Record};
use crate::shared::{Shared, guarded, stopped};
use crate::{Engine, Id};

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

/// The last statement's rows, and every statement's warnings.
#[derive(Clone, Debug)]
pub struct Reply {
    pub schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
    pub warnings: Vec<String>,
}

impl Reply {
    fn none() -> Self {
        Self { schema: Arc::new(Schema::empty()), batches: Vec::new(), warnings: Vec::new() }
    }
}

impl From<RecordBatch> for Reply {
    fn from(batch: RecordBatch) -> Self {
        Self { schema: batch.schema(), batches: vec![batch], warnings: Vec::new() }
    }
}

struct Request<'a> {
    shared: &'a Arc<Shared>,
    origin: Origin,
    is_trial: bool,
    compute: Compute,
    /// Held if the request may change the catalog.
    exclusive: Option<MutexGuard<'a, ()>>,
    catalog: Arc<Catalog>,
    changes: Vec<Change>,
    last_id: Id,
    /// What a `CREATE` of this request found there already.
    repeated: BTreeSet<Id>,
    /// Queries whose error is cleared, and of those the ones whose state is loaded anew.
    restarted: BTreeSet<Id>,
    replaced: BTreeSet<Id>,
    /// Queries that keep their state, and load it again with other options.
    reloaded: BTreeSet<Id>,
    dropping: BTreeSet<Id>,
    drafts: BTreeMap<Id, edit::Draft>,
    dropped_sinks: Vec<Id>,
    altered_sinks: BTreeSet<Id>,
    /// The new sinks that start at their query's latest result, each with that query.
    latest_sinks: BTreeMap<Id, Id>,
    /// The streams that are to pass over what their sources have lost.
    skipping: Vec<Id>,
    wants_checkpoint: bool,
    warnings: Vec<String>,
}

impl Engine {
    /// `cancel` ends the request's SELECTs.
    pub fn execute(&self, statements: Vec<Statement>, origin: Origin, cancel: &CancellationToken) -> Result<Reply> {
        let shared = &self.shared;
        let current = || {
            let core = shared.core.lock();
            (Arc::clone(&core.catalog), core.ledger.last_id)
        };
        let (mut catalog, mut last_id) = current();
        let is_shared = |statement: &Statement| match &statement.action {
            Action::Insert { into, .. } => catalog.find(ObjectKind::Stream, into).is_ok(),
            _ => statement.is_read(),
        };
        let is_trial = origin == Origin::Trial;
        let exclusive = (!is_trial && !statements.iter().all(is_shared)).then(|| shared.requests.lock());
        if exclusive.is_some() {
            (catalog, last_id) = current();
        }
        let mut request = Request {
            shared,
            origin,
            is_trial,
            // A statement's error has its place in the statement, which a quoted row would confuse.
            compute: Compute { on_error: OnError::Fail, ..shared.compute(shared.config().parallelism, cancel.clone()) },
            exclusive,
            catalog,
            changes: Vec::new(),
            last_id,
            repeated: BTreeSet::new(),
            restarted: BTreeSet::new(),
            replaced: BTreeSet::new(),
            dropping: BTreeSet::new(),
            drafts: BTreeMap::new(),
            reloaded: BTreeSet::new(),
            dropped_sinks: Vec::new(),
            altered_sinks: BTreeSet::new(),
            latest_sinks: BTreeMap::new(),
            skipping: Vec::new(),
            wants_checkpoint: false,
            warnings: Vec::new(),
        };
        let mut reply = Reply::none();
        for Statement { action, place } in statements {
            let is_mistake = |error: &Error| error.kind == Kind::NotFound && origin != Origin::Route;
            let in_sql = |error: Error| {
                Error { kind: if is_mistake(&error) { Kind::Sql } else { error.kind }, ..error }.at(place)
            };
            reply = guarded(|| if is_trial { request.try_out(action) } else { request.run(action) }).map_err(in_sql)?;
        }
        if !is_trial {
            request.commit()?;
        }
        Ok(Reply { warnings: std::mem::take(&mut request.warnings), ..reply })
    }
}

impl Request<'_> {
    fn run(&mut self, action: Action) -> Result<Reply> {
        match action {
            Action::Create { create, or_replace, if_not_exists } => self.create(*create, or_replace, if_not_exists)?,
            Action::Drop { kind, name, if_exists, cascade } => self.drop_named(kind, &name, if_exists, cascade)?,
            Action::Alter { kind, name, if_exists, alteration } => self.alter(kind, &name, if_exists, alteration)?,
            Action::AddColumn { stream, if_exists, if_not_exists, column } => {
                self.add_column(&stream, if_exists, if_not_exists, *column)?
            }
            Action::SkipLost { stream, if_exists } => {
                self.skipping.extend(self.find(ObjectKind::Stream, &stream, if_exists)?.map(|stream| stream.id))
            }
            Action::Refresh { table, if_exists } => self.refresh(&table, if_exists)?,
            Action::Checkpoint => self.wants_checkpoint = true,
            Action::Insert { into, body } => return self.insert(&into, &body),
            Action::Edit { table, body } => return self.edit(&table, &body),
            Action::Select(body) => return self.select(&body),
            Action::Show(kind) => return self.show(kind),
            Action::ShowCreate { kind, name } => return self.show_create(kind, &name),
            Action::Describe(name) => return self.describe(&name),
            Action::ExplainQuery { query, analyze } => return self.explain(&query, analyze),
        }
        Ok(Reply::none())
    }

    /// Reads the ledger as it would be with this request's changes so far.
    fn view<T>(&self, read: impl FnOnce(&Ledger, &Core) -> T) -> T {
        let core = self.shared.core.lock();
        if self.changes.is_empty() {
            return read(&core.ledger, &core);
        }
        let mut ledger = core.ledger.clone();
        ledger.apply(Record::Changes(self.changes.clone()));
        read(&ledger, &core)
    }

    /// Lets the streams that lose their last reader go of the batches that nobody will look at.
    fn abandon_streams(&mut self) {
        let core = self.shared.core.lock();
        for (id, _) in
            self.catalog.streams().filter(|(_, stream)| stream.event_time.is_some() && self.exclusive.is_some())
        {
            if self.catalog.readers(id).is_empty() && !core.catalog.readers(id).is_empty() {
                let mark = core.ledger.streams.get(&id).and_then(|stream| stream.marks.at(core.ledger.time).copied());
                self.changes.push(Change::Abandon { stream: id, mark });
            }
        }
    }

    fn commit(&mut self) -> Result<()> {
        let shared = self.shared;
        if !self.changes.is_empty() {
            if shared.core.lock().stopping {
                return Err(stopped());
            }
            self.finish_dropped_sinks()?;
            if !self.replaced.is_empty() {
                // No replay may ever need the old definitions, so their results must be saved first.
                shared.checkpoint_twice()?;
            }
            self.abandon_streams();
            let record = vec![Record::Changes(std::mem::take(&mut self.changes))];
            if self.exclusive.is_none() {
                return shared.commit(record, None).map(drop);
            }
            let (before, between_batches) = (shared.catalog(), shared.clock.lock());
            shared.commit(record, Some(Arc::clone(&self.catalog)))?;
            drop(between_batches);
            for (what, these, others) in [("dropped", &before, &self.catalog), ("created", &self.catalog, &before)] {
                for object in these.all().filter(|object| others.get(object.id).is_none()) {
                    tracing::info!(kind = %object.kind(), name = object.name(), "{object} was {what}");
                }
            }
            for id in self.replaced.union(&self.reloaded) {
                let runner = shared.core.lock().live.get(id).and_then(|live| live.runner.clone());
                runner.inspect(|runner| *runner.working.lock() = None);
            }
            shared.update(|core| {
                for (id, live) in core.live.iter_mut().filter(|(id, _)| self.altered_sinks.contains(id)) {
                    live.alterations += 1;
                    live.reached = None;
                    // A sink that is paused at a bad row can still be told to skip it.
                    live.failed_at.take_if(|_| core.ledger.sinks.get(id).is_none_or(|sink| !sink.is_paused));
                    live.health = Health::Sound;
                }
            });
            self.restarted.iter().for_each(|id| shared.set_health(*id, Health::Sound));
            shared.staff()?;
            // What a dropped object held on the disk is freed by the second checkpoint without it.
            if !self.dropping.is_empty() && shared.core.lock().is_disk_full {
                shared
                    .checkpoint_twice()
                    .unwrap_or_else(|error| self.warnings.push(format!("no room is freed yet: {error}")));
            }
        }
        for stream in self.skipping.iter().filter_map(|id| self.catalog.get(*id)) {
            if !stream.stream().and_then(|stream| stream.pull()).is_some_and(|pull| pull.skip_lost()) {
                self.warnings.push(format!("{stream} is not stopped at lost input, so nothing was skipped"));
            }
        }
        if self.wants_checkpoint { shared.checkpoint_fully() } else { Ok(()) }
    }
}

impl Drop for Request<'_> {
    fn drop(&mut self) {
        if self.exclusive.is_some() {
            self.shared.update(|core| {
                core.pinned = false;
                for live in core.live.values_mut() {
                    if live.held_after.take().is_some() {
                        live.signal.raise();
                    }
                }
                std::mem::take(&mut core.held).into_iter().for_each(|id| core.wake(id));
            });
        }
    }
}
