//! The stages that a sink works with, and how a catalog's sink is opened.

use std::sync::Arc;

use tidemill_common::{BatchTime, Kind, Result};
use tidemill_connectors::sink::Sink;

use crate::catalog::{CatalogObject, ObjectBody};
use crate::cluster::Leader;
use crate::coordinator::{Coordinator, Topic, ready_if};
use crate::environment::{Environment, SinkOpening};
use crate::id::Id;
use crate::metrics::Metrics;
use crate::program::{Program, is_programs_connector};
use crate::wal::Wal;

pub(crate) struct SinkServices {
    pub environment: Arc<Environment>,
    /// Where it finds its query's results.
    pub coordinator: Arc<Coordinator>,
    pub wal: Arc<Wal>,
    pub metrics: Arc<Metrics>,
    pub leader: Option<Arc<Leader>>,
}

impl SinkServices {
    /// `is_new` says that a statement is making or checking the sink, so that what it cannot reach is an error.
    pub fn open(&self, sink: &CatalogObject, query: &CatalogObject, is_new: bool) -> Result<Box<dyn Sink>> {
        if is_programs_connector(&sink.create.options) {
            return self.program().sink(sink.name());
        }
        let schema =
            query.schema().ok_or_else(|| Kind::Internal.error(format!("{sink} reads {query}, which has no rows")))?;
        self.environment.open_sink(&SinkOpening {
            options: &sink.create.options,
            folder_names: sink.stored.folder_names,
            id: &self.unique_name(sink.id),
            query: query.name(),
            schema,
            is_new,
        })
    }

    /// A name that no other sink has, in this data folder or another.
    pub(super) fn unique_name(&self, id: Id) -> String {
        format!("{:016x}-{id}", self.coordinator.lock().metadata.folder_id())
    }

    pub(super) fn program(&self) -> &Program {
        &self.environment.config.program
    }

    /// A program's outputs run in order. This waits until the sinks before number `output_order` have had the batch at
    /// `time`, and those after it the batch before. One that is stopped is passed over.
    pub(super) fn await_earlier_outputs(&self, output_order: usize, time: BatchTime) -> Result<()> {
        self.coordinator.block_until(|state| {
            for (other, name) in self.program().ordered_sinks.iter().enumerate() {
                let Some(sink) = state.catalog.named(tidemill_sql::ObjectKind::Sink, name) else { continue };
                let ObjectBody::Sink { query } = sink.body else { continue };
                let time = if other > output_order { time - 1 } else { time };
                // The statement that holds the other sink may be waiting for this one.
                let held_after = state.control(sink.id).and_then(|control| control.sink.held_after);
                if other == output_order || held_after.is_some_and(|last| last < time) {
                    continue;
                }
                ready_if(state.progress().has_finished(query, time), Topic::Task(query))?;
                ready_if(state.progress().has_delivered(sink.id, query, time), Topic::Task(sink.id))?;
            }
            Ok(())
        })
    }
}
