//! Keeps one task for each query, sink and source in the catalog. A task ends by itself when its object is dropped.
//!
//! Queries take turns on one pool. Sinks and read-ahead mostly wait for I/O, and have another. Only a source that
//! pushes has a thread of its own, since it blocks on its socket.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Waker;
use std::thread::JoinHandle;

use parking_lot::Mutex;
use tidemill_common::Result;
use tidemill_connectors::source::Source;

use crate::catalog::{CatalogObject, ObjectBody};
use crate::decode::ReadAheadTask;
use crate::id::Id;
use crate::ingest::{Ingest, StreamIntake};
use crate::query::{QueryContext, QueryHandle, QueryTask};
use crate::scheduler::{TaskPool, spawn_thread};
use crate::sink::{SinkServices, SinkTask};

/// Syncs that run side by side share the disk's flushes, so this is well above the number of cores.
const CONNECTOR_TURNS: usize = 32;

pub(crate) struct Supervisor {
    queries: Arc<QueryContext>,
    sinks: Arc<SinkServices>,
    ingest: Arc<Ingest>,
    query_pool: Arc<TaskPool>,
    connector_pool: Arc<TaskPool>,
    /// This lock may be taken while the coordinator's is held, and so may the next.
    handles: Mutex<BTreeMap<Id, Arc<QueryHandle>>>,
    pushed_sources: Mutex<Vec<JoinHandle<()>>>,
}

impl Supervisor {
    pub fn start(queries: Arc<QueryContext>, sinks: Arc<SinkServices>, ingest: Arc<Ingest>) -> Result<Self> {
        let query_pool = TaskPool::start("query", queries.environment.config.parallelism)?;
        let connector_pool = match TaskPool::start("connector", CONNECTOR_TURNS) {
            Ok(pool) => pool,
            Err(error) => {
                query_pool.close();
                return Err(error);
            }
        };
        let handles = Mutex::default();
        Ok(Self { queries, sinks, ingest, query_pool, connector_pool, handles, pushed_sources: Mutex::default() })
    }

    /// `None` for a query or a table that is dropped, or whose statement is not through yet.
    pub fn query(&self, id: Id) -> Option<Arc<QueryHandle>> {
        self.handles.lock().get(&id).cloned()
    }

    /// Starts a task for each object that lacks one, and ends those of dropped objects.
    pub fn reconcile(&self) -> Result<()> {
        let mut state = self.queries.coordinator.lock();
        let catalog = Arc::clone(&state.catalog);
        // A handle may own a query's whole state, which is better freed after the lock is released.
        let ended: Vec<_> = self.handles.lock().extract_if(.., |id, _| catalog.get(*id).is_none()).collect();
        for (_, handle) in &ended {
            handle.ended.cancel();
        }
        state.remove_dropped_tasks();
        self.queries.metrics.lock().remove_dropped(&catalog);
        self.queries.decoder.remove_dropped(&catalog);
        let mut outcome = Ok(());
        for object in catalog.all() {
            if state.control(object.id).is_some() {
                continue;
            }
            match self.start_task(object) {
                Ok(waker) => {
                    state.add_task(object.id, waker);
                    self.queries.metrics.lock().add(object, &state.metadata);
                }
                Err(error) => outcome = Err(error),
            }
        }
        state.wake_all();
        drop(state);
        outcome
    }

    /// Waits for the sources that push. The engine must be stopping.
    pub fn join_pushed_sources(&self) {
        let threads = std::mem::take(&mut *self.pushed_sources.lock());
        for thread in threads {
            thread.join().ok();
        }
    }

    /// Waits for every task to end. The engine must have halted.
    pub fn join(&self) {
        self.join_pushed_sources();
        self.query_pool.close();
        self.connector_pool.close();
    }

    fn start_task(&self, object: &CatalogObject) -> Result<Option<Waker>> {
        let id = object.id;
        let stream = match &object.body {
            ObjectBody::Query(_) => {
                let handle = Arc::new(QueryHandle::new(&self.queries, id));
                self.handles.lock().insert(id, Arc::clone(&handle));
                return Ok(Some(self.query_pool.add(QueryTask::new(Arc::clone(&self.queries), handle))));
            }
            ObjectBody::Sink { query } => {
                return Ok(Some(self.connector_pool.add(SinkTask::new(Arc::clone(&self.sinks), id, *query))));
            }
            ObjectBody::Stream(stream) => stream,
            ObjectBody::External(_) | ObjectBody::View(_) | ObjectBody::Function(_) => return Ok(None),
        };
        match &stream.source {
            Source::Pull(_) => {
                let coordinator = Arc::clone(&self.queries.coordinator);
                let task = ReadAheadTask { coordinator, decoder: Arc::clone(&self.queries.decoder), stream: id };
                return Ok(Some(self.connector_pool.add(task)));
            }
            Source::Push(source) if !self.queries.environment.is_backfill() => {
                let source = Arc::clone(source);
                let intake = StreamIntake { ingest: Arc::clone(&self.ingest), stream: id };
                let mut threads = self.pushed_sources.lock();
                for ended in threads.extract_if(.., |thread| thread.is_finished()) {
                    ended.join().ok();
                }
                threads.push(spawn_thread("source", move || source.run(&intake))?);
            }
            Source::Push(_) | Source::Http => {}
        }
        Ok(None)
    }
}
