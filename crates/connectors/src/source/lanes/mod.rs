//! A source whose broker keeps numbered messages in lanes: Kafka and Kinesis.
//!
//! A thread fetches ahead, and the clock plans only what has been fetched, so it never waits for the
//! network. Only the range is logged. Its messages are held until they are read, and are fetched again
//! for a replay. While executors read the ranges, they also do the fetching, and give it outlines.

mod board;
mod range;
mod scouted;
mod share;

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arrow::datatypes::SchemaRef;
use parking_lot::{Mutex, MutexGuard};
use serde_json::Value;
use tidemill_common::{Error, Kind, Options, Result, parallel};

pub(super) use board::{Board, Lane, State};
pub(super) use range::{Span, Start, number_of};
pub(super) use scouted::Scouted;

use super::messages::{Decoder, Run, Spot};
use super::{Ask, Batch, Cut, Part, Position, Pull, Scouts, Source, SourceContext, from_json, rows_allowed, to_json};
use range::{Piece, Range};
use share::{Room, Share, share};

pub(super) const OPTIONS: &[&str] = &["start", "max_partition_rate"];
/// How long a logical clock, or a look at the stream, waits for the broker.
const PATIENCE: Duration = Duration::from_secs(30);
/// In `run`, batches of this size let fetching and processing overlap.
const BACKFILL_BYTES: u64 = 16 << 20;
const LEAST_ROOM: usize = 1 << 20;
const LAST_RETRY: Duration = Duration::from_secs(5);

pub(super) trait Broker: Send + Sync + 'static {
    /// Fetches into `board` until that is closed. After an error it is called again.
    fn follow(&self, board: &Board) -> Result<()>;

    /// The messages of each span, once more.
    fn fetch_again(&self, spans: &[(&str, &Span)]) -> Result<Vec<Vec<Run>>>;

    /// Answers the questions that `follow` has put to the scouts, and leaves their messages in `kept`.
    fn scout(&self, questions: &[Value], kept: &Scouted) -> Result<Vec<Value>>;

    /// A lane's topic or shard, and its partition.
    fn place<'a>(&self, lane: &'a str) -> (&'a str, i32);

    fn describe(&self, lane: &str, spot: &Spot) -> String;
}

/// A range, with the runs of each piece that has a span.
type Held = (Value, Vec<Vec<Run>>);

struct Lanes<B> {
    broker: Arc<B>,
    board: Arc<Board>,
    decoder: Decoder,
    name: String,
    origin: Position,
    lane_rate: Option<u64>,
    once: bool,
    thread: OnceLock<Result<()>>,
    held: Mutex<VecDeque<Held>>,
    peeked: Mutex<Option<Held>>,
    scouted: Scouted,
}

/// `origin` is the position of a new stream. Its keys that start with `/` are not lanes.
pub(super) fn open(
    broker: impl Broker,
    decoder: Decoder,
    origin: Position,
    options: &Options,
    context: &SourceContext<'_>,
) -> Result<Source> {
    let board = Board::default();
    for (name, spot) in context.position.iter().chain(&origin).filter(|(name, _)| !name.starts_with('/')) {
        board.lock().lanes.insert(name.clone(), Lane::starting(Some(from_json(spot)?)));
    }
    Ok(Source::Pull(Arc::new(Lanes {
        broker: Arc::new(broker),
        board: Arc::new(board),
        decoder,
        name: tidemill_common::quote(context.name.unwrap_or("name")).to_string(),
        origin,
        lane_rate: options.number("max_partition_rate", 1)?,
        once: context.once,
        thread: OnceLock::new(),
        held: Mutex::default(),
        peeked: Mutex::default(),
        scouted: Scouted::new(["max_rate", "max_partition_rate"].into_iter().any(|name| options.text(name).is_some())),
    })))
}

fn keep_following(broker: &impl Broker, board: &Board) {
    let mut wait = Duration::ZERO;
    while !board.wait(wait, |_| false).is_closed {
        let followed = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| broker.follow(board)));
        let Err(error) = followed.unwrap_or_else(|_| Err(Kind::Internal.error("the client gave up"))) else { break };
        let was_sound = board
            .update(|state| state.error.replace(Error { kind: Kind::Unavailable, place: None, ..error }).is_none());
        wait = if was_sound { LAST_RETRY / 64 } else { (wait * 2).min(LAST_RETRY) };
    }
    board.update(|state| state.has_stopped = true);
}

