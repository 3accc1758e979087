//! The thread that reads Kafka. It goes on from each lane's `fetched` spot, and never passes over an
//! offset that held a message unless a user has said so.
//!
//! While executors read the stream, it only asks where the lanes end, and has those fetch.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use rdkafka::consumer::{CommitMode, Consumer as _};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::{Message as _, Offset};
use tidemill_common::{Error, Result};

use super::scout::{Answer, Question};
use super::{FETCHING, Kafka, Offsets, POLL, copy, lane_of, may_pass, offsets_in, partition_list, place};
use crate::kafka::{Consumer, hear_errors};
use crate::source::lanes::{Board, Lane, State, number_of};
use crate::source::messages::Spot;
use crate::source::{Scouts, from_json, to_json};

/// How often new partitions, lag and lost offsets are looked for, and progress is committed.
const SURVEY_EVERY: Duration = Duration::from_secs(2);
/// After this many surveys, progress that has not changed is committed again, lest it was lost or expires.
const RECOMMIT_AFTER: u32 = 15;
/// How many messages are taken while the clock may be waiting for the board.
const AT_ONCE: usize = 1024;
/// The most that scouts fetch for each lane before they answer, and the wait after all have caught up.
const SCOUTED_BYTES: usize = 8 << 20;
const SCOUTS_REST: Duration = Duration::from_millis(50);

struct Follower<'a> {
    kafka: &'a Kafka,
    board: &'a Board,
    consumer: Consumer,
    assigned: BTreeSet<String>,
    paused: BTreeSet<String>,
    /// Where the lanes ended at the last survey, and which of the clock's questions that came after.
    ends: Offsets,
    asked: u64,
    surveyed: Option<Instant>,
    committed: Offsets,
    commits_skipped: u32,
    is_delegated: bool,
}

pub(super) fn follow(kafka: &Kafka, board: &Board) -> Result<()> {
    let consumer = kafka.cluster.consumer(&kafka.group, FETCHING)?;
    let (assigned, paused, ends, committed) = Default::default();
    let mut this = Follower {
        kafka,
        board,
        consumer,
        assigned,
        paused,
        ends,
        asked: 0,
        surveyed: None,
        committed,
        commits_skipped: 0,
        is_delegated: false,
    };
    loop {
        let may_fetch = |state: &State| !state.is_full() && state.lost.is_none() && !(kafka.once && state.answered > 0);
        let state = board.wait(POLL * 10, may_fetch);
        let (is_closed, asked, fetches, may_skip) = (state.is_closed, state.asked, may_fetch(&state), state.may_skip);
        let scouts = state.scouts.clone();
        drop(state);
        if is_closed {
            this.commit(CommitMode::Sync);
            return Ok(());
        }
        if scouts.is_some() != std::mem::replace(&mut this.is_delegated, scouts.is_some()) {
            this.let_go()?;
        }
        if may_skip || (fetches && asked > this.asked) || this.surveyed.is_none_or(|last| last.elapsed() > SURVEY_EVERY)
        {
            this.survey(asked)?;
        } else if let Some(scouts) = scouts.filter(|_| fetches) {
            let is_behind = this.send(&*scouts)?;
            drop(board.wait(if is_behind { Duration::ZERO } else { SCOUTS_REST }, |state| state.asked > asked));
        } else if fetches {
            let has_any = this.fetch(POLL)?;
            this.take_stock(has_any)?;
        }
    }
}

