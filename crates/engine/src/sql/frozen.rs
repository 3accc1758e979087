//! The input of a one-off SELECT: the part of the ledger that it needs, copied at one moment.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde_json::Value;
use tidemill_common::{Kind, Result};
use tidemill_operators::{Delta, Inputs, Rows};
use tidemill_planner::{Flow, Op};
use tidemill_sql::{Extent, Input};

use crate::Id;
use crate::catalog::Catalog;
use crate::core::Core;
use crate::ledger::{Content, Ledger, QueryLedger, StreamLedger, Version};

pub(super) enum Held {
    Content(Content),
    Range(Arc<Value>),
    Version(Version),
}

pub(super) struct Frozen<'a> {
    catalog: &'a Catalog,
    ledger: Ledger,
    /// The SELECT is evaluated at this time, after stepping through the earlier ones.
    pub time: i64,
    pub earlier: Vec<i64>,
    /// What an input has at `time`, where that is not its batch: a table with its edits, a stopped
    /// query's last result, or the rows that wait in a stream that nobody reads.
    pub latest: BTreeMap<Id, Held>,
    /// For `REJECTED` of a query or a sink, the rows of each batch.
    rejected: BTreeMap<(Id, i64), Rows>,
}

impl Frozen<'_> {
    pub(crate) fn read_ms(&mut self, input: &Input, time: i64) -> Result<Rows> {
        if input.is_rejected_by() {
            return Ok(self.rejected.get(&(input.id, time)).cloned().unwrap_or_default());
        }
        let is_latest = time >= self.time || self.ledger.feed(input.id).is_none();
        let (latest, stream) = (
            self.latest.get(&input.id).filter(|_| is_latest),
            self.catalog.get(input.id).and_then(|object| object.stream()),
        );
        let (stream, ledger) = match (latest, stream.zip(self.ledger.streams.get(&input.id))) {
            (Some(Held::Version(version)), _) => return version.rows(),
            (Some(Held::Content(content)), _) => return Ok(content.clone().part(input.kind)),
            (Some(Held::Range(range)), Some((stream, _))) => return Ok(stream.read(range)?.part(input.kind)),
            (_, None) => return self.ledger.version(input, time).rows(),
            (_, Some(found)) => found,
        };
        let content = match (ledger.feed.get(time).and_then(|entry| entry.content.clone()), ledger.ranges.get(&time)) {
            (None, Some(range)) => stream.read(range)?,
            (content, _) => content.unwrap_or_default(),
        };
        Ok(stream.screen(content, self.ledger.limit(input.id, time), time)?.part(input.kind))
    }

    pub(crate) fn changes_ms(&mut self, input: &Input, after: i64, time: i64) -> Result<Delta> {
        self.ledger.difference(input, after, time).delta()
    }

    pub(crate) fn watermarks_ms(&mut self, input: &Input, column: usize, time: i64) -> Result<[Option<i64>; 2]> {
        Ok(self.ledger.watermarks(self.catalog, input.id, column, time))
    }

    pub(crate) fn is_idle_ms(&self, input: &Input, time: i64) -> [bool; 2] {
        self.ledger.is_idle(self.catalog, input.id, time)
    }

    pub(crate) fn is_final_ms(&self, time: i64) -> bool {
        self.ledger.finals.contains(&time)
    }
}

impl Inputs for Frozen<'_> {
    fn read(&mut self, input: &Input, time: tidemill_common::BatchTime) -> Result<Rows> {
        self.read_ms(input, time.ms())
    }

    fn changes(
        &mut self,
        input: &Input,
        after: tidemill_common::BatchTime,
        time: tidemill_common::BatchTime,
    ) -> Result<Delta> {
        self.changes_ms(input, after.ms(), time.ms())
    }

    fn watermarks(
        &mut self,
        input: &Input,
        column: usize,
        time: tidemill_common::BatchTime,
    ) -> Result<[Option<tidemill_common::EventTime>; 2]> {
        Ok(self.watermarks_ms(input, column, time.ms())?.map(|end| end.map(tidemill_common::EventTime::from_nanos)))
    }

    fn is_idle(&self, input: &Input, time: tidemill_common::BatchTime) -> [bool; 2] {
        self.is_idle_ms(input, time.ms())
    }

    fn is_final(&self, time: tidemill_common::BatchTime) -> bool {
        self.is_final_ms(time.ms())
    }
}

