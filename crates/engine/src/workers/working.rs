//! A query's or table's loaded state, and one batch of it. Nothing is published until the whole
//! batch has succeeded, and what could have come out otherwise has been logged.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tidemill_common::{Counts, Result, add_counts};
use tidemill_formats::write::json_objects;
use tidemill_operators::remote::Far;
use tidemill_operators::{
    Circuit, Delta, Determinants as Journal, NodeMetrics as Figures, OnError, Rejections, Rows, Snapshot,
};
use tidemill_planner::Op;
use tidemill_sql::InputKind;
use tidemill_storage::Chunk;

use super::Runner;
use super::publishing::{SMALL_ROWS, adopted, publishable, stored};
use super::rejecting::{add_to_journal, from_journal, newly_rejected};
use super::table::Writing;
use crate::catalog::{Catalog, Query};
use crate::core::Core;
use crate::figures::{BatchFigures, milliseconds};
use crate::index::Index;
use crate::inputs::FeedInputs;
use crate::ledger::{FailingRows, Published, Record, rejected_rows};
use crate::program::Happening;
use crate::shared::{Shared, stopped};
use crate::{Clock, Id};

/// On a cluster, the leader keeps an index only if some request needs it this often.
const INDEX_KEPT: Duration = Duration::from_secs(60);

pub(crate) struct Working {
    id: Id,
    query: Query,
    pub circuit: Circuit,
    pub far: Option<Far>,
    writing: Option<Writing>,
    /// Set if its circuit leaves failing rows out, and reports them here.
    rejections: Option<Rejections>,
    index: Arc<Index>,
    index_checked: Instant,
    /// The circuit sees only the batches after this one, which came before a table's writer did.
    starts_after: i64,
    /// The last batch that it has been through.
    pub time: i64,
}

/// One batch in progress.
pub(super) struct Batch<'a> {
    pub time: i64,
    pub inputs: FeedInputs<'a>,
    pub journal: Journal,
}

/// What a batch publishes.
struct Outcome {
    result: Published,
    watermarks: BTreeMap<usize, [i64; 2]>,
    is_idle: bool,
}

impl Working {
    pub fn load(shared: &Arc<Shared>, id: Id, runner: &Runner) -> Result<Self> {
        let (index, cancel) = (shared.index(id).ok_or_else(stopped)?, runner.new_attempt());
        let mut core = shared.core.lock();
        let (query, ledger) = core.catalog.query(id).cloned().zip(core.ledger.queries.get(&id)).ok_or_else(stopped)?;
        let (snapshot, time) = (Arc::clone(&ledger.snapshot), ledger.snapshot_time);
        let writer = query.writer().and_then(|writer| core.ledger.queries.get(&writer.query));
        let starts_after = writer.map_or(i64::MIN, |writer| writer.created);
        let fleet = shared.place(&mut core, id, &query);
        let rejections = core.may_reject(id, &query).then(Rejections::default);
        drop(core);
        let mut compute = shared.compute(query.parallelism, cancel);
        if let Some(rejections) = &rejections {
            compute.on_error = OnError::Reject(json_objects, rejections.clone());
        }
        let far = fleet.map(|fleet| Far::new(fleet, compute.clone()));
        let writing = query.table().map(|shape| Writing::new(id, shape, query.writer(), &index, &compute));
        let circuit = Circuit::on(far.clone(), Arc::clone(&query.flow), compute, &snapshot)?;
        far.iter().for_each(|_| index.release_if_unwanted());
        Ok(Self {
            id,
            query,
            circuit,
            far,
            writing,
            rejections,
            index,
            index_checked: Instant::now(),
            starts_after,
            time,
        })
    }

