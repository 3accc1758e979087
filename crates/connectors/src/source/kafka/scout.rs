//! Fetching on an executor. The leader says from where each lane is wanted, and gets outlines of the
//! messages, which stay here for their batch. So it plans from real messages, and sees none.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rdkafka::consumer::Consumer as _;
use rdkafka::error::KafkaError;
use rdkafka::{Message as _, Offset};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidemill_common::Result;

use super::{FETCHING, Finder, Kafka, Offsets, copy, next_message, offsets_in, partition_list};
use crate::kafka::Consumer;
use crate::source::lanes::{Lane, Scouted};
use crate::source::messages::{Outline, Spot};
use crate::source::{from_json, to_json};

/// After this it gives what it has, so that no lane holds up the others. The client goes on meanwhile.
const LONGEST_FETCH: Duration = Duration::from_millis(150);

#[derive(Serialize, Deserialize)]
pub(super) struct Question {
    pub lane: String,
    pub from: i64,
    /// Where the lane ended a moment ago.
    pub end: i64,
    /// The lanes of one executor share the sum of these.
    pub bytes: usize,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Answer {
    pub outlines: Vec<Outline>,
    /// There is no other message before this.
    pub reached: i64,
}

pub(super) struct Scout {
    consumer: Consumer,
    /// How far it has answered for each lane that it has had, and whether that is still assigned.
    lanes: BTreeMap<String, (i64, bool)>,
}

impl Scout {
    /// The client may give a position from before a lane was assigned anew, which must not lie ahead.
    fn can_go_on(&self, questions: &[Question]) -> bool {
        questions.iter().all(|asked| self.lanes.get(&asked.lane).is_none_or(|(reached, _)| *reached <= asked.from))
    }

    fn assign(&mut self, questions: &[Question]) -> Result<(), KafkaError> {
        let wanted: BTreeMap<&str, i64> = questions.iter().map(|asked| (&*asked.lane, asked.from)).collect();
        for (name, (reached, is_assigned)) in &mut self.lanes {
            if wanted.get(&**name) != Some(reached) && std::mem::take(is_assigned) {
                self.consumer.incremental_unassign(&partition_list([(&**name, Offset::Invalid)])?)?;
            }
        }
        let fresh =
            wanted.into_iter().filter(|(name, _)| self.lanes.get(*name).is_none_or(|(_, is_assigned)| !is_assigned));
        let fresh = partition_list(fresh.map(|(name, from)| (name, Offset::Offset(from))))?;
        if fresh.count() > 0 { self.consumer.incremental_assign(&fresh) } else { Ok(()) }
    }

    /// The client's position also passes the ends of transactions.
    fn catch_up(&self, lanes: &mut [Lane], questions: &[Question]) -> Result<(), KafkaError> {
        let passed: Offsets = offsets_in(&self.consumer.position()?)?;
        for (lane, asked) in lanes.iter_mut().zip(questions) {
            passed.get(&asked.lane).into_iter().for_each(|passed| lane.reached(Spot::at(asked.end.min(*passed))));
        }
        Ok(())
    }

    /// Unless lanes `share` their bytes, the first that has its own ends the fetch.
    fn fetch(&mut self, questions: &[Question], shares: bool) -> Result<Vec<Lane>, KafkaError> {
        self.assign(questions)?;
        let mut lanes: Vec<Lane> = questions.iter().map(|asked| Lane::starting(Some(Spot::at(asked.from)))).collect();
        let (mut finder, start) = (Finder::new(questions.iter().map(|asked| &*asked.lane)), Instant::now());
        let mut rooms: Vec<usize> = questions.iter().map(|asked| asked.bytes).collect();
        if shares {
            rooms = vec![rooms.iter().sum()];
        }
        let is_behind = |(lane, asked): (&Lane, &Question)| lane.fetched < Some(Spot::at(asked.end));
        let mut has_more = lanes.iter().zip(questions).any(is_behind);
        while has_more && start.elapsed() < LONGEST_FETCH {
            let Some(message) = next_message(&self.consumer)? else {
                self.catch_up(&mut lanes, questions)?;
                has_more = lanes.iter().zip(questions).any(is_behind);
                continue;
            };
            let is_new = |at: &usize| lanes[*at].fetched <= Some(Spot::at(message.offset()));
            let Some(at) = finder.find(&message).filter(is_new) else { continue };
            let (lane, room) = (&mut lanes[at], &mut rooms[if shares { 0 } else { at }]);
            copy(&message, &mut lane.open);
            *room = room.saturating_sub(lane.open.bytes_of(lane.open.len() - 1..lane.open.len()));
            lane.added();
            has_more =
                *room > 0 && (message.offset() + 1 < questions[at].end || lanes.iter().zip(questions).any(is_behind));
        }
        self.catch_up(&mut lanes, questions).map(|()| lanes)
    }
}

impl Kafka {
    pub(super) fn answer(&self, questions: &[Value], kept: &Scouted) -> Result<Vec<Value>> {
        let (questions, mut slot) =
            (questions.iter().map(from_json).collect::<Result<Vec<Question>>>()?, self.scout.lock());
        let mut scout = match slot.take().filter(|scout| scout.can_go_on(&questions)) {
            Some(scout) => scout,
            None => Scout { consumer: self.cluster.consumer(&self.group, FETCHING)?, lanes: BTreeMap::new() },
        };
        let lanes = scout
            .fetch(&questions, !self.pauses)
            .map_err(|error| self.cluster.failed(scout.consumer.context(), error))?;
        // The client does not say that it cannot reach a lane's broker, unless it is asked something.
        let is_stuck =
            |(lane, asked): &(&Lane, &Question)| asked.from < asked.end && lane.fetched == Some(Spot::at(asked.from));
        let stuck: Vec<&str> = lanes.iter().zip(&questions).filter(is_stuck).map(|(_, asked)| &*asked.lane).collect();
        (!stuck.is_empty()).then(|| self.offsets(&scout.consumer, &stuck, Offset::End)).transpose()?;
        let scout = slot.insert(scout);
        let answer = |(mut lane, asked): (Lane, Question)| {
            lane.seal();
            let (reached, outlines) =
                (lane.fetched.map_or(asked.from, |spot| spot.offset), kept.keep(&asked.lane, lane.runs));
            scout.lanes.insert(asked.lane, (reached, true));
            to_json(&Answer { outlines, reached })
        };
        lanes.into_iter().zip(questions).map(answer).collect()
    }
}