/// For each node, the time of the earliest batch of it that the result at `time` depends on.
/// Event-time windows need the batches from `open` on.
fn earliest(flow: &Flow, time: i64, interval: i64, open: i64) -> Vec<i64> {
    let mut earliest = vec![time; flow.nodes.len()];
    for (id, node) in flow.nodes.iter().enumerate().rev() {
        let due = if earliest[id] == i64::MIN {
            i64::MIN
        } else {
            node.period.last_due(tidemill_common::BatchTime::from_ms(earliest[id])).ms()
        };
        earliest[id] = due;
        for input in &node.inputs {
            let period = flow.nodes[*input].period;
            earliest[*input] = match node.op {
                _ if due == i64::MIN => due,
                Op::Window(Extent::Running) => i64::MIN,
                Op::EventTimeWindow(_) => open.min(due),
                Op::Window(Extent::Sliding { width, .. }) => {
                    period.next_due(tidemill_common::BatchTime::from_ms(due - width + 1)).ms()
                }
                Op::Compare | Op::Changes { .. } => due - period.ms(interval),
                _ => due,
            };
        }
    }
    earliest
}

/// The latest batch that all the inputs have finished. Stopped ones count only if they are alone.
fn common_time(flow: &Flow, ledger: &Ledger, core: &Core) -> i64 {
    let progress = |input: &Input| ledger.queries.get(&input.id).map_or(ledger.time, |query| query.done);
    let moving = || flow.inputs().filter(|input| !ledger.tables.contains_key(&input.id));
    let running = moving().filter(|input| !ledger.queries.contains_key(&input.id) || core.limit(input.id).is_none());
    running.map(progress).min().or(moving().map(progress).max()).unwrap_or(ledger.time)
}

impl<'a> Frozen<'a> {
    /// The tables in `edited` are taken as they are now, however far behind the other inputs are.
    pub fn new(flow: &Flow, catalog: &'a Catalog, ledger: &Ledger, core: &Core, edited: &BTreeSet<Id>) -> Result<Self> {
        let time = common_time(flow, ledger, core);
        let mut firsts: BTreeMap<Id, (i64, &Input)> = BTreeMap::new();
        let closing = || flow.nodes.iter().enumerate().filter(|(_, node)| matches!(node.op, Op::EventTimeWindow(_)));
        let unwindowed = earliest(flow, time, ledger.interval, time);
        let closed_by = closing().map(|(id, _)| unwindowed[id].saturating_sub(ledger.interval)).min();
        let open = closed_by.and_then(|time| ledger.start_of_open_windows(catalog, flow, time)).unwrap_or(i64::MIN);
        let copy = Ledger { batches: ledger.batches.clone(), finals: ledger.finals.clone(), ..Ledger::default() };
        let mut this = Self {
            catalog,
            ledger: copy,
            time,
            earlier: Vec::new(),
            latest: BTreeMap::new(),
            rejected: BTreeMap::new(),
        };
        let mut start = time;
        for (node, first) in flow.nodes.iter().zip(earliest(flow, time, ledger.interval, open)) {
            match &node.op {
                Op::Input(input) if input.is_rejected_by() => {
                    start = start.min(this.add_rejected(input, ledger, first, flow.is_stateful())?);
                }
                Op::Input(input) | Op::ChangelogScan(tidemill_planner::ChangelogScanSpec { input, .. }) => {
                    firsts.entry(input.id).and_modify(|known| known.0 = first.min(known.0)).or_insert((first, input));
                }
                _ => {}
            }
        }
        for (id, (first, input)) in firsts {
            let Some(feed) = ledger.feed(id) else { continue };
            let (stream, query) = (ledger.streams.get(&id), ledger.queries.get(&id));
            let latest = match query {
                Some(table) if input.is_table() && !edited.contains(&id) => {
                    Some(feed.available(time.max(table.edited)))
                }
                _ if input.is_table() => Some(i64::MAX),
                Some(query) if query.done < first && !flow.is_stateful() => query.times.last().or(Some(first)),
                _ => None,
            };
            this.latest.extend(latest.map(|latest| (id, Held::Version(feed.version(latest)))));
            if latest.is_some() && !flow.is_stateful() {
                continue;
            }
            let oldest = Some(feed.available(first)).filter(|oldest| *oldest > first && first < time);
            let forgotten = if input.is_table() {
                oldest.map(|oldest| oldest - 1)
            } else {
                feed.forgotten.filter(|_| !feed.remembers(first))
            };
            if let Some(forgotten) = forgotten {
                let message = format!(
                    "the SELECT reaches back to batches of {} that are forgotten, those up to {forgotten} ms",
                    input.name
                );
                let longer =
                    if input.is_table() { "make it a continuous query" } else { "create it with a longer remember" };
                return Err(Kind::Forgotten.error(message).hint(format!("use a shorter window, or {longer}")));
            }
            start = start.min(
                first.max(stream.map(|stream| stream.created).or(query.map(|query| query.created)).unwrap_or(time)),
            );
            let feed = feed.since(first);
            match (stream, query) {
                (Some(stream), _) => this.add_stream(id, stream, feed, first, core.catalog.readers(id).is_empty()),
                (_, Some(query)) => {
                    _ = this.ledger.queries.insert(
                        id,
                        QueryLedger {
                            feed,
                            marks: query.marks.clone(),
                            idle: query.idle.clone(),
                            ..Default::default()
                        },
                    )
                }
                _ => _ = this.ledger.tables.insert(id, feed),
            }
        }
        if flow.is_stateful() {
            this.earlier = ledger.batches.between(start - 1, time - 1).collect();
        }
        Ok(this)
    }

