//! Gives a circuit the rows of its inputs. A pulled batch is read from its source once, by whoever
//! needs it first.

use std::collections::BTreeSet;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::SchemaRef;
use serde_json::Value;
use tidemill_common::{Error, Kind, Result};
use tidemill_connectors::source::SourceBatch;
use tidemill_operators::remote::Far;
use tidemill_operators::{Delta, Inputs, NO_WATERMARK, Rows};
use tidemill_sql::{Input, InputKind};
use tidemill_storage::Chunk;

use crate::Id;
use crate::catalog::{Catalog, Stream};
use crate::ledger::{Content, Difference, Feed, Ledger, Record, Version};
use crate::shared::Shared;

pub(crate) fn keep(batches: Vec<RecordBatch>) -> Rows {
    batches.into_iter().filter(|batch| batch.num_rows() > 0).map(Chunk::kept).collect()
}

impl From<SourceBatch> for Content {
    fn from(batch: SourceBatch) -> Self {
        Self { rows: keep(batch.rows), rejected: keep(batch.rejected), parts: batch.partitions, ..Self::default() }
    }
}

impl Content {
    pub fn part(self, kind: InputKind) -> Rows {
        if kind == InputKind::Rejected { self.rejected } else { self.rows }
    }
}

impl Stream {
    pub fn read(&self, range: &Value) -> Result<Content> {
        let Some(pull) = self.pull() else { return Ok(Content::default()) };
        // A query retries after trouble with storage. A source's missing file needs a user, and its outage does not.
        let kind_for_query = |kind| match kind {
            Kind::Storage => Kind::Data,
            Kind::Unavailable => Kind::Storage,
            other => other,
        };
        pull.read(range, &self.schema)
            .map(Content::from)
            .map_err(|error| Error { kind: kind_for_query(error.kind), ..error })
    }

    pub fn screen(&self, content: Content, limit: Option<i64>, time: i64) -> Result<Content> {
        match self.event_time.zip(limit) {
            Some((event_time, limit)) => event_time.reject(content, limit, time),
            None => Ok(content),
        }
    }
}

impl Ledger {
    /// The batches that `input` reads.
    pub fn feed_of(&self, input: &Input) -> Option<&Feed> {
        if input.is_rejected_by() {
            self.rejected(input.id).map(|rejected| &rejected.feed)
        } else {
            self.feed(input.id)
        }
    }

    /// The time whose version of a table or result `input` has in the batch at `time`.
    fn seen_at(&self, input: &Input, time: i64) -> Option<(&Feed, i64)> {
        let (feed, time) = (self.feed(input.id)?, time - i64::from(input.kind == InputKind::Target));
        Some((feed, if input.is_table() { feed.available(time) } else { time }))
    }

    pub fn version(&self, input: &Input, time: i64) -> Version {
        self.seen_at(input, time).map(|(feed, time)| feed.version(time)).unwrap_or_default()
    }

    pub fn difference(&self, input: &Input, after: i64, time: i64) -> Difference {
        let ends = self.seen_at(input, after).zip(self.seen_at(input, time));
        ends.map_or(Difference::Steps(Vec::new()), |((feed, after), (_, time))| feed.difference(after, time))
    }

    /// For a stream, the batch at `time` must have been stamped.
    pub fn watermarks(&self, catalog: &Catalog, id: Id, column: usize, time: i64) -> [Option<i64>; 2] {
        let Some((stream, event_time)) =
            self.streams.get(&id).zip(catalog.get(id).and_then(|object| object.stream()?.event_time))
        else {
            let at = |time: i64| self.queries.get(&id)?.marks.at(time)?.1.get(&column).copied();
            return [time - 1, time].map(|time| at(time).or(Some(NO_WATERMARK)));
        };
        [self.batches.up_to(time - 1).unwrap_or(stream.created), time].map(|time| event_time.watermark(stream, time))
    }

    /// Whether a stream or a query is idle, before and after the batch at `time`.
    pub fn is_idle(&self, catalog: &Catalog, id: Id, time: i64) -> [bool; 2] {
        match self.streams.get(&id).zip(catalog.get(id).and_then(|object| object.stream()?.event_time)) {
            Some((stream, event_time)) => [self.batches.up_to(time - 1).unwrap_or(stream.created), time]
                .map(|time| event_time.is_idle(stream, time)),
            None => [time - 1, time].map(|time| self.queries.get(&id).is_some_and(|query| query.is_idle(time))),
        }
    }

