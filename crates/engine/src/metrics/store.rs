//! The metrics of every object, and the results that `system.batches` has yet to report.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use tidemill_common::BatchTime;
use tidemill_operators::NodeMetrics;

use super::backpressure::{Backpressure, ReadBudget};
use super::meter::Meter;
use crate::catalog::{Catalog, CatalogObject};
use crate::coordinator::CoordinatorState;
use crate::events::{BatchMetrics, milliseconds};
use crate::id::Id;
use crate::metadata::Metadata;

const SAMPLE_EVERY_MS: i64 = 500;
/// A batch that has run for this many periods is judged before it ends.
const OVERRUN_PERIODS: f64 = 2.0;

pub(crate) type Metrics = Mutex<MetricsStore>;

#[derive(Default)]
pub(crate) struct ObjectMetrics {
    pub meter: Meter,
    /// For a query: each operator in its latest batch.
    pub nodes: Vec<NodeMetrics>,
    /// For a query: how many bytes of its streams it gets through in a millisecond.
    bytes_per_ms: Option<f64>,
    /// For a pulled stream.
    pub backpressure: Backpressure,
    /// For a stream: where its first rejected record was, and what is wrong with it.
    pub first_rejection: Option<String>,
    /// For a stream: why its files are not released.
    pub release_warning: Option<String>,
}

impl ObjectMetrics {
    pub fn note_speed(&mut self, bytes: u64, processing_ms: f64) {
        if bytes > 0 {
            let speed = bytes as f64 / processing_ms.max(0.001);
            self.bytes_per_ms = Some(self.bytes_per_ms.map_or(speed, |before| (before + speed) / 2.0));
        }
    }
}

#[derive(Default)]
pub(crate) struct MetricsStore {
    objects: BTreeMap<Id, ObjectMetrics>,
    last_sampled: BatchTime,
    /// What the next batch of `system.batches` will hold.
    unreported: Vec<(Id, BatchMetrics)>,
}

impl MetricsStore {
    pub fn get(&self, id: Id) -> Option<&ObjectMetrics> {
        self.objects.get(&id)
    }

    pub fn get_mut(&mut self, id: Id) -> Option<&mut ObjectMetrics> {
        self.objects.get_mut(&id)
    }

    pub fn add(&mut self, object: &CatalogObject, metadata: &Metadata) {
        let mut metrics = ObjectMetrics::default();
        // Pushed rows count from before their batch is cut, and all others from after.
        if let Some(stream) = metadata.stream(object.id)
            && object.pushable().is_ok()
        {
            metrics.meter = Meter::starting(metadata.time(), stream.rows);
        }
        self.objects.insert(object.id, metrics);
    }

    pub fn remove_dropped(&mut self, catalog: &Catalog) {
        self.objects.retain(|id, _| catalog.get(*id).is_some());
    }

    /// Notes where every count stands as the latest batch is cut.
    pub fn sample(&mut self, metadata: &Metadata) {
        let time = metadata.time();
        if time - self.last_sampled < SAMPLE_EVERY_MS {
            return;
        }
        self.last_sampled = time;
        for (id, object) in &mut self.objects {
            if let Some(stream) = metadata.stream(*id) {
                object.meter.input_rows = stream.rows.max(stream.accepted);
            }
            object.meter.sample(time);
        }
    }

    /// Counts a result of the query `id`, and returns its metrics. `is_reported` sends it to `system.batches`.
    pub fn count_result(&mut self, id: Id, batch: BatchMetrics, is_reported: bool) -> BatchMetrics {
        let Some(object) = self.objects.get_mut(&id) else { return batch };
        let result = object.meter.count_result(batch);
        if is_reported {
            self.unreported.push((id, result));
        }
        result
    }

    pub fn take_unreported(&mut self) -> Vec<(Id, BatchMetrics)> {
        std::mem::take(&mut self.unreported)
    }

    /// Every query's recent results, oldest first.
    pub fn recent_results(&self) -> Vec<(Id, BatchMetrics)> {
        let mut all = Vec::new();
        for (id, object) in &self.objects {
            all.extend(object.meter.recent.iter().map(|result| (*id, *result)));
        }
        all.sort_by_key(|(_, result)| result.time_ms);
        all
    }

    /// The rate controller. While a reader of `stream` is behind, a batch gets what that reader can process in about
    /// an interval, less what it still has to do. It never gets more than `most` bytes.
    pub fn read_budget(&self, state: &CoordinatorState, stream: Id, most: u64) -> ReadBudget {
        let interval_ms = state.metadata.interval_ms();
        // Once a source is throttled it stays so until it is drained. A full batch in between would take many intervals.
        let mut is_busy = self.get(stream).is_some_and(|stream| stream.backpressure.is_throttled());
        let mut slowest: Option<ReaderSpeed> = None;
        for id in state.progress().running_readers(stream) {
            let Some((reader, query)) = self.get(id).zip(state.catalog.query(id)) else { continue };
            let period_ms = query.flow.result().period.ms(interval_ms) as f64;
            is_busy |= reader.meter.recent.back().is_some_and(|result| result.processing_ms * 2.0 > period_ms);
            let overrun = speed_in_overrun(state, stream, id, period_ms);
            is_busy |= overrun.is_some();
            if let Some(bytes_per_ms) = reader.bytes_per_ms.into_iter().chain(overrun).reduce(f64::min)
                && slowest.is_none_or(|slowest| bytes_per_ms < slowest.bytes_per_ms)
            {
                let is_late_at_any_size = reader.meter.is_late_at_any_size(period_ms);
                slowest = Some(ReaderSpeed { id, bytes_per_ms, is_late_at_any_size });
            }
        }
        let backlog = state.progress().backlog(stream);
        let unthrottled = ReadBudget::full(most.saturating_sub(backlog));
        let Some(slowest) = slowest else { return unthrottled };
        if slowest.is_late_at_any_size {
            // Such a reader does best with a full batch now and then, and empty ones in which to catch up.
            let bytes = if backlog > 0 { 0 } else { most };
            return ReadBudget { bytes, slow_reader: Some(slowest.id) };
        }
        if !is_busy && backlog == 0 {
            return unthrottled;
        }
        let bytes_per_interval = (slowest.bytes_per_ms * interval_ms as f64) as u64;
        let bytes = bytes_per_interval.clamp(1, most).saturating_sub(backlog / 2);
        ReadBudget { bytes, slow_reader: (bytes < most).then_some(slowest.id) }
    }
}

/// How fast one query gets through a stream.
#[derive(Clone, Copy)]
struct ReaderSpeed {
    id: Id,
    bytes_per_ms: f64,
    is_late_at_any_size: bool,
}

/// The most that the speed of `reader` can be, in bytes a millisecond, if its present batch takes far too long.
/// Waiting for that batch to end would let many more of its size in.
fn speed_in_overrun(state: &CoordinatorState, stream: Id, reader: Id, period_ms: f64) -> Option<f64> {
    let running = state.control(reader)?.query.running?;
    let running_ms = milliseconds(running.started.elapsed());
    if running_ms < OVERRUN_PERIODS * period_ms {
        return None;
    }
    let changelog = state.metadata.changelog(stream)?;
    let bytes = changelog.volume_after(running.time - 1) - changelog.volume_after(running.time);
    (bytes > 0).then(|| bytes as f64 / running_ms)
}
