//! Fetches the spans of a logged range once more.

use std::time::Instant;

use rdkafka::consumer::Consumer as _;
use rdkafka::error::KafkaError;
use rdkafka::{Message as _, Offset};
use tidemill_common::{Error, Kind, Result};

use super::subscription::{FETCHING, KafkaSubscription, PartitionFinder, copy, describe, next_message, partition_list};
use crate::kafka::{Consumer, TIMEOUT};
use crate::source::messages::MessageRun;
use crate::source::partitioned::{OffsetSpan, PartitionBuffer};

pub(super) const SETTINGS: &[(&str, &str)] = &[("fetch.wait.max.ms", "5"), FETCHING[0]];

/// A partition for each span.
fn fetch(consumer: &Consumer, spans: &[(&str, &OffsetSpan)]) -> Result<Vec<PartitionBuffer>, KafkaError> {
    consumer.assign(&partition_list(
        spans.iter().map(|(partition, span)| (*partition, Offset::Offset(span.first.number))),
    )?)?;
    let mut finder = PartitionFinder::new(spans.iter().map(|(name, _)| *name));
    let mut partitions: Vec<PartitionBuffer> = spans.iter().map(|_| PartitionBuffer::default()).collect();
    let mut unfinished = spans.len();
    let mut silent_since = None;
    while unfinished > 0 {
        let Some(message) = next_message(consumer)? else {
            if silent_since.get_or_insert_with(Instant::now).elapsed() > TIMEOUT {
                return Err(KafkaError::NoMessageReceived);
            }
            continue;
        };
        let Some(at) = finder.find(&message).filter(|at| !partitions[*at].has_ended) else { continue };
        let partition = &mut partitions[at];
        let (name, span) = spans[at];
        if message.offset() < span.end.number {
            copy(&message, &mut partition.open);
            partition.added();
        }
        partition.has_ended = message.offset() + 1 >= span.end.number;
        silent_since = None;
        if partition.has_ended {
            unfinished -= 1;
            consumer.incremental_unassign(&partition_list([(name, Offset::Invalid)])?)?;
        }
    }
    Ok(partitions)
}

impl KafkaSubscription {
    pub(super) fn replay(&self, consumer: &Consumer, spans: &[(&str, &OffsetSpan)]) -> Result<Vec<Vec<MessageRun>>> {
        let failed = |error| {
            self.explain_loss(consumer, spans).unwrap_or_else(|| self.cluster.failed(consumer.context(), error))
        };
        let runs = |(mut partition, (name, span)): (PartitionBuffer, &(&str, &OffsetSpan))| {
            partition.seal();
            let missing = span.count.saturating_sub(partition.runs.iter().map(|run| run.items.len()).sum());
            if missing > 0 {
                let place = describe(name, &span.first);
                tracing::warn!("{place}: compaction has removed {missing} messages of a batch that is read again");
            }
            partition.runs.into()
        };
        Ok(fetch(consumer, spans).map_err(failed)?.into_iter().zip(spans).map(runs).collect())
    }

    /// The error for a span that Kafka no longer has, if there is one.
    fn explain_loss(&self, consumer: &Consumer, spans: &[(&str, &OffsetSpan)]) -> Option<Error> {
        let partitions: Vec<&str> = spans.iter().map(|(partition, _)| *partition).collect();
        let [firsts, ends] = [Offset::Beginning, Offset::End]
            .map(|which| self.offsets(consumer, &partitions, which).unwrap_or_default());
        let (partition, span) = spans.iter().find(|(partition, span)| {
            firsts.get(*partition).is_some_and(|first| *first > span.first.number)
                || ends.get(*partition).is_some_and(|end| *end < span.end.number)
        })?;
        let error =
            Kind::Data.error(format!("{} is needed again, and Kafka has removed it", describe(partition, &span.first)));
        Some(error.hint("resume the query with SKIP BATCH"))
    }
}