    /// The event time past which the rows of a stream's batch are rejected, if any are.
    pub fn limit(&self, id: Id, time: i64) -> Option<i64> {
        self.streams.get(&id)?.marks.at(time).filter(|(marked, _)| *marked == time)?.1.limit
    }
}

impl Shared {
    /// The batch, or `None` while it is only in the source.
    fn loaded(&self, id: Id, time: i64) -> Option<Content> {
        let core = self.core.lock();
        core.ledger
            .feed(id)
            .and_then(|feed| feed.get(time))
            .map_or(Some(Content::default()), |entry| entry.content.clone())
    }

    /// The batch, for a query.
    fn load(&self, id: Id, stream: &Stream, time: i64) -> Result<Content> {
        let content = self.decode(id, stream, time)?;
        if let Some(stream) = self.core.lock().ledger.streams.get_mut(&id)
            && stream.unread.remove(&time)
        {
            stream.count(&content);
        }
        Ok(content)
    }

    fn note_first_rejection(&self, id: Id, rejected: &[Chunk]) -> Result<()> {
        let Some(first) = rejected.iter().find(|chunk| chunk.rows() > 0) else { return Ok(()) };
        if self.core.lock().live.get(&id).is_none_or(|live| live.first_rejection.is_some()) {
            return Ok(());
        }
        // Loading may read the disk, so it is done outside the lock.
        let rows = first.load()?;
        let text = |name: &str| Some(rows.column_by_name(name)?.as_string_view_opt()?.value(0));
        if let (Some(origin), Some(error)) = (text("origin"), text("error"))
            && let Some(live) = self.core.lock().live.get_mut(&id)
        {
            live.first_rejection.get_or_insert(format!("{origin}: {error}"));
        }
        Ok(())
    }

    pub(crate) fn decode(&self, id: Id, stream: &Stream, time: i64) -> Result<Content> {
        if let Some(content) = self.loaded(id, time) {
            return Ok(content);
        }
        let _decoding = stream.decoding.lock();
        if let Some(content) = self.loaded(id, time) {
            return Ok(content);
        }
        let range = self.core.lock().ledger.streams.get(&id).and_then(|stream| stream.ranges.get(&time).cloned());
        let range =
            range.ok_or_else(|| Kind::Data.error(format!("the input of the batch at {time} ms was released")))?;
        let content = self.read_range(id, stream, &range)?;
        if let Some(stream) = self.core.lock().ledger.streams.get_mut(&id) {
            stream.feed.fill(time, content.clone());
        }
        Ok(content)
    }

    /// Looks at the event times of a stream's batches up to `time`. With `skips`, a batch that its
    /// source has lost counts as empty.
    pub(crate) fn stamp(&self, id: Id, stream: &Stream, time: i64, skips: bool) -> Result<()> {
        let Some(event_time) = stream.event_time else { return Ok(()) };
        let next = || {
            let core = self.core.lock();
            let ledger = core.ledger.streams.get(&id)?;
            let next = ledger.feed.after(ledger.stamped).next().filter(|entry| entry.time <= time)?.time;
            let before = core.ledger.batches.up_to(next - 1).and_then(|before| event_time.watermark(ledger, before));
            let last = ledger.marks.at(next).map(|(_, mark)| *mark);
            Some((next, last, before.unwrap_or(NO_WATERMARK), ledger.partitions.clone()))
        };
        while let Some((next, last, before, partitions)) = next() {
            let is_lost = self.core.lock().ledger.streams.get(&id).is_some_and(|ledger| ledger.lost.contains(&next));
            let content = match (!is_lost).then(|| self.decode(id, stream, next)).transpose() {
                Err(error) if skips && !matches!(error.kind, Kind::Storage | Kind::DiskFull | Kind::Unavailable) => {
                    self.commit(vec![Record::Lost { stream: id, time: next }], None)?;
                    continue;
                }
                decoded => decoded?.unwrap_or_default(),
            };
            let times = event_time.times(&content, next, last)?;
            let (mark, wild) = event_time.mark(&times, next, last, before, self.now().is_some());
            let partitions = event_time.partitions(partitions, &content.parts, &times, next, mark.limit);
            if let Some(ledger) = self.core.lock().ledger.streams.get_mut(&id).filter(|ledger| ledger.stamped < next) {
                (ledger.stamped, ledger.wild) = (next, ledger.wild + wild as u64);
                ledger.marks.revoke_from(next);
                event_time
                    .slowest(&partitions, mark, next, before)
                    .into_iter()
                    .for_each(|(time, mark)| ledger.marks.push(time, mark));
                ledger.partitions = partitions;
                ledger.lost.remove(&next);
            }
        }
        Ok(())
    }
}

