//! The source for brokers that keep numbered messages in partitions: Kafka and Kinesis. Each supplies a [`Broker`].
//!
//! A thread prefetches messages into a queue, and the clock plans only what is in it, so it never waits for the
//! network. Only the offset range is logged. Its messages are cached until a query reads them, and are fetched again
//! for a replay.
//!
//! On a cluster the executors fetch and keep the messages, and the queue holds only summaries of them.

mod budget;
mod prefetch;
mod range;
mod split_cache;

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arrow::datatypes::SchemaRef;
use parking_lot::{Mutex, MutexGuard};
use serde_json::Value;
use tidemill_common::{Error, Kind, Options, Result, parallel};

use super::contract::{
    BatchPartition, OffsetRange, Position, Pull, ReadLimit, Source, SourceBatch, SourceContext, SplitReaders,
    from_json, to_json,
};
use super::messages::{MessageDecoder, MessageOffset, MessageRun};
use super::options::rows_allowed;
use budget::{BatchBudget, PartitionShare, share_budget};
use range::{PartitionSlice, PartitionedRange};

pub(super) use prefetch::{PartitionBuffer, PrefetchQueue, PrefetchState};
pub(super) use range::{OffsetSpan, Start, partition_number};
pub(super) use split_cache::SplitCache;

pub(super) const OPTIONS: &[&str] = &["start", "max_partition_rate"];
/// How long a logical clock, or a look at the stream, waits for the broker.
const TIMEOUT: Duration = Duration::from_secs(30);
/// In `run`, batches of this size let fetching and processing overlap.
const BACKFILL_BYTES: u64 = 16 << 20;
const LEAST_BUDGET: usize = 1 << 20;
const MAX_BACKOFF: Duration = Duration::from_secs(5);

/// What differs between Kafka and Kinesis: how messages are fetched, and how their places are named.
pub(super) trait Broker: Send + Sync + 'static {
    /// Runs on a thread of its own, and fetches into `queue` until that is closed. After an error it is called again,
    /// with a backoff, and must go on from each partition's `fetched` offset.
    fn prefetch(&self, queue: &PrefetchQueue) -> Result<()>;

    /// The messages of each logged span, for a replay. It fails with the kind `Data` if the broker has removed them.
    fn fetch_again(&self, spans: &[(&str, &OffsetSpan)]) -> Result<Vec<Vec<MessageRun>>>;

    /// On an executor, serves the requests of the leader's `prefetch`, and leaves the fetched messages in `cache`.
    fn fetch_for_leader(&self, requests: &[Value], cache: &SplitCache) -> Result<Vec<Value>>;

    /// What the metadata columns show for a partition: its topic and id, or its shard and zero.
    fn place<'a>(&self, partition: &'a str) -> (&'a str, i32);

    /// A message's place, as errors and rejected rows name it.
    fn describe(&self, partition: &str, offset: &MessageOffset) -> String;
}

/// A planned range, with the messages of each of its spans.
type CachedRange = (Value, Vec<Vec<MessageRun>>);

struct PartitionedSource<B> {
    broker: Arc<B>,
    queue: Arc<PrefetchQueue>,
    decoder: MessageDecoder,
    name: String,
    origin: Position,
    partition_rate: Option<u64>,
    once: bool,
    thread: OnceLock<Result<()>>,
    /// The planned ranges that no query has read yet, oldest first.
    cached: Mutex<VecDeque<CachedRange>>,
    peeked: Mutex<Option<CachedRange>>,
    split_cache: SplitCache,
}

/// `origin` is the position of a new stream. Its keys that start with `/` are not partitions.
pub(super) fn open(
    broker: impl Broker,
    decoder: MessageDecoder,
    origin: Position,
    options: &Options,
    context: &SourceContext<'_>,
) -> Result<Source> {
    let queue = PrefetchQueue::default();
    for (name, offset) in context.position.iter().chain(&origin).filter(|(name, _)| !name.starts_with('/')) {
        queue.lock().partitions.insert(name.clone(), PartitionBuffer::starting(Some(from_json(offset)?)));
    }
    Ok(Source::Pull(Arc::new(PartitionedSource {
        broker: Arc::new(broker),
        queue: Arc::new(queue),
        decoder,
        name: tidemill_common::quote(context.name.unwrap_or("name")).to_string(),
        origin,
        partition_rate: options.number("max_partition_rate", 1)?,
        once: context.once,
        thread: OnceLock::new(),
        cached: Mutex::default(),
        peeked: Mutex::default(),
        split_cache: SplitCache::new(
            ["max_rate", "max_partition_rate"].into_iter().any(|name| options.text(name).is_some()),
        ),
    })))
}

fn prefetch_with_retry(broker: &impl Broker, queue: &PrefetchQueue) {
    let mut wait = Duration::ZERO;
    while !queue.wait(wait, |_| false).is_closed {
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| broker.prefetch(queue)));
        let Err(error) = outcome.unwrap_or_else(|_| Err(Kind::Internal.error("the client gave up"))) else { break };
        let error = Error { kind: Kind::Unavailable, place: None, ..error };
        let previous = queue.update(|state| state.error.replace(error));
        wait = if previous.is_none() { MAX_BACKOFF / 64 } else { (wait * 2).min(MAX_BACKOFF) };
    }
    queue.update(|state| state.has_stopped = true);
}

