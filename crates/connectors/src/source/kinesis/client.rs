//! The calls to Kinesis: listing the shards, reading a page of one, and reading a logged span again.

use std::time::{Duration, Instant, SystemTime};

use aws_sdk_kinesis::Client;
use aws_sdk_kinesis::config::retry::RetryConfig;
use aws_sdk_kinesis::config::timeout::TimeoutConfig;
use aws_sdk_kinesis::error::ProvideErrorMetadata;
use aws_sdk_kinesis::primitives::DateTime;
use aws_sdk_kinesis::types::{Record, Shard, ShardIteratorType as From};
use tidemill_common::{Error, Kind, Options, Result};
use tidemill_storage::aws_settings;
use tidemill_storage::network::with_causes;
use tokio::sync::OnceCell;

use super::aggregate;
use crate::Access;
use crate::access::CONNECT_TIMEOUT;
use crate::source::messages::{MessageOffset, MessageRun};
use crate::source::partitioned::{OffsetSpan, PartitionBuffer};

/// A shard answers five reads a second, for all its readers together.
pub(super) const BETWEEN_READS: Duration = Duration::from_millis(200);

pub(super) const MOST_RECORDS: usize = 10_000;

pub(super) const SHARDS_AT_ONCE: usize = 16;

const TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct KinesisStream {
    pub stream: String,
    pub options: Options,
    pub access: Access,
    pub start_ms: Option<i64>,
    pub poll_interval: Duration,
    pub once: bool,
    pub client: OnceCell<Client>,
}

pub(super) enum PageReply {
    Page(RecordPage),
    Throttled,
}

pub(super) struct RecordPage {
    pub records: Vec<Record>,
    /// `None` once the shard has ended.
    pub iterator: Option<String>,
    /// How far its last record is behind the shard's latest.
    pub behind_ms: u64,
    /// Whether it is from a new iterator, which starts at the last record that was read.
    pub is_fresh: bool,
}

pub(super) fn now_ms() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as i64)
}

fn is_throttled(error: &impl ProvideErrorMetadata) -> bool {
    error.code().is_some_and(|code| code.contains("Exceeded") || code.contains("Throttling"))
}

impl KinesisStream {
    async fn client(&self) -> Result<&Client> {
        let Self { options, access, .. } = self;
        let make = || async {
            let settings = aws_settings(options.text("region")).await;
            let unplaced = || Kind::Sql.error("a kinesis stream needs the option region, or the variable AWS_REGION");
            let region = settings.region().ok_or_else(unplaced)?;
            let timeouts = TimeoutConfig::builder().connect_timeout(CONNECT_TIMEOUT).operation_timeout(TIMEOUT);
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

    pub async fn shards(&self) -> Result<Vec<Shard>> {
        let client = self.client().await?;
        let mut shards = Vec::new();
        let mut token = None;
        let start = Instant::now();
        loop {
            // A token stands for the stream, and may not be given with its name.
            let name = token.is_none().then(|| self.stream.clone());
            match client.list_shards().set_stream_name(name).set_next_token(token.clone()).send().await {
                Err(error) if is_throttled(&error) && start.elapsed() < TIMEOUT => {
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

    /// The shard's next records: those at `iterator`, or if that is none or too old, those from `offset` on.
    pub async fn page(
        &self,
        shard: &str,
        mut iterator: Option<String>,
        (offset, start_ms): (Option<&MessageOffset>, Option<i64>),
        limit: usize,
    ) -> Result<PageReply> {
        let client = self.client().await?;
        loop {
            let is_fresh = iterator.is_none();
            if is_fresh {
                let request = client.get_shard_iterator().stream_name(&self.stream).shard_id(shard);
                let request = match (offset, start_ms) {
                    (Some(offset), _) => {
                        request.shard_iterator_type(From::AtSequenceNumber).starting_sequence_number(&offset.sequence)
                    }
                    (None, Some(time_ms)) => {
                        request.shard_iterator_type(From::AtTimestamp).timestamp(DateTime::from_millis(time_ms))
                    }
                    (None, None) => request.shard_iterator_type(From::TrimHorizon),
                };
                iterator = match request.send().await {
                    Err(error) if is_throttled(&error) => return Ok(PageReply::Throttled),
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
                Err(error) if is_throttled(&error) => return Ok(PageReply::Throttled),
                Err(error) if error.code() == Some("ExpiredIteratorException") && !is_fresh => {}
                Err(error) => return Err(self.failed(error)),
                Ok(page) => {
                    let behind_ms = page.millis_behind_latest.unwrap_or(0).max(0) as u64;
                    return Ok(PageReply::Page(RecordPage {
                        records: page.records,
                        iterator: page.next_shard_iterator,
                        behind_ms,
                        is_fresh,
                    }));
                }
            }
        }
    }

    pub fn describe_offset(&self, shard: &str, offset: &MessageOffset) -> String {
        format!("{}, {shard}, sequence number {}, message {}", self.stream, offset.sequence, offset.number)
    }

    pub async fn replay(&self, shard: &str, span: &OffsetSpan) -> Result<Vec<MessageRun>> {
        let mut partition = PartitionBuffer::default();
        let mut iterator = None;
        let mut count = 0;
        let mut last_received = Instant::now();
        let error = Kind::Data
            .error(format!("{} is needed again, and Kinesis has removed it", self.describe_offset(shard, &span.first)));
        while count < span.count {
            let from = partition.fetched.clone().unwrap_or_else(|| span.first.clone());
            let PageReply::Page(page) =
                self.page(shard, iterator.clone(), (Some(&from), None), span.count - count + 1).await?
            else {
                if last_received.elapsed() > TIMEOUT {
                    return Err(Kind::Unavailable.error(format!("the Kinesis stream {} keeps throttling", self.stream)));
                }
                tokio::time::sleep(BETWEEN_READS).await;
                continue;
            };
            for record in &page.records {
                aggregate::copy(record, |offset| *offset >= from && *offset < span.end, &mut partition.open);
            }
            count += partition.open.len();
            partition.added();
            partition.seal();
            let last = page
                .records
                .last()
                .map(|last| MessageOffset { sequence: last.sequence_number.clone(), number: i64::MAX });
            let is_past = last.map_or(page.behind_ms == 0, |last| last >= span.end) || page.iterator.is_none();
            if count < span.count && is_past {
                return Err(error.hint("resume the query with SKIP BATCH"));
            }
            iterator = page.iterator;
            last_received = Instant::now();
        }
        Ok(partition.runs.into())
    }
}
