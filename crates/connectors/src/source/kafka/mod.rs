//! The `kafka` source. A lane is named `topic/partition`. The log alone says where reading goes on;
//! what is committed to the group is only for lag monitors.

mod follow;
mod headers;
mod replay;
mod scout;

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use rdkafka::consumer::Consumer as _;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::BorrowedMessage;
use rdkafka::{Message as _, Offset, TopicPartitionList};
use serde_json::Value;
use tidemill_common::{Kind, Options, Result};

use super::lanes::{self, Board, Broker, Scouted, Span, Start};
use super::messages::{Decoder, Fact, Message, Messages, Run, Spot};
use super::{COMMON, Position, Source, SourceContext, to_json};
use crate::kafka::{self, Cluster, Consumer, PATIENCE, hear_errors};

const FACTS: &[(&str, Fact)] = &[
    ("_key", Fact::Key),
    ("_topic", Fact::Source),
    ("_partition", Fact::Partition),
    ("_offset", Fact::Offset),
    ("_timestamp", Fact::Time),
    ("_headers", Fact::Headers),
    ("_tombstone", Fact::Tombstone),
];
/// The client's own default rests for a second each time that its queue is full.
const FETCHING: &[(&str, &str)] = &[("fetch.queue.backoff.ms", "10"), ("fetch.wait.max.ms", "50")];
const POLL: Duration = Duration::from_millis(20);

/// An offset for each lane.
type Offsets = BTreeMap<String, i64>;

struct Kafka {
    cluster: Cluster,
    topics: Vec<String>,
    group: String,
    commits: bool,
    once: bool,
    /// Whether lanes are drained at a set rate, so that one must not take all the room.
    pauses: bool,
    replayer: Mutex<Option<Consumer>>,
    scout: Mutex<Option<scout::Scout>>,
}

pub(super) fn open(options: &Options, context: &SourceContext<'_>) -> Result<Source> {
    let (owner, own) = ("a kafka stream", &["topics", "schema_registry"]);
    options.allow(owner, &[COMMON, kafka::OPTIONS, own, lanes::OPTIONS, Decoder::OPTIONS])?;
    let (cluster, start) = (Cluster::of(owner, options, context.access)?, Start::of(options)?);
    let mut topics: Vec<String> = options.list("topics").into_iter().map(str::to_owned).collect();
    topics.sort();
    topics.dedup();
    topics.first().ok_or_else(|| Kind::Sql.error(format!("{owner} needs the option topics")))?;
    let group = options.text("kafka.group.id").map(str::to_owned);
    let kafka = Kafka {
        cluster,
        topics,
        group: group.unwrap_or_else(|| format!("tidemill-{}", context.name.unwrap_or("preview"))),
        commits: context.name.is_some(),
        once: context.once,
        pauses: options.text("max_partition_rate").is_some() && !context.once,
        replayer: Mutex::default(),
        scout: Mutex::default(),
    };
    let decoder = Decoder::new(options, context, FACTS)?;
    let origin = if context.connects { kafka.origin(start)? } else { Position::new() };
    lanes::open(kafka, decoder, origin, options, context)
}

fn place(lane: &str) -> (&str, i32) {
    lane.rsplit_once('/').and_then(|(topic, partition)| Some((topic, partition.parse().ok()?))).unwrap_or((lane, 0))
}

fn lane_of(message: &BorrowedMessage<'_>) -> String {
    format!("{}/{}", message.topic(), message.partition())
}

fn partition_list<'a>(lanes: impl IntoIterator<Item = (&'a str, Offset)>) -> Result<TopicPartitionList, KafkaError> {
    let mut list = TopicPartitionList::new();
    for ((topic, partition), offset) in lanes.into_iter().map(|(lane, offset)| (place(lane), offset)) {
        list.add_partition(topic, partition).set_offset(offset)?;
    }
    Ok(list)
}

