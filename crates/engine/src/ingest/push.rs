//! Takes the rows of a source that pushes, on that source's own thread. Where a POST would be refused, it waits.

use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::{Schema, SchemaRef};
use tidemill_common::Kind;
use tidemill_connectors::source::{SourceBatch, SourceOutput};

use super::post::Ingest;
use crate::coordinator::{Health, Topic, ready_if};
use crate::id::Id;
use crate::metadata::LogRecord;

const BACKPRESSURE_POLL: Duration = Duration::from_millis(20);

pub(crate) struct StreamIntake {
    pub ingest: Arc<Ingest>,
    pub stream: Id,
}

impl SourceOutput for StreamIntake {
    fn schema(&self) -> SchemaRef {
        let schema = self.ingest.coordinator.catalog().get(self.stream).and_then(|object| object.schema().cloned());
        schema.unwrap_or_else(|| Arc::new(Schema::empty()))
    }

    fn push(&self, batch: SourceBatch) -> bool {
        while self.ingest.check_room(self.stream).is_err() {
            if !self.pause(BACKPRESSURE_POLL) {
                break;
            }
        }
        // This fails only if the stream is dropped or the engine halts.
        let record = LogRecord::Input { stream: self.stream, content: batch.into(), key: None };
        self.ingest.wal.commit_with_retries(self.stream, &record).is_ok()
    }

    fn report(&self, error: Option<String>) {
        let health = match error {
            Some(error) => Health::Retrying(Kind::Unavailable.error(error)),
            None => Health::Healthy,
        };
        self.ingest.coordinator.set_health(self.stream, health);
    }

    fn pause(&self, time: Duration) -> bool {
        let ended = self.ingest.coordinator.block_for(time, |state| {
            ready_if(state.is_stopping || state.catalog.get(self.stream).is_none(), Topic::Task(self.stream))
        });
        matches!(ended, Ok(None))
    }
}
