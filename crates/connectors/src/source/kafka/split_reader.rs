//! Fetching on an executor. The leader says from where each partition is wanted, and gets summaries of the
//! messages, which stay here for their batch. So it plans from real messages, and sees none.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::consumer::Consumer as _;
use rdkafka::error::KafkaError;
use rdkafka::{Message as _, Offset};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidemill_common::Result;

use super::subscription::{
    FETCHING, KafkaSubscription, Offsets, PartitionFinder, copy, next_message, offsets_in, partition_list,
};
use crate::kafka::Consumer;
use crate::source::contract::{from_json, to_json};
use crate::source::messages::{MessageOffset, MessageSummary};
use crate::source::partitioned::{PartitionBuffer, SplitCache};

/// After this it gives what it has, so that no partition holds up the others. The client goes on meanwhile.
const LONGEST_FETCH: Duration = Duration::from_millis(150);

#[derive(Serialize, Deserialize)]
pub(super) struct KafkaFetchRequest {
    #[serde(rename = "lane")]
    pub partition: String,
    pub from: i64,
    /// Where the partition ended a moment ago.
    pub end: i64,
    /// The partitions of one executor share the sum of these.
    pub bytes: usize,
}

#[derive(Serialize, Deserialize)]
pub(super) struct KafkaFetchResponse {
    #[serde(rename = "outlines")]
    pub summaries: Vec<MessageSummary>,
    /// There is no other message before this.
    pub reached: i64,
}

pub(super) struct KafkaSplitReader {
    consumer: Consumer,
    /// How far it has answered for each partition that it has had, and whether that is still assigned.
    partitions: BTreeMap<String, (i64, bool)>,
}

impl KafkaSplitReader {
    /// The client may give a position from before a partition was assigned anew, which must not lie ahead.
    fn can_go_on(&self, requests: &[KafkaFetchRequest]) -> bool {
        requests
            .iter()
            .all(|request| self.partitions.get(&request.partition).is_none_or(|(reached, _)| *reached <= request.from))
    }

    fn assign(&mut self, requests: &[KafkaFetchRequest]) -> Result<(), KafkaError> {
        let wanted: BTreeMap<&str, i64> = requests.iter().map(|request| (&*request.partition, request.from)).collect();
        for (name, (reached, is_assigned)) in &mut self.partitions {
            if wanted.get(&**name) != Some(reached) && std::mem::take(is_assigned) {
                self.consumer.incremental_unassign(&partition_list([(&**name, Offset::Invalid)])?)?;
            }
        }
        let fresh = wanted
            .into_iter()
            .filter(|(name, _)| self.partitions.get(*name).is_none_or(|(_, is_assigned)| !is_assigned));
        let fresh = partition_list(fresh.map(|(name, from)| (name, Offset::Offset(from))))?;
        if fresh.count() > 0 { self.consumer.incremental_assign(&fresh) } else { Ok(()) }
    }

    /// The client's position also passes the ends of transactions.
    fn catch_up(&self, partitions: &mut [PartitionBuffer], requests: &[KafkaFetchRequest]) -> Result<(), KafkaError> {
        let passed: Offsets = offsets_in(&self.consumer.position()?)?;
        for (partition, request) in partitions.iter_mut().zip(requests) {
            passed
                .get(&request.partition)
                .into_iter()
                .for_each(|passed| partition.reached(MessageOffset::at(request.end.min(*passed))));
        }
        Ok(())
    }

    /// Unless partitions `share` their bytes, the first that has its own ends the fetch.
    fn fetch(&mut self, requests: &[KafkaFetchRequest], shares: bool) -> Result<Vec<PartitionBuffer>, KafkaError> {
        self.assign(requests)?;
        let mut partitions: Vec<PartitionBuffer> =
            requests.iter().map(|request| PartitionBuffer::starting(Some(MessageOffset::at(request.from)))).collect();
        let (mut finder, start) =
            (PartitionFinder::new(requests.iter().map(|request| &*request.partition)), Instant::now());
        let mut budgets: Vec<usize> = requests.iter().map(|request| request.bytes).collect();
        if shares {
            budgets = vec![budgets.iter().sum()];
        }
        let is_behind = |(partition, request): (&PartitionBuffer, &KafkaFetchRequest)| {
            partition.fetched < Some(MessageOffset::at(request.end))
        };
        let mut has_more = partitions.iter().zip(requests).any(is_behind);
        while has_more && start.elapsed() < LONGEST_FETCH {
            let Some(message) = next_message(&self.consumer)? else {
                self.catch_up(&mut partitions, requests)?;
                has_more = partitions.iter().zip(requests).any(is_behind);
                continue;
            };
            let is_new = |at: &usize| partitions[*at].fetched <= Some(MessageOffset::at(message.offset()));
            let Some(at) = finder.find(&message).filter(is_new) else { continue };
            let (partition, budget) = (&mut partitions[at], &mut budgets[if shares { 0 } else { at }]);
            copy(&message, &mut partition.open);
            *budget = budget.saturating_sub(partition.open.bytes_of(partition.open.len() - 1..partition.open.len()));
            partition.added();
            has_more = *budget > 0
                && (message.offset() + 1 < requests[at].end || partitions.iter().zip(requests).any(is_behind));
        }
        self.catch_up(&mut partitions, requests).map(|()| partitions)
    }
}

impl KafkaSubscription {
    pub(super) fn serve_fetch(
        &self,
        slot: &Mutex<Option<KafkaSplitReader>>,
        requests: &[Value],
        cache: &SplitCache,
    ) -> Result<Vec<Value>> {
        let (requests, mut slot) =
            (requests.iter().map(from_json).collect::<Result<Vec<KafkaFetchRequest>>>()?, slot.lock());
        let mut split_reader = match slot.take().filter(|split_reader| split_reader.can_go_on(&requests)) {
            Some(split_reader) => split_reader,
            None => KafkaSplitReader {
                consumer: self.cluster.consumer(&self.group, FETCHING)?,
                partitions: BTreeMap::new(),
            },
        };
        let partitions = split_reader
            .fetch(&requests, !self.pauses)
            .map_err(|error| self.cluster.failed(split_reader.consumer.context(), error))?;
        // The client does not say that it cannot reach a partition's broker, unless it is asked something.
        let is_stuck = |(partition, request): &(&PartitionBuffer, &KafkaFetchRequest)| {
            request.from < request.end && partition.fetched == Some(MessageOffset::at(request.from))
        };
        let stuck: Vec<&str> =
            partitions.iter().zip(&requests).filter(is_stuck).map(|(_, request)| &*request.partition).collect();
        (!stuck.is_empty()).then(|| self.offsets(&split_reader.consumer, &stuck, Offset::End)).transpose()?;
        let split_reader = slot.insert(split_reader);
        let response = |(mut partition, request): (PartitionBuffer, KafkaFetchRequest)| {
            partition.seal();
            let (reached, summaries) = (
                partition.fetched.map_or(request.from, |offset| offset.number),
                cache.keep(&request.partition, partition.runs),
            );
            split_reader.partitions.insert(request.partition, (reached, true));
            to_json(&KafkaFetchResponse { summaries, reached })
        };
        partitions.into_iter().zip(requests).map(response).collect()
    }
}
