//! Says which keys to fetch at which time. An operator keeps the deadlines of the keys in its cache itself, so this
//! queue serves only to bring the others there in time.
//!
//! A timer is never cancelled. One that is out of date only fetches a key for which nothing is due.

use std::ops::ControlFlow;
use std::sync::Arc;

use tidemill_common::Result;

use crate::buffer::WrittenEntries;
use crate::context::StateContext;
use crate::entry::{Combine, StoreEntry};
use crate::layout::{ALL_POSITIONS, Positions};
use crate::merge::{RunRules, merge_runs};
use crate::run::{RunBuilder, SortedRun};
use crate::tree::MergeTree;

/// An entry's position is the timer's time, and its key is the position of the key to fetch.
pub struct TimerQueue(MergeTree);

pub struct DueTimers {
    /// The positions of the keys.
    pub positions: Vec<u64>,
    /// They are all that are due by this time.
    pub through: i64,
}

const SIGN: u64 = 1 << 63;

fn position_of(time: i64) -> u64 {
    time as u64 ^ SIGN
}

fn key_position(entry: &StoreEntry<'_>) -> Option<u64> {
    entry.key.try_into().ok().map(u64::from_be_bytes)
}

impl TimerQueue {
    pub(crate) fn new(context: &Arc<StateContext>, runs: Vec<SortedRun>) -> Self {
        let rules = RunRules { combine: Combine::Replace, has_filters: false, first_sub_key: Vec::new() };
        Self(MergeTree::new(context, rules, runs))
    }

    /// Each timer is a time and the position of a key.
    pub fn add(&mut self, timers: impl Iterator<Item = (i64, u64)>) -> Result<()> {
        let mut entries = WrittenEntries::default();
        for (time, position) in timers {
            let key = position.to_be_bytes();
            entries.push(&StoreEntry { position: position_of(time), key: &key, sub_key: &[], value: Some(&[]) });
        }
        self.0.write(entries)
    }

    /// The earliest timers from `first` to `last`: about `most` of them, and all that share the time of any. They
    /// stay in the queue. `None` if there is none.
    pub fn due(&mut self, first: i64, last: i64, most: usize) -> Result<Option<DueTimers>> {
        self.0.seal()?;
        self.due_in_runs(first, last, most)
    }

    /// The same for a queue that has had no timer added since it was saved or opened.
    pub fn due_in_runs(&self, first: i64, last: i64, most: usize) -> Result<Option<DueTimers>> {
        let range = position_of(first)..=position_of(last);
        let mut due = DueTimers { positions: Vec::new(), through: last };
        let mut latest = 0;
        merge_runs(self.0.runs().iter().map(|run| run.scan(&range)).collect(), &self.0.rules, |entry| {
            if due.positions.len() >= most && entry.position != latest {
                due.through = (latest ^ SIGN) as i64;
                return Ok(ControlFlow::Break(()));
            }
            latest = entry.position;
            due.positions.extend(key_position(entry));
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(if due.positions.is_empty() { None } else { Some(due) })
    }

    /// Drops the timers up to `time`, once all that was due by then has been done.
    pub fn discard_through(&mut self, time: i64) {
        match position_of(time).checked_add(1) {
            Some(next) => self.0.drop_before(next),
            None => self.0.clear(),
        }
    }

    pub(crate) fn tree(&mut self) -> &mut MergeTree {
        &mut self.0
    }

    pub(crate) fn buffered_bytes(&self) -> usize {
        self.0.buffered_bytes()
    }

    /// A queue of the timers for the keys in `range`.
    pub(crate) fn share(&self, range: &Positions) -> Result<Self> {
        let mut builder = RunBuilder::new(&self.0.context, false, 0);
        merge_runs(self.0.runs().iter().map(|run| run.scan(&ALL_POSITIONS)).collect(), &self.0.rules, |entry| {
            if key_position(entry).is_some_and(|position| range.contains(&position)) {
                builder.push(entry)?;
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(Self::new(&self.0.context, vec![builder.finish()?]))
    }
}
