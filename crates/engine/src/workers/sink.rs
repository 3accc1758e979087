//! A sink's loop: write the query's new results, log what was staged, publish it. After any error
//! the sink is opened again and starts from what the log says.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use tidemill_connectors::sink::{self, Sink, SinkContext, Staged};
use tidemill_plan::{Error, Options, Result};
use tidemill_store::Chunk;

use super::{Backoff, Signal};
use crate::Id;
use crate::catalog::Object;
use crate::cluster::{Courier, Sent};
use crate::core::{Core, Health};
use crate::ledger::{Record, Version};
use crate::program::{Happening, is_own};
use crate::shared::{Environment, Shared, guarded, stopped};

/// A sink that is behind shares one log record among up to this many results and bytes.
const ROUND_RESULTS: usize = 256;
const ROUND_BYTES: usize = 32 << 20;

/// The results to write next.
pub(crate) struct Round {
    pub results: Vec<(i64, Version)>,
    pub schema: SchemaRef,
    pub flush: bool,
}

impl Environment {
    pub fn open_sink(
        &self,
        options: &Options,
        (id, query): (&str, &str),
        schema: &SchemaRef,
        is_new: bool,
    ) -> Result<Box<dyn Sink>> {
        let (disk, access, tenure) = (&self.config.disk, &self.access, self.tenure);
        sink::open(options, &SinkContext { query, schema, id, disk, access, tenure, is_new })
    }
}

impl Shared {
    pub(crate) fn open_sink(&self, sink: &Object, query: &Object, is_new: bool) -> Result<Box<dyn Sink>> {
        if is_own(&sink.create.options) {
            return self.program().sink(sink.name());
        }
        let schema = query.schema().ok_or_else(stopped)?;
        self.environment.open_sink(&sink.create.options, (&self.sink_id(sink.id), query.name()), schema, is_new)
    }

    pub(crate) fn sink_id(&self, id: Id) -> String {
        format!("{:016x}-{id}", self.core.lock().ledger.folder_id)
    }

    /// Has the sinks finish their open files, and waits for those that can.
    pub(crate) fn flush_sinks(&self, sinks: &[Id]) -> Result<()> {
        self.update(|core| {
            for (_, live) in core.live.iter_mut().filter(|(id, _)| sinks.contains(id)) {
                live.wants_saving = true;
                live.signal.raise();
            }
        });
        let is_flushed = |core: &Core, id: &Id| {
            core.live.get(id).is_none_or(|live| !live.wants_saving || live.health.error().is_some())
        };
        self.wait_until(|core| sinks.iter().all(|id| is_flushed(core, id)))
    }
}

pub(super) fn follow(shared: &Shared, id: Id, query: Id, signal: &Signal) {
    let mut backoff = Backoff::default();
    while let Err(error) = guarded(|| deliver(shared, id, query, signal, &mut backoff)) {
        if shared.halt.is_cancelled() {
            return;
        }
        shared.set_health(id, Health::Retrying(Error { place: None, ..error }));
        shared.update(|core| core.live.get_mut(&id).map(|live| live.reached = None));
        if !backoff.wait(shared, id) {
            return;
        }
    }
}

/// Returns when the sink is dropped or the engine halts.
fn deliver(shared: &Shared, id: Id, query: Id, signal: &Signal, backoff: &mut Backoff) -> Result<()> {
    let (catalog, ledger) = shared.update(|core| (Arc::clone(&core.catalog), core.ledger.sinks.get(&id).cloned()));
    let (Some(object), Some(source), Some(ledger)) = (catalog.get(id), catalog.get(query), ledger) else {
        return Ok(());
    };
    let mut sink = shared.open_sink(object, source, false)?;
    let (name, turn) = (object.name().to_owned(), shared.program().turns.iter().position(|name| name == object.name()));
    drop(catalog);
    ledger.ticket.iter().try_for_each(|ticket| sink.publish(ticket))?;
    shared.check_tenure()?;
    sink.prepare()?;
    let (mut written, mut committed, mut courier) =
        (ledger.committed, ledger.committed, Courier::new(shared, id, query));
    if turn.is_some() {
        // The others wait to know where it is, and it may be about to wait for them.
        shared.update(|core| core.live.get_mut(&id).map(|live| live.reached = Some(written)));
    }
    while !shared.halt.is_cancelled() {
        // A program's sink commits batch by batch, and so must what it gave to accumulators.
        let most = if turn.is_some() || shared.program().sinks.contains_key(&name) { 1 } else { ROUND_RESULTS };
        let Some(round) = next_round(&shared.core.lock(), id, query, written, most) else { break };
        let far = match courier.send(sink.as_ref(), &round, written == committed)? {
            Sent::Not => None,
            Sent::Written(staged) => Some(staged),
            Sent::Lost => {
                written = committed;
                shared.check_tenure().and_then(|()| sink.prepare())?;
                continue;
            }
        };
        let Round { results, schema, flush } = round;
        for (time, version) in results.iter().filter(|_| far.is_none()) {
            turn.map(|turn| shared.await_turn(id, turn, *time)).transpose()?;
            shared.check_tenure()?;
            let batches: Vec<_> = version.rows()?.iter().map(Chunk::load).collect::<Result<_, _>>()?;
            // A result from before the query was replaced keeps the columns that it had.
            while let Err(error) =
                sink.write(*time, batches.first().map_or(&schema, |batch| batch.schema_ref()), &batches)
            {
                let Some(wait) = sink.retry_after() else { return Err(error) };
                shared.set_health(id, Health::Retrying(error));
                if !shared.rest(id, wait) {
                    return Ok(());
                }
            }
        }
        let staged = far.map_or_else(|| sink.stage(flush), Ok)?;
        written = results.last().map_or(written, |(time, _)| *time);
        committed = staged.as_ref().map_or(committed, |staged| staged.through);
        if let Some(Staged { through, ticket: Some(ticket) }) = &staged {
            let counts = sink.take_counts();
            shared.insist(
                id,
                &Record::Staged { sink: id, through: *through, ticket: ticket.clone(), counts: counts.clone() },
            )?;
            shared.program().count(&counts);
            sink.publish(ticket)?;
        }
        for (time, _) in &results {
            shared.program().tell(|| Some(Happening::Delivered { sink: name.clone(), time: *time }));
        }
        shared.update(|core| {
            if let Some((ledger, live)) = core.ledger.sinks.get_mut(&id).zip(core.live.get_mut(&id)) {
                (ledger.committed, ledger.ticket) = (committed, None);
                (live.reached, live.health) = (Some(written), Health::Sound);
                live.wants_saving &= !flush;
                live.meter.rows[1] += results.iter().map(|(_, version)| version.count as u64).sum::<u64>();
            }
            core.moved(id);
        });
        *backoff = Backoff::default();
        if results.is_empty() {
            signal.wait(None);
        }
    }
    Ok(())
}

fn next_round(core: &Core, id: Id, query: Id, written: i64, most: usize) -> Option<Round> {
    let ledger = core.ledger.queries.get(&query)?;
    let (mut results, mut bytes) = (Vec::new(), 0);
    for time in ledger.times.between(written, i64::MAX).take(most) {
        let version = ledger.feed.version(time);
        bytes += version.bytes();
        results.push((time, version));
        if bytes > ROUND_BYTES {
            break;
        }
    }
    let is_last = results.last().is_none_or(|(time, _)| Some(*time) == ledger.times.last());
    let schema = Arc::clone(core.catalog.get(query)?.schema()?);
    Some(Round { results, schema, flush: is_last && core.live.get(&id)?.wants_saving })
}
