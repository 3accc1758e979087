//! Reading a query's remembered results, a stream's latest rows, and the latest rejected rows of a query or a sink.

use std::sync::Arc;

use arrow::array::{RecordBatch, new_null_array};
use arrow::datatypes::SchemaRef;
use tidemill_common::{Kind, Result};
use tidemill_connectors::source::Ask;
use tidemill_sql::{InputKind, Name, ObjectKind};
use tidemill_storage::Chunk;
use tokio::sync::watch;

use crate::core::Core;
use crate::ledger::{QueryLedger, Version};
use crate::shared::stopped;
use crate::{Engine, Reply};

/// One answer has at most this many batches, and stops at the one that passes this many bytes.
const MOST_BATCHES: usize = 10_000;
const MOST_BYTES: usize = 64 << 20;

/// Which of a query's results is wanted.
#[derive(Clone, Copy)]
pub enum Which {
    Latest,
    LatestWithRows,
    /// That of the batch with this time.
    At(i64),
}

#[derive(Clone)]
pub struct ResultBatch {
    /// `None` if the query has had no such batch yet.
    pub time: Option<i64>,
    pub schema: SchemaRef,
    version: Version,
}

pub struct Batches {
    pub schema: SchemaRef,
    pub batches: Vec<ResultBatch>,
    /// The stretches among them that were skipped, as the batch times before and after each.
    pub gaps: Vec<(i64, i64)>,
    /// Whether there are later batches that did not fit this answer.
    pub has_more: bool,
    /// Changes when the query has a newer batch, and closes when the query is dropped.
    pub newer: watch::Receiver<()>,
}

/// `batch` under `schema`, by name. What it lacks, or has in a type that does not convert, is NULL.
pub(crate) fn by_name(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let columns = schema.fields().iter().map(|field| {
        let column =
            batch.column_by_name(field.name()).and_then(|column| arrow::compute::cast(column, field.data_type()).ok());
        column.unwrap_or_else(|| new_null_array(field.data_type(), batch.num_rows()))
    });
    Ok(RecordBatch::try_new(Arc::clone(schema), columns.collect())?)
}

impl ResultBatch {
    pub fn total_rows(&self) -> usize {
        self.version.count
    }

    /// The same result in the columns that the query had then. A result with no rows keeps the present ones.
    pub fn in_original_columns(mut self) -> Result<Self> {
        if let Some(chunk) = self.version.unsummed().inserted.last() {
            self.schema = chunk.load()?.schema();
        }
        Ok(self)
    }

    /// A page of the rows, in the columns of `schema`.
    pub fn rows(&self, offset: usize, limit: usize) -> Result<Vec<RecordBatch>> {
        Chunk::page(&self.version.rows()?, offset, limit)
            .iter()
            .map(|chunk| by_name(&chunk.load()?, &self.schema))
            .collect()
    }
}

/// The result that the query `name` had in the batch at `time`.
fn version_at(name: &str, ledger: &QueryLedger, time: i64) -> Result<Version> {
    match &ledger.last_rows {
        Some((last, version)) if *last == time => Ok(version.clone()),
        _ if time > ledger.created && !ledger.feed.remembers(time) => Err(Kind::Forgotten
            .error(format!("the result of {name} at {time} ms is forgotten"))
            .hint("create the query with a longer remember")),
        _ if ledger.times.up_to(time) == Some(time) => Ok(ledger.feed.version(time)),
        _ => Err(Kind::NotFound.error(format!("{name} has no result at {time} ms"))),
    }
}

impl Engine {
    /// Waits a while for a query to be back where it was before this start.
    pub async fn await_replay(&self, query: &str) {
        let Ok(id) = self.shared.catalog().find(ObjectKind::Query, &Name::new(query)).map(|query| query.id) else {
            return;
        };
        let replayed = self.shared.poll_until(|core| core.is_current(id, self.shared.recovered).then_some(()));
        tokio::time::timeout(crate::shared::REPLAY_PATIENCE, replayed).await.ok();
    }

    fn with_query<T>(
        &self,
        name: &str,
        read: impl FnOnce(&Core, crate::Id, &QueryLedger, SchemaRef) -> Result<T>,
    ) -> Result<T> {
        let name = Name::new(name);

        let core = self.shared.core.lock();
        let object = core.catalog.find(ObjectKind::Query, &name)?;
        let found = core.ledger.queries.get(&object.id).zip(object.schema());
        let (ledger, schema) = found.ok_or_else(|| Kind::Internal.error(format!("{object} has no results")))?;
        read(&core, object.id, ledger, Arc::clone(schema))
    }