impl Follower<'_> {
    fn failed(&self, error: KafkaError) -> Error {
        self.kafka.cluster.failed(self.consumer.context(), error)
    }

    /// Stops fetching. The next survey assigns the lanes anew, if they are to be fetched here.
    fn let_go(&mut self) -> Result<()> {
        let paused = partition_list(self.paused.iter().map(|name| (&**name, Offset::Invalid)));
        let resumed = paused.and_then(|list| self.consumer.resume(&list));
        resumed.and_then(|()| self.consumer.unassign()).map_err(|error| self.failed(error))?;
        (self.assigned, self.paused, self.surveyed) = Default::default();
        Ok(())
    }

    /// Has the scouts fetch what is new. Says whether they have left some of that.
    fn send(&mut self, scouts: &dyn Scouts) -> Result<bool> {
        hear_errors(&self.consumer);
        self.ends = self.kafka.offsets(&self.consumer, &self.ends.keys().collect::<Vec<_>>(), Offset::End)?;
        let state = self.board.lock();
        let bytes = SCOUTED_BYTES.min(state.room.saturating_sub(state.bytes()) / state.lanes.len().max(1) + 1);
        let question = |(name, lane): (&String, &Lane)| {
            let (from, end) = (lane.fetched.as_ref()?.offset, *self.ends.get(name)?);
            (!self.is_crowded(&state, lane)).then(|| Question { lane: name.clone(), from, end, bytes })
        };
        let mut questions: Vec<Question> = state.lanes.iter().filter_map(question).collect();
        drop(state);
        if questions.iter().all(|asked| asked.from >= asked.end) {
            return self.take_stock(true).map(|()| false);
        }
        let asked = questions.iter().map(|asked| Ok((number_of(&asked.lane), to_json(asked)?)));
        let Some(answers) = scouts.ask(asked.collect::<Result<_>>()?) else {
            self.board.lock().scouts = None;
            return Ok(true);
        };
        for (asked, answer) in questions.iter_mut().zip(&answers) {
            let (Answer { outlines, reached }, mut state) = (from_json(answer)?, self.board.lock());
            let lane = state.lanes.entry(asked.lane.clone()).or_default();
            outlines.into_iter().for_each(|outline| lane.add(outline.into()));
            lane.reached(Spot::at(reached));
            asked.from = reached;
        }
        self.take_stock(true).map(|()| questions.iter().any(|asked| asked.from < asked.end))
    }

    fn is_crowded(&self, state: &State, lane: &Lane) -> bool {
        let fair = state.room.div_ceil(state.lanes.len().max(1));
        lane.is_crowded(if self.kafka.pauses { fair / 2 + 1 } else { usize::MAX })
    }

    fn survey(&mut self, asked: u64) -> Result<()> {
        let (kafka, consumer) = (self.kafka, &self.consumer);
        let names = kafka.lanes(consumer, || (0..8).for_each(|_| _ = self.take_messages(Duration::ZERO)))?;
        let firsts = kafka.offsets(consumer, &names, Offset::Beginning)?;
        let ends = kafka.offsets(consumer, &names, Offset::End)?;
        let (mut starts, mut skipped) = (Vec::new(), Vec::new());
        self.board.update(|state| {
            let may_skip = std::mem::take(&mut state.may_skip);
            for (name, first) in &firsts {
                let (lane, end) = (state.lanes.entry(name.clone()).or_insert_with(|| Lane::starting(None)), ends.get(name).unwrap_or(first));
                let (next, (topic, partition)) = (lane.fetched.get_or_insert(Spot::at(*first)).offset, place(name));
                let lost = match next {
                    _ if next < *first => Some(format!("Kafka removed the offsets {next} to {} of {topic}, partition {partition}, before they were read", first - 1)),
                    _ if next > *end => Some(format!("{topic}, partition {partition}, now ends at offset {end}, and was read up to {next}")),
                    _ => None,
                };
                match lost {
                    Some(lost) if may_skip => {
                        tracing::warn!("{lost}; going on from offset {first}");
                        lane.fetched = Some(Spot::at(*first));
                        skipped.push(name);
                        starts.push((name, *first));
                    }
                    Some(lost) => state.lost = Some(lost),
                    None if !self.assigned.contains(name) => starts.push((name, next)),
                    None => {}
                }
            }
            state.is_surveyed = true;
            state.error = None;
        });
        starts.retain(|_| !self.is_delegated);
        let skipped = partition_list(
            skipped.into_iter().filter(|name| self.assigned.contains(*name)).map(|name| (&**name, Offset::Invalid)),
        );
        let fresh = partition_list(starts.iter().map(|(name, next)| (name.as_str(), Offset::Offset(*next))));
        let (skipped, fresh) = skipped.and_then(|skipped| Ok((skipped, fresh?))).map_err(|error| self.failed(error))?;
        if skipped.count() > 0 {
            consumer.incremental_unassign(&skipped).map_err(|error| self.failed(error))?;
        }
        if fresh.count() > 0 {
            consumer.incremental_assign(&fresh).map_err(|error| self.failed(error))?;
        }
        self.assigned.extend(starts.into_iter().map(|(name, _)| name.clone()));
        (self.ends, self.asked, self.surveyed) = (ends, asked, Some(Instant::now()));
        self.commit(CommitMode::Async);
        self.take_stock(true)
    }

    /// Says whether there were any.
    fn take_messages(&self, patience: Duration) -> Result<bool, KafkaError> {
        let Some(first) = self.consumer.poll(patience).transpose()? else { return Ok(false) };
        let (mut state, mut next, mut count) = (self.board.lock(), Some(first), 0);
        while let Some(first) = next.take() {
            let lane = state.lanes.entry(lane_of(&first)).or_default();
            // After a pause, the client may give again what it had given.
            let from = lane.fetched.as_ref().map_or(0, |spot| spot.offset);
            if first.offset() >= from {
                copy(&first, &mut lane.open);
            }
            let outcome = loop {
                count += 1;
                match (count < AT_ONCE).then(|| self.consumer.poll(Duration::ZERO)).flatten().transpose() {
                    Ok(Some(same)) if same.partition() == first.partition() && same.topic() == first.topic() => {
                        (same.offset() >= from).then(|| copy(&same, &mut lane.open));
                    }
                    other => break other,
                }
            };
            lane.added();
            next = outcome?;
        }
        Ok(true)
    }

    fn fetch(&mut self, patience: Duration) -> Result<bool> {
        self.take_messages(patience).or_else(|error| match error.rdkafka_error_code() {
            // Only a survey can tell whether something is wrong.
            _ if may_pass(&error) => {
                self.surveyed = None;
                Ok(false)
            }
            // The client has stopped reading some partition.
            Some(Code::AutoOffsetReset | Code::OffsetOutOfRange) => self.let_go().map(|()| false),
            _ => Err(self.failed(error)),
        })
    }

    /// Notes how far each lane is, and answers the clock if none is behind.
    fn take_stock(&mut self, is_busy: bool) -> Result<()> {
        // The client's position also passes the ends of transactions, and what they aborted.
        let passed = (!is_busy).then(|| offsets_in(&self.consumer.position()?)).transpose();
        let passed = passed.map_err(|error| self.failed(error))?.unwrap_or_default();
        let crowded: BTreeSet<String> = self.board.update(|state| {
            let crowded = state.lanes.iter().filter(|(_, lane)| self.is_crowded(state, lane));
            let crowded: BTreeSet<String> = crowded.map(|(name, _)| name.clone()).collect();
            for (name, lane) in &mut state.lanes {
                let end = self.ends.get(name).copied().unwrap_or(0);
                // It may be a position from before the lane went back to its start.
                passed.get(name).into_iter().for_each(|passed| lane.reached(Spot::at(end.min(*passed))));
                lane.is_behind = lane.fetched.as_ref().is_some_and(|spot| spot.offset < end);
                lane.unfetched.rows = lane.fetched.as_ref().map(|spot| (end - spot.offset).max(0) as u64);
            }
            if state.lanes.iter().all(|(name, lane)| !lane.is_behind || crowded.contains(name)) {
                state.answered = self.asked;
            }
            crowded
        });
        if crowded != self.paused && !self.is_delegated {
            let list = |these: &BTreeSet<String>, others| {
                partition_list(these.difference(others).map(|name| (&**name, Offset::Invalid)))
            };
            let paused = list(&crowded, &self.paused).and_then(|list| self.consumer.pause(&list));
            paused
                .and_then(|()| self.consumer.resume(&list(&self.paused, &crowded)?))
                .map_err(|error| self.failed(error))?;
            self.paused = crowded;
        }
        Ok(())
    }

    fn commit(&mut self, mode: CommitMode) {
        let done = |(name, lane): (&String, &Lane)| Some((name.clone(), lane.done.as_ref()?.offset));
        let done: Offsets = self.board.lock().lanes.iter().filter_map(done).collect();
        let is_due =
            done != self.committed || matches!(mode, CommitMode::Sync) || self.commits_skipped >= RECOMMIT_AFTER;
        self.commits_skipped = if is_due { 0 } else { self.commits_skipped + 1 };
        if self.kafka.commits && is_due && !done.is_empty() {
            let list = partition_list(done.iter().map(|(name, offset)| (&**name, Offset::Offset(*offset))));
            if let Err(error) = list.and_then(|list| self.consumer.commit(&list, mode)) {
                tracing::debug!("progress was not committed to the group {}: {error}", self.kafka.group);
            }
            self.committed = done;
        }
    }
}
