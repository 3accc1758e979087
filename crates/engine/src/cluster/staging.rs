//! Staging a sink's files on executors, for a query that runs there. Where they cannot, the
//! leader stages them itself. It alone publishes.
//!
//! Files that roll stay open on one executor. If that is lost, they are written again from their start.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use parking_lot::Mutex;
use serde_json::Value;
use tidemill_common::{BatchTime, Result};
use tidemill_connectors::sink::{Sink, Staged, Staging};
use tidemill_operators::remote::Life;
use tidemill_sql::Dialect;
use tidemill_storage::{Chunk, Holds, random_id};

use super::leader::Leader;
use super::protocol::{ConnectorSpec, ExecutorRequest, StagingRequest};
use crate::environment::{Environment, SinkOpening};
use crate::errors::dropped;
use crate::id::Id;
use crate::metadata::{RelationVersion, StoredDefinition};

/// Results for a sink to write.
pub(crate) struct RoundToStage<'a> {
    pub results: &'a [(BatchTime, RelationVersion)],
    pub schema: &'a SchemaRef,
    /// Whether files that roll must be finished too.
    pub flush: bool,
}

/// What became of a round of results.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub(crate) enum StagingOutcome {
    /// The leader must write it.
    LeftToLeader,
    Written(Option<Staged>),
    /// An executor was lost, and with it all that was written since the sink last staged.
    Lost,
}

struct SinkPlacement {
    executor: String,
    attempt: Life,
    deliveries: u64,
}

/// Takes one sink's results to executors.
pub(crate) struct RemoteStaging {
    leader: Arc<Leader>,
    sink: Id,
    /// The sink's name in its hidden files.
    unique_name: String,
    query: Id,
    /// Set while it has files open on an executor.
    placement: Option<SinkPlacement>,
}

impl RemoteStaging {
    pub fn new(leader: Arc<Leader>, sink: Id, unique_name: String, query: Id) -> Self {
        Self { leader, sink, unique_name, query, placement: None }
    }

    /// `may_move` says that no file is open, here or elsewhere, and that the leader need not see the rows.
    pub fn stage(&mut self, sink: &dyn Sink, round: &RoundToStage<'_>, may_move: bool) -> Result<StagingOutcome> {
        let error = match self.stage_and_check(sink, round, may_move) {
            Ok(outcome) => return Ok(outcome),
            Err(error) => error,
        };
        let coordinator = &self.leader.coordinator;
        match coordinator.catalog().get(self.sink) {
            Some(sink) if !coordinator.halted.is_cancelled() => {
                self.leader.failures.note(self.sink, &sink.to_string(), &error);
                Ok(StagingOutcome::Lost)
            }
            _ => Err(error),
        }
    }

    fn stage_and_check(&mut self, sink: &dyn Sink, round: &RoundToStage<'_>, may_move: bool) -> Result<StagingOutcome> {
        let staging = sink.staging();
        if may_move {
            self.placement = None;
        }
        let goes_to_executors = may_move
            && staging != Staging::Here
            && round.results.iter().any(|(_, result)| result.count > 0)
            && self.leader.is_remote(self.query)
            && !self.leader.failures.is_resting(self.sink);
        let outcome = if goes_to_executors && staging == Staging::Anywhere {
            self.stage_on_all(round)?
        } else {
            if goes_to_executors && let Some(executor) = self.leader.turns(&self.leader.executors(), 1).pop() {
                self.placement = Some(SinkPlacement { executor, attempt: self.leader.attempt(), deliveries: 0 });
            }
            self.stage_on_one(round)?
        };
        if let StagingOutcome::Written(Some(Staged { committable: Some(committable), .. })) = &outcome {
            sink.check_staged(committable)?;
            self.leader.failures.forget(self.sink);
        }
        Ok(outcome)
    }

    fn stage_on_one(&mut self, round: &RoundToStage<'_>) -> Result<StagingOutcome> {
        let Some(placement) = &self.placement else { return Ok(StagingOutcome::LeftToLeader) };
        if round.results.is_empty() && !round.flush {
            return Ok(StagingOutcome::Written(None));
        }
        let tasks = vec![(placement.executor.clone(), self.task(round, round.results)?)];
        let halted = &self.leader.coordinator.halted;
        let replies = self.leader.run::<StagingOutcome>([Vec::new(), tasks], &mut Holds::default(), halted)?;
        if let Some(placement) = &mut self.placement {
            placement.deliveries += 1;
        }
        Ok(replies.and_then(|mut replies| replies.pop()).unwrap_or(StagingOutcome::Lost))
    }