impl<B: Broker> Lanes<B> {
    /// The lanes, with all that the broker has now and there is room for if `waits`.
    fn state(&self, room: u64, waits: bool) -> Result<MutexGuard<'_, State>> {
        let asked = self.board.update(|state| {
            state.room =
                state.room.max(room.min(if self.once { BACKFILL_BYTES } else { u64::MAX }) as usize).max(LEAST_ROOM);
            state.asked += u64::from(waits && !(self.once && state.asked > 0));
            state.asked
        });
        let start = || {
            let (broker, board) = (Arc::clone(&self.broker), Arc::clone(&self.board));
            Ok(std::thread::Builder::new()
                .name("fetch".into())
                .spawn(move || keep_following(&*broker, &board))
                .map(drop)?)
        };
        self.thread.get_or_init(start).clone()?;
        let is_ready =
            |state: &State| state.answered >= asked || state.is_full() || state.error.is_some() || state.lost.is_some();
        let mut state = self.board.wait(if waits { PATIENCE } else { Duration::ZERO }, is_ready);
        state.lanes.values_mut().for_each(Lane::seal);
        match (&state.error, &state.lost) {
            _ if state.bytes() > 0 => Ok(state),
            (_, Some(lost)) => Err(Kind::Data
                .error(lost)
                .hint(format!("go on without them with ALTER STREAM {} RESUME SKIP LOST", self.name))),
            (Some(error), _) => Err(error.clone()),
            _ if waits && !is_ready(&state) => {
                Err(Kind::Unavailable.error("the broker does not give the messages that it has"))
            }
            _ => Ok(state),
        }
    }

    fn plan(&self, state: &State, ask: &Ask<'_>) -> Result<(Vec<Share>, Option<Held>)> {
        let most = |rows: Option<u64>| rows.map_or(usize::MAX, |rows| rows as usize);
        let rows_per_lane = most(self.lane_rate.map(|rate| rows_allowed(rate, ask.time, ask.interval)));
        let (rows, bytes, turn) = (most(ask.max_rows), ask.max_bytes as usize, (ask.time / ask.interval) as usize);
        let shares = share(&state.lanes, Room { rows, bytes, rows_per_lane, turn });
        let piece = |((name, lane), share): ((&String, &Lane), &Share)| Piece {
            lane: name.clone(),
            span: share.taken.first().zip(share.taken.last()).map(|(first, last)| Span {
                first: first.first(),
                end: last.end(),
                count: share.rows,
            }),
            is_behind: lane.is_behind || !share.left.is_empty(),
            has_ended: lane.has_ended && share.left.is_empty(),
        };
        let range =
            Range { columns: ask.schema.fields().len(), pieces: state.lanes.iter().zip(&shares).map(piece).collect() };
        let runs: Vec<_> = shares.iter().filter(|share| share.rows > 0).map(|share| share.taken.clone()).collect();
        let range = (!runs.is_empty()).then(|| to_json(&range)).transpose()?;
        Ok((shares, range.map(|range| (range, runs))))
    }
}

fn bytes_of(runs: &[Vec<Run>]) -> usize {
    runs.iter().flatten().map(Run::bytes).sum()
}

impl<B: Broker> Pull for Lanes<B> {
    fn cut(&self, ask: &Ask<'_>) -> Result<Cut> {
        let mut state = self.state(ask.max_bytes, ask.now.is_none())?;
        let (shares, planned) = self.plan(&state, ask)?;
        let mut cut = Cut { unset: std::mem::take(&mut state.gone), is_behind: !state.is_surveyed, ..Cut::default() };
        for ((name, lane), Share { taken, left, .. }) in state.lanes.iter_mut().zip(shares) {
            // With nothing left, the position also passes what holds no message, such as a transaction's end.
            let planned = if left.is_empty() { lane.fetched.clone() } else { taken.last().map(Run::end) };
            if planned.is_some() && planned != lane.planned {
                cut.set.insert(name.clone(), to_json(&planned)?);
                lane.planned = planned;
            }
            cut.is_behind |= lane.is_behind || !left.is_empty();
            lane.runs = left;
        }
        if let Some((range, runs)) = planned {
            let mut held = self.held.lock();
            (cut.range, cut.bytes) = (Some(range.clone()), bytes_of(&runs) as u64);
            if state.scouts.is_none()
                && !runs.iter().flatten().any(Run::is_outline)
                && held.iter().map(|(_, runs)| bytes_of(runs)).sum::<usize>() <= 2 * state.room
            {
                held.push_back((range, runs));
            }
        }
        cut.lag = state.lag(ask.now);
        state.unread = cut.range.clone().or(state.unread.take());
        state.mark_done();
        drop(state);
        self.board.update(|_| Ok(cut))
    }

