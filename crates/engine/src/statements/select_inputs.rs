//! The input of a one-off SELECT: the part of the metadata that it needs, copied at one moment.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;
use tidemill_common::{BatchTime, EventTime, Kind, Result};
use tidemill_operators::{Delta, Inputs, Rows};
use tidemill_planner::{Flow, Op};
use tidemill_sql::Input;

use crate::catalog::Catalog;
use crate::coordinator::CoordinatorState;
use crate::id::Id;
use crate::inputs::InputView;
use crate::metadata::{BatchContent, Changelog, Metadata, RelationVersion};

/// What an input has at the SELECT's time, where that is not its batch: a table with its edits, a stopped query's
/// last result, or the rows that wait in a stream that nobody reads.
pub(super) enum LatestRows {
    Content(BatchContent),
    /// An offset range of the stream's source.
    Range(Value),
    Version(RelationVersion),
}

pub(super) struct SelectInputs<'a> {
    catalog: &'a Catalog,
    metadata: Metadata,
    /// The SELECT is evaluated at this time, after stepping through the earlier ones.
    pub time: BatchTime,
    pub earlier: Vec<BatchTime>,
    pub latest: BTreeMap<Id, LatestRows>,
    /// For `REJECTED` of a query or a sink, the rows of each batch.
    rejected: BTreeMap<(Id, BatchTime), Rows>,
}

impl<'a> SelectInputs<'a> {
    /// The tables in `edited` are taken as they are now, however far behind the other inputs are.
    pub fn copy(
        flow: &Flow,
        catalog: &'a Catalog,
        whole: &Metadata,
        state: &CoordinatorState,
        edited: &BTreeSet<Id>,
    ) -> Result<Self> {
        let time = common_time(flow, whole, state);
        let mut inputs = Self {
            catalog,
            metadata: whole.excerpt(),
            time,
            earlier: Vec::new(),
            latest: BTreeMap::new(),
            rejected: BTreeMap::new(),
        };
        let mut start = time;
        let mut firsts: BTreeMap<Id, (BatchTime, &Input)> = BTreeMap::new();
        let open = start_of_open_windows(InputView { metadata: whole, catalog }, flow, time);
        for (node, first) in flow.nodes.iter().zip(flow.earliest_needed(time, whole.interval_ms(), open)) {
            let Some(input) = node.op.source() else { continue };
            if input.is_rejected_by() {
                start = start.min(inputs.copy_rejected(input, whole, first, flow.is_stateful())?);
            } else {
                let (known, _) = firsts.entry(input.id).or_insert((first, input));
                *known = first.min(*known);
            }
        }
        for (id, (first, input)) in firsts {
            let Some(changelog) = whole.changelog(id) else { continue };
            let stream = whole.stream(id);
            let query = whole.query(id);
            let latest = match query {
                Some(table) if input.is_table() && !edited.contains(&id) => {
                    Some(changelog.oldest_available(time.max(table.edited)))
                }
                _ if input.is_table() => Some(BatchTime::AFTER_ALL),
                Some(query) if query.done < first && !flow.is_stateful() => query.result_times.last().or(Some(first)),
                _ => None,
            };
            if let Some(latest) = latest {
                inputs.latest.insert(id, LatestRows::Version(changelog.version(latest)));
                if !flow.is_stateful() {
                    continue;
                }
            }
            check_remembers(changelog, input, first, time)?;
            let created = stream.map(|stream| stream.created).or(query.map(|query| query.created));
            start = start.min(first.max(created.unwrap_or(time)));
            inputs.metadata.add_excerpt(whole, id, first);
            if let Some(stream) = stream
                && !stream.waiting.is_empty()
                && !state.catalog.is_read(id)
            {
                inputs.latest.insert(id, LatestRows::Content(stream.waiting.iter().collect()));
            }
        }
        if flow.is_stateful() {
            inputs.earlier = whole.batches().between(start - 1, time - 1).collect();
        }
        Ok(inputs)
    }

    /// The number of the version of a table or a query that the SELECT sees.
    pub fn version_number(&self, input: &Input) -> u64 {
        match self.latest.get(&input.id) {
            Some(LatestRows::Version(version)) => version.number,
            _ => self.view().version_number(input, self.time),
        }
    }

    /// Takes over the watermarks that were worked out since the copy was made.
    pub fn refresh_watermarks(&mut self, whole: &Metadata) {
        self.metadata.refresh_watermarks(whole);
    }

