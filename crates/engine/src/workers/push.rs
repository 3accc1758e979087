//! Takes the rows of a source that pushes. Where a POST would be refused, such a source waits.

use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::{Schema, SchemaRef};
use tidemill_common::Kind;
use tidemill_connectors::source::{SourceBatch, SourceOutput};

use crate::Id;
use crate::core::Health;
use crate::ledger::Record;
use crate::shared::Shared;

const BACKLOG_POLL: Duration = Duration::from_millis(20);

pub(super) struct StreamIntake<'a> {
    pub shared: &'a Shared,
    pub id: Id,
}

impl SourceOutput for StreamIntake<'_> {
    fn schema(&self) -> SchemaRef {
        let schema = self.shared.catalog().get(self.id).and_then(|object| object.schema().cloned());
        schema.unwrap_or_else(|| Arc::new(Schema::empty()))
    }

    fn push(&self, batch: SourceBatch) -> bool {
        let has_room = || self.shared.check_room(&self.shared.core.lock(), self.id).is_ok();
        while !has_room() && self.pause(BACKLOG_POLL) {}
        // This fails only if the stream is dropped or the engine halts.
        self.shared.insist(self.id, &Record::Input { stream: self.id, content: batch.into(), key: None }).is_ok()
    }

    fn report(&self, error: Option<String>) {
        self.shared
            .set_health(self.id, error.map_or(Health::Sound, |error| Health::Retrying(Kind::Unavailable.error(error))));
    }

    fn pause(&self, time: Duration) -> bool {
        let ended = self
            .shared
            .wait_for(Some(time), |core| (core.stopping || core.catalog.get(self.id).is_none()).then_some(()));
        matches!(ended, Ok(None))
    }
}