impl<B: Broker> PartitionedSource<B> {
    /// Starts the prefetch thread if need be, and locks its queue. With `waits`, it first waits until the thread has
    /// fetched all that the broker has now, or has filled the budget.
    fn state(&self, budget: u64, waits: bool) -> Result<MutexGuard<'_, PrefetchState>> {
        let requested = self.queue.update(|state| {
            let wanted = if self.once { budget.min(BACKFILL_BYTES) } else { budget };
            state.budget = state.budget.max(wanted as usize).max(LEAST_BUDGET);
            // A backfill takes only what the broker had at its first request.
            if waits && !(self.once && state.requested > 0) {
                state.requested += 1;
            }
            state.requested
        });
        let start = || {
            let broker = Arc::clone(&self.broker);
            let queue = Arc::clone(&self.queue);
            Ok(std::thread::Builder::new()
                .name("fetch".into())
                .spawn(move || prefetch_with_retry(&*broker, &queue))
                .map(drop)?)
        };
        self.thread.get_or_init(start).clone()?;
        let is_ready = |state: &PrefetchState| {
            state.caught_up >= requested || state.is_full() || state.error.is_some() || state.lost.is_some()
        };
        let mut state = self.queue.wait(if waits { TIMEOUT } else { Duration::ZERO }, is_ready);
        state.partitions.values_mut().for_each(PartitionBuffer::seal);
        match (&state.error, &state.lost) {
            _ if state.bytes() > 0 => Ok(state),
            (_, Some(lost)) => Err(Kind::Data
                .error(lost)
                .hint(format!("go on without them with ALTER STREAM {} RESUME SKIP LOST", self.name))),
            (Some(error), _) => Err(error.clone()),
            _ if waits && !is_ready(&state) => {
                Err(Kind::Unavailable.error("the broker does not give the messages that it has"))
            }
            _ => Ok(state),
        }
    }

    /// What a batch would take from each partition, and the range for that unless it is empty. It changes nothing.
    fn select(
        &self,
        state: &PrefetchState,
        read_limit: &ReadLimit<'_>,
    ) -> Result<(Vec<PartitionShare>, Option<CachedRange>)> {
        let most = |rows: Option<u64>| rows.map_or(usize::MAX, |rows| rows as usize);
        let rows_per_partition =
            most(self.partition_rate.map(|rate| rows_allowed(rate, read_limit.time, read_limit.interval_ms)));
        let rows = most(read_limit.max_rows);
        let bytes = read_limit.max_bytes as usize;
        let turn = (read_limit.time.ms() / read_limit.interval_ms) as usize;
        let shares = share_budget(&state.partitions, BatchBudget { rows, bytes, rows_per_partition, turn });
        let slice = |((name, partition), share): ((&String, &PartitionBuffer), &PartitionShare)| PartitionSlice {
            partition: name.clone(),
            span: share.taken.first().zip(share.taken.last()).map(|(first, last)| OffsetSpan {
                first: first.first(),
                end: last.end(),
                count: share.rows,
            }),
            is_behind: partition.is_behind || !share.left.is_empty(),
            has_ended: partition.has_ended && share.left.is_empty(),
        };
        let range = PartitionedRange {
            columns: read_limit.schema.fields().len(),
            slices: state.partitions.iter().zip(&shares).map(slice).collect(),
        };
        let runs: Vec<_> = shares.iter().filter(|share| share.rows > 0).map(|share| share.taken.clone()).collect();
        let planned = if runs.is_empty() { None } else { Some((to_json(&range)?, runs)) };
        Ok((shares, planned))
    }
}

fn bytes_of(runs: &[Vec<MessageRun>]) -> usize {
    runs.iter().flatten().map(MessageRun::bytes).sum()
}

impl<B: Broker> Pull for PartitionedSource<B> {
    fn plan(&self, read_limit: &ReadLimit<'_>) -> Result<OffsetRange> {
        let mut state = self.state(read_limit.max_bytes, read_limit.now_ms.is_none())?;
        let (shares, planned) = self.select(&state, read_limit)?;
        let mut offsets = OffsetRange {
            unset: std::mem::take(&mut state.gone),
            is_behind: !state.is_discovered,
            ..OffsetRange::default()
        };
        for ((name, partition), PartitionShare { taken, left, .. }) in state.partitions.iter_mut().zip(shares) {
            // With nothing left, the position also passes what holds no message, such as a transaction's end.
            let planned = if left.is_empty() { partition.fetched.clone() } else { taken.last().map(MessageRun::end) };
            if planned.is_some() && planned != partition.planned {
                offsets.set.insert(name.clone(), to_json(&planned)?);
                partition.planned = planned;
            }
            offsets.is_behind |= partition.is_behind || !left.is_empty();
            partition.runs = left;
        }
        if let Some((range, runs)) = planned {
            let mut cached = self.cached.lock();
            offsets.range = Some(range.clone());
            offsets.bytes = bytes_of(&runs) as u64;
            if state.split_readers.is_none()
                && !runs.iter().flatten().any(MessageRun::is_summary)
                && cached.iter().map(|(_, runs)| bytes_of(runs)).sum::<usize>() <= 2 * state.budget
            {
                cached.push_back((range, runs));
            }
        }
        offsets.lag = state.lag(read_limit.now_ms);
        if offsets.range.is_some() {
            state.unread.clone_from(&offsets.range);
        }
        state.mark_consumed();
        drop(state);
        // The queue has space again, which the prefetch thread may be waiting for.
        self.queue.notify();
        Ok(offsets)
    }

