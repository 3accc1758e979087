//! Reading a stream on executors, while a query that runs there reads it.
//!
//! A range gives the same rows in any process. So what executors cannot read, the leader reads itself,
//! and a user sees only the leader's errors.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidemill_common::{EventTime, Kind, Result};
use tidemill_connectors::source::{BatchPartition, Position, Pull, Source, SplitReaders};
use tidemill_formats::read::Reader;
use tidemill_sql::Dialect;
use tidemill_storage::Chunk;

use super::leader::Leader;
use super::protocol::{ConnectorSpec, ExecutorRequest};
use crate::catalog::StreamDefinition;
use crate::environment::{Environment, SourcePurpose};
use crate::event_time::BatchEventTimes;
use crate::id::Id;
use crate::metadata::{BatchContent, StoredDefinition};
use crate::scheduler::spawn_thread;

/// An executor closes a source that it has not been asked for in this time.
const UNUSED: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
pub(super) struct ReadReply {
    content: BatchContent,
    latest: Option<Vec<Option<EventTime>>>,
}

/// One batch, from the parts of its range. Partitions go by name, as they do in one process.
fn joined(readings: Vec<ReadReply>) -> BatchContent {
    let mut content: BatchContent = readings.iter().map(|reading| &reading.content).collect();
    let is_summed_up = readings.iter().all(|reading| reading.latest.is_some());
    let mut latest: Vec<Option<EventTime>> =
        readings.iter().flat_map(|reading| &reading.latest).flatten().copied().collect();
    let mut parts: Vec<(&BatchPartition, Vec<Chunk>, Option<EventTime>)> = Vec::new();
    for ReadReply { content, latest, .. } in &readings {
        let mut skipped = 0;
        for (at, part) in content.partitions.iter().enumerate() {
            let latest = latest.as_ref().and_then(|latest| *latest.get(at)?);
            parts.push((part, Chunk::page(&content.rows, skipped, part.rows), latest));
            skipped += part.rows;
        }
    }
    if !parts.is_empty() {
        parts.sort_by_key(|(part, ..)| &part.name);
        content.rows = parts.iter().flat_map(|(_, rows, _)| rows.clone()).collect();
        (content.partitions, latest) = parts.into_iter().map(|(part, _, latest)| (part.clone(), latest)).unzip();
    }
    BatchContent { greatest_event_times: is_summed_up.then_some(latest), ..content }
}

struct RemoteFetchers {
    leader: Weak<Leader>,
    stream: ConnectorSpec,
    name: String,
}

impl SplitReaders for RemoteFetchers {
    fn fetch(&self, questions: Vec<(usize, Value)>) -> Option<Vec<Value>> {
        let leader = self.leader.upgrade().filter(|leader| !leader.failures.is_resting(self.stream.id))?;
        let tasks = |executors: &[String]| {
            let mut shares: BTreeMap<usize, Vec<(usize, Value)>> = BTreeMap::new();
            for (at, (number, question)) in questions.iter().enumerate() {
                shares.entry(number % executors.len()).or_default().push((at, question.clone()));
            }
            let task = |(to, questions): (usize, _)| {
                (executors[to].clone(), ExecutorRequest::Scout { stream: self.stream.clone(), questions })
            };
            Ok(shares.into_iter().map(task).collect())
        };
        match leader.spread::<Vec<(usize, Value)>>(tasks) {
            Ok(replies) => {
                let answers: BTreeMap<usize, Value> = replies?.into_iter().flatten().collect();
                Some(answers.into_values().collect())
            }
            Err(error) => {
                if !leader.coordinator.halted.is_cancelled() {
                    leader.failures.note(self.stream.id, &self.name, &error);
                }
                None
            }
        }
    }
}

/// The stream's connector and its name for messages, if executors are to read it.
fn delegated(leader: &Leader, id: Id, stream: &StreamDefinition) -> Option<(ConnectorSpec, String)> {
    let catalog = leader.coordinator.catalog();
    let has_remote_reader = catalog.readers(id).iter().any(|reader| leader.is_remote(*reader));
    if !has_remote_reader || leader.failures.is_resting(id) || leader.executors().is_empty() {
        return None;
    }
    let object = catalog.get(id)?;
    Some((ConnectorSpec::of(object, &stream.schema), object.to_string()))
}

