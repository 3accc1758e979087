//! Reads what is remembered: a query's results, a stream's latest rows, and the latest rejected rows of a query or a
//! sink. Only references are taken under the coordinator's lock, and the rows are loaded afterwards.

use std::sync::Arc;

use arrow::array::{RecordBatch, new_null_array};
use arrow::datatypes::SchemaRef;
use tidemill_common::{BatchTime, Kind, Result, rejected_schema};
use tidemill_connectors::source::ReadLimit;
use tidemill_operators::Rows;
use tidemill_sql::{InputKind, Name, ObjectKind};
use tidemill_storage::Chunk;
use tokio::sync::watch;

use crate::coordinator::{Coordinator, CoordinatorState};
use crate::environment::Environment;
use crate::errors::dropped;
use crate::id::Id;
use crate::metadata::{QueryMetadata, RelationVersion};
use crate::reply::Reply;

/// One answer has at most this many batches.
const MOST_BATCHES: usize = 10_000;
/// About how much of a source is decoded to show the latest rows of a stream that no query reads.
const PEEK_BYTES: u64 = 1 << 20;

/// Which of a query's results is wanted.
#[derive(Clone, Copy)]
pub enum Which {
    Latest,
    LatestWithRows,
    /// That of the batch with this time in milliseconds.
    At(i64),
}

#[derive(Clone)]
pub struct ResultBatch {
    /// In milliseconds. `None` if the query has had no such result yet.
    pub time: Option<i64>,
    pub schema: SchemaRef,
    version: RelationVersion,
}

pub struct Batches {
    pub schema: SchemaRef,
    pub batches: Vec<ResultBatch>,
    /// The stretches among them that were skipped, as the batch times before and after each.
    pub gaps: Vec<(i64, i64)>,
    /// Whether there are later batches that did not fit this answer.
    pub has_more: bool,
    /// Changes when the query has a newer result, and closes when the query is dropped.
    pub newer: watch::Receiver<()>,
}

impl ResultBatch {
    pub fn total_rows(&self) -> usize {
        self.version.count
    }

    /// The same result in the columns that the query had then. A result with no rows keeps the present ones.
    pub fn in_original_columns(mut self) -> Result<Self> {
        if let Some(schema) = self.version.schema()? {
            self.schema = schema;
        }
        Ok(self)
    }

    /// A page of the rows, in the columns of `schema`.
    pub fn rows(&self, offset: usize, limit: usize) -> Result<Vec<RecordBatch>> {
        self.lazy_rows(offset, limit)?.collect()
    }

    /// The same, but each batch is loaded only when it is reached.
    pub fn lazy_rows(&self, offset: usize, limit: usize) -> Result<ResultRows> {
        let chunks = Chunk::page(&self.version.first_rows(offset.saturating_add(limit))?, offset, limit).into_iter();
        Ok(ResultRows { chunks, schema: Arc::clone(&self.schema) })
    }
}

pub struct ResultRows {
    chunks: std::vec::IntoIter<Chunk>,
    schema: SchemaRef,
}

impl Iterator for ResultRows {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        self.chunks.next().map(|chunk| by_name(&chunk, &self.schema))
    }
}

pub(crate) fn result(state: &CoordinatorState, name: &str, which: Which) -> Result<ResultBatch> {
    let (_, query, schema) = find_query(state, name)?;
    let latest = query.result_times.last().map(|time| (time, query.changelog.version(time)));
    let found = match (which, latest) {
        (Which::At(ms), _) => Some((BatchTime::from_ms(ms), version_at(name, query, BatchTime::from_ms(ms))?)),
        (Which::Latest, Some(latest)) => Some(latest),
        (Which::LatestWithRows, Some((time, version))) if version.count > 0 => Some((time, version)),
        _ => query.last_nonempty.clone(),
    };
    let (time, version) = found.unzip();
    Ok(ResultBatch { time: time.map(BatchTime::ms), schema, version: version.unwrap_or_default() })
}

/// The query's results after the time `after`, or all that it remembers, up to the one that passes `most_bytes`.
pub(crate) fn batches(
    state: &CoordinatorState,
    name: &str,
    after: Option<BatchTime>,
    most_bytes: usize,
) -> Result<Batches> {
    let (id, query, schema) = find_query(state, name)?;
    if let (Some(after), Some(forgotten)) = (after, query.changelog.forgotten)
        && after < forgotten
    {
        return Err(Kind::Forgotten
            .error(format!("some batches of {name} after {after} are forgotten"))
            .hint(format!("ask for those after {forgotten}, or create the query with a longer remember")));
    }
    let after = after.or(query.changelog.forgotten).unwrap_or(BatchTime::BEFORE_ALL);
    let mut times = query.result_times.between(after, BatchTime::AFTER_ALL).peekable();
    let mut batches = Vec::new();
    let mut bytes = 0;
    let mut last = after;
    while batches.len() < MOST_BATCHES
        && bytes < most_bytes
        && let Some(time) = times.next()
    {
        let version = query.changelog.version(time);
        bytes += version.bytes();
        last = time;
        batches.push(ResultBatch { time: Some(time.ms()), schema: Arc::clone(&schema), version });
    }
    let covered = after.max(query.created) + 1..=last;
    let gaps = state.metadata.gaps().iter().filter(|(_, resumed)| covered.contains(resumed));
    let gaps = gaps.map(|(stopped, resumed)| (stopped.ms(), resumed.ms())).collect();
    let control = state.control(id).ok_or_else(|| Kind::Unavailable.error(format!("{name} is starting")))?;
    Ok(Batches { has_more: times.peek().is_some(), newer: control.query.published.subscribe(), schema, batches, gaps })
}

