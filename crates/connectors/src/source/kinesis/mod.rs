//! The `kinesis` source. A partition is a shard, and a shard is read only after its parents have ended.

mod aggregate;
mod client;
mod fetch;
mod prefetch;

use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use serde_json::Value;
use tidemill_common::{Kind, Options, Result};
use tidemill_storage::network::block_on;
use tokio::sync::OnceCell;

use super::contract::{Position, Source, SourceContext};
use super::messages::{MessageDecoder, MessageOffset, MessageRun, MetadataColumn};
use super::options::COMMON_OPTIONS;
use super::partitioned::{self, Broker, OffsetSpan, PrefetchQueue, SplitCache, Start};
use client::{BETWEEN_READS, KinesisStream, SHARDS_AT_ONCE, now_ms};

const METADATA_COLUMNS: &[(&str, MetadataColumn)] = &[
    ("_key", MetadataColumn::Key),
    ("_shard", MetadataColumn::Source),
    ("_sequence", MetadataColumn::Sequence),
    ("_subsequence", MetadataColumn::Offset),
    ("_timestamp", MetadataColumn::Time),
];
/// The key of the position that says from which time a shard that was never read begins.
const START: &str = "/start";

pub(super) fn open(options: &Options, context: &SourceContext<'_>) -> Result<Source> {
    let owner = "a kinesis stream";
    let own = &["stream", "region", "endpoint", "poll_interval"];
    options.allow(owner, &[COMMON_OPTIONS, own, partitioned::OPTIONS, MessageDecoder::OPTIONS])?;
    let is_region = |text: &str| text.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
    options.parse("region", |text| {
        if is_region(text) { Ok(()) } else { Err(Kind::Sql.error("it is not a region's name")) }
    })?;
    let start_ms = context.position.get(START).and_then(Value::as_i64).or(match Start::of(options)? {
        Start::Earliest => None,
        Start::Latest => Some(now_ms()),
        Start::At(time_ms) => Some(time_ms),
    });
    let kinesis = KinesisStream {
        stream: options.required(owner, "stream")?.to_owned(),
        options: options.clone(),
        access: context.access.clone(),
        start_ms,
        poll_interval: Duration::from_millis(options.duration("poll_interval")?.unwrap_or(1000) as u64)
            .max(BETWEEN_READS),
        once: context.once,
        client: OnceCell::new(),
    };
    let decoder = MessageDecoder::new(options, context, METADATA_COLUMNS)?;
    if context.connects {
        block_on(kinesis.shards())?;
    }
    let origin: Position = start_ms.map(|time| (START.to_owned(), time.into())).into_iter().collect();
    partitioned::open(kinesis, decoder, origin, options, context)
}

impl Broker for KinesisStream {
    fn prefetch(&self, queue: &PrefetchQueue) -> Result<()> {
        prefetch::prefetch(self, queue)
    }

    fn fetch_again(&self, spans: &[(&str, &OffsetSpan)]) -> Result<Vec<Vec<MessageRun>>> {
        block_on(
            stream::iter(spans).map(|(shard, span)| self.replay(shard, span)).buffered(SHARDS_AT_ONCE).try_collect(),
        )
    }

    fn fetch_for_leader(&self, requests: &[Value], cache: &SplitCache) -> Result<Vec<Value>> {
        self.serve_fetch(requests, cache)
    }

    fn place<'a>(&self, partition: &'a str) -> (&'a str, i32) {
        (partition, 0)
    }

    fn describe(&self, shard: &str, offset: &MessageOffset) -> String {
        self.describe_offset(shard, offset)
    }
}
