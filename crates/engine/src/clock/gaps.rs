//! Finds the missed batches that need not be run after an outage: those in which no input arrived, and no window,
//! `ttl` or idle timeout could still change a result.

use std::collections::BTreeMap;

use tidemill_common::BatchTime;

use crate::catalog::Catalog;
use crate::coordinator::Coordinator;
use crate::id::Id;

/// A stretch with nothing to do is skipped if it is longer than this.
pub(super) const LEAST_GAP_MS: i64 = 600_000;

/// If the batches from `next` on can be skipped, the first one that cannot.
pub(super) fn end_of_gap(coordinator: &Coordinator, next: BatchTime, now: BatchTime) -> Option<BatchTime> {
    if now - next <= LEAST_GAP_MS || next <= quiet_after(coordinator, next)? {
        return None;
    }
    let catalog = coordinator.catalog();
    let mut arrivals = Vec::new();
    for (id, stream) in catalog.streams() {
        if let Some(pull) = stream.pull()
            && catalog.is_read(id)
        {
            arrivals.extend(pull.next_arrival_ms(now.ms()).unwrap_or(None));
        }
    }
    let state = coordinator.lock();
    for (id, stream) in state.metadata.streams() {
        if catalog.is_read(*id) {
            arrivals.extend(stream.waiting.front().map(|first| first.arrived_ms));
        }
    }
    let interval_ms = state.metadata.interval_ms();
    let first_batches = arrivals.into_iter().map(|arrival| BatchTime::from_ms(arrival).round_up(interval_ms));
    let resumes = first_batches.fold(now.round_down(interval_ms), BatchTime::min);
    (resumes - next > LEAST_GAP_MS).then_some(resumes)
}

/// The time after which no result changes without new input. `None` if rows are waiting for the batch at `time`.
pub(super) fn quiet_after(coordinator: &Coordinator, time: BatchTime) -> Option<BatchTime> {
    let state = coordinator.lock();
    if state.progress().has_rows_waiting_since(time) {
        return None;
    }
    let mut known = BTreeMap::new();
    let mut longest = 0;
    for (id, _) in state.catalog.queries() {
        longest = longest.max(lingering_ms(&state.catalog, id, state.metadata.interval_ms(), &mut known));
    }
    Some(state.metadata.last_input().max(state.metadata.last_edit()) + longest)
}

/// For how long after its last input a query's results can still change. `known` has the answers so far.
fn lingering_ms(catalog: &Catalog, id: Id, interval_ms: i64, known: &mut BTreeMap<Id, i64>) -> i64 {
    if let Some(lingering) = known.get(&id) {
        return *lingering;
    }
    let Some(query) = catalog.query(id) else { return 0 };
    let flow = &query.flow;
    let specs = flow.inputs().filter_map(|input| catalog.get(input.id)?.stream()?.watermark);
    let idling = specs.filter_map(|spec| Some(spec.idle_timeout_ms.max(spec.ignore_idle_after_ms)? + spec.delay_ms));

    let mut lingering = flow.reaches(interval_ms, 0, 0)[flow.root()] + flow.result().period.ms(interval_ms);
    lingering += query.table().and_then(|table| table.ttl).map_or(0, |ttl| ttl + interval_ms);
    lingering += idling.max().unwrap_or(0);
    if can_close_windows_by_idling(catalog, id) {
        lingering += flow.event_span_ms();
    }
    lingering += query.upstream().map(|input| lingering_ms(catalog, input, interval_ms, known)).max().unwrap_or(0);
    known.insert(id, lingering);
    lingering
}

fn can_close_windows_by_idling(catalog: &Catalog, id: Id) -> bool {
    let queries = catalog.upstream(id).into_iter().chain([id]).filter_map(|id| catalog.get(id));
    let mut inputs = queries.flat_map(|query| query.inputs());
    inputs.any(|input| catalog.get(input).and_then(|input| input.stream()?.watermark?.idle_after_ms()).is_some())
}