    /// Up to `limit` of a stream's latest rows or rejected records, those that wait included.
    pub fn recent(&self, stream: &str, kind: InputKind, limit: usize) -> Result<Reply> {
        let (shared, catalog) = (&self.shared, self.shared.catalog());
        let object = catalog.find(ObjectKind::Stream, &Name::new(stream))?;
        let (stream, mut parts) = (object.stream().ok_or_else(stopped)?, Vec::new());
        if let Some(pull) = stream.pull().filter(|_| catalog.readers(object.id).is_empty()) {
            let (now, interval) = (shared.now(), shared.config().batch_interval);
            let time = now.unwrap_or(self.time() + interval);
            let ask =
                Ask { time, interval, now, schema: &stream.schema, max_rows: Some(limit as u64), max_bytes: 1 << 20 };
            parts.extend(
                pull.peek(&ask)?.map(|range| stream.read(&range)).transpose()?.map(|content| content.part(kind)),
            );
        }
        let core = shared.core.lock();
        let ledger = core.ledger.streams.get(&object.id).ok_or_else(stopped)?;
        let batches = ledger.feed.after(i64::MIN).filter_map(|entry| Some((entry.content.as_ref()?, entry.time)));
        let (mut found, mut known) = (Vec::new(), 0);
        for (content, time) in batches.chain(ledger.waiting.iter().map(|content| (content, i64::MAX))).rev() {
            let (rows, wild_after) =
                (Chunk::total_rows(&content.clone().part(kind)), core.ledger.limit(object.id, time));
            found.extend((rows > 0 || wild_after.is_some()).then(|| (content.clone(), wild_after, time)));
            known += rows;
            if known >= limit || found.len() >= limit {
                break;
            }
        }
        drop(core);
        for (content, wild_after, time) in found {
            parts.push(stream.screen(content, wild_after, time)?.part(kind));
        }
        let total: usize = parts.iter().map(|rows| Chunk::total_rows(rows)).sum();
        let schema =
            if kind == InputKind::Rejected { tidemill_common::rejected_schema() } else { Arc::clone(&stream.schema) };
        let rows =
            Chunk::page(&parts.into_iter().rev().flatten().collect::<Vec<_>>(), total.saturating_sub(limit), limit);
        let batches = rows.iter().map(|chunk| by_name(&chunk.load()?, &schema)).collect::<Result<_>>()?;
        Ok(Reply { schema, batches, warnings: Vec::new() })
    }

    /// Up to `limit` of the latest rows that a query or a sink has rejected.
    pub fn rejected(&self, kind: ObjectKind, name: &str, limit: usize) -> Result<Reply> {
        let core = self.shared.core.lock();
        let id = core.catalog.find(kind, &Name::new(name))?.id;
        let all = core.ledger.rejected(id).map(|rejected| rejected.all()).unwrap_or_default();
        drop(core);
        let latest = Chunk::page(&all, Chunk::total_rows(&all).saturating_sub(limit), limit);
        let batches = latest.iter().map(Chunk::load).collect::<Result<_, _>>()?;
        Ok(Reply { schema: tidemill_common::rejected_schema(), batches, warnings: Vec::new() })
    }

    pub fn result(&self, query: &str, which: Which) -> Result<ResultBatch> {
        self.with_query(query, |_, _, ledger, schema| {
            let latest = ledger.times.last().map(|time| (time, ledger.feed.version(time)));
            let found = match (which, latest) {
                (Which::At(time), _) => Some((time, version_at(query, ledger, time)?)),
                (Which::Latest, Some(latest)) => Some(latest),
                (Which::LatestWithRows, Some(latest)) if latest.1.count > 0 => Some(latest),
                _ => ledger.last_rows.clone(),
            };
            let (time, version) = found.unzip();
            Ok(ResultBatch { time, schema, version: version.unwrap_or_default() })
        })
    }

    /// The query's batches after the time `after`, or all that it remembers.
    pub fn batches(&self, query: &str, after: Option<i64>) -> Result<Batches> {
        self.with_query(query, |core, id, ledger, schema| {
            if let Some((after, forgotten)) =
                after.zip(ledger.feed.forgotten).filter(|(after, forgotten)| after < forgotten)
            {
                return Err(Kind::Forgotten
                    .error(format!("some batches of {query} after {after} are forgotten"))
                    .hint(format!("ask for those after {forgotten}, or create the query with a longer remember")));
            }
            let after = after.or(ledger.feed.forgotten).unwrap_or(i64::MIN);
            let (mut batches, mut bytes) = (Vec::new(), 0);
            let mut times = ledger.times.between(after, i64::MAX).peekable();
            while let Some(time) = times.next_if(|_| batches.len() < MOST_BATCHES && bytes < MOST_BYTES) {
                let version = ledger.feed.version(time);
                bytes += version.bytes();
                batches.push(ResultBatch { time: Some(time), schema: Arc::clone(&schema), version });
            }
            let covered = after.max(ledger.created).saturating_add(1)
                ..=batches.last().and_then(|batch| batch.time).unwrap_or(after);
            let gaps = core.ledger.gaps.iter().copied().filter(|(_, resumed)| covered.contains(resumed)).collect();
            let live = core.live.get(&id).ok_or_else(|| Kind::Unavailable.error(format!("{query} is starting")))?;
            Ok(Batches { has_more: times.peek().is_some(), newer: live.published.subscribe(), schema, batches, gaps })
        })
    }
}
