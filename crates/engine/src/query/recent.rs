//! A query's latest output, which the query itself moves to a file if memory is short.
//!
//! Checkpoints spill rows too, but one that syncs a large state can take seconds. A fast query would fill the memory
//! meanwhile, so it has to keep pace with the disk.

use tidemill_operators::Rows;
use tidemill_storage::{Chunk, resident_bytes};

use crate::environment::Environment;
use crate::metadata::QueryOutput;

/// Less than this is not worth a file.
const LEAST_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct RecentOutput(Rows);

impl RecentOutput {
    pub fn of(output: &QueryOutput) -> Self {
        let rows = match output {
            QueryOutput::Batch(rows) => rows.clone(),
            QueryOutput::Materialized { change: Some(change), .. } => {
                [&change.deleted[..], &change.expired, &change.inserted].concat()
            }
            QueryOutput::Materialized { change: None, .. } => Vec::new(),
        };
        if Chunk::total_bytes(&rows) < LEAST_BYTES { Self::default() } else { Self(rows) }
    }

    /// Call it before the next batch, since readers have mostly taken the rows by then.
    pub fn spill_if_pressed(self, environment: &Environment) {
        if resident_bytes() > environment.config.spill_bytes()
            && let Err(error) = environment.state.store_chunks(&self.0)
        {
            tracing::debug!("a result waits in memory for a checkpoint: {error}");
        }
    }
}
