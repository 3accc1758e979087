//! What the metadata says of a query's input as of one batch. It only looks things up, so it serves under the
//! coordinator's lock, and on a copy of the metadata alike.

use tidemill_common::{BatchTime, EventTime};
use tidemill_planner::Flow;
use tidemill_sql::{Input, InputKind};

use crate::catalog::Catalog;
use crate::coordinator::CoordinatorState;
use crate::event_time::WatermarkSpec;
use crate::id::Id;
use crate::metadata::{Changelog, Metadata, RelationVersion, StreamMetadata, VersionDifference};

#[derive(Clone, Copy)]
pub(crate) struct InputView<'a> {
    pub metadata: &'a Metadata,
    pub catalog: &'a Catalog,
}

impl<'a> InputView<'a> {
    pub fn of(state: &'a CoordinatorState) -> Self {
        Self { metadata: &state.metadata, catalog: &state.catalog }
    }

    /// The batches that `input` reads.
    pub fn changelog(&self, input: &Input) -> Option<&'a Changelog> {
        if input.is_rejected_by() {
            self.metadata.rejected(input.id).map(|rejected| &rejected.changelog)
        } else {
            self.metadata.changelog(input.id)
        }
    }

    pub fn version(&self, input: &Input, time: BatchTime) -> RelationVersion {
        match self.metadata.changelog(input.id) {
            Some(changelog) => changelog.version(seen_as_of(changelog, input, time)),
            None => RelationVersion::default(),
        }
    }

    /// The number of that version.
    pub fn version_number(&self, input: &Input, time: BatchTime) -> u64 {
        let changelog = self.metadata.changelog(input.id);
        changelog.map_or(0, |changelog| changelog.version_number(seen_as_of(changelog, input, time)))
    }

    pub fn difference(&self, input: &Input, after: BatchTime, time: BatchTime) -> VersionDifference {
        match self.metadata.changelog(input.id) {
            Some(changelog) => {
                changelog.difference(seen_as_of(changelog, input, after), seen_as_of(changelog, input, time))
            }
            None => VersionDifference::Changes(Vec::new()),
        }
    }

    /// The watermarks of a column before and after the batch at `time`. A stream's must have been advanced that far.
    pub fn watermarks(&self, id: Id, column: usize, time: BatchTime) -> [Option<EventTime>; 2] {
        if let Some((stream, spec)) = self.watermarked_stream(id) {
            return self.around(stream, time).map(|time| spec.watermark(&stream.watermarks, stream.created, time));
        }
        let of_query = |time: BatchTime| self.metadata.query(id)?.watermarks.at(time)?.get(&column).copied();
        [time - 1, time].map(|time| Some(of_query(time).unwrap_or(EventTime::BEFORE_ALL)))
    }

    /// Whether a stream or a query is idle, before and after the batch at `time`.
    pub fn is_idle(&self, id: Id, time: BatchTime) -> [bool; 2] {
        if let Some((stream, spec)) = self.watermarked_stream(id) {
            return self.around(stream, time).map(|time| spec.is_idle(&stream.watermarks, stream.created, time));
        }
        [time - 1, time].map(|time| self.metadata.query(id).is_some_and(|query| query.is_idle(time)))
    }

    /// The first batch that the event-time windows of `flow` need, if its streams have forgotten earlier ones. It is
    /// `None` unless all the forgotten rows belong to windows that were closed after the batch at `time`.
    pub fn start_of_open_windows(&self, flow: &Flow, time: BatchTime) -> Option<BatchTime> {
        let mut streams = Vec::new();
        for id in flow.windowed_inputs(self.metadata.interval_ms())? {
            streams.push(self.watermarked_stream(id)?);
        }
        let forgotten = streams.iter().filter_map(|(stream, _)| stream.changelog.forgotten).max()?;
        let mut least_watermark = Some(EventTime::AFTER_ALL);
        let mut greatest_forgotten = None;
        for (stream, spec) in streams {
            let next_unseen = stream.changelog.after(stream.watermarked_through).next();
            let is_known = next_unseen.is_none_or(|entry| entry.time > time);
            let watermark = if is_known { spec.watermark(&stream.watermarks, stream.created, time) } else { None };
            least_watermark = least_watermark.min(watermark);
            greatest_forgotten = greatest_forgotten.max(stream.watermarks.at(forgotten).map(|then| then.greatest));
        }
        let are_closed =
            greatest_forgotten.is_none_or(|greatest| Some(greatest.plus_ms(flow.event_span_ms())) <= least_watermark);
        (are_closed && forgotten < time).then_some(forgotten + 1)
    }

    fn watermarked_stream(&self, id: Id) -> Option<(&'a StreamMetadata, WatermarkSpec)> {
        Some((self.metadata.stream(id)?, self.catalog.get(id)?.stream()?.watermark?))
    }

    /// The time of the batch before the one at `time`, and `time`.
    fn around(&self, stream: &StreamMetadata, time: BatchTime) -> [BatchTime; 2] {
        [self.metadata.batches().up_to(time - 1).unwrap_or(stream.created), time]
    }
}

/// The time whose version of a table or a result `input` has in the batch at `time`.
fn seen_as_of(changelog: &Changelog, input: &Input, time: BatchTime) -> BatchTime {
    // A MERGE sees its own table as it was before the batch.
    let time = if input.kind == InputKind::Target { time - 1 } else { time };
    if input.is_table() { changelog.oldest_available(time) } else { time }
}
