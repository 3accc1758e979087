//! Staging a sink's files on executors, for a query that runs there. Where they cannot, the
//! leader stages them itself. It alone publishes.
//!
//! Files that roll stay open on one executor. If that is lost, they are written again from their start.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::Value;
use tidemill_common::Result;
use tidemill_connectors::sink::{Sink, Staged, Staging};
use tidemill_operators::remote::Life;
use tidemill_sql::Dialect;
use tidemill_storage::{Chunk, Holds, random_id};

use super::{Connector, Delivery, Errand, Leader};
use crate::Id;
use crate::catalog::definition;
use crate::ledger::Version;
use crate::shared::{Environment, Shared, stopped};
use crate::workers::Round;

/// What became of a round of results.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub(crate) enum Sent {
    /// The leader must write it.
    Not,
    Written(Option<Staged>),
    /// So is all that was written since the sink last staged.
    Lost,
}

struct Seat {
    executor: String,
    life: Life,
    deliveries: u64,
}

/// Takes one sink's results to executors.
pub(crate) struct Courier<'a> {
    shared: &'a Shared,
    sink: Id,
    query: Id,
    seat: Option<Seat>,
}

impl<'a> Courier<'a> {
    pub fn new(shared: &'a Shared, sink: Id, query: Id) -> Self {
        Self { shared, sink, query, seat: None }
    }

    fn errand(&self, round: &Round, results: &[(i64, Version)]) -> Result<Errand> {
        let catalog = self.shared.catalog();
        let (sink, query) = catalog.get(self.sink).zip(catalog.get(self.query)).ok_or_else(stopped)?;
        Ok(Errand::Stage(Delivery {
            sink: Connector::of(sink, &round.schema),
            folder_names: sink.stored.folder_names,
            names: [self.shared.sink_id(self.sink), query.name().to_owned()],
            results: results.iter().map(|(time, version)| Ok((*time, version.rows()?))).collect::<Result<_>>()?,
            flush: round.flush,
            seat: self.seat.as_ref().map(|seat| (*seat.life, seat.deliveries)),
        }))
    }

    /// `is_staged` says that no file is open, here or elsewhere, and that the leader need not see the rows.
    pub fn send(&mut self, sink: &dyn Sink, round: &Round, is_staged: bool) -> Result<Sent> {
        let Some(leader) = &self.shared.leader else { return Ok(Sent::Not) };
        let checked = self.try_send(sink.staging(), round, is_staged).and_then(|sent| {
            if let Sent::Written(Some(Staged { committable: Some(ticket), .. })) = &sent {
                sink.check_staged(ticket)?;
                leader.failures.forget(self.sink);
            }
            Ok(sent)
        });
        checked.or_else(|error| {
            let sink = self.shared.catalog().get(self.sink).cloned().filter(|_| !self.shared.halt.is_cancelled());
            leader.failures.note(self.sink, &sink.ok_or_else(stopped)?.to_string(), &error);
            Ok(Sent::Lost)
        })
    }

    fn try_send(&mut self, staging: Staging, round: &Round, is_staged: bool) -> Result<Sent> {
        self.seat.take_if(|_| is_staged);
        let may_start =
            staging != Staging::Here && is_staged && round.results.iter().any(|(_, result)| result.count > 0);
        match may_start
            .then(|| self.shared.leader_for(&[self.query]))
            .flatten()
            .filter(|leader| !leader.failures.is_resting(self.sink))
        {
            Some(leader) if staging == Staging::Anywhere => return self.spread(leader, round),
            Some(leader) => {
                let executor = leader.turns(&leader.executors(), 1).pop();
                self.seat = executor.map(|executor| Seat { executor, life: leader.life(), deliveries: 0 });
            }
            None => {}
        }
        let (Some(leader), Some(seat)) = (&self.shared.leader, &self.seat) else { return Ok(Sent::Not) };
        if round.results.is_empty() && !round.flush {
            return Ok(Sent::Written(None));
        }
        let tasks = vec![(seat.executor.clone(), self.errand(round, &round.results)?)];
        let replies = leader.run::<Sent>([Vec::new(), tasks], &mut Holds::default(), &self.shared.halt)?;
        self.seat.iter_mut().for_each(|seat| seat.deliveries += 1);
        Ok(replies.and_then(|mut replies| replies.pop()).unwrap_or(Sent::Lost))
    }

    fn spread(&self, leader: &Leader, round: &Round) -> Result<Sent> {
        let errands = |executors: &[String]| {
            let shares = round.results.chunks(round.results.len().div_ceil(executors.len()));
            let turns = leader.turns(executors, shares.len()).into_iter();
            turns.zip(shares).map(|(executor, results)| Ok((executor, self.errand(round, results)?))).collect()
        };
        let (Some(replies), Some((through, _))) = (leader.spread(errands, &self.shared.halt)?, round.results.last())
        else {
            return Ok(Sent::Not);
        };
        let files = replies.into_iter().flat_map(|sent| match sent {
            Sent::Written(Some(Staged { committable: Some(Value::Array(files)), .. })) => files,
            _ => Vec::new(),
        });
        Ok(Sent::Written(Some(Staged {
            through: tidemill_common::BatchTime::from_ms(*through),
            committable: Some(files.collect()),
        })))
    }
}

/// A sink that stays open on an executor. It remembers its last answer, for a delivery that comes twice.
struct Seated {
    sink: Box<dyn Sink>,
    deliveries: u64,
    last: Sent,
}

/// An executor's open sinks, by their life.
#[derive(Default)]
pub(super) struct Sinks(Mutex<BTreeMap<u64, Arc<Mutex<Option<Seated>>>>>);

impl Sinks {
    pub fn retain(&self, lives: impl Fn(u64) -> bool) {
        self.0.lock().retain(|life, _| lives(*life));
    }

    pub fn stage(&self, environment: &Environment, delivery: Delivery) -> Result<Sent> {
        let Delivery { sink: Connector { sql, columns, .. }, folder_names, names: [id, query], results, flush, seat } =
            delivery;
        let slot = seat.map(|(life, _)| Arc::clone(self.0.lock().entry(life).or_default())).unwrap_or_default();
        let (mut slot, before, schema) = (slot.lock(), seat.map_or(0, |(_, before)| before), columns.load()?.schema());
        let mut sink = match slot.take_if(|seated| seated.deliveries == before) {
            Some(seated) => seated.sink,
            None if slot.is_some() || before > 0 => {
                let repeated = slot.as_ref().filter(|seated| seated.deliveries == before + 1);
                return Ok(repeated.map_or(Sent::Lost, |seated| seated.last.clone()));
            }
            None => {
                // Another attempt may be writing the same batch.
                let id = format!("{id}-{:x}", random_id()?);
                environment.open_sink(
                    (&definition(&sql, Dialect::LATEST)?.options, folder_names),
                    (&id, &query),
                    &schema,
                    false,
                )?
            }
        };
        for (time, rows) in results {
            let batches: Vec<_> = rows.iter().map(Chunk::load).collect::<Result<_, _>>()?;
            sink.write(
                tidemill_common::BatchTime::from_ms(time),
                batches.first().map_or(&schema, |batch| batch.schema_ref()),
                &batches,
            )?;
        }
        let last = Sent::Written(sink.stage(flush || seat.is_none())?);
        Ok(slot.insert(Seated { sink, deliveries: before + 1, last }).last.clone())
    }
}