    fn stage_on_all(&self, round: &RoundToStage<'_>) -> Result<StagingOutcome> {
        let replies = self.leader.spread(|executors| {
            let shares = round.results.chunks(round.results.len().div_ceil(executors.len()));
            let turns = self.leader.turns(executors, shares.len()).into_iter();
            turns.zip(shares).map(|(executor, results)| Ok((executor, self.task(round, results)?))).collect()
        })?;
        let (Some(replies), Some((through, _))) = (replies, round.results.last()) else {
            return Ok(StagingOutcome::LeftToLeader);
        };
        let mut files = Vec::new();
        for reply in replies {
            if let StagingOutcome::Written(Some(Staged { committable: Some(Value::Array(staged)), .. })) = reply {
                files.extend(staged);
            }
        }
        Ok(StagingOutcome::Written(Some(Staged { through: *through, committable: Some(Value::Array(files)) })))
    }

    fn task(&self, round: &RoundToStage<'_>, results: &[(BatchTime, RelationVersion)]) -> Result<ExecutorRequest> {
        let catalog = self.leader.coordinator.catalog();
        let (sink, query) = catalog.get(self.sink).zip(catalog.get(self.query)).ok_or_else(|| dropped("the sink"))?;
        Ok(ExecutorRequest::Stage(StagingRequest {
            sink: ConnectorSpec::of(sink, round.schema),
            folder_names: sink.stored.folder_names,
            names: [self.unique_name.clone(), query.name().to_owned()],
            results: results.iter().map(|(time, version)| Ok((*time, version.rows()?))).collect::<Result<_>>()?,
            flush: round.flush,
            placement: self.placement.as_ref().map(|placement| (*placement.attempt, placement.deliveries)),
        }))
    }
}

/// A sink that stays open on an executor. It remembers its last answer, for a delivery that comes twice.
struct OpenOnExecutor {
    sink: Box<dyn Sink>,
    deliveries: u64,
    last: StagingOutcome,
}

/// An executor's open sinks, by attempt.
#[derive(Default)]
pub(super) struct ExecutorSinks(Mutex<BTreeMap<u64, Arc<Mutex<Option<OpenOnExecutor>>>>>);

impl ExecutorSinks {
    pub fn retain(&self, attempts: impl Fn(u64) -> bool) {
        self.0.lock().retain(|attempt, _| attempts(*attempt));
    }

    pub fn stage(&self, environment: &Environment, delivery: StagingRequest) -> Result<StagingOutcome> {
        let StagingRequest {
            sink: ConnectorSpec { sql, columns, .. },
            folder_names,
            names: [id, query],
            results,
            flush,
            placement,
        } = delivery;
        let slot =
            placement.map(|(attempt, _)| Arc::clone(self.0.lock().entry(attempt).or_default())).unwrap_or_default();
        let mut slot = slot.lock();
        let before = placement.map_or(0, |(_, before)| before);
        let schema = columns.load()?.schema();
        let mut sink = match slot.take_if(|open| open.deliveries == before) {
            Some(open) => open.sink,
            None if slot.is_some() || before > 0 => {
                let repeated = slot.as_ref().filter(|open| open.deliveries == before + 1);
                return Ok(repeated.map_or(StagingOutcome::Lost, |open| open.last.clone()));
            }
            None => {
                // Another attempt may be writing the same batch.
                let id = format!("{id}-{:x}", random_id()?);
                let options = &StoredDefinition::parse(&sql, Dialect::LATEST)?.options;
                environment.open_sink(&SinkOpening {
                    options,
                    folder_names,
                    id: &id,
                    query: &query,
                    schema: &schema,
                    is_new: false,
                })?
            }
        };
        for (time, rows) in results {
            let batches: Vec<_> = rows.iter().map(Chunk::load).collect::<Result<_, _>>()?;
            sink.write(time, batches.first().map_or(&schema, |batch| batch.schema_ref()), &batches)?;
        }
        let last = StagingOutcome::Written(sink.stage(flush || placement.is_none())?);
        Ok(slot.insert(OpenOnExecutor { sink, deliveries: before + 1, last }).last.clone())
    }
}
