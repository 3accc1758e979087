//! The thread that reads Kinesis, in rounds over the shards that are due. An empty page ends nothing:
//! a shard has ended only when it gives no further iterator.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tidemill_common::Result;
use tidemill_storage::network::block_on;

use super::haul::{Haul, Question};
use super::{BETWEEN_READS, Kinesis, SHARDS_AT_ONCE, now_ms};
use crate::source::lanes::{Board, Lane, State};
use crate::source::messages::Spot;

const SURVEY_EVERY: Duration = Duration::from_secs(30);
const LONGEST_REST: Duration = Duration::from_secs(5);

#[derive(Default)]
struct Cursor {
    iterator: Option<String>,
    /// When it was last asked, and how long it should then be left.
    read: Option<Instant>,
    rest: Duration,
    is_throttled: bool,
    /// Whether its next record should be the last one that was read.
    repeats: bool,
    /// The last of the clock's questions for which it has given all.
    answered: u64,
}

impl Cursor {
    fn is_due(&self, asked: u64) -> bool {
        let rest = if self.answered < asked && !self.is_throttled { BETWEEN_READS } else { self.rest };
        self.read.is_none_or(|read| read.elapsed() >= rest)
    }
}

fn warn(state: &mut State, warning: String) {
    tracing::warn!("{warning}");
    state.warning = Some(warning);
}

fn survey(kinesis: &Kinesis, board: &Board) -> Result<()> {
    let shards = block_on(kinesis.shards())?;
    board.update(|state| {
        let is_gone =
            |name: &String, lane: &mut Lane| lane.bytes() == 0 && !shards.iter().any(|shard| shard.shard_id == *name);
        for (name, lane) in state.lanes.extract_if(.., is_gone).collect::<Vec<_>>() {
            if !lane.has_ended {
                warn(state, format!("{name} has expired, so its last records may not have been read"));
            }
            state.gone.push(name);
        }
        for shard in shards {
            let lane = state.lanes.entry(shard.shard_id).or_insert_with(|| Lane::starting(None));
            lane.parents = shard.parent_shard_id.into_iter().chain(shard.adjacent_parent_shard_id).collect();
        }
        state.is_surveyed = true;
    });
    Ok(())
}

/// The shards that have not ended, and whose parents have.
fn readable(state: &State) -> impl Iterator<Item = (&String, &Lane)> {
    let has_ended = |name: &String| state.lanes.get(name).is_none_or(|lane| lane.has_ended);
    state.lanes.iter().filter(move |(_, lane)| !lane.has_ended && lane.parents.iter().all(has_ended))
}

/// Says whether the shard has given all that it had at `asked_ms`.
fn take(state: &mut State, name: &str, page: &mut Haul, repeats: bool, asked_ms: i64) -> bool {
    let Some(lane) = state.lanes.get_mut(name) else { return true };
    let (from, mut warning) = (lane.fetched.clone(), None);
    if let (Some(from), Some(first), true) = (&from, &page.first, repeats)
        && *first != from.sequence
    {
        warning =
            Some(format!("{name} no longer has the last record that was read, so later ones may have expired unread"));
    }
    page.runs.drain(..).for_each(|run| lane.add(run));
    lane.has_ended = page.iterator.is_none();
    lane.is_behind = page.behind_ms > 0 && !lane.has_ended;
    lane.unfetched.ms = Some(if lane.is_behind { page.behind_ms } else { 0 });
    let has_all =
        lane.has_ended || if page.first.is_some() { page.arrived_ms > Some(asked_ms) } else { page.behind_ms == 0 };
    warning.into_iter().for_each(|warning| warn(state, warning));
    has_all
}

pub(super) fn follow(kinesis: &Kinesis, board: &Board) -> Result<()> {
    let (mut cursors, mut surveyed) = (BTreeMap::<String, Cursor>::new(), None::<Instant>);
    let (mut asked, mut asked_ms) = (0, 0);
    loop {
        if surveyed.is_none_or(|last| last.elapsed() > SURVEY_EVERY) {
            survey(kinesis, board)?;
            surveyed = Some(Instant::now());
        }
        let state = board.lock();
        if state.is_closed {
            return Ok(());
        } else if state.asked > asked {
            (asked, asked_ms) = (state.asked, now_ms());
        }
        cursors.retain(|name, _| state.lanes.contains_key(name));
        let mut due: Vec<(String, Option<Spot>)> = Vec::new();
        let (fair, mut is_answered) = (state.room.div_ceil(readable(&state).count().max(1)), true);
        let is_stopped = state.is_full() || (kinesis.once && state.answered > 0);
        for (name, lane) in readable(&state) {
            let (cursor, is_crowded) =
                (cursors.entry(name.clone()).or_default(), lane.is_crowded(fair) && !kinesis.once);
            is_answered &= cursor.answered >= asked || is_crowded;
            due.extend(
                (cursor.is_due(asked) && !is_crowded && !is_stopped).then(|| (name.clone(), lane.fetched.clone())),
            );
        }
        let scouts = state.scouts.clone();
        drop(state);
        board.update(|state| state.answered = if is_answered { asked } else { state.answered });
        if due.is_empty() {
            drop(board.wait(BETWEEN_READS / 4, |state| state.asked > asked));
            continue;
        }
        due.sort_by_key(|(name, _)| cursors[name].read);
        due.truncate(SHARDS_AT_ONCE);
        let ask = |(shard, from): (String, Option<Spot>)| Question {
            iterator: cursors[&shard].iterator.clone(),
            shard,
            from,
            start_ms: kinesis.start_ms,
        };
        let questions: Vec<Question> = due.into_iter().map(ask).collect();
        let replies = kinesis.hauls(&questions, scouts.as_deref())?;
        for (Question { shard: name, .. }, reply) in questions.into_iter().zip(replies) {
            let cursor = cursors.entry(name.clone()).or_default();
            cursor.read = Some(Instant::now());
            let Some(mut page) = reply? else {
                cursor.rest = if cursor.is_throttled { (cursor.rest * 2).min(LONGEST_REST) } else { BETWEEN_READS * 2 };
                cursor.is_throttled = true;
                continue;
            };
            let repeats = cursor.repeats || page.is_fresh;
            let has_all = board.update(|state| {
                state.error = None;
                take(state, &name, &mut page, repeats, asked_ms)
            });
            // Not every Kinesis names a shard's children when it ends, but all of them list those.
            surveyed = surveyed.filter(|_| page.iterator.is_some());
            let rest = if page.behind_ms > 0 || page.first.is_some() { BETWEEN_READS } else { kinesis.poll_interval };
            let answered = if has_all { asked } else { cursor.answered };
            let repeats = repeats && page.first.is_none();
            *cursor =
                Cursor { iterator: page.iterator, read: cursor.read, rest, is_throttled: false, repeats, answered };
        }
    }
}
