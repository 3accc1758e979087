//! Decodes a pulled stream's next batch while its readers work on the one before. A query that finds its batch
//! missing has it decoded itself, so errors are left for the query to meet.

use std::sync::Arc;

use super::decoder::{Decoder, next_to_read_ahead};
use crate::coordinator::Coordinator;
use crate::errors::catch_panic;
use crate::id::Id;
use crate::scheduler::{NextTurn, PooledTask};

pub(crate) struct ReadAheadTask {
    pub coordinator: Arc<Coordinator>,
    pub decoder: Arc<Decoder>,
    pub stream: Id,
}

impl PooledTask for ReadAheadTask {
    fn take_turn(&mut self) -> NextTurn {
        let state = self.coordinator.lock();
        let object = match state.catalog.get(self.stream) {
            Some(object) if !state.is_stopping => Arc::clone(object),
            _ => return NextTurn::Never,
        };
        let next = next_to_read_ahead(&state, self.stream);
        drop(state);
        if let (Some(stream), Some(time)) = (object.stream(), next) {
            catch_panic(|| self.decoder.decode(self.stream, stream, time)).ok();
        }
        NextTurn::WhenWoken
    }
}
