//! What each log record does to the metadata.
//!
//! Applying a record cannot fail and reads nothing but the metadata, so recovery repeats it exactly. A record about
//! an object that was dropped in the meantime does nothing. A record whose write seemed to fail is logged again, so
//! it may be applied twice.

use tidemill_common::{BatchTime, add_counts};
use tidemill_sql::ObjectKind;

use super::content::BatchContent;
use super::definition::StoredDefinition;
use super::idempotency::AcceptedRows;
use super::position::StoredPosition;
use super::query::QueryMetadata;
use super::record::{BatchRecord, LogRecord, StatementEffect};
use super::root::Metadata;
use super::sink::SinkMetadata;
use super::stream::StreamMetadata;
use super::version::RelationSnapshot;
use crate::id::{Id, SYSTEM_BATCHES};

/// What became of pushed rows.
#[derive(Clone, Copy)]
pub(crate) struct InputReceipt {
    pub accepted: AcceptedRows,
    /// Whether an earlier record with the same `Idempotency-Key` brought them.
    pub is_repeat: bool,
}

/// Returns a receipt if the record is input for a stream that exists. `now_ms` is the wall clock's time, or zero
/// during recovery.
pub(crate) fn apply(metadata: &mut Metadata, record: LogRecord, now_ms: i64) -> Option<InputReceipt> {
    match record {
        LogRecord::Clock { folder_id, interval_ms, time } => {
            metadata.folder_id = folder_id;
            metadata.interval_ms = interval_ms;
            metadata.time = time.max(metadata.time);
        }
        LogRecord::Input { stream, content, key } => {
            let stream = metadata.streams.get_mut(&stream)?;
            if let Some(accepted) = key.and_then(|key| stream.keys.get(key)) {
                return Some(InputReceipt { accepted, is_repeat: true });
            }
            let accepted = stream.accept(BatchContent { arrived_ms: now_ms, ..content }, key, metadata.time);
            return Some(InputReceipt { accepted, is_repeat: false });
        }
        LogRecord::Batch(batch) => add_batch(metadata, batch),
        LogRecord::Forgotten { stream, keys } => metadata.streams.get_mut(&stream)?.position.remove(keys),
        LogRecord::Kept { stream, entries } => metadata.streams.get_mut(&stream)?.position.extend(entries),
        LogRecord::Lost { stream, time } => {
            metadata.streams.get_mut(&stream)?.lost.insert(time);
        }
        LogRecord::Statements(effects) => {
            for effect in effects {
                apply_effect(metadata, effect, now_ms);
            }
        }
        LogRecord::Determinants { query, time, determinants } => {
            let query = metadata.queries.get_mut(&query)?;
            if time > query.snapshot_time {
                query.determinants.insert(time, determinants);
            }
        }
        LogRecord::Staged { sink, through, committable, counts } => {
            let is_new = metadata.sinks.get_mut(&sink)?.stage(through, committable);
            if is_new {
                add_counts(&mut metadata.counts, counts);
            }
        }
        LogRecord::Published { sink, through } => metadata.sinks.get_mut(&sink)?.publish(through),
        LogRecord::Refused { sink, refused } => metadata.sinks.get_mut(&sink)?.reject(refused),
    }
    None
}

fn add_batch(metadata: &mut Metadata, mut batch: BatchRecord) {
    let time = batch.time;
    if batch.after_gap {
        metadata.gaps.push((metadata.time, time));
    }
    metadata.time = time;
    metadata.batches.push(time);
    if batch.is_final {
        metadata.finals.insert(time);
        metadata.last_input = time;
    }
    for (id, stream) in &mut metadata.streams {
        stream.keys.expire(time);
        if let Some(share) = batch.pushed.get(id) {
            stream.take_waiting(time, share.rows as usize);
        }
        if let Some(range) = batch.pulled.remove(id) {
            stream.add_range(time, range);
        }
        if stream.changelog.get(time).is_some() {
            metadata.last_input = time;
        } else if batch.withheld.contains(id) {
            stream.changelog.push_content(time, BatchContent::default());
        }
    }
    for (id, sink) in &mut metadata.sinks {
        if sink.rejected.waiting.is_empty() {
            continue;
        }
        if batch.pushed.contains_key(id) {
            sink.rejected.take_waiting(time);
            metadata.last_input = time;
        } else {
            sink.rejected.limit_waiting();
        }
    }
    if !batch.metrics.is_empty()
        && let Some(stream) = metadata.streams.get_mut(&SYSTEM_BATCHES)
    {
        stream.changelog.push_content(time, batch.metrics);
    }
}

