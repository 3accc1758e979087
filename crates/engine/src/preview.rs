//! A SELECT that runs batch by batch for one viewer. It is in no catalog, log or checkpoint, and
//! takes nothing: of a stream that no query reads, it has its own view of the waiting input.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tidemill_common::{Kind, Result};
use tidemill_connectors::source::{Pull, ReadLimit, Source, rows_allowed};
use tidemill_operators::{Circuit, Delta, Inputs, Journal, NO_WATERMARK, Rows, Snapshot, conform};
use tidemill_planner::{Compiler, Flow};
use tidemill_sql::{Body, Input, InputKind, Planner};
use tidemill_storage::Chunk;

use crate::catalog::{Catalog, Object, Stream};
use crate::core::Core;
use crate::figures::BATCHES;
use crate::inputs::FeedInputs;
use crate::ledger::{Content, Ledger, StreamLedger};
use crate::shared::{Shared, guarded, stopped};
use crate::{CancellationToken, Engine, Id, Reply};

const CANCEL_POLL: Duration = Duration::from_millis(250);

/// How far a preview has looked into a stream while no query read that. It sees no row twice when one does.
#[derive(Default)]
struct Glance {
    /// How many pushed rows and rejected records it has had that are in no batch yet.
    rows_ahead: usize,
    rejected_ahead: usize,
    /// A source of its own, which starts where the stream stood, and serves for as long as the preview lasts.
    source: Option<Arc<dyn Pull>>,
    /// For `system.batches`, the last batch of each query that it has had.
    reported: BTreeMap<Id, i64>,
}

impl Glance {
    /// What it has not had of the stream's `waiting` input.
    fn look_ahead(&mut self, waiting: &Content) -> Content {
        let unseen = self.unseen(waiting);
        self.rows_ahead = Chunk::total_rows(&waiting.rows);
        self.rejected_ahead = Chunk::total_rows(&waiting.rejected);
        unseen
    }

    /// What it has not had of a `batch`, which has taken input that was waiting.
    fn catch_up(&mut self, batch: Content) -> Content {
        if self.rows_ahead == 0 && self.rejected_ahead == 0 {
            return batch;
        }
        let unseen = self.unseen(&batch);
        self.rows_ahead = self.rows_ahead.saturating_sub(Chunk::total_rows(&batch.rows));
        self.rejected_ahead = self.rejected_ahead.saturating_sub(Chunk::total_rows(&batch.rejected));
        unseen
    }

    fn unseen(&self, content: &Content) -> Content {
        Content {
            rows: Chunk::page(&content.rows, self.rows_ahead, usize::MAX),
            rejected: Chunk::page(&content.rejected, self.rejected_ahead, usize::MAX),
            ..Content::default()
        }
    }
}

struct Viewed {
    shared: Arc<Shared>,
    catalog: Arc<Catalog>,
    /// Has only the batch times and the streams' watermarks, as the preview sees them.
    own: Ledger,
    glances: BTreeMap<Id, Glance>,
    contents: BTreeMap<Id, Content>,
}

pub struct Preview {
    flow: Arc<Flow>,
    circuit: Circuit,
    inputs: Viewed,
    time: i64,
    cancel: CancellationToken,
}

impl Engine {
    /// `cancel` ends the preview's waiting and its work.
    pub fn preview(&self, select: &Body, cancel: CancellationToken) -> Result<Preview> {
        let (shared, catalog, time) = (Arc::clone(&self.shared), self.shared.catalog(), self.time());
        let start = || {
            let plan = Planner::new(&shared.environment.session, &catalog.scope(None)).select(select)?;
            let flow =
                Arc::new(Compiler::new(shared.config().batch_interval, shared.config().rules()).continuous(plan)?);
            let compute = shared.compute(shared.config().parallelism, cancel.clone());
            let mut circuit = Circuit::new(Arc::clone(&flow), compute, &Snapshot::default())?;
            circuit.most_rows = shared.config().select_rows;
            circuit.check(time).map(|()| (flow, circuit))
        };
        let (flow, circuit) = guarded(start).map_err(|error| select.locate(error))?;
        let streams =
            flow.inputs().filter(|input| catalog.get(input.id).is_some_and(|object| object.stream().is_some()));
        let streams = streams.map(|input| (input.id, StreamLedger { created: time, ..Default::default() })).collect();
        let own = Ledger { streams, ..Ledger::default() };
        let inputs = Viewed { shared, catalog, own, glances: BTreeMap::new(), contents: BTreeMap::new() };
        Ok(Preview { flow, circuit, inputs, time, cancel })
    }
}

