//! A query's batch loop.
//!
//! A failed batch leaves the circuit half updated, so the circuit is dropped. Going on, after a
//! failure or a restart, is one thing: load the snapshot, and replay in silence what was published.

use std::sync::Arc;
use std::time::Instant;

use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use parking_lot::Mutex;
use tidemill_plan::flow::{Flow, Op};
use tidemill_plan::sql::InputKind;
use tidemill_plan::{Kind, Result};
use tidemill_state::{Circuit, Journal, Rows, Snapshot, conform};
use tidemill_store::Chunk;
use tokio_util::sync::CancellationToken;

use super::{Backoff, Signal};
use crate::Id;
use crate::core::{BatchFigures, Core, Health};
use crate::inputs::FeedInputs;
use crate::ledger::Record;
use crate::shared::{Shared, guarded, stopped};

/// A result this small is kept as one chunk.
const SMALL_ROWS: usize = 4096;

pub(crate) struct Runner {
    pub cancel: CancellationToken,
    /// Locked for the length of a batch. `None` until the state is loaded.
    pub working: Mutex<Option<Working>>,
}

impl Runner {
    pub fn new(cancel: CancellationToken) -> Self {
        Self { cancel, working: Mutex::new(None) }
    }
}

pub(crate) struct Working {
    id: Id,
    flow: Arc<Flow>,
    pub circuit: Circuit,
    /// The last batch that the circuit has seen.
    time: i64,
}

enum Task {
    Load,
    Save,
    Batch(i64),
    Wait,
}

/// `None` if the query is gone.
fn next_task(core: &mut Core, id: Id, working: Option<&Working>) -> Option<Task> {
    let query = core.ledger.queries.get(&id)?;
    let (done, saved) = (query.done, query.snapshot_time);
    let next = core.ledger.batches.after(working.map_or(saved, |working| working.time));
    let may_run = next.filter(|time| *time <= done || core.may_start(id, *time));
    let is_paused = core.is_paused(id);
    let live = core.live.get_mut(&id)?;
    // A held query may be about to get another definition's state, which a snapshot would overwrite.
    let wants_saving = std::mem::take(&mut live.wants_saving) && !core.held.contains(&id);
    Some(match (working, may_run) {
        _ if matches!(live.health, Health::Failed(..)) => Task::Wait,
        (Some(working), _) if wants_saving && working.time > saved => {
            live.wants_saving = true;
            Task::Save
        }
        (None, None) if is_paused => Task::Wait,
        (None, _) => Task::Load,
        (Some(_), Some(time)) => {
            live.reached = live.reached.max(Some(time));
            Task::Batch(time)
        }
        (Some(_), None) => Task::Wait,
    })
}

pub(super) fn follow(shared: &Shared, id: Id, runner: &Runner, signal: &Signal) {
    let mut backoff = Backoff::default();
    while !runner.cancel.is_cancelled() {
        let mut working = runner.working.lock();
        let Some(task) = shared.update(|core| next_task(core, id, working.as_ref())) else { return };
        let outcome = guarded(|| match (&task, working.as_mut()) {
            (Task::Load, _) => Working::load(shared, id, &runner.cancel).map(|loaded| *working = Some(loaded)),
            (Task::Save, Some(working)) => working.save(shared).map(drop),
            (Task::Batch(time), Some(working)) => working.run(shared, *time),
            _ => Ok(()),
        });
        let Err(error) = outcome else {
            parking_lot::MutexGuard::unlock_fair(working);
            match task {
                Task::Wait => signal.wait(None),
                Task::Batch(_) => backoff = Backoff::default(),
                Task::Load | Task::Save => {}
            }
            continue;
        };
        *working = None;
        if runner.cancel.is_cancelled() {
            return;
        }
        if matches!(error.kind, Kind::Storage | Kind::DiskFull) {
            shared.set_health(id, Health::Retrying(error));
            drop(working);
            backoff.wait(shared, id);
            shared.set_health(id, Health::Sound);
        } else {
            let time = if let Task::Batch(time) = task { time } else { i64::MIN };
            shared.set_health(id, Health::Failed(error, time));
        }
    }
}

impl Working {
    pub fn load(shared: &Shared, id: Id, cancel: &CancellationToken) -> Result<Self> {
        let core = shared.core.lock();
        let (query, ledger) = core.catalog.query(id).zip(core.ledger.queries.get(&id)).ok_or_else(stopped)?;
        let (flow, snapshot, time) = (Arc::clone(&query.flow), Arc::clone(&ledger.snapshot), ledger.snapshot_time);
        let compute = shared.compute(query.parallelism, cancel.clone());
        drop(core);
        Ok(Self { id, circuit: Circuit::new(Arc::clone(&flow), compute, &snapshot)?, flow, time })
    }

