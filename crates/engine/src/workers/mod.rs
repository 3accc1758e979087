//! The engine's threads. Each stream with a source, each query and each sink has one of its own, so
//! that none holds up another; it ends by itself when its object is dropped.

mod ahead;
mod checkpoint;
mod clock;
mod log;
mod publishing;
mod push;
mod query;
mod refusals;
mod rejecting;
mod sink;
mod table;
mod working;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tidemill_common::Result;
use tidemill_connectors::source::Source;

pub(crate) use ahead::next_batch;
pub(crate) use checkpoint::Checkpointer;
pub(crate) use clock::{Cutter, Pulls, READY_LAG_MS};
pub(crate) use log::{Job, write_log};
pub(crate) use publishing::stored;
pub(crate) use query::Runner;
pub(crate) use sink::Round;
pub(crate) use working::Working;

use crate::catalog::{Body, Stream};
use crate::core::{Health, Live};
use crate::figures::Meter;
use crate::ledger::Record;
use crate::program::Happening;
use crate::shared::{Shared, spawn, stopped};
use crate::{Clock, Id};

/// Wakes one thread. A signal that comes before the wait is not lost.
#[derive(Default)]
pub(crate) struct Signal {
    raised: Mutex<bool>,
    condvar: Condvar,
}

impl Signal {
    pub fn raise(&self) {
        *self.raised.lock() = true;
        self.condvar.notify_one();
    }

    pub fn wait(&self, patience: Option<Duration>) {
        let mut raised = self.raised.lock();
        match patience {
            Some(patience) => _ = self.condvar.wait_while_for(&mut raised, |raised| !*raised, patience),
            None => self.condvar.wait_while(&mut raised, |raised| !*raised),
        }
        *raised = false;
    }
}

/// Waits that double, from a moment up to a few seconds.
#[derive(Default)]
struct Backoff(Duration);

impl Backoff {
    fn next(&mut self) -> Duration {
        self.0 = (self.0 * 2).clamp(Duration::from_millis(5), Duration::from_secs(5));
        self.0
    }

    /// Returns early, with `false`, if the worker of `id` should end.
    fn wait(&mut self, shared: &Shared, id: Id) -> bool {
        matches!(shared.wait_for(Some(self.next()), |core| core.catalog.get(id).is_none().then_some(())), Ok(None))
    }
}

impl Shared {
    /// Starts a thread for each object that lacks one, and ends those of dropped objects.
    pub(crate) fn staff(self: &Arc<Self>) -> Result<()> {
        let (mut workers, mut core) = (self.workers.lock(), self.core.lock());
        workers.retain(|_, worker| !worker.is_finished());
        let catalog = Arc::clone(&core.catalog);
        for (_, gone) in core.live.extract_if(.., |id, _| catalog.get(*id).is_none()) {
            gone.runner.inspect(|runner| runner.cancel.cancel());
            gone.signal.raise();
        }
        for object in catalog.all() {
            if core.live.contains_key(&object.id) {
                continue;
            }
            let (shared, id) = (Arc::clone(self), object.id);
            // Pushed rows count from before their batch is cut, and all others from after.
            let pushed = core.ledger.streams.get(&id).filter(|_| object.pushable().is_ok());
            let meter = pushed.map(|stream| Meter::starting(core.ledger.time, stream.rows)).unwrap_or_default();
            let mut live = Live { meter, ..Live::default() };
            let signal = Arc::clone(&live.signal);
            let worker = match &object.body {
                Body::Query(_) => {
                    let runner = Arc::clone(live.runner.insert(Arc::new(Runner::new(self.halt.child_token()))));
                    Some(spawn("query", move || query::follow(&shared, id, &runner, &signal))?)
                }
                Body::Sink { query } => {
                    let query = *query;
                    Some(spawn("sink", move || sink::follow(&shared, id, query, &signal))?)
                }
                Body::Stream(Stream { source: Source::Push(push), .. })
                    if !matches!(self.config().clock, Clock::Backfill { .. }) =>
                {
                    let push = Arc::clone(push);
                    Some(spawn("source", move || push.run(&push::StreamIntake { shared: &shared, id }))?)
                }
                Body::Stream(Stream { source: Source::Pull(_), .. }) => {
                    Some(spawn("ahead", move || ahead::follow(&shared, id, &signal))?)
                }
                _ => None,
            };
            workers.extend(worker.map(|worker| (id, worker)));
            core.live.insert(id, live);
        }
        core.wake_all();
        self.changed.notify_all();
        Ok(())
    }

    pub(crate) fn set_health(&self, id: Id, health: Health) {
        self.update(|core| {
            let Some(live) = core.live.get_mut(&id) else { return };
            let before = std::mem::replace(&mut live.health, health);
            let error = live.health.error().cloned();
            let [before, now] = [&before, &live.health].map(|health| health.error().map(ToString::to_string));
            if let (true, Some(object)) = (before != now, core.catalog.owner(id)) {
                let (kind, name) = (object.kind(), object.name());
                self.program().tell(|| Some(Happening::Health { kind, name: name.to_owned(), error }));
                match now {
                    Some(error) => {
                        tracing::warn!(%kind, name, "{object}: {}", tidemill_formats::write::printable(&error))
                    }
                    None => tracing::info!(%kind, name, "{object} goes on"),
                }
                // Whoever was waiting for it may no longer have to.
                core.wake_all();
            }
        });
    }

    /// Logs a record for the worker of `id`, however long that takes. A record whose write failed may
    /// still turn up after a crash, so the worker must not go on without it.
    fn insist(&self, id: Id, record: &Record) -> Result<()> {
        let mut backoff = Backoff::default();
        while let Err(error) = self.commit(vec![record.clone()], None) {
            self.set_health(id, Health::Retrying(error));
            if !backoff.wait(self, id) {
                return Err(stopped());
            }
        }
        if !backoff.0.is_zero() {
            self.set_health(id, Health::Sound);
        }
        Ok(())
    }
}