impl Preview {
    pub fn schema(&self) -> &arrow::datatypes::SchemaRef {
        &self.flow.result().schema
    }

    /// Whether each of its results repeats rows of the one before.
    pub fn restates(&self) -> bool {
        self.inputs.catalog.restates(&self.flow, self.inputs.shared.config().batch_interval)
    }

    /// Whether it has an answer before any batch, as it reads tables at most.
    pub fn is_static(&self) -> bool {
        self.flow.inputs().all(Input::is_table)
    }

    /// The next batch that all its inputs have finished.
    fn ready(&self, core: &Core) -> Option<Result<i64>> {
        if let Some(gone) = self.flow.inputs().find(|input| core.catalog.get(input.id).is_none()) {
            return Some(Err(Kind::NotFound.error(format!("{} was dropped", gone.name))));
        }
        let time = core.ledger.batches.after(self.time)?;
        let is_forgotten =
            |input: &&Input| !input.is_table() && core.ledger.feed_of(input).is_some_and(|feed| !feed.remembers(time));
        if let Some(input) = self.flow.inputs().find(is_forgotten) {
            let error = Kind::Forgotten.error(format!("the preview fell behind what {} remembers", input.name));
            return Some(Err(error.hint("keep it as a query, for which input waits")));
        }
        self.flow
            .inputs()
            .all(|input| input.kind == InputKind::RejectedBySink || core.progress(input.id) >= time)
            .then_some(Ok(time))
    }

    /// Waits for the next batch in which it is due, and gives that batch's time and rows.
    pub fn advance(&mut self) -> Result<(i64, Reply)> {
        while !self.cancel.is_cancelled() {
            let Some(time) = self.inputs.shared.wait_for(Some(CANCEL_POLL), |core| self.ready(core))?.transpose()?
            else {
                continue;
            };
            self.time = time;
            if let Some(reply) = guarded(|| self.step(time))? {
                return Ok((time, reply));
            }
        }
        Err(stopped())
    }

    fn step(&mut self, time: i64) -> Result<Option<Reply>> {
        self.inputs.load(time)?;
        let journal = &mut Journal::new();
        self.circuit.step(time, &mut self.inputs, journal)?;
        if !self.flow.result().period.is_due(time) {
            return Ok(None);
        }
        let (rows, schema) = (self.circuit.result(time, &mut self.inputs, journal)?, Arc::clone(self.schema()));
        let batches = rows.iter().map(|chunk| conform(&chunk.load()?, &schema)).collect::<Result<_>>()?;
        Ok(Some(Reply { schema, batches, warnings: Vec::new() }))
    }
}

impl Viewed {
    /// Gets each stream's batch at `time`, and moves its watermark.
    fn load(&mut self, time: i64) -> Result<()> {
        let (catalog, before) = (Arc::clone(&self.catalog), self.own.batches.last());
        self.own.batches.push(time);
        for object in self.own.streams.keys().filter_map(|id| catalog.get(*id)).collect::<Vec<_>>() {
            let Some(stream) = object.stream() else { continue };
            let content = self.content(object, stream, time)?;
            if let Some((event_time, own)) =
                stream.event_time.zip(self.own.streams.get_mut(&object.id)).filter(|_| !content.is_empty())
            {
                let watermark = before.and_then(|before| event_time.watermark(own, before)).unwrap_or(NO_WATERMARK);
                let last = own.marks.at(time).map(|(_, mark)| *mark);
                own.marks.trim(time - 1);
                let times = event_time.times(&content, time, last)?;
                own.marks.push(time, event_time.mark(&times, time, last, watermark, self.shared.now().is_some()).0);
            }
            self.contents.insert(object.id, stream.screen(content, self.own.limit(object.id, time), time)?);
        }
        Ok(())
    }

