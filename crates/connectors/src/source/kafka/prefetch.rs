//! The thread that reads Kafka. It goes on from each partition's `fetched` offset, and never passes over an
//! offset that held a message unless a user has said so.
//!
//! While executors read the stream, it only asks where the partitions end, and has those fetch.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use rdkafka::consumer::{CommitMode, Consumer as _};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::{Message as _, Offset};
use tidemill_common::{Error, Result};

use super::split_reader::{KafkaFetchRequest, KafkaFetchResponse};
use super::subscription::{
    FETCHING, KafkaSubscription, Offsets, POLL, copy, is_transient, offsets_in, partition_list, partition_of,
    topic_and_id,
};
use crate::kafka::{Consumer, drain_errors};
use crate::source::contract::{SplitReaders, from_json, to_json};
use crate::source::messages::MessageOffset;
use crate::source::partitioned::{PartitionBuffer, PrefetchQueue, PrefetchState, partition_number};

/// How often new partitions, lag and lost offsets are looked for, and progress is committed.
const DISCOVERY_INTERVAL: Duration = Duration::from_secs(2);
/// After this many rounds of discovery, unchanged progress is committed again, in case it was lost or expires.
const RECOMMIT_AFTER: u32 = 15;
/// How many messages are taken under one hold of the prefetch queue, for which the clock may be waiting.
const AT_ONCE: usize = 1024;
/// The most that split readers fetch for each partition before they respond.
const REMOTE_FETCH_BYTES: usize = 8 << 20;
/// The wait after the split readers have caught up.
const REMOTE_FETCH_PAUSE: Duration = Duration::from_millis(50);

struct KafkaPrefetcher<'a> {
    kafka: &'a KafkaSubscription,
    queue: &'a PrefetchQueue,
    consumer: Consumer,
    assigned: BTreeSet<String>,
    paused: BTreeSet<String>,
    /// Where the partitions ended when Kafka was last asked.
    ends: Offsets,
    /// The clock's latest catch-up request that came before `ends` was discovered.
    requested: u64,
    discovered: Option<Instant>,
    committed: Offsets,
    commits_skipped: u32,
    is_delegated: bool,
}

/// Fetches into `queue` until it is closed.
pub(super) fn prefetch(kafka: &KafkaSubscription, queue: &PrefetchQueue) -> Result<()> {
    let consumer = kafka.cluster.consumer(&kafka.group, FETCHING)?;

    let mut this = KafkaPrefetcher {
        kafka,
        queue,
        consumer,
        assigned: BTreeSet::new(),
        paused: BTreeSet::new(),
        ends: Offsets::new(),
        requested: 0,
        discovered: None,
        committed: Offsets::new(),
        commits_skipped: 0,
        is_delegated: false,
    };
    loop {
        let may_fetch =
            |state: &PrefetchState| !state.is_full() && state.lost.is_none() && !(kafka.once && state.caught_up > 0);
        let state = queue.wait(POLL * 10, may_fetch);
        let is_closed = state.is_closed;
        let requested = state.requested;
        let fetches = may_fetch(&state);
        let may_skip = state.may_skip;
        let split_readers = state.split_readers.clone();
        drop(state);
        if is_closed {
            this.commit(CommitMode::Sync);
            return Ok(());
        }
        if this.is_delegated != split_readers.is_some() {
            this.is_delegated = split_readers.is_some();
            this.unassign_all()?;
        }
        if may_skip
            || (fetches && requested > this.requested)
            || this.discovered.is_none_or(|last| last.elapsed() > DISCOVERY_INTERVAL)
        {
            this.discover(requested)?;
        } else if fetches && let Some(split_readers) = split_readers {
            let is_behind = this.fetch_remotely(&*split_readers)?;
            let pause = if is_behind { Duration::ZERO } else { REMOTE_FETCH_PAUSE };
            drop(queue.wait(pause, |state| state.requested > requested));
        } else if fetches {
            let has_any = this.fetch(POLL)?;
            this.report_progress(has_any)?;
        }
    }
}

