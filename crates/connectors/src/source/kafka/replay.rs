//! Fetches the spans of a logged range once more.

use std::time::Instant;

use rdkafka::consumer::Consumer as _;
use rdkafka::error::KafkaError;
use rdkafka::{Message as _, Offset};
use tidemill_common::{Error, Kind, Result};

use super::{FETCHING, Finder, Kafka, copy, next_message, partition_list};
use crate::kafka::{Consumer, PATIENCE};
use crate::source::lanes::{Broker as _, Lane, Span};
use crate::source::messages::Run;

pub(super) const SETTINGS: &[(&str, &str)] = &[("fetch.wait.max.ms", "5"), FETCHING[0]];

/// A lane for each span.
fn fetch(consumer: &Consumer, spans: &[(&str, &Span)]) -> Result<Vec<Lane>, KafkaError> {
    consumer.assign(&partition_list(spans.iter().map(|(lane, span)| (*lane, Offset::Offset(span.first.offset))))?)?;
    let mut finder = Finder::new(spans.iter().map(|(name, _)| *name));
    let mut lanes: Vec<Lane> = spans.iter().map(|_| Lane::default()).collect();
    let (mut unfinished, mut silent_since) = (spans.len(), None);
    while unfinished > 0 {
        let Some(message) = next_message(consumer)? else {
            if silent_since.get_or_insert_with(Instant::now).elapsed() > PATIENCE {
                return Err(KafkaError::NoMessageReceived);
            }
            continue;
        };
        let Some(at) = finder.find(&message).filter(|at| !lanes[*at].has_ended) else { continue };
        let (lane, (name, span)) = (&mut lanes[at], spans[at]);
        if message.offset() < span.end.offset {
            copy(&message, &mut lane.open);
            lane.added();
        }
        (lane.has_ended, silent_since) = (message.offset() + 1 >= span.end.offset, None);
        if lane.has_ended {
            unfinished -= 1;
            consumer.incremental_unassign(&partition_list([(name, Offset::Invalid)])?)?;
        }
    }
    Ok(lanes)
}

impl Kafka {
    pub(super) fn replay(&self, consumer: &Consumer, spans: &[(&str, &Span)]) -> Result<Vec<Vec<Run>>> {
        let failed = |error| {
            self.explain_loss(consumer, spans).unwrap_or_else(|| self.cluster.failed(consumer.context(), error))
        };
        let runs = |(mut lane, (name, span)): (Lane, &(&str, &Span))| {
            lane.seal();
            let missing = span.count.saturating_sub(lane.runs.iter().map(|run| run.items.len()).sum());
            if missing > 0 {
                let place = self.describe(name, &span.first);
                tracing::warn!("{place}: compaction has removed {missing} messages of a batch that is read again");
            }
            lane.runs.into()
        };
        Ok(fetch(consumer, spans).map_err(failed)?.into_iter().zip(spans).map(runs).collect())
    }

    /// The error for a span that Kafka no longer has, if there is one.
    fn explain_loss(&self, consumer: &Consumer, spans: &[(&str, &Span)]) -> Option<Error> {
        let lanes: Vec<&str> = spans.iter().map(|(lane, _)| *lane).collect();
        let [firsts, ends] =
            [Offset::Beginning, Offset::End].map(|which| self.offsets(consumer, &lanes, which).unwrap_or_default());
        let (lane, span) = spans.iter().find(|(lane, span)| {
            firsts.get(*lane).is_some_and(|first| *first > span.first.offset)
                || ends.get(*lane).is_some_and(|end| *end < span.end.offset)
        })?;
        let error =
            Kind::Data.error(format!("{} is needed again, and Kafka has removed it", self.describe(lane, &span.first)));
        Some(error.hint("resume the query with SKIP BATCH"))
    }
}
