//! What a status is read from: the coordinator's state and the metrics, as of one moment.

use parking_lot::MutexGuard;
use tidemill_common::Error;
use tidemill_operators::NodeMetrics;

use crate::catalog::Catalog;
use crate::cluster::Leader;
use crate::coordinator::{CoordinatorState, TaskProgress};
use crate::id::Id;
use crate::metadata::Metadata;
use crate::metrics::MetricsStore;
use crate::stages::Stages;

pub(crate) struct StatusView<'a> {
    pub(super) state: &'a CoordinatorState,
    /// These two are the coordinator's, or what a transaction would make of them.
    pub(super) metadata: &'a Metadata,
    pub(super) catalog: &'a Catalog,
    pub(super) metrics: MutexGuard<'a, MetricsStore>,
    pub(super) leader: Option<&'a Leader>,
    /// Why no batch is cut, which is then the trouble of every object.
    pub(super) clock_error: Option<Error>,
}

impl<'a> StatusView<'a> {
    pub fn new(stages: &'a Stages, state: &'a CoordinatorState) -> Self {
        Self {
            state,
            metadata: &state.metadata,
            catalog: &state.catalog,
            clock_error: stages.wall_clock.error(),
            metrics: stages.metrics.lock(),
            leader: stages.leader.as_deref(),
        }
    }

    pub fn with(self, metadata: &'a Metadata, catalog: &'a Catalog) -> Self {
        Self { metadata, catalog, ..self }
    }

    /// The operators of a query, as of its latest batch.
    pub fn nodes(&self, id: Id) -> &[NodeMetrics] {
        self.metrics.get(id).map_or(&[], |metrics| &metrics.nodes)
    }

    pub(super) fn progress(&self) -> TaskProgress<'a> {
        self.state.progress()
    }

    /// The name by which users know a task. For a table that a `MERGE` writes, it is that query's.
    pub(super) fn owner_name(&self, id: Id) -> Option<String> {
        Some(self.catalog.owner(id)?.name().to_owned())
    }

    /// The name of the stopped query or sink that holds up the task `id`, unless that is `own`.
    pub(super) fn blocker_name(&self, id: Id, own: Id) -> Option<String> {
        let cause = self.catalog.owner(self.progress().blocker(id)?.cause)?;
        (cause.id != own).then(|| cause.name().to_owned())
    }
}