/// Tells a stream's source whether executors fetch its messages.
pub(crate) fn delegate_fetching(leader: &Arc<Leader>, id: Id, stream: &StreamDefinition, pull: &dyn Pull) {
    let fetchers = delegated(leader, id, stream)
        .map(|(stream, name)| Arc::new(RemoteFetchers { leader: Arc::downgrade(leader), stream, name }) as _);
    pull.delegate(fetchers);
}

/// Decodes an offset range on executors, or here if they are not to or cannot.
pub(crate) fn read_on_executors(
    leader: &Leader,
    id: Id,
    stream: &StreamDefinition,
    range: &Value,
) -> Result<BatchContent> {
    let (Some((connector, name)), Some(pull)) = (delegated(leader, id, stream), stream.pull()) else {
        return stream.read(range);
    };
    let event_time = stream.watermark.map(|spec| spec.column);
    let read = |most: usize| {
        leader.spread::<ReadReply>(|executors| {
            let parts = pull.split(range, executors.len().min(most)).unwrap_or_default();
            let mut tasks = Vec::new();
            for (executor, range) in leader.turns(executors, parts.len()).into_iter().zip(parts) {
                if !range.is_null() {
                    tasks.push((executor, ExecutorRequest::Read { stream: connector.clone(), range, event_time }));
                }
            }
            Ok(tasks)
        })
    };
    // A file that was split may turn out to need reading whole.
    let replies = match read(usize::MAX) {
        Err(error) if error.kind == Kind::Internal => read(1),
        other => other,
    };
    match replies {
        Ok(Some(replies)) => {
            leader.failures.forget(id);
            pull.was_read(range)?;
            Ok(joined(replies))
        }
        Ok(None) => stream.read(range),
        Err(error) if leader.coordinator.halted.is_cancelled() => Err(error),
        Err(error) => {
            let content = stream.read(range)?;
            leader.failures.note(id, &name, &error);
            Ok(content)
        }
    }
}

/// An executor's open sources, by their stream and its definition, each with its last use.
#[derive(Default)]
pub(super) struct ExecutorSources(Mutex<BTreeMap<(Id, String), CachedSource>>);

type CachedSource = (Arc<dyn Pull>, Instant);

impl ExecutorSources {
    pub fn open(
        &self,
        environment: &Environment,
        ConnectorSpec { id, sql, columns }: &ConnectorSpec,
    ) -> Result<Arc<dyn Pull>> {
        let key = (*id, sql.clone());
        if let Some((pull, used)) = self.0.lock().get_mut(&key) {
            *used = Instant::now();
            return Ok(Arc::clone(pull));
        }
        let create = StoredDefinition::parse(sql, Dialect::LATEST)?;
        let schema = columns.load()?.schema();
        let reader = Reader::among(&environment.access.formats, &create.options, environment.config.file_bytes())?;
        let Source::Pull(pull) =
            environment.open_source(&create, &schema, &reader, &Position::new(), SourcePurpose::Restore)?
        else {
            return Err(Kind::Internal.error("an executor was asked to read a stream that is not pulled"));
        };
        Ok(Arc::clone(&self.0.lock().entry(key).or_insert((pull, Instant::now())).0))
    }

    pub fn read(
        &self,
        environment: &Environment,
        stream: &ConnectorSpec,
        range: &Value,
        event_time: Option<usize>,
    ) -> Result<ReadReply> {
        let batch = self.open(environment, stream)?.read(range, stream.columns.load()?.schema_ref())?;
        let content = BatchContent::from(batch);
        let times = event_time.map(|column| BatchEventTimes::of_every_row(&content, column)).transpose()?;
        Ok(ReadReply { latest: times.and_then(|times| times.greatest()), content })
    }

    /// Closing one may wait for its broker, so that has a thread of its own.
    pub fn close_unused(&self) {
        let unused: Vec<_> = self.0.lock().extract_if(.., |_, (_, used)| used.elapsed() > UNUSED).collect();
        if !unused.is_empty() {
            spawn_thread("closing", move || drop(unused)).ok();
        }
    }
}
