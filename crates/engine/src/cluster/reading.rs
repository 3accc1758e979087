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
use tidemill_common::{Error, Kind, Result};
use tidemill_connectors::source::{BatchPartition, Position, Pull, Source, SplitReaders};
use tidemill_formats::read::Reader;
use tidemill_sql::Dialect;
use tidemill_storage::Chunk;
use tokio_util::sync::CancellationToken;

use super::executor::misfit;
use super::{Connector, Errand, Leader};
use crate::Id;
use crate::catalog::{Opening, Stream, definition};
use crate::event_time::Times;
use crate::ledger::Content;
use crate::shared::{Environment, Shared};

/// An executor closes a source that it has not been asked for in this time.
const UNUSED: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
pub(super) struct Reading {
    content: Content,
    latest: Option<Vec<Option<i64>>>,
}

/// One batch, from the parts of its range. Partitions go by name, as they do in one process.
fn joined(readings: Vec<Reading>) -> Content {
    let mut content: Content = readings.iter().map(|reading| &reading.content).collect();
    let is_summed_up = readings.iter().all(|reading| reading.latest.is_some());
    let mut latest: Vec<Option<i64>> = readings.iter().flat_map(|reading| &reading.latest).flatten().copied().collect();
    let mut parts: Vec<(&BatchPartition, Vec<Chunk>, Option<i64>)> = Vec::new();
    for Reading { content, latest, .. } in &readings {
        let mut skipped = 0;
        for (at, part) in content.parts.iter().enumerate() {
            let latest = latest.as_ref().and_then(|latest| *latest.get(at)?);
            parts.push((part, Chunk::page(&content.rows, skipped, part.rows), latest));
            skipped += part.rows;
        }
    }
    if !parts.is_empty() {
        parts.sort_by_key(|(part, ..)| &part.name);
        content.rows = parts.iter().flat_map(|(_, rows, _)| rows.clone()).collect();
        (content.parts, latest) = parts.into_iter().map(|(part, _, latest)| (part.clone(), latest)).unzip();
    }
    Content { latest: is_summed_up.then_some(latest), ..content }
}

struct Asking {
    leader: Weak<Leader>,
    stream: Connector,
    name: String,
    halt: CancellationToken,
}

impl SplitReaders for Asking {
    fn fetch(&self, questions: Vec<(usize, Value)>) -> Option<Vec<Value>> {
        let leader = self.leader.upgrade().filter(|leader| !leader.failures.is_resting(self.stream.id))?;
        let errands = |executors: &[String]| {
            let mut shares: BTreeMap<usize, Vec<(usize, Value)>> = BTreeMap::new();
            for (at, (number, question)) in questions.iter().enumerate() {
                shares.entry(number % executors.len()).or_default().push((at, question.clone()));
            }
            let errand = |(to, questions): (usize, _)| {
                (executors[to].clone(), Errand::Scout { stream: self.stream.clone(), questions })
            };
            Ok(shares.into_iter().map(errand).collect())
        };
        let replies = leader.spread::<Vec<(usize, Value)>>(errands, &self.halt);
        let failed = |error: &Error| {
            _ = (!self.halt.is_cancelled()).then(|| leader.failures.note(self.stream.id, &self.name, error))
        };
        let answers: BTreeMap<usize, Value> = replies.inspect_err(failed).ok()??.into_iter().flatten().collect();
        Some(answers.into_values().collect())
    }
}

impl Shared {
    fn reading_leader(&self, id: Id) -> Option<&Arc<Leader>> {
        self.leader_for(self.catalog().readers(id))
            .filter(|leader| !leader.failures.is_resting(id) && !leader.executors().is_empty())
    }

    /// Tells a stream's source whether executors read it.
    pub(crate) fn delegate(&self, id: Id, stream: &Stream, pull: &dyn Pull) {
        if let Some(object) = self.leader.as_ref().and_then(|_| self.catalog().get(id).cloned()) {
            pull.delegate(self.reading_leader(id).map(|leader| {
                let (stream, name) = (Connector::of(&object, &stream.schema), object.to_string());
                Arc::new(Asking { leader: Arc::downgrade(leader), stream, name, halt: self.halt.clone() }) as _
            }));
        }
    }

    pub(crate) fn read_range(&self, id: Id, stream: &Stream, range: &Value) -> Result<Content> {
        let (Some(leader), Some(object), Some(pull)) =
            (self.reading_leader(id), self.catalog().get(id).cloned(), stream.pull())
        else {
            return stream.read(range);
        };
        let (connector, event_time) =
            (Connector::of(&object, &stream.schema), stream.event_time.map(|time| time.column));
        let read = |most: usize| {
            let errands = |executors: &[String]| {
                let parts = pull.split(range, executors.len().min(most)).unwrap_or_default();
                let parts =
                    leader.turns(executors, parts.len()).into_iter().zip(parts).filter(|(_, part)| !part.is_null());
                Ok(parts
                    .map(|(at, range)| (at, Errand::Read { stream: connector.clone(), range, event_time }))
                    .collect())
            };
            leader.spread::<Reading>(errands, &self.halt)
        };
        // A file that was cut into stretches may turn out to need reading whole.
        match read(usize::MAX).or_else(|error| if error.kind == Kind::Internal { read(1) } else { Err(error) }) {
            Ok(Some(readings)) => {
                leader.failures.forget(id);
                pull.was_read(range)?;
                Ok(joined(readings))
            }
            Ok(None) => stream.read(range),
            Err(error) if self.halt.is_cancelled() => Err(error),
            Err(error) => stream.read(range).inspect(|_| leader.failures.note(id, &object.to_string(), &error)),
        }
    }
}

/// An executor's open sources, by their stream and its definition, each with its last use.
#[derive(Default)]
pub(super) struct Sources(Mutex<BTreeMap<(Id, String), OpenSource>>);

type OpenSource = (Arc<dyn Pull>, Instant);

impl Sources {
    pub fn open(&self, environment: &Environment, Connector { id, sql, columns }: &Connector) -> Result<Arc<dyn Pull>> {
        let key = (*id, sql.clone());
        if let Some((pull, used)) = self.0.lock().get_mut(&key) {
            *used = Instant::now();
            return Ok(Arc::clone(pull));
        }
        let (create, schema) = (definition(sql, Dialect::LATEST)?, columns.load()?.schema());
        let reader = Reader::among(&environment.access.formats, &create.options, environment.config.file_bytes())?;
        let Source::Pull(pull) =
            environment.open_source(&create, &schema, &reader, &Position::new(), Opening::Restore)?
        else {
            return Err(misfit());
        };
        Ok(Arc::clone(&self.0.lock().entry(key).or_insert((pull, Instant::now())).0))
    }

    pub fn read(
        &self,
        environment: &Environment,
        stream: &Connector,
        range: &Value,
        event_time: Option<usize>,
    ) -> Result<Reading> {
        let batch = self.open(environment, stream)?.read(range, stream.columns.load()?.schema_ref())?;
        let content = Content::from(batch);
        let times = event_time.map(|column| Times::all(&content, column)).transpose()?;
        Ok(Reading { latest: times.and_then(|times| times.latest()), content })
    }

    /// Closing one may wait for its broker, so that has a thread of its own.
    pub fn close_unused(&self) {
        let unused: Vec<_> = self.0.lock().extract_if(.., |_, (_, used)| used.elapsed() > UNUSED).collect();
        if !unused.is_empty() {
            crate::shared::spawn("closing", move || drop(unused)).ok();
        }
    }
}
