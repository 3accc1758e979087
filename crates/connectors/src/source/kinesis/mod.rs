//! The `kinesis` source. A lane is a shard, and a shard is read only after its parents have ended.

mod aggregate;
mod follow;
mod haul;

use std::time::{Duration, Instant, SystemTime};

use aws_sdk_kinesis::Client;
use aws_sdk_kinesis::config::retry::RetryConfig;
use aws_sdk_kinesis::config::timeout::TimeoutConfig;
use aws_sdk_kinesis::error::ProvideErrorMetadata;
use aws_sdk_kinesis::primitives::DateTime;
use aws_sdk_kinesis::types::{Record, Shard, ShardIteratorType as From};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::Value;
use tidemill_common::{Error, Kind, Options, Result};
use tidemill_storage::aws_settings;
use tidemill_storage::network::{block_on, with_causes};
use tokio::sync::OnceCell;

use super::lanes::{self, Board, Broker, Lane, Scouted, Span, Start};
use super::messages::{Decoder, Fact, Run, Spot};
use super::{COMMON, Position, Source, SourceContext};
use crate::Access;
use crate::access::CONNECT_PATIENCE;

const FACTS: &[(&str, Fact)] = &[
    ("_key", Fact::Key),
    ("_shard", Fact::Source),
    ("_sequence", Fact::Sequence),
    ("_subsequence", Fact::Offset),
    ("_timestamp", Fact::Time),
];
/// The key of the position that says from which time a shard that was never read begins.
const START: &str = "/start";
/// A shard answers five reads a second, for all its readers together.
const BETWEEN_READS: Duration = Duration::from_millis(200);
const MOST_RECORDS: usize = 10_000;
const SHARDS_AT_ONCE: usize = 16;
const PATIENCE: Duration = Duration::from_secs(30);

struct Kinesis {
    stream: String,
    options: Options,
    access: Access,
    start_ms: Option<i64>,
    poll_interval: Duration,
    once: bool,
    client: OnceCell<Client>,
}

enum Reply {
    Page(Page),
    Throttled,
}

struct Page {
    records: Vec<Record>,
    /// `None` once the shard has ended.
    iterator: Option<String>,
    /// How far its last record is behind the shard's latest.
    behind_ms: u64,
    /// Whether it is from a new iterator, which starts at the last record that was read.
    is_fresh: bool,
}

fn now_ms() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as i64)
}

fn is_throttled(error: &impl ProvideErrorMetadata) -> bool {
    error.code().is_some_and(|code| code.contains("Exceeded") || code.contains("Throttling"))
}

pub(super) fn open(options: &Options, context: &SourceContext<'_>) -> Result<Source> {
    let (owner, own) = ("a kinesis stream", &["stream", "region", "endpoint", "poll_interval"]);
    options.allow(owner, &[COMMON, own, lanes::OPTIONS, Decoder::OPTIONS])?;
    let is_region = |text: &str| text.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
    options.parse("region", |text| {
        is_region(text).then_some(()).ok_or_else(|| Kind::Sql.error("it is not a region's name"))
    })?;
    let start_ms = context.position.get(START).and_then(Value::as_i64).or(match Start::of(options)? {
        Start::Earliest => None,
        Start::Latest => Some(now_ms()),
        Start::At(time) => Some(time),
    });
    let kinesis = Kinesis {
        stream: options.required(owner, "stream")?.to_owned(),
        options: options.clone(),
        access: context.access.clone(),
        start_ms,
        poll_interval: Duration::from_millis(options.duration("poll_interval")?.unwrap_or(1000) as u64)
            .max(BETWEEN_READS),
        once: context.once,
        client: OnceCell::new(),
    };
    let decoder = Decoder::new(options, context, FACTS)?;
    if context.connects {
        block_on(kinesis.shards())?;
    }
    let origin: Position = start_ms.map(|time| (START.to_owned(), time.into())).into_iter().collect();
    lanes::open(kinesis, decoder, origin, options, context)
}

impl Kinesis {
    async fn client(&self) -> Result<&Client> {
        let Self { options, access, .. } = self;
        let make = || async {
            let settings = aws_settings(options.text("region")).await;
            let unplaced = || Kind::Sql.error("a kinesis stream needs the option region, or the variable AWS_REGION");
            let region = settings.region().ok_or_else(unplaced)?;
            let timeouts = TimeoutConfig::builder().connect_timeout(CONNECT_PATIENCE).operation_timeout(PATIENCE);
            let mut config = aws_sdk_kinesis::config::Builder::from(&settings)
                .timeout_config(timeouts.build())
                .retry_config(RetryConfig::standard().with_initial_backoff(BETWEEN_READS));
            if let Some(endpoint) = options.text("endpoint") {
                let url = access.endpoint(options, "endpoint", &[("https", 443), ("http", 80)]).map(|found| found.url);
                config =
                    config.endpoint_url(url.map_err(|error| error.context(endpoint))?.as_str().trim_end_matches('/'));
            } else if settings.endpoint_url().is_none() {
                let host = format!("kinesis.{region}.amazonaws.com");
                access.hosts.check(&host, 443).map_err(|error| error.context(host))?;
            }
            Ok(Client::from_conf(config.build()))
        };
        self.client.get_or_try_init(make).await
    }

