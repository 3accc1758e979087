//! The `kafka` source. A partition is named `topic/partition`. The log alone says where reading goes on;
//! what is committed to the group is only for lag monitors.

mod headers;
mod prefetch;
mod replay;
mod split_reader;
mod subscription;

use parking_lot::Mutex;
use serde_json::Value;
use tidemill_common::{Kind, Options, Result};

use super::contract::{Position, Source, SourceContext};
use super::messages::{MessageDecoder, MessageOffset, MessageRun, MetadataColumn};
use super::options::COMMON_OPTIONS;
use super::partitioned::{self, Broker, OffsetSpan, PrefetchQueue, SplitCache, Start};
use crate::kafka::{self, Consumer, KafkaCluster};
use subscription::{KafkaSubscription, describe, topic_and_id};

const METADATA_COLUMNS: &[(&str, MetadataColumn)] = &[
    ("_key", MetadataColumn::Key),
    ("_topic", MetadataColumn::Source),
    ("_partition", MetadataColumn::Partition),
    ("_offset", MetadataColumn::Offset),
    ("_timestamp", MetadataColumn::Time),
    ("_headers", MetadataColumn::Headers),
    ("_tombstone", MetadataColumn::Tombstone),
];

struct KafkaSource {
    subscription: KafkaSubscription,
    /// The consumer that fetches logged ranges again, once one was needed.
    replayer: Mutex<Option<Consumer>>,
    /// Only an executor has one.
    split_reader: Mutex<Option<split_reader::KafkaSplitReader>>,
}

pub(super) fn open(options: &Options, context: &SourceContext<'_>) -> Result<Source> {
    let owner = "a kafka stream";
    let own = &["topics", "schema_registry"];
    options.allow(owner, &[COMMON_OPTIONS, kafka::OPTIONS, own, partitioned::OPTIONS, MessageDecoder::OPTIONS])?;
    let cluster = KafkaCluster::of(owner, options, context.access)?;
    let start = Start::of(options)?;
    let mut topics: Vec<String> = options.list("topics").into_iter().map(str::to_owned).collect();
    topics.sort();
    topics.dedup();
    if topics.is_empty() {
        return Err(Kind::Sql.error(format!("{owner} needs the option topics")));
    }
    let group = options.text("kafka.group.id").map(str::to_owned);
    let subscription = KafkaSubscription {
        cluster,
        topics,
        group: group.unwrap_or_else(|| format!("tidemill-{}", context.name.unwrap_or("preview"))),
        commits: context.name.is_some(),
        once: context.once,
        pauses: options.text("max_partition_rate").is_some() && !context.once,
    };
    let decoder = MessageDecoder::new(options, context, METADATA_COLUMNS)?;
    let origin = if context.connects { subscription.origin(start)? } else { Position::new() };
    let source = KafkaSource { subscription, replayer: Mutex::default(), split_reader: Mutex::default() };
    partitioned::open(source, decoder, origin, options, context)
}

impl Broker for KafkaSource {
    fn prefetch(&self, queue: &PrefetchQueue) -> Result<()> {
        prefetch::prefetch(&self.subscription, queue)
    }

    fn fetch_again(&self, spans: &[(&str, &OffsetSpan)]) -> Result<Vec<Vec<MessageRun>>> {
        let mut kept = self.replayer.lock();
        let consumer = match kept.take() {
            Some(consumer) => consumer,
            None => self.subscription.cluster.consumer(&self.subscription.group, replay::SETTINGS)?,
        };
        let runs = self.subscription.replay(&consumer, spans)?;
        *kept = Some(consumer);
        Ok(runs)
    }

    fn fetch_for_leader(&self, requests: &[Value], cache: &SplitCache) -> Result<Vec<Value>> {
        self.subscription.serve_fetch(&self.split_reader, requests, cache)
    }

    fn place<'a>(&self, partition: &'a str) -> (&'a str, i32) {
        topic_and_id(partition)
    }

    fn describe(&self, partition: &str, offset: &MessageOffset) -> String {
        describe(partition, offset)
    }
}
