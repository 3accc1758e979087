//! The thread that reads Kinesis, in rounds over the shards that are due. An empty page ends nothing:
//! a shard has ended only when it gives no further iterator.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tidemill_common::Result;
use tidemill_storage::network::block_on;

use super::client::{BETWEEN_READS, KinesisStream, SHARDS_AT_ONCE, now_ms};
use super::fetch::{ShardFetch, ShardFetchRequest};
use crate::source::messages::MessageOffset;
use crate::source::partitioned::{PartitionBuffer, PrefetchQueue, PrefetchState};

const DISCOVERY_INTERVAL: Duration = Duration::from_secs(30);
const MAX_BACKOFF: Duration = Duration::from_secs(5);

#[derive(Default)]
struct ShardCursor {
    iterator: Option<String>,
    /// When it was last asked, and how long it should then be left.
    read: Option<Instant>,
    delay: Duration,
    is_throttled: bool,
    /// Whether its next record should be the last one that was read.
    repeats: bool,
    /// The clock's latest catch-up request for which the shard has given all that it had.
    caught_up: u64,
}

impl ShardCursor {
    fn is_due(&self, requested: u64) -> bool {
        let delay = if self.caught_up < requested && !self.is_throttled { BETWEEN_READS } else { self.delay };
        self.read.is_none_or(|read| read.elapsed() >= delay)
    }
}

fn warn(state: &mut PrefetchState, warning: String) {
    tracing::warn!("{warning}");
    state.warning = Some(warning);
}

fn discover(kinesis: &KinesisStream, queue: &PrefetchQueue) -> Result<()> {
    let shards = block_on(kinesis.shards())?;
    queue.update(|state| {
        let is_gone = |name: &String, partition: &mut PartitionBuffer| {
            partition.bytes() == 0 && !shards.iter().any(|shard| shard.shard_id == *name)
        };
        for (name, partition) in state.partitions.extract_if(.., is_gone).collect::<Vec<_>>() {
            if !partition.has_ended {
                warn(state, format!("{name} has expired, so its last records may not have been read"));
            }
            state.gone.push(name);
        }
        for shard in shards {
            let partition = state.partitions.entry(shard.shard_id).or_insert_with(|| PartitionBuffer::starting(None));
            partition.parents = shard.parent_shard_id.into_iter().chain(shard.adjacent_parent_shard_id).collect();
        }
        state.is_discovered = true;
    });
    Ok(())
}

/// The shards that have not ended, and whose parents have.
fn readable(state: &PrefetchState) -> impl Iterator<Item = (&String, &PartitionBuffer)> {
    let has_ended = |name: &String| state.partitions.get(name).is_none_or(|partition| partition.has_ended);
    state
        .partitions
        .iter()
        .filter(move |(_, partition)| !partition.has_ended && partition.parents.iter().all(has_ended))
}

/// Says whether the shard has given all that it had at `requested_ms`.
fn take(state: &mut PrefetchState, name: &str, page: &mut ShardFetch, repeats: bool, requested_ms: i64) -> bool {
    let Some(partition) = state.partitions.get_mut(name) else { return true };
    let has_gap = repeats
        && partition.fetched.as_ref().zip(page.first.as_ref()).is_some_and(|(from, first)| *first != from.sequence);
    for run in page.runs.drain(..) {
        partition.add(run);
    }
    partition.has_ended = page.iterator.is_none();
    partition.is_behind = page.behind_ms > 0 && !partition.has_ended;
    partition.unfetched.ms = Some(if partition.is_behind { page.behind_ms } else { 0 });
    let has_all = partition.has_ended
        || if page.first.is_some() { page.arrived_ms > Some(requested_ms) } else { page.behind_ms == 0 };
    if has_gap {
        warn(
            state,
            format!("{name} no longer has the last record that was read, so later ones may have expired unread"),
        );
    }
    has_all
}

pub(super) fn prefetch(kinesis: &KinesisStream, queue: &PrefetchQueue) -> Result<()> {
    let mut cursors = BTreeMap::<String, ShardCursor>::new();
    let mut discovered = None::<Instant>;
    let mut requested = 0;
    let mut requested_ms = 0;
    loop {
        if discovered.is_none_or(|last| last.elapsed() > DISCOVERY_INTERVAL) {
            discover(kinesis, queue)?;
            discovered = Some(Instant::now());
        }
        let state = queue.lock();
        if state.is_closed {
            return Ok(());
        } else if state.requested > requested {
            requested = state.requested;
            requested_ms = now_ms();
        }
        cursors.retain(|name, _| state.partitions.contains_key(name));
        let mut due: Vec<(String, Option<MessageOffset>)> = Vec::new();
        let fair = state.budget.div_ceil(readable(&state).count().max(1));
        let mut is_caught_up = true;
        let is_stopped = state.is_full() || (kinesis.once && state.caught_up > 0);
        for (name, partition) in readable(&state) {
            let cursor = cursors.entry(name.clone()).or_default();
            let has_fair_share = partition.has_fair_share(fair) && !kinesis.once;
            is_caught_up &= cursor.caught_up >= requested || has_fair_share;
            if cursor.is_due(requested) && !has_fair_share && !is_stopped {
                due.push((name.clone(), partition.fetched.clone()));
            }
        }
        let split_readers = state.split_readers.clone();
        drop(state);
        queue.update(|state| {
            if is_caught_up {
                state.caught_up = requested;
            }
        });
        if due.is_empty() {
            drop(queue.wait(BETWEEN_READS / 4, |state| state.requested > requested));
            continue;
        }
        due.sort_by_key(|(name, _)| cursors[name].read);
        due.truncate(SHARDS_AT_ONCE);
        let request_for = |(shard, from): (String, Option<MessageOffset>)| ShardFetchRequest {
            iterator: cursors[&shard].iterator.clone(),
            shard,
            from,
            start_ms: kinesis.start_ms,
        };
        let requests: Vec<ShardFetchRequest> = due.into_iter().map(request_for).collect();
        let replies = kinesis.fetch_shards(&requests, split_readers.as_deref())?;
        for (ShardFetchRequest { shard: name, .. }, reply) in requests.into_iter().zip(replies) {
            let cursor = cursors.entry(name.clone()).or_default();
            cursor.read = Some(Instant::now());
            let Some(mut page) = reply? else {
                cursor.delay =
                    if cursor.is_throttled { (cursor.delay * 2).min(MAX_BACKOFF) } else { BETWEEN_READS * 2 };
                cursor.is_throttled = true;
                continue;
            };
            let repeats = cursor.repeats || page.is_fresh;
            let has_all = queue.update(|state| {
                state.error = None;
                take(state, &name, &mut page, repeats, requested_ms)
            });
            // Not every Kinesis names a shard's children when it ends, but all of them list those.
            if page.iterator.is_none() {
                discovered = None;
            }
            let delay = if page.behind_ms > 0 || page.first.is_some() { BETWEEN_READS } else { kinesis.poll_interval };
            let caught_up = if has_all { requested } else { cursor.caught_up };
            let repeats = repeats && page.first.is_none();
            *cursor = ShardCursor {
                iterator: page.iterator,
                read: cursor.read,
                delay,
                is_throttled: false,
                repeats,
                caught_up,
            };
        }
    }
}