    fn view(&self) -> InputView<'_> {
        InputView { metadata: &self.metadata, catalog: self.catalog }
    }

    /// Copies what a query or a sink has rejected from the batch at `first` on, and returns the first batch that has
    /// any. While no query reads those rows, the latest batch stands for all that have been in no result.
    fn copy_rejected(
        &mut self,
        input: &Input,
        whole: &Metadata,
        first: BatchTime,
        has_windows: bool,
    ) -> Result<BatchTime> {
        let Some(rejected) = whole.rejected(input.id) else { return Ok(self.time) };
        let mut readers = self.catalog.readers(input.id).iter().filter_map(|reader| self.catalog.query(*reader));
        let is_read = readers.any(|reader| reader.flow.inputs().any(|own| own.id == input.id && own.is_rejected_by()));
        if !is_read && !has_windows {
            self.rejected.insert((input.id, self.time), rejected.all());
            return Ok(self.time);
        }
        if let Some(forgotten) = rejected.changelog.forgotten
            && !rejected.changelog.remembers(first)
        {
            let message = format!("the rows that {} rejected up to {forgotten} ms are forgotten", input.name);
            return Err(Kind::Forgotten.error(message).hint("use a shorter window"));
        }
        let mut earliest = self.time;
        for entry in rejected.changelog.after(first - 1) {
            earliest = earliest.min(entry.time);
            self.rejected.insert((input.id, entry.time), rejected.at(entry.time));
        }
        if !is_read {
            let mut latest = rejected.at(self.time);
            latest.extend(rejected.waiting.iter().cloned());
            self.rejected.insert((input.id, self.time), latest);
        }
        Ok(earliest)
    }
}

impl Inputs for SelectInputs<'_> {
    fn read(&mut self, input: &Input, time: BatchTime) -> Result<Rows> {
        if input.is_rejected_by() {
            return Ok(self.rejected.get(&(input.id, time)).cloned().unwrap_or_default());
        }
        let is_latest = time >= self.time || self.metadata.changelog(input.id).is_none();
        let latest = self.latest.get(&input.id).filter(|_| is_latest);
        let stream = self.catalog.get(input.id).and_then(|object| object.stream());
        let content = match (latest, stream.zip(self.metadata.stream(input.id))) {
            (Some(LatestRows::Version(version)), _) => return version.rows(),
            (Some(LatestRows::Content(content)), _) => content.clone(),
            (Some(LatestRows::Range(range)), Some((stream, _))) => stream.read(range)?,
            (_, None) => return self.view().version(input, time).rows(),
            (None, Some((stream, stored))) => {
                let decoded = stored.changelog.get(time).and_then(|entry| entry.content.clone());
                let content = match (decoded, stored.ranges.get(&time)) {
                    (None, Some(range)) => stream.read(range)?,
                    (decoded, _) => decoded.unwrap_or_default(),
                };
                stream.without_outliers(content, stored.outliers_after(time), time)?
            }
        };
        Ok(content.into_rows_of(input.kind))
    }

    fn changes(&mut self, input: &Input, after: BatchTime, time: BatchTime) -> Result<Delta> {
        self.view().difference(input, after, time).delta()
    }

    fn watermarks(&mut self, input: &Input, column: usize, time: BatchTime) -> Result<[Option<EventTime>; 2]> {
        Ok(self.view().watermarks(input.id, column, time))
    }

    fn is_idle(&self, input: &Input, time: BatchTime) -> [bool; 2] {
        self.view().is_idle(input.id, time)
    }

    fn is_final(&self, time: BatchTime) -> bool {
        self.metadata.is_final(time)
    }
}

/// The latest batch that all the inputs have finished. Stopped ones count only if they are alone.
fn common_time(flow: &Flow, metadata: &Metadata, state: &CoordinatorState) -> BatchTime {
    let mut running = Vec::new();
    let mut stopped = Vec::new();
    for input in flow.inputs().filter(|input| !metadata.is_external_table(input.id)) {
        match metadata.query(input.id) {
            Some(query) if state.progress().blocker(input.id).is_some() => stopped.push(query.done),
            Some(query) => running.push(query.done),
            None => running.push(metadata.time()),
        }
    }
    running.into_iter().min().or(stopped.into_iter().max()).unwrap_or(metadata.time())
}

/// The first batch that the event-time windows in the result at `time` need.
fn start_of_open_windows(view: InputView<'_>, flow: &Flow, time: BatchTime) -> BatchTime {
    let interval_ms = view.metadata.interval_ms();
    let nodes = flow.nodes.iter().zip(flow.earliest_needed(time, interval_ms, time));
    let first_read = nodes.filter(|(node, _)| matches!(node.op, Op::EventTimeWindow(_))).map(|(_, first)| first).min();
    first_read.and_then(|first| view.start_of_open_windows(flow, first - interval_ms)).unwrap_or(BatchTime::BEFORE_ALL)
}

/// Fails unless the batches of `input` from `first` on are still there.
fn check_remembers(changelog: &Changelog, input: &Input, first: BatchTime, time: BatchTime) -> Result<()> {
    let (forgotten, remedy) = if input.is_table() {
        let oldest = changelog.oldest_available(first);
        ((oldest > first && first < time).then_some(oldest - 1), "make it a continuous query")
    } else {
        (changelog.forgotten.filter(|_| !changelog.remembers(first)), "create it with a longer remember")
    };
    let Some(forgotten) = forgotten else { return Ok(()) };
    let message =
        format!("the SELECT reaches back to batches of {} that are forgotten, those up to {forgotten} ms", input.name);
    Err(Kind::Forgotten.error(message).hint(format!("use a shorter window, or {remedy}")))
}