/// Up to `limit` of a stream's latest rows or rejected records, with those that are in no batch yet.
pub(crate) fn recent(
    environment: &Environment,
    coordinator: &Coordinator,
    name: &str,
    kind: InputKind,
    limit: usize,
) -> Result<Reply> {
    let catalog = coordinator.catalog();
    let object = catalog.find(ObjectKind::Stream, &Name::new(name))?;
    let stream = object.stream().ok_or_else(|| Kind::Internal.error(format!("{object} has no source")))?;
    let mut newest_first: Vec<Rows> = Vec::new();
    if let Some(pull) = stream.pull()
        && !catalog.is_read(object.id)
    {
        let now_ms = environment.now_ms();
        let interval_ms = environment.config.batch_interval;
        let time = now_ms.map_or(coordinator.time() + interval_ms, BatchTime::from_ms);
        let max_rows = Some(limit as u64);
        if let Some(range) = pull.peek(&ReadLimit {
            time,
            interval_ms,
            now_ms,
            schema: &stream.schema,
            max_rows,
            max_bytes: PEEK_BYTES,
        })? {
            newest_first.push(stream.read(&range)?.into_rows_of(kind));
        }
    }

    let state = coordinator.lock();
    let stored = state.metadata.stream(object.id).ok_or_else(|| dropped(object))?;
    let decoded =
        stored.changelog.after(BatchTime::BEFORE_ALL).filter_map(|entry| Some((entry.content.as_ref()?, entry.time)));
    let waiting = stored.waiting.iter().map(|content| (content, BatchTime::AFTER_ALL));
    let mut found = Vec::new();
    let mut known_rows = 0;
    for (content, time) in decoded.chain(waiting).rev() {
        let rows = Chunk::total_rows(&content.clone().into_rows_of(kind));
        let outliers_after = stored.outliers_after(time);
        if rows > 0 || outliers_after.is_some() {
            found.push((content.clone(), outliers_after, time));
        }
        known_rows += rows;
        if known_rows >= limit || found.len() >= limit {
            break;
        }
    }
    drop(state);

    for (content, outliers_after, time) in found {
        newest_first.push(stream.without_outliers(content, outliers_after, time)?.into_rows_of(kind));
    }
    let rows: Rows = newest_first.into_iter().rev().flatten().collect();
    last_rows(&rows, limit, if kind == InputKind::Rejected { rejected_schema() } else { Arc::clone(&stream.schema) })
}

/// Up to `limit` of the latest rows that a query or a sink has rejected.
pub(crate) fn rejected(coordinator: &Coordinator, kind: ObjectKind, name: &str, limit: usize) -> Result<Reply> {
    let state = coordinator.lock();
    let id = state.catalog.find(kind, &Name::new(name))?.id;
    let rows = state.metadata.rejected(id).map(|rejected| rejected.all()).unwrap_or_default();
    drop(state);
    last_rows(&rows, limit, rejected_schema())
}

fn find_query<'a>(state: &'a CoordinatorState, name: &str) -> Result<(Id, &'a QueryMetadata, SchemaRef)> {
    let object = state.catalog.find(ObjectKind::Query, &Name::new(name))?;
    match (state.metadata.query(object.id), object.schema()) {
        (Some(query), Some(schema)) => Ok((object.id, query, Arc::clone(schema))),
        _ => Err(Kind::Internal.error(format!("{object} is in the catalog, and not in the metadata"))),
    }
}

/// The result that the query `name` had in the batch at `time`.
fn version_at(name: &str, query: &QueryMetadata, time: BatchTime) -> Result<RelationVersion> {
    match &query.last_nonempty {
        Some((last, version)) if *last == time => Ok(version.clone()),
        _ if time > query.created && !query.changelog.remembers(time) => Err(Kind::Forgotten
            .error(format!("the result of {name} at {time} ms is forgotten"))
            .hint("create the query with a longer remember")),
        _ if query.result_times.up_to(time) == Some(time) => Ok(query.changelog.version(time)),
        _ => Err(Kind::NotFound.error(format!("{name} has no result at {time} ms"))),
    }
}

fn last_rows(rows: &[Chunk], limit: usize, schema: SchemaRef) -> Result<Reply> {
    let last = Chunk::page(rows, Chunk::total_rows(rows).saturating_sub(limit), limit);
    let batches = last.iter().map(|chunk| by_name(chunk, &schema)).collect::<Result<_>>()?;
    Ok(Reply::new(schema, batches))
}

/// `rows` under `schema`, by name. What they lack, or have in a type that does not convert, is NULL.
fn by_name(rows: &Chunk, schema: &SchemaRef) -> Result<RecordBatch> {
    let batch = rows.load()?;
    let mut columns = Vec::new();
    for field in schema.fields() {
        let found = batch.column_by_name(field.name());
        let converted = found.and_then(|column| arrow::compute::cast(column, field.data_type()).ok());
        columns.push(converted.unwrap_or_else(|| new_null_array(field.data_type(), batch.num_rows())));
    }
    Ok(RecordBatch::try_new(Arc::clone(schema), columns)?)
}