    /// Copies what a query or a sink has rejected from the batch at `first` on, and returns the first batch that
    /// has any. While no query reads those rows, the latest batch stands for all that have been in no result.
    fn add_rejected(&mut self, input: &Input, ledger: &Ledger, first: i64, has_windows: bool) -> Result<i64> {
        let Some(rejected) = ledger.rejected(input.id) else { return Ok(self.time) };
        let reads_them = |reader: &Id| {
            self.catalog
                .query(*reader)
                .is_some_and(|reader| reader.flow.inputs().any(|other| other.id == input.id && other.is_rejected_by()))
        };
        let is_read = self.catalog.readers(input.id).iter().any(reads_them);
        if !is_read && !has_windows {
            self.rejected.insert((input.id, self.time), rejected.all());
            return Ok(self.time);
        }
        if let Some(forgotten) = rejected.feed.forgotten.filter(|_| !rejected.feed.remembers(first)) {
            let message = format!("the rows that {} rejected up to {forgotten} ms are forgotten", input.name);
            return Err(Kind::Forgotten.error(message).hint("use a shorter window"));
        }
        let times: Vec<i64> = rejected.feed.after(first.saturating_sub(1)).map(|entry| entry.time).collect();
        self.rejected.extend(times.iter().map(|time| ((input.id, *time), rejected.at(*time))));
        if !is_read {
            let latest = rejected.at(self.time).into_iter().chain(rejected.waiting.iter().cloned());
            self.rejected.insert((input.id, self.time), latest.collect());
        }
        Ok(times.first().map_or(self.time, |first| self.time.min(*first)))
    }

    fn add_stream(&mut self, id: Id, stream: &StreamLedger, feed: crate::ledger::Feed, first: i64, is_unread: bool) {
        let ranges = stream.ranges.range(first..).map(|(time, range)| (*time, Arc::clone(range))).collect();
        let copy =
            StreamLedger { created: stream.created, feed, ranges, marks: stream.marks.clone(), ..Default::default() };
        self.ledger.streams.insert(id, copy);
        if is_unread && !stream.waiting.is_empty() {
            self.latest.insert(id, Held::Content(stream.waiting.iter().collect()));
        }
    }

    /// The number of the version of a table or query that the SELECT sees.
    pub fn number(&self, input: &Input) -> u64 {
        match self.latest.get(&input.id) {
            Some(Held::Version(version)) => version.number,
            _ => self.ledger.version(input, self.time).number,
        }
    }

    /// Takes over the watermarks of the batches that were stamped since the copy was made.
    pub fn restamp(&mut self, ledger: &Ledger) {
        for (id, stream) in &mut self.ledger.streams {
            stream.marks.extend_from(ledger.streams.get(id).map(|newer| &newer.marks).unwrap_or(&Default::default()));
        }
    }
}