    /// Whether its definition is still the one in `catalog`.
    pub fn runs(&self, catalog: &Catalog) -> bool {
        catalog.query(self.id).is_some_and(|query| Arc::ptr_eq(&query.flow, &self.query.flow))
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

    pub(super) fn run(&mut self, shared: &Shared, time: i64) -> Result<()> {
        let (start, scheduling_delay_ms) = (Instant::now(), shared.now().map(|now| now - time));
        let (is_new, skips, logged) = {
            let core = shared.core.lock();
            let query = core.ledger.queries.get(&self.id).ok_or_else(stopped)?;
            (time > query.done, query.skips.get(&time).copied().unwrap_or(0), query.journals.get(&time).cloned())
        };
        let name = |core: &Core, id: Id| Some(core.catalog.owner(id)?.name().to_owned());
        let is_news = is_new
            && self.writing.is_none()
            && self.query.flow.result().period.is_due(tidemill_common::BatchTime::from_ms(time));
        shared
            .program()
            .tell(|| Some(Happening::Started { query: name(&shared.core.lock(), self.id).filter(|_| is_news)?, time }));
        let mut inputs = FeedInputs::new(shared, (skips > 0).then_some(time).into_iter().collect());
        inputs.far.clone_from(&self.far);
        let mut batch = Batch { time, inputs, journal: logged.clone().unwrap_or_default() };
        // What was left out while state was loaded or read belongs to no batch.
        self.rejections.iter().for_each(|rejections| drop(rejections.take()));
        if time > self.starts_after {
            self.circuit.step(tidemill_common::BatchTime::from_ms(time), &mut batch.inputs, &mut batch.journal)?;
        }
        let is_due = time > self.starts_after
            && self.query.flow.result().period.is_due(tidemill_common::BatchTime::from_ms(time));
        // A batch that fails even with no input, because of a row in a window, is skipped a second time.
        let result = match &mut self.writing {
            _ if !is_new => None,
            Some(writing) => {
                Some(writing.write(shared, (is_due && skips < 2).then_some(&mut self.circuit), &mut batch)?)
            }
            None if !is_due => None,
            None if skips > 1 => Some(Published::Batch(Vec::new())),
            None => Some(self.result(shared, &mut batch)?),
        };
        let watermarks = match result.is_some() && self.writing.is_none() {
            true => self
                .circuit
                .result_watermarks(tidemill_common::BatchTime::from_ms(time), &mut batch.inputs)?
                .into_iter()
                .map(|(column, ends)| (column, ends.map(|end| end.nanos())))
                .collect(),
            false => BTreeMap::new(),
        };
        let is_idle = !watermarks.is_empty()
            && self.circuit.is_result_idle(tidemill_common::BatchTime::from_ms(time), &mut batch.inputs);
        // An answer of no rows need not be logged, unless chance alone could have made it so.
        batch.journal.retain(|node, rows| match self.query.flow.nodes.get(*node).map(|node| &node.op) {
            Some(Op::Fragment(fragment)) => !rows.is_empty() || fragment.is_random,
            _ => true,
        });
        let rejected = if is_new { self.rejected(shared, time, logged.as_ref(), &mut batch.journal)? } else { None };
        if is_new && logged.is_none() && !batch.journal.is_empty() {
            shared.insist(self.id, &Record::Journal { query: self.id, time, journal: batch.journal })?;
        }
        let delay_ms = shared.now().map(|now| now - time);
        let (input_rows, processing_ms) = (batch.inputs.rows, milliseconds(start.elapsed()));
        let figures = BatchFigures {
            time_ms: time,
            input_rows,
            processing_ms,
            scheduling_delay_ms,
            delay_ms,
            ..Default::default()
        };
        // A batch from before a restart may have been reported already, and a backfill's are all cut ahead.
        let is_reported = time > shared.recovered && !matches!(shared.config().clock, Clock::Backfill { .. });
        let counts = if is_new { std::mem::take(&mut self.circuit.counts) } else { Counts::new() };
        shared.update(|core| {
            let figures =
                self.finish(core, figures, is_reported, result.map(|result| Outcome { result, watermarks, is_idle }))?;
            if let Some((rows, failing)) = rejected {
                let owner = core.catalog.owner(self.id)?.id;
                core.ledger.queries.get_mut(&self.id)?.failing = failing;
                core.ledger.queries.get_mut(&owner)?.rejected.publish(time, rows);
            }
            shared.program().count(&counts);
            add_counts(&mut core.ledger.counts, counts);
            shared
                .program()
                .tell(|| Some(Happening::Finished { query: name(core, self.id).filter(|_| is_news)?, figures }));
            Some(())
        });
        self.time = time;
        self.keep_index(shared, time);
        Ok(())
    }

    /// The rows that a new batch rejects, and the failing rows that stay in its relations. It fails with the
    /// first of those if the query may not reject rows in this batch.
    fn rejected(
        &self,
        shared: &Shared,
        time: i64,
        logged: Option<&Journal>,
        journal: &mut Journal,
    ) -> Result<Option<(Rows, FailingRows)>> {
        let Some(rejections) = &self.rejections else { return Ok(None) };
        let rejections = logged.map_or_else(|| Ok(rejections.take()), from_journal)?;
        if logged.is_none() && !journal.is_empty() {
            add_to_journal(&rejections, journal)?;
        }
        let core = shared.core.lock();
        let ledger = core.ledger.queries.get(&self.id).ok_or_else(stopped)?;
        let may_reject = self.query.rejects || Some(time) <= ledger.rejects_through;
        let mut failing = Arc::clone(&ledger.failing);
        drop(core);
        let mut rows = newly_rejected(&mut failing, rejections);
        if !may_reject && !rows.is_empty() {
            return Err(rows.swap_remove(0).into_error());
        }
        Ok(Some((rejected_rows(&rows, time)?, failing)))
    }

    /// Lookups should find the index ready. One that cannot be brought up to date fails whoever needs it.
    fn keep_index(&mut self, shared: &Shared, time: i64) {
        if self.far.is_some() && self.index_checked.elapsed() > INDEX_KEPT {
            self.index_checked = Instant::now();
            self.index.release_if_unwanted();
        }
        if let Some(shape) = self.query.shape.as_ref().filter(|_| self.index.is_built()) {
            let start = Instant::now();
            let bytes = self.index.latest(shared, self.id, shape).map_or(0, |indexed| indexed.table.memory());
            if let Some(live) = shared.core.lock().live.get_mut(&self.id) {
                live.meter.count_follow_up(time, milliseconds(start.elapsed()));
                live.nodes
                    .last_mut()
                    .filter(|_| self.writing.is_some() && self.far.is_none())
                    .into_iter()
                    .for_each(|table| table.bytes = bytes);
            }
        }
    }

    /// A maintained result is published by its changes, and whole only where that is cheap or asked for.
    fn result(&mut self, shared: &Shared, batch: &mut Batch<'_>) -> Result<Published> {
        let (id, schema) = (self.id, Arc::clone(&self.query.flow.result().schema));
        let is_quiet = batch.inputs.rows == 0;
        let mut whole = |circuit: &mut Circuit| {
            circuit.result(tidemill_common::BatchTime::from_ms(batch.time), &mut batch.inputs, &mut batch.journal)
        };
        let root = self.query.flow.result();
        let is_ready = self.far.is_some() && !root.only_lists_chunks() && !matches!(root.op, Op::Input(_));
        let ready = |rows: Rows, prepare: &dyn Fn(&[Chunk]) -> Result<Rows>| {
            if is_ready { adopted(&rows, prepare) } else { prepare(&rows) }
        };
        let kept = |rows: Rows| ready(rows, &|rows| publishable(rows, &schema, Chunk::kept));
        let cold = |rows: Rows| ready(rows, &|rows| stored(rows, &schema));
        if !self.query.is_maintained() {
            return Ok(Published::Batch(kept(whole(&mut self.circuit)?)?));
        }
        let (follows_on, is_small, is_followed, is_read_whole) = {
            let core = shared.core.lock();
            let ledger = core.ledger.queries.get(&id).ok_or_else(stopped)?;
            let readers = || core.catalog.readers(id).iter().map(|reader| core.catalog.query(*reader));
            let ops = || readers().flatten().flat_map(|reader| &reader.flow.nodes).map(|node| &node.op);
            let is_followed = ops().any(|op| matches!(op, Op::ChangelogScan(scan) if scan.input.id == id));
            let is_scanned =
                ops().any(|op| matches!(op, Op::Input(input) if input.id == id && !input.is_rejected_by()));
            (
                ledger.follows_on,
                ledger.feed.count(i64::MAX) <= SMALL_ROWS,
                is_followed,
                is_scanned || readers().any(|sink| sink.is_none()),
            )
        };
        // Only its changes tell a failing row that has come from an equal one that has left.
        let is_stepped = follows_on && (is_followed || !is_small || is_quiet || self.rejections.is_some());
        let step = is_stepped
            .then(|| self.circuit.result_changes(tidemill_common::BatchTime::from_ms(batch.time))?.try_map(cold))
            .transpose()?;
        let wants_copy = |step: &Delta| {
            ((is_read_whole || is_small) && step.rows() > 0)
                || shared.core.lock().ledger.feed(id).is_some_and(|feed| feed.wants_copy(step))
        };
        let copy = match step.as_ref().is_none_or(wants_copy) {
            true if is_read_whole => Some(kept(whole(&mut self.circuit)?)?),
            true => Some(cold(whole(&mut self.circuit)?)?),
            false => None,
        };
        Ok(Published::Standing { step, copy })
    }

    fn finish(
        &self,
        core: &mut Core,
        figures: BatchFigures,
        is_reported: bool,
        outcome: Option<Outcome>,
    ) -> Option<BatchFigures> {
        let (time, ledger, flow) = (figures.time_ms, &mut core.ledger, &self.query.flow);
        let streams =
            flow.inputs().filter(|input| input.kind == InputKind::Stream).filter_map(|input| ledger.feed(input.id));
        let volume: u64 = streams.map(|feed| feed.volume_after(self.time) - feed.volume_after(time)).sum();
        let (query, live) = (ledger.queries.get_mut(&self.id)?, core.live.get_mut(&self.id)?);
        live.current_batch = None;
        if time > query.done {
            live.meter.count_batch(figures.input_rows, figures.processing_ms);
            query.done = time;
        }
        if !flow.is_stateful() {
            query.saved_at(time);
        }
        if volume > 0 {
            let speed = volume as f64 / figures.processing_ms.max(0.001);
            live.speed = Some(live.speed.map_or(speed, |before| (before + speed) / 2.0));
        }
        live.nodes.clear();
        live.nodes.extend(self.circuit.metrics());
        let is_published = outcome.is_some();
        if let Some(Outcome { result, watermarks, is_idle }) = outcome {
            if is_idle != query.is_idle(time) {
                query.idle.push(time, is_idle);
            }
            query.publish(time, result);
            query.mark(time, &watermarks);
            live.published.send_replace(());
        }
        live.nodes.extend(
            self.writing.as_ref().map(|writing| Figures { keys: query.feed.count(i64::MAX), ..writing.figures }),
        );
        let mut figures = BatchFigures {
            output_rows: self.writing.as_ref().map_or_else(|| query.feed.count(time), |writing| writing.figures.rows),
            state_keys: live.nodes.iter().map(|node| node.keys).sum(),
            state_bytes: live.nodes.iter().map(|node| node.bytes).sum(),
            late_rows: flow.late_rows(live.nodes.iter().map(|node| node.late_rows)),
            ..figures
        };
        live.is_large |= crate::cluster::is_large(&figures);
        if is_published && flow.result().period.is_due(tidemill_common::BatchTime::from_ms(time)) {
            figures = core.record(self.id, figures, is_reported)?;
        }
        core.moved(self.id);
        Some(figures)
    }
}