    fn peek(&self, read_limit: &ReadLimit<'_>) -> Result<Option<Value>> {
        let (_, planned) = self.select(&*self.state(read_limit.max_bytes.min(BACKFILL_BYTES), true)?, read_limit)?;
        let range = planned.as_ref().map(|(range, _)| range.clone());
        *self.peeked.lock() = planned;
        Ok(range)
    }

    fn read(&self, range: &Value, schema: &SchemaRef) -> Result<SourceBatch> {
        let planned: PartitionedRange = from_json(range)?;
        let schema = Arc::new(schema.project(&(0..planned.columns.min(schema.fields().len())).collect::<Vec<_>>())?);
        let spans = planned.spans();
        let cached = self.cached.lock().iter().find(|(other, _)| other == range).cloned();
        let peeked = self.peeked.lock().take().filter(|(other, _)| other == range && cached.is_none());
        let is_for_query = peeked.is_none();
        let at_hand = cached.or(peeked).filter(|(_, runs)| !runs.iter().flatten().any(MessageRun::is_summary));
        let runs = match at_hand {
            Some((_, runs)) => runs,
            None => self.split_cache.take(&spans, |missing| self.broker.fetch_again(missing))?,
        };
        let decode = |((partition, _), runs): (&(&str, &OffsetSpan), &Vec<MessageRun>)| {
            let origin = |offset| self.broker.describe(partition, &offset);
            parallel::map(runs.iter().collect(), |run| {
                self.decoder.decode(run, self.broker.place(partition), &schema, origin)
            })
        };
        let decoded: Vec<Vec<SourceBatch>> = parallel::map(spans.iter().zip(&runs).collect(), decode)?;
        let mut batch = SourceBatch::default();
        let mut decoded = decoded.into_iter();
        for PartitionSlice { partition, span, is_behind, has_ended } in &planned.slices {
            let mut part = BatchPartition {
                name: partition.clone(),
                rows: 0,
                is_active: *is_behind || span.is_some(),
                has_ended: *has_ended,
            };
            let batches = if span.is_some() { decoded.next().unwrap_or_default() } else { Vec::new() };
            for SourceBatch { rows, rejected, .. } in batches {
                part.rows += rows.iter().map(|rows| rows.num_rows()).sum::<usize>();
                batch.rows.extend(rows);
                batch.rejected.extend(rejected);
            }
            batch.partitions.push(part);
        }
        if is_for_query {
            self.was_read(range)?;
        }
        Ok(batch)
    }

    fn split(&self, range: &Value, most: usize) -> Option<Vec<Value>> {
        let parts = from_json::<PartitionedRange>(range).ok()?.split(most).into_iter();
        parts.map(|part| to_json(&Some(part).filter(|part| !part.slices.is_empty())).ok()).collect()
    }

    fn delegate(&self, split_readers: Option<Arc<dyn SplitReaders>>) {
        self.queue.lock().split_readers = split_readers;
    }

    fn fetch_for_leader(&self, requests: &[Value]) -> Result<Vec<Value>> {
        self.broker.fetch_for_leader(requests, &self.split_cache)
    }

    fn was_read(&self, range: &Value) -> Result<()> {
        self.queue.lock().mark_read(range, &from_json::<PartitionedRange>(range)?.spans());
        let mut cached = self.cached.lock();
        let through = cached.iter().position(|(other, _)| other == range).map_or(0, |at| at + 1);
        cached.drain(..through);
        Ok(())
    }

    fn next_arrival_ms(&self, _: i64) -> Result<Option<i64>> {
        Ok(None)
    }

    fn remaining(&self) -> Result<u64> {
        Ok(self.state(0, true)?.bytes() as u64)
    }

    fn origin(&self) -> Position {
        self.origin.clone()
    }

    fn holds_input(&self) -> bool {
        true
    }

    fn skip_lost(&self) -> bool {
        self.queue.update(|state| {
            state.may_skip |= state.lost.is_some();
            state.lost.take().is_some()
        })
    }

    fn warning(&self) -> Option<String> {
        let state = self.queue.lock();
        state.error.as_ref().map(ToString::to_string).or_else(|| state.warning.clone())
    }
}

impl<B> Drop for PartitionedSource<B> {
    fn drop(&mut self) {
        // A run is about to exit, and its last progress is yet to be reported.
        self.queue.close(if self.once && self.thread.get().is_some() { MAX_BACKOFF } else { Duration::ZERO });
    }
}