    /// Replays up to the batch at `time`, which the query has published.
    pub fn catch_up(&mut self, shared: &Shared, time: i64) -> Result<()> {
        let times: Vec<i64> = shared.core.lock().ledger.batches.between(self.time, time).collect();
        times.into_iter().try_for_each(|time| self.run(shared, time))
    }

    pub fn save(&mut self, shared: &Shared) -> Result<Arc<Snapshot>> {
        let snapshot = Arc::new(self.circuit.snapshot()?);
        shared.update(|core| {
            if let Some((query, live)) = core.ledger.queries.get_mut(&self.id).zip(core.live.get_mut(&self.id)) {
                (query.snapshot, live.wants_saving) = (Arc::clone(&snapshot), false);
                query.saved_at(self.time);
            }
            core.moved(self.id);
        });
        Ok(snapshot)
    }

    fn run(&mut self, shared: &Shared, time: i64) -> Result<()> {
        let start = Instant::now();
        let (is_new, skips, logged) = {
            let core = shared.core.lock();
            let query = core.ledger.queries.get(&self.id).ok_or_else(stopped)?;
            (time > query.done, query.skips.get(&time).copied().unwrap_or(0), query.journals.get(&time).cloned())
        };
        let mut journal: Journal = logged.clone().unwrap_or_default();
        let mut inputs = FeedInputs::new(shared, (skips > 0).then_some(time).into_iter().collect());
        self.circuit.step(time, &mut inputs, &mut journal)?;
        let root = self.flow.result();
        let result = match is_new && root.period.is_due(time) {
            // A batch that fails even with no input, because of a row in a window, is skipped a second time.
            true if skips > 1 => Some(Vec::new()),
            true => Some(publishable(&self.circuit.result(time, &mut inputs, &mut journal)?, &root.schema)?),
            false => None,
        };
        // An answer of no rows need not be logged, unless chance alone could have made it so.
        journal.retain(|node, rows| {
            !rows.is_empty() || matches!(&self.flow.nodes[*node].op, Op::Fragment(f) if f.is_random)
        });
        if is_new && logged.is_none() && !journal.is_empty() {
            shared.insist(self.id, &Record::Journal { query: self.id, time, journal })?;
        }
        let delay_ms = shared.now().map(|now| now - time);
        let figures = BatchFigures { time, input_rows: inputs.rows, processing: start.elapsed(), delay_ms };
        shared.update(|core| self.finish(core, figures, result));
        self.time = time;
        Ok(())
    }

    fn finish(&self, core: &mut Core, figures: BatchFigures, result: Option<Rows>) -> Option<()> {
        let (time, ledger) = (figures.time, &mut core.ledger);
        let streams = self
            .flow
            .inputs()
            .filter(|input| input.kind == InputKind::Stream)
            .filter_map(|input| ledger.feed(input.id));
        let volume: u64 = streams.map(|feed| feed.volume_after(self.time) - feed.volume_after(time)).sum();
        let (query, live) = (ledger.queries.get_mut(&self.id)?, core.live.get_mut(&self.id)?);
        query.done = query.done.max(time);
        if !self.flow.nodes.iter().any(|node| node.is_stateful()) {
            query.saved_at(time);
        }
        if volume > 0 {
            let speed = volume as f64 / (figures.processing.as_secs_f64() * 1000.0).max(0.001);
            live.speed = Some(live.speed.map_or(speed, |before| (before + speed) / 2.0));
        }
        live.nodes.clear();
        live.nodes.extend(self.circuit.figures());
        if let Some(rows) = result {
            query.publish(time, rows);
            live.latest = Some(figures);
            live.published.send_replace(());
        }
        core.moved(self.id);
        Some(())
    }
}

/// The rows under the query's own column names, in chunks that can be kept.
fn publishable(rows: &[Chunk], schema: &SchemaRef) -> Result<Rows> {
    let mut batches: Vec<_> = rows.iter().map(|chunk| conform(&chunk.load()?, schema)).collect::<Result<_>>()?;
    if batches.len() > 1 && Chunk::total_rows(rows) <= SMALL_ROWS {
        batches = vec![concat_batches(schema, &batches)?];
    }
    Ok(crate::inputs::keep(batches))
}