/// Returns `None` if the object is gone.
fn apply_effect(metadata: &mut Metadata, effect: StatementEffect, now_ms: i64) -> Option<()> {
    let latest = metadata.time;
    match effect {
        StatementEffect::Define { id, stored } => define(metadata, id, stored),
        StatementEffect::Drop { id } => {
            metadata.definitions.remove(&id);
            metadata.streams.remove(&id);
            metadata.external_tables.remove(&id);
            metadata.queries.remove(&id);
            metadata.sinks.remove(&id);
        }
        StatementEffect::StartStream { id, position } => {
            metadata.streams.get_mut(&id)?.position = StoredPosition::new(position)
        }
        StatementEffect::StartSink { id, after } => {
            metadata.sinks.insert(id, SinkMetadata::new(after));
        }
        StatementEffect::LoadTable { id, rows } => {
            let table = metadata.external_tables.get_mut(&id)?;
            // The first rows hold for all time, since a query that is behind may be given the table to read.
            let from = if table.is_materialized() { latest + 1 } else { BatchTime::BEFORE_ALL };
            table.push_materialized(from, None, Some(RelationSnapshot::Copy(rows)), false);
        }
        StatementEffect::EditTable { id, after, delta } => {
            let table = metadata.queries.get_mut(&id)?;
            table.determinants.retain(|time, _| *time <= after);
            if table.edits.is_empty() && after <= table.done {
                table.edit(delta);
            } else {
                table.edits.push_back((after, delta));
            }
            metadata.last_edit = latest;
        }
        StatementEffect::Insert { stream, rows } => {
            let content = BatchContent { rows, arrived_ms: now_ms, ..BatchContent::default() };
            metadata.streams.get_mut(&stream)?.accept(content, None, latest);
        }
        StatementEffect::Abandon { stream, watermark } => {
            let stream = metadata.streams.get_mut(&stream)?;
            stream.watermarks.end_with(watermark);
            stream.watermarked_through = latest;
        }
        StatementEffect::Pause { id, after } => {
            metadata.queries.get_mut(&id)?.paused_after.get_or_insert(after);
        }
        StatementEffect::Resume { id, skip } => {
            let query = metadata.queries.get_mut(&id)?;
            query.paused_after = None;
            if let Some(skipped) = skip {
                *query.skips.entry(skipped).or_default() += 1;
                // Later answers followed from the batch as it was, and so did a materialized result.
                query.determinants.retain(|time, _| *time < skipped);
                query.result_matches_state = false;
            }
        }
        StatementEffect::RejectRows { id, through } => {
            let known = match metadata.sinks.get_mut(&id) {
                Some(sink) => &mut sink.rejects_through,
                None => &mut metadata.queries.get_mut(&id)?.rejects_through,
            };
            *known = Some(through).max(*known);
        }
        StatementEffect::PauseSink { id, is_paused } => metadata.sinks.get_mut(&id)?.is_paused = is_paused,
        StatementEffect::SkipResult { id, time } => {
            metadata.sinks.get_mut(&id)?.skipped.insert(time);
        }
        StatementEffect::SetState { id, time, snapshot, resets } => {
            metadata.queries.get_mut(&id)?.replace_state(time, snapshot, resets);
        }
    }
    Some(())
}

fn define(metadata: &mut Metadata, id: Id, stored: StoredDefinition) {
    let created = metadata.time;
    metadata.last_id = metadata.last_id.max(id);
    match stored.kind {
        ObjectKind::Stream => {
            metadata.streams.entry(id).or_insert_with(|| StreamMetadata::new(created));
        }
        ObjectKind::Table if stored.columns.is_some() => {
            metadata.external_tables.entry(id).or_default();
        }
        ObjectKind::Query | ObjectKind::Table => {
            metadata.queries.entry(id).or_insert_with(|| QueryMetadata::new(created));
        }
        ObjectKind::View | ObjectKind::Function | ObjectKind::Sink => {}
    }
    metadata.definitions.insert(id, stored);
}