    fn failed(&self, error: impl ProvideErrorMetadata + std::error::Error) -> Error {
        let at = self.options.text("endpoint").map(|endpoint| format!(" at {endpoint}")).unwrap_or_default();
        let why = error
            .code()
            .map_or_else(|| with_causes(&error), |code| format!("{} ({code})", error.message().unwrap_or_default()));
        Kind::Unavailable.error(format!("the Kinesis stream {}{at}: {why}", self.stream))
    }

    async fn shards(&self) -> Result<Vec<Shard>> {
        let (client, mut shards, mut token, start) = (self.client().await?, Vec::new(), None, Instant::now());
        loop {
            // A token stands for the stream, and may not be given with its name.
            let name = token.is_none().then(|| self.stream.clone());
            match client.list_shards().set_stream_name(name).set_next_token(token.clone()).send().await {
                Err(error) if is_throttled(&error) && start.elapsed() < PATIENCE => {
                    tokio::time::sleep(BETWEEN_READS).await
                }
                Err(error) => return Err(self.failed(error)),
                Ok(page) => {
                    shards.extend(page.shards.unwrap_or_default());
                    token = page.next_token;
                    if token.is_none() {
                        return Ok(shards);
                    }
                }
            }
        }
    }

    /// The shard's next records: those at `iterator`, or if that is none or too old, those from `spot` on.
    async fn page(
        &self,
        shard: &str,
        mut iterator: Option<String>,
        (spot, start_ms): (Option<&Spot>, Option<i64>),
        limit: usize,
    ) -> Result<Reply> {
        let client = self.client().await?;
        loop {
            let is_fresh = iterator.is_none();
            if is_fresh {
                let request = client.get_shard_iterator().stream_name(&self.stream).shard_id(shard);
                let request = match (spot, start_ms) {
                    (Some(spot), _) => {
                        request.shard_iterator_type(From::AtSequenceNumber).starting_sequence_number(&spot.sequence)
                    }
                    (None, Some(time)) => {
                        request.shard_iterator_type(From::AtTimestamp).timestamp(DateTime::from_millis(time))
                    }
                    (None, None) => request.shard_iterator_type(From::TrimHorizon),
                };
                iterator = match request.send().await {
                    Err(error) if is_throttled(&error) => return Ok(Reply::Throttled),
                    other => other.map_err(|error| self.failed(error))?.shard_iterator,
                };
            }
            match client
                .get_records()
                .set_shard_iterator(iterator.take())
                .limit(limit.min(MOST_RECORDS) as i32)
                .send()
                .await
            {
                Err(error) if is_throttled(&error) => return Ok(Reply::Throttled),
                Err(error) if error.code() == Some("ExpiredIteratorException") && !is_fresh => {}
                Err(error) => return Err(self.failed(error)),
                Ok(page) => {
                    let behind_ms = page.millis_behind_latest.unwrap_or(0).max(0) as u64;
                    return Ok(Reply::Page(Page {
                        records: page.records,
                        iterator: page.next_shard_iterator,
                        behind_ms,
                        is_fresh,
                    }));
                }
            }
        }
    }

    async fn replay(&self, shard: &str, span: &Span) -> Result<Vec<Run>> {
        let (mut lane, mut iterator, mut count, mut heard) = (Lane::default(), None, 0, Instant::now());
        let error = Kind::Data
            .error(format!("{} is needed again, and Kinesis has removed it", self.describe(shard, &span.first)));
        while count < span.count {
            let from = lane.fetched.clone().unwrap_or_else(|| span.first.clone());
            let Reply::Page(page) =
                self.page(shard, iterator.clone(), (Some(&from), None), span.count - count + 1).await?
            else {
                if heard.elapsed() > PATIENCE {
                    return Err(Kind::Unavailable.error(format!("the Kinesis stream {} keeps throttling", self.stream)));
                }
                tokio::time::sleep(BETWEEN_READS).await;
                continue;
            };
            page.records
                .iter()
                .for_each(|record| aggregate::copy(record, |spot| *spot >= from && *spot < span.end, &mut lane.open));
            count += lane.open.len();
            lane.added();
            lane.seal();
            let last =
                page.records.last().map(|last| Spot { sequence: last.sequence_number.clone(), offset: i64::MAX });
            let is_past = last.map_or(page.behind_ms == 0, |last| last >= span.end) || page.iterator.is_none();
            if count < span.count && is_past {
                return Err(error.hint("resume the query with SKIP BATCH"));
            }
            (iterator, heard) = (page.iterator, Instant::now());
        }
        Ok(lane.runs.into())
    }
}

impl Broker for Kinesis {
    fn follow(&self, board: &Board) -> Result<()> {
        follow::follow(self, board)
    }

    fn fetch_again(&self, spans: &[(&str, &Span)]) -> Result<Vec<Vec<Run>>> {
        block_on(
            stream::iter(spans).map(|(shard, span)| self.replay(shard, span)).buffered(SHARDS_AT_ONCE).try_collect(),
        )
    }

    fn scout(&self, questions: &[Value], kept: &Scouted) -> Result<Vec<Value>> {
        self.answer(questions, kept)
    }

    fn place<'a>(&self, lane: &'a str) -> (&'a str, i32) {
        (lane, 0)
    }

    fn describe(&self, lane: &str, spot: &Spot) -> String {
        format!("{}, {lane}, sequence number {}, message {}", self.stream, spot.sequence, spot.offset)
    }
}