/// The lanes of `list` that have a real offset.
fn offsets_in(list: &TopicPartitionList) -> Result<Offsets, KafkaError> {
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
fn may_pass(error: &KafkaError) -> bool {
    use Code::{AllBrokersDown, BrokerTransportFailure, OperationTimedOut, Resolve};
    matches!(error.rdkafka_error_code(), Some(BrokerTransportFailure | AllBrokersDown | Resolve | OperationTimedOut))
}

/// The next message, unless there is none for a moment.
fn next_message(consumer: &Consumer) -> Result<Option<BorrowedMessage<'_>>, KafkaError> {
    consumer.poll(POLL).filter(|polled| !polled.as_ref().is_err_and(may_pass)).transpose()
}

/// Tells which of some lanes a message is from. Neighbours are mostly from one.
struct Finder<'a> {
    places: Vec<(&'a str, i32)>,
    last: usize,
}

impl<'a> Finder<'a> {
    fn new(lanes: impl Iterator<Item = &'a str>) -> Self {
        Self { places: lanes.map(place).collect(), last: 0 }
    }

    fn find(&mut self, message: &BorrowedMessage<'_>) -> Option<usize> {
        let from = (message.topic(), message.partition());
        if self.places.get(self.last) != Some(&from) {
            self.last = self.places.iter().position(|place| *place == from)?;
        }
        Some(self.last)
    }
}

#[inline]
fn copy(message: &BorrowedMessage<'_>, to: &mut Messages) {
    headers::each(message, |name, value| to.header(name, value));
    let (value, key, time_ms) = (message.payload(), message.key(), message.timestamp().to_millis());
    to.push(Message { value, key, sequence: "", offset: message.offset(), time_ms });
}

impl Kafka {
    fn lanes(&self, consumer: &Consumer, mut idle: impl FnMut()) -> Result<Vec<String>> {
        let mut lanes = Vec::new();
        for topic in &self.topics {
            let partitions = self.cluster.partitions(consumer, topic, &mut idle)?;
            lanes.extend(partitions.into_iter().map(|partition| format!("{topic}/{partition}")));
        }
        Ok(lanes)
    }

    /// Each lane's `Beginning`, its `End`, or its first offset from a time on.
    fn offsets(&self, consumer: &Consumer, lanes: &[impl AsRef<str>], which: Offset) -> Result<Offsets> {
        let asked = partition_list(lanes.iter().map(|lane| (lane.as_ref(), which)));
        let found = asked.and_then(|asked| offsets_in(&consumer.offsets_for_times(asked, PATIENCE)?));
        found.map_err(|error| self.cluster.failed(consumer.context(), error))
    }

    fn origin(&self, start: Start) -> Result<Position> {
        let consumer = self.cluster.consumer(&self.group, &[])?;
        let lanes = self.lanes(&consumer, || hear_errors(&consumer))?;
        let mut offsets = self.offsets(&consumer, &lanes, Offset::End)?;
        match start {
            Start::Earliest => offsets.clear(),
            Start::Latest => {}
            Start::At(time) => offsets.extend(self.offsets(&consumer, &lanes, Offset::Offset(time.max(0)))?),
        }
        offsets.into_iter().map(|(lane, offset)| Ok((lane, to_json(&Spot::at(offset))?))).collect()
    }
}

impl Broker for Kafka {
    fn follow(&self, board: &Board) -> Result<()> {
        follow::follow(self, board)
    }

    fn fetch_again(&self, spans: &[(&str, &Span)]) -> Result<Vec<Vec<Run>>> {
        let mut kept = self.replayer.lock();
        let consumer = kept.take().map_or_else(|| self.cluster.consumer(&self.group, replay::SETTINGS), Ok)?;
        self.replay(&consumer, spans).inspect(|_| *kept = Some(consumer))
    }

    fn scout(&self, questions: &[Value], kept: &Scouted) -> Result<Vec<Value>> {
        self.answer(questions, kept)
    }

    fn place<'a>(&self, lane: &'a str) -> (&'a str, i32) {
        place(lane)
    }

    fn describe(&self, lane: &str, spot: &Spot) -> String {
        let (topic, partition) = place(lane);
        format!("{topic}, partition {partition}, offset {}", spot.offset)
    }
}
