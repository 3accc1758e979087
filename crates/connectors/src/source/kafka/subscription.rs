//! The topics that a stream reads, and the calls to the client that prefetching and replay share.

use std::collections::BTreeMap;
use std::time::Duration;

use rdkafka::consumer::Consumer as _;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::BorrowedMessage;
use rdkafka::{Message as _, Offset, TopicPartitionList};
use tidemill_common::Result;

use super::headers;
use crate::kafka::{Consumer, KafkaCluster, TIMEOUT, drain_errors};
use crate::source::contract::{Position, to_json};
use crate::source::messages::{BrokerMessage, MessageOffset, Messages};
use crate::source::partitioned::Start;

/// The client's own default rests for a second each time that its queue is full.
pub(super) const FETCHING: &[(&str, &str)] = &[("fetch.queue.backoff.ms", "10"), ("fetch.wait.max.ms", "50")];

pub(super) const POLL: Duration = Duration::from_millis(20);

/// An offset for each partition.
pub(super) type Offsets = BTreeMap<String, i64>;

pub(super) struct KafkaSubscription {
    pub cluster: KafkaCluster,
    pub topics: Vec<String>,
    pub group: String,
    /// Whether progress is committed to the group. A preview's is not.
    pub commits: bool,
    pub once: bool,
    /// Whether partitions are drained at a set rate, so that one must not take all the budget.
    pub pauses: bool,
}

impl KafkaSubscription {
    pub fn partitions(&self, consumer: &Consumer, mut idle: impl FnMut()) -> Result<Vec<String>> {
        let mut partitions = Vec::new();
        for topic in &self.topics {
            let ids = self.cluster.partitions(consumer, topic, &mut idle)?;
            partitions.extend(ids.into_iter().map(|id| format!("{topic}/{id}")));
        }
        Ok(partitions)
    }

    /// Each partition's `Beginning`, its `End`, or its first offset from a time on.
    pub fn offsets(&self, consumer: &Consumer, partitions: &[impl AsRef<str>], which: Offset) -> Result<Offsets> {
        let wanted = partition_list(partitions.iter().map(|partition| (partition.as_ref(), which)));
        let found = wanted.and_then(|wanted| offsets_in(&consumer.offsets_for_times(wanted, TIMEOUT)?));
        found.map_err(|error| self.cluster.failed(consumer.context(), error))
    }

    pub fn origin(&self, start: Start) -> Result<Position> {
        let consumer = self.cluster.consumer(&self.group, &[])?;
        let partitions = self.partitions(&consumer, || drain_errors(&consumer))?;
        let mut offsets = self.offsets(&consumer, &partitions, Offset::End)?;
        match start {
            Start::Earliest => offsets.clear(),
            Start::Latest => {}
            Start::At(time_ms) => {
                offsets.extend(self.offsets(&consumer, &partitions, Offset::Offset(time_ms.max(0)))?)
            }
        }
        offsets.into_iter().map(|(partition, offset)| Ok((partition, to_json(&MessageOffset::at(offset))?))).collect()
    }
}

/// Splits a name of the form `topic/partition`.
pub(super) fn topic_and_id(partition: &str) -> (&str, i32) {
    partition.rsplit_once('/').and_then(|(topic, id)| Some((topic, id.parse().ok()?))).unwrap_or((partition, 0))
}

pub(super) fn partition_of(message: &BorrowedMessage<'_>) -> String {
    format!("{}/{}", message.topic(), message.partition())
}

pub(super) fn partition_list<'a>(
    partitions: impl IntoIterator<Item = (&'a str, Offset)>,
) -> Result<TopicPartitionList, KafkaError> {
    let mut list = TopicPartitionList::new();
    for ((topic, id), offset) in partitions.into_iter().map(|(partition, offset)| (topic_and_id(partition), offset)) {
        list.add_partition(topic, id).set_offset(offset)?;
    }
    Ok(list)
}

/// The partitions of `list` that have a real offset.
pub(super) fn offsets_in(list: &TopicPartitionList) -> Result<Offsets, KafkaError> {
    let mut found = Offsets::new();
    for item in list.elements() {
        item.error()?;
        if let Offset::Offset(offset) = item.offset() {
            found.insert(format!("{}/{}", item.topic(), item.partition()), offset);
        }
    }
    Ok(found)
}

/// A broker closes idle connections, and the client goes on by itself.
pub(super) fn is_transient(error: &KafkaError) -> bool {
    use Code::{AllBrokersDown, BrokerTransportFailure, OperationTimedOut, Resolve};
    matches!(error.rdkafka_error_code(), Some(BrokerTransportFailure | AllBrokersDown | Resolve | OperationTimedOut))
}

/// The next message, unless there is none for a moment.
pub(super) fn next_message(consumer: &Consumer) -> Result<Option<BorrowedMessage<'_>>, KafkaError> {
    consumer.poll(POLL).filter(|polled| !polled.as_ref().is_err_and(is_transient)).transpose()
}

/// Tells which of some partitions a message is from. Neighbours are mostly from one.
pub(super) struct PartitionFinder<'a> {
    partitions: Vec<(&'a str, i32)>,
    last: usize,
}

impl<'a> PartitionFinder<'a> {
    pub fn new(partitions: impl Iterator<Item = &'a str>) -> Self {
        Self { partitions: partitions.map(topic_and_id).collect(), last: 0 }
    }

    pub fn find(&mut self, message: &BorrowedMessage<'_>) -> Option<usize> {
        let from = (message.topic(), message.partition());
        if self.partitions.get(self.last) != Some(&from) {
            self.last = self.partitions.iter().position(|known| *known == from)?;
        }
        Some(self.last)
    }
}

#[inline]
pub(super) fn copy(message: &BorrowedMessage<'_>, to: &mut Messages) {
    headers::each(message, |name, value| to.header(name, value));
    let value = message.payload();
    let key = message.key();
    let time_ms = message.timestamp().to_millis();
    to.push(BrokerMessage { value, key, sequence: "", offset: message.offset(), time_ms });
}

/// A message's place, as errors and rejected rows name it.
pub(super) fn describe(partition: &str, offset: &MessageOffset) -> String {
    let (topic, id) = topic_and_id(partition);
    format!("{topic}, partition {id}, offset {}", offset.number)
}