pub(crate) struct FeedInputs<'a> {
    shared: &'a Shared,
    /// The batches in which streams, and queries that are not maintained, are taken to be empty.
    skips: Vec<i64>,
    counted: BTreeSet<(Id, InputKind)>,
    pub rows: usize,
    /// Set if the query is on executors.
    pub far: Option<Far>,
}

impl<'a> FeedInputs<'a> {
    pub fn new(shared: &'a Shared, skips: Vec<i64>) -> Self {
        Self { shared, skips, counted: BTreeSet::new(), rows: 0, far: None }
    }

    fn count(&mut self, input: &Input, rows: usize) {
        if !input.is_table() && self.counted.insert((input.id, input.kind)) {
            self.rows += rows;
        }
    }
}

impl Inputs for FeedInputs<'_> {
    fn read(&mut self, input: &Input, time: i64) -> Result<Rows> {
        let (shared, catalog, skips) = (self.shared, self.shared.catalog(), self.skips.contains(&time));
        let rows = match catalog.get(input.id).and_then(|object| object.stream()) {
            Some(stream) => {
                shared.stamp(input.id, stream, time, skips)?;
                let content = if skips { Content::default() } else { shared.load(input.id, stream, time)? };
                let core = shared.core.lock();
                let limit = core.ledger.limit(input.id, time);
                crate::workers::next_batch(&core, input.id).inspect(|_| core.wake(input.id));
                drop(core);
                let content = stream.screen(content, limit, time)?;
                shared.note_first_rejection(input.id, &content.rejected)?;
                content.part(input.kind)
            }
            None if skips && !input.is_maintained => Vec::new(),
            None if input.is_rejected_by() => {
                shared.core.lock().ledger.rejected(input.id).map(|rejected| rejected.at(time)).unwrap_or_default()
            }
            None => {
                let version = shared.core.lock().ledger.version(input, time);
                match &self.far {
                    Some(far) => far.cancel(version.unsummed(), &input.schema)?.inserted,
                    None => version.rows()?,
                }
            }
        };
        self.count(input, Chunk::total_rows(&rows));
        Ok(rows)
    }

    fn changes(&mut self, input: &Input, after: i64, time: i64) -> Result<Delta> {
        let difference = self.shared.core.lock().ledger.difference(input, after, time);
        difference.delta().inspect(|delta| self.count(input, delta.rows()))
    }

    fn cancel(&mut self, delta: Delta, schema: &SchemaRef) -> Result<Delta> {
        match &self.far {
            Some(far) => far.cancel(delta, schema),
            None => delta.cancel(schema),
        }
    }

    fn watermarks(&mut self, input: &Input, column: usize, time: i64) -> Result<[Option<i64>; 2]> {
        let catalog = self.shared.catalog();
        if let Some(stream) = catalog.get(input.id).and_then(|object| object.stream()) {
            self.shared.stamp(input.id, stream, time, self.skips.contains(&time))?;
        }
        Ok(self.shared.core.lock().ledger.watermarks(&catalog, input.id, column, time))
    }

    fn is_idle(&self, input: &Input, time: i64) -> [bool; 2] {
        let core = self.shared.core.lock();
        core.ledger.is_idle(&core.catalog, input.id, time)
    }

    fn is_final(&self, time: i64) -> bool {
        self.shared.core.lock().ledger.finals.contains(&time)
    }
}
