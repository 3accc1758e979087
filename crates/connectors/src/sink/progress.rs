//! Progress of the sinks that have no separate step of publishing.

use serde_json::Value;
use tidemill_common::BatchTime;

use super::contract::Staged;

/// How far a sink that publishes as it writes has got.
#[derive(Default)]
pub(super) struct SentProgress {
    through: Option<BatchTime>,
    pub has_rows: bool,
}

impl SentProgress {
    pub fn add(&mut self, time: BatchTime, has_rows: bool) {
        self.through = Some(time);
        self.has_rows |= has_rows;
    }

    /// The progress since the last call. If there were rows, it has a token committable, so that the engine logs it and
    /// a restart repeats little.
    pub fn take(&mut self) -> Option<Staged> {
        let Self { through, has_rows } = std::mem::take(self);
        through.map(|through| Staged { through, committable: has_rows.then_some(Value::Bool(true)) })
    }
}