    fn peek(&self, ask: &Ask<'_>) -> Result<Option<Value>> {
        let (_, planned) = self.plan(&*self.state(ask.max_bytes.min(BACKFILL_BYTES), true)?, ask)?;
        let range = planned.as_ref().map(|(range, _)| range.clone());
        *self.peeked.lock() = planned;
        Ok(range)
    }

    fn read(&self, range: &Value, schema: &SchemaRef) -> Result<Batch> {
        let planned: Range = from_json(range)?;
        let schema = Arc::new(schema.project(&(0..planned.columns.min(schema.fields().len())).collect::<Vec<_>>())?);
        let spans = planned.spans();
        let held = self.held.lock().iter().find(|(other, _)| other == range).cloned();
        let peeked = self.peeked.lock().take().filter(|(other, _)| other == range && held.is_none());
        let is_for_query = peeked.is_none();
        let at_hand = held.or(peeked).filter(|(_, runs)| !runs.iter().flatten().any(Run::is_outline));
        let runs = at_hand.map_or_else(
            || self.scouted.take(&spans, |missing| self.broker.fetch_again(missing)),
            |(_, runs)| Ok(runs),
        )?;
        let decode = |((lane, _), runs): (&(&str, &Span), &Vec<Run>)| {
            let origin = |spot| self.broker.describe(lane, &spot);
            parallel::map(runs.iter().collect(), |run| {
                self.decoder.decode(run, self.broker.place(lane), &schema, origin)
            })
        };
        let decoded: Vec<Vec<Batch>> = parallel::map(spans.iter().zip(&runs).collect(), decode)?;
        let (mut batch, mut decoded) = (Batch::default(), decoded.into_iter());
        for Piece { lane, span, is_behind, has_ended } in &planned.pieces {
            let mut part =
                Part { name: lane.clone(), rows: 0, is_active: *is_behind || span.is_some(), has_ended: *has_ended };
            for Batch { rows, rejected, .. } in span.as_ref().and_then(|_| decoded.next()).unwrap_or_default() {
                part.rows += rows.iter().map(|rows| rows.num_rows()).sum::<usize>();
                batch.rows.extend(rows);
                batch.rejected.extend(rejected);
            }
            batch.parts.push(part);
        }
        is_for_query.then(|| self.was_read(range)).transpose()?;
        Ok(batch)
    }

    fn split(&self, range: &Value, most: usize) -> Option<Vec<Value>> {
        let parts = from_json::<Range>(range).ok()?.split(most).into_iter();
        parts.map(|part| to_json(&Some(part).filter(|part| !part.pieces.is_empty())).ok()).collect()
    }

    fn delegate(&self, scouts: Option<Arc<dyn Scouts>>) {
        self.board.lock().scouts = scouts;
    }

    fn scout(&self, questions: &[Value]) -> Result<Vec<Value>> {
        self.broker.scout(questions, &self.scouted)
    }

    fn was_read(&self, range: &Value) -> Result<()> {
        self.board.lock().mark_read(range, &from_json::<Range>(range)?.spans());
        let mut held = self.held.lock();
        let through = held.iter().position(|(other, _)| other == range).map_or(0, |at| at + 1);
        held.drain(..through);
        Ok(())
    }

    fn next_arrival(&self, _: i64) -> Result<Option<i64>> {
        Ok(None)
    }

    fn remaining(&self) -> Result<u64> {
        Ok(self.state(0, true)?.bytes() as u64)
    }

    fn origin(&self) -> Position {
        self.origin.clone()
    }

    fn holds_input(&self) -> bool {
        true
    }

    fn skip_lost(&self) -> bool {
        self.board.update(|state| {
            state.may_skip |= state.lost.is_some();
            state.lost.take().is_some()
        })
    }

    fn warning(&self) -> Option<String> {
        let state = self.board.lock();
        state.error.as_ref().map(ToString::to_string).or_else(|| state.warning.clone())
    }
}

impl<B> Drop for Lanes<B> {
    fn drop(&mut self) {
        // A run is about to exit, and its last progress is yet to be reported.
        self.board.close(if self.once && self.thread.get().is_some() { LAST_RETRY } else { Duration::ZERO });
    }
}
