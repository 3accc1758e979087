//! Fetches given spans: for a replay, and on executors for every batch. A span ends at its last offset,
//! or when the client has passed that without a message, as it does at the end of a transaction.

use std::time::Instant;

use rdkafka::consumer::Consumer as _;
use rdkafka::error::KafkaError;
use rdkafka::{Message as _, Offset};
use tidemill_plan::{Error, Kind, Result};

use super::{FETCHING, Kafka, POLL, copy, offsets_in, partition_list, place};
use crate::kafka::{Consumer, PATIENCE};
use crate::source::lanes::{Broker as _, Lane, Span};
use crate::source::messages::Run;

/// What is fetched past a span's end is thrown away, so the client's queue is short.
pub(super) const SETTINGS: &[(&str, &str)] =
    &[("fetch.wait.max.ms", "5"), ("queued.max.messages.kbytes", "8192"), FETCHING[0]];

struct Reading<'a> {
    name: &'a str,
    place: (&'a str, i32),
    span: &'a Span,
    lane: Lane,
    /// The client's position from an earlier span, for as long as it may still give that.
    stale: Option<i64>,
}

impl Reading<'_> {
    fn end(&mut self, consumer: &Consumer) -> Result<(), KafkaError> {
        self.lane.has_ended = true;
        consumer.incremental_unassign(&partition_list([(self.name, Offset::Invalid)])?)
    }
}

fn fetch<'a>(consumer: &Consumer, spans: &[(&'a str, &'a Span)]) -> Result<Vec<Reading<'a>>, KafkaError> {
    consumer.assign(&partition_list(spans.iter().map(|(lane, span)| (*lane, Offset::Offset(span.first.offset))))?)?;
    let before = offsets_in(&consumer.position()?)?;
    let reading = |&(name, span): &(&'a str, &'a Span)| Reading {
        name,
        place: place(name),
        span,
        lane: Lane::default(),
        stale: before.get(name).copied(),
    };
    let mut readings: Vec<Reading<'a>> = spans.iter().map(reading).collect();
    let (mut unfinished, mut at, mut heard) = (spans.len(), 0, Some(Instant::now()));
    while unfinished > 0 {
        let Some(message) = consumer.poll(POLL).transpose()? else {
            let passed = offsets_in(&consumer.position()?)?;
            for reading in readings.iter_mut().filter(|reading| !reading.lane.has_ended) {
                let position = passed.get(reading.name).copied();
                reading.stale.take_if(|stale| Some(*stale) != position);
                if reading.stale.is_none() && position >= Some(reading.span.end.offset) {
                    reading.end(consumer)?;
                    unfinished -= 1;
                }
            }
            if heard.get_or_insert_with(Instant::now).elapsed() > PATIENCE {
                return Err(KafkaError::NoMessageReceived);
            }
            continue;
        };
        let from = (message.topic(), message.partition());
        if readings[at].place != from {
            let Some(found) = readings.iter().position(|reading| reading.place == from) else { continue };
            at = found;
        }
        let (reading, offset) = (&mut readings[at], message.offset());
        if reading.lane.has_ended {
            continue;
        }
        if (reading.span.first.offset..reading.span.end.offset).contains(&offset) {
            copy(&message, &mut reading.lane.open);
            reading.lane.added();
        }
        (reading.stale, heard) = (None, None);
        if offset + 1 >= reading.span.end.offset {
            reading.end(consumer)?;
            unfinished -= 1;
        }
    }
    Ok(readings)
}

impl Kafka {
    pub(super) fn replay(&self, consumer: &Consumer, spans: &[(&str, &Span)]) -> Result<Vec<Vec<Run>>> {
        let failed = |error| {
            self.explain_loss(consumer, spans).unwrap_or_else(|| self.cluster.failed(consumer.context(), error))
        };
        let runs = |Reading { name, span, mut lane, .. }: Reading<'_>| {
            lane.seal();
            let missing = span.count.saturating_sub(lane.runs.iter().map(|run| run.items.len()).sum());
            if missing > 0 && !span.is_unseen {
                let place = self.describe(name, &span.first);
                tracing::warn!("{place}: compaction has removed {missing} messages of a batch that is read again");
            }
            lane.runs.into()
        };
        Ok(fetch(consumer, spans).map_err(failed)?.into_iter().map(runs).collect())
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
