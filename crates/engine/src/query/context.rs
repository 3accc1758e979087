//! The stages that a query works with.

use std::sync::Arc;

use tidemill_common::BatchTime;

use crate::cluster::Leader;
use crate::coordinator::Coordinator;
use crate::decode::Decoder;
use crate::environment::Environment;
use crate::index::IndexRegistry;
use crate::inputs::{LiveInputs, TableReader};
use crate::metrics::Metrics;
use crate::wal::Wal;

pub(crate) struct QueryContext {
    pub environment: Arc<Environment>,
    /// Where it finds its input, and publishes its results.
    pub coordinator: Arc<Coordinator>,
    pub decoder: Arc<Decoder>,
    /// For the answers that a replay could not work out again.
    pub wal: Arc<Wal>,
    pub metrics: Arc<Metrics>,
    pub leader: Option<Arc<Leader>>,
    pub indexes: Arc<IndexRegistry>,
}

impl QueryContext {
    pub fn inputs(&self, skipped: Vec<BatchTime>) -> LiveInputs<'_> {
        LiveInputs::new(&self.coordinator, &self.decoder, self.table_reader(), skipped)
    }

    pub fn table_reader(&self) -> Arc<TableReader> {
        Arc::new(TableReader::new(Arc::clone(&self.coordinator), Arc::clone(&self.indexes)))
    }

    /// Whether joins read the tables' own indexes. On a cluster, a table's rows may be on executors.
    pub fn reads_tables(&self) -> bool {
        self.leader.is_none()
    }
}
