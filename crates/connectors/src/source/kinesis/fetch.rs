//! One read of a shard. Kinesis tells where its records are only by giving them, so on a cluster an
//! executor makes the read. It gives the leader a summary, and keeps the records for their batch.

use futures::future::join_all;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidemill_common::{Error, Result};
use tidemill_storage::network::block_on;

use super::aggregate;
use super::client::{KinesisStream, MOST_RECORDS, PageReply};
use crate::source::contract::{SplitReaders, from_json, to_json};
use crate::source::messages::{MessageOffset, MessageRun, MessageSummary};
use crate::source::partitioned::{PartitionBuffer, SplitCache, partition_number};

#[derive(Serialize, Deserialize)]
pub(super) struct ShardFetchRequest {
    pub shard: String,
    pub iterator: Option<String>,
    /// Messages before this are not wanted.
    pub from: Option<MessageOffset>,
    pub start_ms: Option<i64>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct ShardFetch {
    #[serde(skip)]
    pub runs: Vec<MessageRun>,
    #[serde(rename = "outlines")]
    summaries: Vec<MessageSummary>,
    /// The sequence number of its first record, if it has any, and when the last one arrived.
    pub first: Option<String>,
    pub arrived_ms: Option<i64>,
    /// `None` once the shard has ended.
    pub iterator: Option<String>,
    pub behind_ms: u64,
    pub is_fresh: bool,
}

impl KinesisStream {
    /// `None` if it is throttled.
    async fn fetch(
        &self,
        ShardFetchRequest { shard, iterator, from, start_ms }: &ShardFetchRequest,
    ) -> Result<Option<ShardFetch>> {
        let PageReply::Page(page) =
            self.page(shard, iterator.clone(), (from.as_ref(), *start_ms), MOST_RECORDS).await?
        else {
            return Ok(None);
        };
        let mut partition = PartitionBuffer::default();
        for record in &page.records {
            aggregate::copy(record, |offset| from.as_ref().is_none_or(|from| offset >= from), &mut partition.open);
            partition.added();
        }
        partition.seal();
        Ok(Some(ShardFetch {
            runs: partition.runs.into(),
            summaries: Vec::new(),
            first: page.records.first().map(|first| first.sequence_number.clone()),
            arrived_ms: page.records.last().and_then(|last| last.approximate_arrival_timestamp?.to_millis().ok()),
            iterator: page.iterator,
            behind_ms: page.behind_ms,
            is_fresh: page.is_fresh,
        }))
    }

    fn fetch_locally(&self, requests: &[ShardFetchRequest]) -> Result<Vec<Result<Option<ShardFetch>>>> {
        block_on(async { Ok::<_, Error>(join_all(requests.iter().map(|request| self.fetch(request))).await) })
    }

    pub(super) fn serve_fetch(&self, requests: &[Value], cache: &SplitCache) -> Result<Vec<Value>> {
        let requests: Vec<ShardFetchRequest> = requests.iter().map(from_json).collect::<Result<_>>()?;
        let response = |(fetch, request): (Result<Option<ShardFetch>>, &ShardFetchRequest)| {
            let summarised = |mut fetch: ShardFetch| ShardFetch {
                summaries: cache.keep(&request.shard, fetch.runs.drain(..).collect()),
                ..fetch
            };
            to_json(&fetch?.map(summarised))
        };
        self.fetch_locally(&requests)?.into_iter().zip(&requests).map(response).collect()
    }

    /// Serves each request on the split readers, or in this process if they cannot.
    pub(super) fn fetch_shards(
        &self,
        requests: &[ShardFetchRequest],
        split_readers: Option<&dyn SplitReaders>,
    ) -> Result<Vec<Result<Option<ShardFetch>>>> {
        let numbered = |request: &ShardFetchRequest| Some((partition_number(&request.shard), to_json(request).ok()?));
        let Some(responses) = split_readers
            .and_then(|split_readers| split_readers.fetch(requests.iter().map(numbered).collect::<Option<_>>()?))
        else {
            return self.fetch_locally(requests);
        };
        let summarised = |mut fetch: ShardFetch| ShardFetch {
            runs: fetch.summaries.drain(..).map(MessageRun::from).collect(),
            ..fetch
        };
        Ok(responses.iter().map(|response| Ok(from_json::<Option<ShardFetch>>(response)?.map(summarised))).collect())
    }
}
