//! A sink's cursor on its query's changelog: which results it writes next, and their rows.

use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use tidemill_common::units::format_size;
use tidemill_common::{BatchTime, Kind, Result};
use tidemill_connectors::sink::{ResultHistory, ResultVisitor};
use tidemill_storage::Chunk;

use crate::coordinator::{Coordinator, CoordinatorState};
use crate::errors::dropped;
use crate::id::Id;
use crate::metadata::RelationVersion;

/// A sink that is behind shares one commit among up to this many results and bytes.
const MOST_RESULTS: usize = 256;
const MOST_BYTES: usize = 32 << 20;

/// The results that are written and committed together.
pub(super) struct SinkRound {
    pub results: Vec<(BatchTime, RelationVersion)>,
    /// The query's present columns.
    pub schema: SchemaRef,
    /// Whether files that roll must be finished too.
    pub flush: bool,
}

#[derive(Clone, Copy)]
pub(super) struct ResultCursor {
    pub sink: Id,
    pub query: Id,
}

impl ResultCursor {
    /// The results after `written` that the sink may write now. `None` if the sink or its query is dropped.
    pub fn next_round(self, state: &CoordinatorState, written: BatchTime, one_at_a_time: bool) -> Option<SinkRound> {
        let control = state.control(self.sink)?;
        let mut last = control.sink.held_after.unwrap_or(BatchTime::AFTER_ALL);
        if state.metadata.is_paused(self.sink) {
            last = written;
        }
        let most = if one_at_a_time { 1 } else { MOST_RESULTS };
        let mut times = state.metadata.query(self.query)?.result_times.between(written, last).peekable();
        let mut results = Vec::new();
        let mut bytes = 0;
        while results.len() < most
            && bytes <= MOST_BYTES
            && let Some(time) = times.next()
        {
            let version = self.result(state, time);
            bytes += version.bytes();
            results.push((time, version));
        }
        let schema = Arc::clone(state.catalog.get(self.query)?.schema()?);
        Some(SinkRound { results, schema, flush: control.wants_flush && times.peek().is_none() })
    }

    /// The query's result at `time`, which is empty if the sink is to skip it.
    fn result(self, state: &CoordinatorState, time: BatchTime) -> RelationVersion {
        let is_skipped = state.metadata.sink(self.sink).is_some_and(|sink| sink.skipped.contains(&time));
        match state.metadata.query(self.query) {
            Some(query) if !is_skipped => query.changelog.version(time),
            _ => RelationVersion::default(),
        }
    }
}

/// A sink takes a result whole, though its rows may be in files and more than `memory_bytes`.
pub(super) fn check_size(version: &RelationVersion, memory_bytes: usize) -> Result<()> {
    if version.bytes() <= memory_bytes {
        return Ok(());
    }
    let size = format_size(version.bytes() as u64);
    let error =
        Kind::Memory.error(format!("a result of {size} is more than the memory limit lets a sink write at once"));
    Err(error.hint("raise --memory-limit, or skip this batch"))
}

/// A result's columns and rows. One from before the query was replaced keeps the columns that it had.
pub(super) fn load_result(version: &RelationVersion, current: &SchemaRef) -> Result<(SchemaRef, Vec<RecordBatch>)> {
    let batches: Vec<RecordBatch> = version.rows()?.iter().map(Chunk::load).collect::<Result<_, _>>()?;
    Ok((batches.first().map_or_else(|| Arc::clone(current), RecordBatch::schema), batches))
}

/// Hands a sink earlier results again, if the files that it had staged for them are lost.
pub(super) struct EarlierResults<'a> {
    pub coordinator: &'a Coordinator,
    pub cursor: ResultCursor,
}

impl ResultHistory for EarlierResults<'_> {
    fn visit(&mut self, times: RangeInclusive<BatchTime>, visitor: &mut ResultVisitor<'_>) -> Result<()> {
        let query = self.cursor.query;
        // After a restart, the query may have yet to make them again.
        self.coordinator.block_until(|state| state.progress().finished(query, *times.end()))?;
        let state = self.coordinator.lock();
        let schema = state.catalog.get(query).and_then(|query| query.schema()).cloned();
        let (schema, stored) = schema.zip(state.metadata.query(query)).ok_or_else(|| dropped("the query"))?;
        if stored.done < *times.end() {
            return Err(Kind::Unavailable.error("files were lost, and their query has stopped before their rows"));
        }
        let mut results = Vec::new();
        for time in stored.result_times.between(*times.start() - 1, *times.end()) {
            results.push((time, self.cursor.result(&state, time)));
        }
        drop(state);
        for (time, version) in results {
            let (schema, batches) = load_result(&version, &schema)?;
            visitor(time, &schema, &batches)?;
        }
        Ok(())
    }
}
