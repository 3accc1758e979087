//! One stream as a preview sees it. The preview sees each row once, even if it has looked ahead at rows that a query's
//! batch takes later.

use std::collections::BTreeMap;
use std::sync::Arc;

use tidemill_common::{BatchTime, EventTime, Result};
use tidemill_connectors::source::{Position, Pull, ReadLimit, Source, rows_allowed};
use tidemill_storage::Chunk;

use crate::catalog::{CatalogObject, StreamDefinition};
use crate::environment::SourcePurpose;
use crate::errors::dropped;
use crate::event_time::{WatermarkState, advance};
use crate::id::{Id, SYSTEM_BATCHES};
use crate::metadata::{BatchContent, PartitionWatermarks, StreamWatermark, Timeline};
use crate::metrics::system_batches_rows;
use crate::stages::Stages;

pub(super) struct PreviewedStream {
    object: Arc<CatalogObject>,
    /// The batch before the preview began.
    created: BatchTime,
    /// The batch before the latest, and the latest.
    times: [BatchTime; 2],
    /// The latest batch.
    pub content: BatchContent,
    /// Its own watermark, which is over the rows that it has seen.
    watermarks: Timeline<StreamWatermark>,
    /// How many pushed rows and rejected records it has had that are in no batch yet.
    rows_ahead: usize,
    rejected_ahead: usize,
    /// A source of its own, which starts where the stream stood, and serves for as long as the preview lasts.
    source: Option<Arc<dyn Pull>>,
    /// For `system.batches`, the time of the last result of each query that it has had.
    reported: BTreeMap<Id, i64>,
}

impl PreviewedStream {
    pub fn new(object: Arc<CatalogObject>, created: BatchTime) -> Self {
        Self {
            object,
            created,
            times: [created; 2],
            content: BatchContent::default(),
            watermarks: Timeline::default(),
            rows_ahead: 0,
            rejected_ahead: 0,
            source: None,
            reported: BTreeMap::new(),
        }
    }

    /// The watermarks before and after the latest batch.
    pub fn watermarks(&self) -> [Option<EventTime>; 2] {
        let spec = self.object.stream().and_then(|stream| stream.watermark);
        self.times.map(|time| spec?.watermark(&self.watermarks, self.created, time))
    }

    pub fn is_idle(&self) -> [bool; 2] {
        let spec = self.object.stream().and_then(|stream| stream.watermark);
        self.times.map(|time| spec.is_some_and(|spec| spec.is_idle(&self.watermarks, self.created, time)))
    }

    /// Gets the batch at `time`, and moves the watermark over it.
    pub fn load(&mut self, stages: &Stages, time: BatchTime) -> Result<()> {
        let object = Arc::clone(&self.object);
        let Some(stream) = object.stream() else { return Ok(()) };
        self.times = [self.times[1], time];
        let content = self.next_content(stages, stream, time)?;
        let mut outliers_after = None;
        if let Some(spec) = &stream.watermark
            && !content.is_empty()
        {
            let [before, _] = self.watermarks();
            let state = WatermarkState {
                last: self.watermarks.at(time).copied(),
                current: before.unwrap_or(EventTime::BEFORE_ALL),
                partitions: PartitionWatermarks::new(),
            };
            let unpartitioned = BatchContent::of_rows(content.rows.clone());
            let update = advance(spec, state, &unpartitioned, time, stages.environment.now_ms().is_some())?;
            self.watermarks.trim(time - 1);
            for (time, watermark) in update.watermarks {
                outliers_after = outliers_after.or(watermark.outliers_after);
                self.watermarks.push(time, watermark);
            }
        }
        self.content = stream.without_outliers(content, outliers_after, time)?;
        Ok(())
    }

    fn next_content(&mut self, stages: &Stages, stream: &StreamDefinition, time: BatchTime) -> Result<BatchContent> {
        let id = self.object.id;
        let state = stages.coordinator.lock();
        let stored = state.metadata.stream(id).ok_or_else(|| dropped(&self.object))?;
        let is_unread = !state.catalog.is_read(id) && stored.changelog.after(time - 1).next().is_none();
        if !is_unread && self.source.is_none() && self.reported.is_empty() {
            drop(state);
            return Ok(self.catch_up(stages.decoder.decode(id, stream, time)?));
        }
        if id == SYSTEM_BATCHES {
            let mut results = stages.metrics.lock().recent_results();
            results.retain(|(query, result)| {
                result.time_ms < time.ms() && self.reported.get(query).is_none_or(|last| result.time_ms > *last)
            });
            self.reported.extend(results.iter().map(|(query, result)| (*query, result.time_ms)));
            return system_batches_rows(&state.catalog, state.metadata.interval_ms(), &results);
        }
        if stream.pull().is_none() {
            return Ok(self.look_ahead(&stored.waiting.iter().collect()));
        }
        let position = if self.source.is_none() { stored.position.entries().clone() } else { Position::new() };
        drop(state);
        self.read_own_source(stages, stream, &position, time)
    }

    /// The source is opened at `position` if this is its first batch.
    fn read_own_source(
        &mut self,
        stages: &Stages,
        stream: &StreamDefinition,
        position: &Position,
        time: BatchTime,
    ) -> Result<BatchContent> {
        let environment = &stages.environment;
        let schema = &stream.schema;
        if self.source.is_none()
            && let Source::Pull(own) = environment.open_source(
                &self.object.create,
                schema,
                &stream.reader,
                position,
                SourcePurpose::Preview,
            )?
        {
            self.source = Some(own);
        }
        let Some(source) = &self.source else { return Ok(BatchContent::default()) };
        let interval_ms = environment.config.batch_interval;
        let max_rows = stream.max_rate.map(|rate| rows_allowed(rate, time, interval_ms));
        let max_bytes = environment.config.batch_bytes();
        match source
            .plan(&ReadLimit { time, interval_ms, now_ms: environment.now_ms(), schema, max_rows, max_bytes })?
            .range
        {
            Some(range) => Ok(source.read(&range, schema)?.into()),
            None => Ok(BatchContent::default()),
        }
    }

    /// What it has not had of the stream's `waiting` input.
    fn look_ahead(&mut self, waiting: &BatchContent) -> BatchContent {
        let unseen = self.unseen(waiting);
        self.rows_ahead = Chunk::total_rows(&waiting.rows);
        self.rejected_ahead = Chunk::total_rows(&waiting.rejected);
        unseen
    }

    /// What it has not had of a `batch`, which has taken input that was waiting.
    fn catch_up(&mut self, batch: BatchContent) -> BatchContent {
        if self.rows_ahead == 0 && self.rejected_ahead == 0 {
            return batch;
        }
        let unseen = self.unseen(&batch);
        self.rows_ahead = self.rows_ahead.saturating_sub(Chunk::total_rows(&batch.rows));
        self.rejected_ahead = self.rejected_ahead.saturating_sub(Chunk::total_rows(&batch.rejected));
        unseen
    }

    fn unseen(&self, content: &BatchContent) -> BatchContent {
        BatchContent {
            rows: Chunk::page(&content.rows, self.rows_ahead, usize::MAX),
            rejected: Chunk::page(&content.rejected, self.rejected_ahead, usize::MAX),
            ..BatchContent::default()
        }
    }
}