    fn content(&mut self, object: &Object, stream: &Stream, time: i64) -> Result<Content> {
        let (shared, id) = (&self.shared, object.id);
        let core = shared.core.lock();
        let ledger =
            core.ledger.streams.get(&id).ok_or_else(|| Kind::NotFound.error(format!("{object} was dropped")))?;
        let glance = self.glances.entry(id).or_default();
        let is_unread = core.catalog.readers(id).is_empty() && ledger.feed.after(time - 1).next().is_none();
        if !is_unread && glance.source.is_none() && glance.reported.is_empty() {
            drop(core);
            return Ok(glance.catch_up(shared.decode(id, stream, time)?));
        }
        if id == BATCHES {
            let mut batches = core.recent_batches();
            batches.retain(|(query, batch)| {
                batch.time_ms < time && glance.reported.get(query).is_none_or(|last| batch.time_ms > *last)
            });
            glance.reported.extend(batches.iter().map(|(query, batch)| (*query, batch.time_ms)));
            return core.batch_rows(&batches);
        }
        if stream.pull().is_none() {
            return Ok(glance.look_ahead(&ledger.waiting.iter().collect()));
        }
        let position = glance.source.is_none().then(|| ledger.position.clone());
        drop(core);
        if let Some(position) = position
            && let Source::Pull(own) = shared.environment.open_source(
                &object.create,
                &stream.schema,
                &stream.reader,
                &position,
                crate::catalog::Opening::Preview,
            )?
        {
            glance.source = Some(own);
        }
        let (source, interval) = (glance.source.as_ref().ok_or_else(stopped)?, shared.config().batch_interval);
        let (max_rows, max_bytes) = (
            stream.max_rate.map(|rate| rows_allowed(rate, tidemill_common::BatchTime::from_ms(time), interval)),
            shared.config().batch_bytes(),
        );
        let cut = source.plan(&ReadLimit {
            time: tidemill_common::BatchTime::from_ms(time),
            interval_ms: interval,
            now_ms: shared.now(),
            schema: &stream.schema,
            max_rows,
            max_bytes,
        })?;
        cut.range.map_or(Ok(Content::default()), |range| source.read(&range, &stream.schema).map(Content::from))
    }
}

impl Inputs for Viewed {
    fn read(&mut self, input: &Input, time: i64) -> Result<Rows> {
        match self.contents.get(&input.id) {
            Some(content) => Ok(content.clone().part(input.kind)),
            None => FeedInputs::new(&self.shared, Vec::new()).read(input, time),
        }
    }

    fn changes(&mut self, input: &Input, after: i64, time: i64) -> Result<Delta> {
        FeedInputs::new(&self.shared, Vec::new()).changes(input, after, time)
    }

    fn watermarks(&mut self, input: &Input, column: usize, time: i64) -> Result<[Option<i64>; 2]> {
        match self.contents.contains_key(&input.id) {
            true => Ok(self.own.watermarks(&self.catalog, input.id, column, time)),
            false => FeedInputs::new(&self.shared, Vec::new()).watermarks(input, column, time),
        }
    }

    fn is_idle(&self, input: &Input, time: i64) -> [bool; 2] {
        if self.contents.contains_key(&input.id) {
            self.own.is_idle(&self.catalog, input.id, time)
        } else {
            FeedInputs::new(&self.shared, Vec::new()).is_idle(input, time)
        }
    }

    fn is_final(&self, _: i64) -> bool {
        false
    }
}