impl KafkaPrefetcher<'_> {
    fn failed(&self, error: KafkaError) -> Error {
        self.kafka.cluster.failed(self.consumer.context(), error)
    }

    /// Stops fetching. The next discovery assigns the partitions anew, if they are to be fetched here.
    fn unassign_all(&mut self) -> Result<()> {
        let paused = partition_list(self.paused.iter().map(|name| (&**name, Offset::Invalid)));
        let resumed = paused.and_then(|list| self.consumer.resume(&list));
        resumed.and_then(|()| self.consumer.unassign()).map_err(|error| self.failed(error))?;
        self.assigned.clear();
        self.paused.clear();
        self.discovered = None;
        Ok(())
    }

    /// Has the split readers fetch what is new. Returns whether they have left some of that.
    fn fetch_remotely(&mut self, split_readers: &dyn SplitReaders) -> Result<bool> {
        drain_errors(&self.consumer);
        self.ends = self.kafka.offsets(&self.consumer, &self.ends.keys().collect::<Vec<_>>(), Offset::End)?;
        let state = self.queue.lock();
        let bytes =
            REMOTE_FETCH_BYTES.min(state.budget.saturating_sub(state.bytes()) / state.partitions.len().max(1) + 1);
        let request = |(name, partition): (&String, &PartitionBuffer)| {
            let from = partition.fetched.as_ref()?.number;
            let end = *self.ends.get(name)?;
            (!self.has_fair_share(&state, partition)).then(|| KafkaFetchRequest {
                partition: name.clone(),
                from,
                end,
                bytes,
            })
        };
        let mut requests: Vec<KafkaFetchRequest> = state.partitions.iter().filter_map(request).collect();
        drop(state);
        if requests.iter().all(|request| request.from >= request.end) {
            return self.report_progress(true).map(|()| false);
        }
        let numbered = requests.iter().map(|request| Ok((partition_number(&request.partition), to_json(request)?)));
        let Some(responses) = split_readers.fetch(numbered.collect::<Result<_>>()?) else {
            self.queue.lock().split_readers = None;
            return Ok(true);
        };
        for (request, response) in requests.iter_mut().zip(&responses) {
            let (KafkaFetchResponse { summaries, reached }, mut state) = (from_json(response)?, self.queue.lock());
            let partition = state.partitions.entry(request.partition.clone()).or_default();
            summaries.into_iter().for_each(|summary| partition.add(summary.into()));
            partition.reached(MessageOffset::at(reached));
            request.from = reached;
        }
        self.report_progress(true).map(|()| requests.iter().any(|request| request.from < request.end))
    }

    fn has_fair_share(&self, state: &PrefetchState, partition: &PartitionBuffer) -> bool {
        let fair = state.budget.div_ceil(state.partitions.len().max(1));
        partition.has_fair_share(if self.kafka.pauses { fair / 2 + 1 } else { usize::MAX })
    }

    /// Asks Kafka for the partitions and their ends, assigns the new ones, and detects offsets that were lost.
    fn discover(&mut self, requested: u64) -> Result<()> {
        let kafka = self.kafka;
        let consumer = &self.consumer;
        // Polling lets the client report why it cannot reach a broker.
        let poll = || {
            for _ in 0..8 {
                self.take_messages(Duration::ZERO).ok();
            }
        };
        let names = kafka.partitions(consumer, poll)?;
        let firsts = kafka.offsets(consumer, &names, Offset::Beginning)?;
        let ends = kafka.offsets(consumer, &names, Offset::End)?;
        let mut starts = Vec::new();
        let mut skipped = Vec::new();
        self.queue.update(|state| {
            let may_skip = std::mem::take(&mut state.may_skip);
            for (name, first) in &firsts {
                let partition = state.partitions.entry(name.clone()).or_insert_with(|| PartitionBuffer::starting(None));
                let end = ends.get(name).unwrap_or(first);
                let next = partition.fetched.get_or_insert(MessageOffset::at(*first)).number;
                let (topic, id) = topic_and_id(name);
                let lost = match next {
                    _ if next < *first => Some(format!(
                        "Kafka removed the offsets {next} to {} of {topic}, partition {id}, before they were read",
                        first - 1
                    )),
                    _ if next > *end => {
                        Some(format!("{topic}, partition {id}, now ends at offset {end}, and was read up to {next}"))
                    }
                    _ => None,
                };
                match lost {
                    Some(lost) if may_skip => {
                        tracing::warn!("{lost}; going on from offset {first}");
                        partition.fetched = Some(MessageOffset::at(*first));
                        skipped.push(name);
                        starts.push((name, *first));
                    }
                    Some(lost) => state.lost = Some(lost),
                    None if !self.assigned.contains(name) => starts.push((name, next)),
                    None => {}
                }
            }
            state.is_discovered = true;
            state.error = None;
        });
        if self.is_delegated {
            starts.clear();
        }
        let skipped = partition_list(
            skipped.into_iter().filter(|name| self.assigned.contains(*name)).map(|name| (&**name, Offset::Invalid)),
        );
        let fresh = partition_list(starts.iter().map(|(name, next)| (name.as_str(), Offset::Offset(*next))));
        let (skipped, fresh) = skipped.and_then(|skipped| Ok((skipped, fresh?))).map_err(|error| self.failed(error))?;
        if skipped.count() > 0 {
            consumer.incremental_unassign(&skipped).map_err(|error| self.failed(error))?;
        }
        if fresh.count() > 0 {
            consumer.incremental_assign(&fresh).map_err(|error| self.failed(error))?;
        }
        self.assigned.extend(starts.into_iter().map(|(name, _)| name.clone()));
        self.ends = ends;
        self.requested = requested;
        self.discovered = Some(Instant::now());
        self.commit(CommitMode::Async);
        self.report_progress(true)
    }

    /// Moves the messages that the client has into the queue, and returns whether there were any.
    fn take_messages(&self, timeout: Duration) -> Result<bool, KafkaError> {
        let Some(first) = self.consumer.poll(timeout).transpose()? else { return Ok(false) };
        let mut state = self.queue.lock();
        let mut next = Some(first);
        let mut count = 0;
        while let Some(first) = next.take() {
            let partition = state.partitions.entry(partition_of(&first)).or_default();
            // After a pause, the client may give again what it had given.
            let from = partition.fetched.as_ref().map_or(0, |offset| offset.number);
            if first.offset() >= from {
                copy(&first, &mut partition.open);
            }
            let outcome = loop {
                count += 1;
                let polled = if count < AT_ONCE { self.consumer.poll(Duration::ZERO) } else { None };
                match polled.transpose() {
                    Ok(Some(same)) if same.partition() == first.partition() && same.topic() == first.topic() => {
                        if same.offset() >= from {
                            copy(&same, &mut partition.open);
                        }
                    }
                    other => break other,
                }
            };
            partition.added();
            next = outcome?;
        }
        Ok(true)
    }

    fn fetch(&mut self, timeout: Duration) -> Result<bool> {
        let error = match self.take_messages(timeout) {
            Ok(has_any) => return Ok(has_any),
            Err(error) => error,
        };
        match error.rdkafka_error_code() {
            // Only a new discovery can tell whether something is wrong.
            _ if is_transient(&error) => self.discovered = None,
            // The client has stopped reading some partition.
            Some(Code::AutoOffsetReset | Code::OffsetOutOfRange) => self.unassign_all()?,
            _ => return Err(self.failed(error)),
        }
        Ok(false)
    }

    /// Updates each partition's lag, and pauses those that have their share of the budget. If no other is behind, it
    /// tells the clock that the queue has caught up.
    fn report_progress(&mut self, is_busy: bool) -> Result<()> {
        // The client's position also passes the ends of transactions, and what they aborted.
        let passed = if is_busy {
            Offsets::new()
        } else {
            self.consumer.position().and_then(|list| offsets_in(&list)).map_err(|error| self.failed(error))?
        };
        let saturated: BTreeSet<String> = self.queue.update(|state| {
            let saturated = state.partitions.iter().filter(|(_, partition)| self.has_fair_share(state, partition));
            let saturated: BTreeSet<String> = saturated.map(|(name, _)| name.clone()).collect();
            for (name, partition) in &mut state.partitions {
                let end = self.ends.get(name).copied().unwrap_or(0);
                // It may be a position from before the partition went back to its start.
                if let Some(passed) = passed.get(name) {
                    partition.reached(MessageOffset::at(end.min(*passed)));
                }
                partition.is_behind = partition.fetched.as_ref().is_some_and(|offset| offset.number < end);
                partition.unfetched.rows = partition.fetched.as_ref().map(|offset| (end - offset.number).max(0) as u64);
            }
            if state.partitions.iter().all(|(name, partition)| !partition.is_behind || saturated.contains(name)) {
                state.caught_up = self.requested;
            }
            saturated
        });
        if saturated != self.paused && !self.is_delegated {
            let list = |these: &BTreeSet<String>, others| {
                partition_list(these.difference(others).map(|name| (&**name, Offset::Invalid)))
            };
            let paused = list(&saturated, &self.paused).and_then(|list| self.consumer.pause(&list));
            paused
                .and_then(|()| self.consumer.resume(&list(&self.paused, &saturated)?))
                .map_err(|error| self.failed(error))?;
            self.paused = saturated;
        }
        Ok(())
    }

    /// Commits the consumed offsets to the group. Only lag monitors read them, so a failure is no error.
    fn commit(&mut self, mode: CommitMode) {
        let consumed =
            |(name, partition): (&String, &PartitionBuffer)| Some((name.clone(), partition.consumed.as_ref()?.number));
        let consumed: Offsets = self.queue.lock().partitions.iter().filter_map(consumed).collect();
        let is_due =
            consumed != self.committed || matches!(mode, CommitMode::Sync) || self.commits_skipped >= RECOMMIT_AFTER;
        self.commits_skipped = if is_due { 0 } else { self.commits_skipped + 1 };
        if self.kafka.commits && is_due && !consumed.is_empty() {
            let list = partition_list(consumed.iter().map(|(name, offset)| (&**name, Offset::Offset(*offset))));
            if let Err(error) = list.and_then(|list| self.consumer.commit(&list, mode)) {
                tracing::debug!("progress was not committed to the group {}: {error}", self.kafka.group);
            }
            self.committed = consumed;
        }
    }
}
