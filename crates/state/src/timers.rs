//! Says which keys to fetch at which time. An operator keeps the deadlines of the keys in its cache itself, so this
//! queue serves only to bring the others there in time.
//!
//! A timer is never cancelled. One that is out of date only fetches a key for which nothing is due.

use std::ops::ControlFlow;
use std::sync::Arc;

use tidemill_common::Result;

use crate::context::StateContext;
use crate::entry::{Combine, StoreEntry};
use crate::layout::{ALL_POSITIONS, Positions};
use crate::merge::{RunRules, merge_runs};
use crate::run::{RunBuilder, SortedRun};
use crate::tree::MergeTree;

/// An entry's position is the timer's time, and its key is the position of the key to fetch.
pub struct TimerQueue {
    tree: MergeTree,
    /// The timers that are in no run yet. As pairs of integers, they sort much faster than entries do.
    added: Vec<(i64, u64)>,
}

pub struct DueTimers {
    /// The positions of the keys.
    pub positions: Vec<u64>,
    /// They are all that are due by this time.
    pub through: i64,
}

/// A position, three lengths and a key.
const ENTRY_BYTES: usize = 8 + 3 + 8;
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
        Self { tree: MergeTree::new(context, rules, runs), added: Vec::new() }
    }

    /// Each timer is a time and the position of a key.
    pub fn add(&mut self, timers: impl Iterator<Item = (i64, u64)>) -> Result<()> {
        self.added.extend(timers);
        if self.buffered_bytes() >= self.tree.context.buffer_bytes() {
            self.seal()?;
        }
        Ok(())
    }

    /// All the runs, after the timers that were added have become the newest.
    pub(crate) fn seal(&mut self) -> Result<&[SortedRun]> {
        if !self.added.is_empty() {
            self.added.sort_unstable();
            self.added.dedup();
            let mut builder = RunBuilder::new(&self.tree.context, false, ENTRY_BYTES * self.added.len());
            for (time, position) in &self.added {
                let key = position.to_be_bytes();
                builder.push(&StoreEntry {
                    position: position_of(*time),
                    key: &key,
                    sub_key: &[],
                    value: Some(&[]),
                })?;
            }
            let run = builder.finish()?;
            self.tree.push_run(run);
            self.added = Vec::new();
        }
        self.tree.seal()
    }

    /// The earliest timers from `first` to `last`: about `most` of them, and all that share the time of any. They
    /// stay in the queue. `None` if there is none.
    pub fn due(&mut self, first: i64, last: i64, most: usize) -> Result<Option<DueTimers>> {
        self.seal()?;
        self.due_in_runs(first, last, most)
    }

    /// The same for a queue that has had no timer added since it was saved or opened.
    pub fn due_in_runs(&self, first: i64, last: i64, most: usize) -> Result<Option<DueTimers>> {
        let range = position_of(first)..=position_of(last);
        let mut due = DueTimers { positions: Vec::new(), through: last };
        let mut latest = 0;
        merge_runs(self.tree.runs().iter().map(|run| run.scan(&range)).collect(), &self.tree.rules, |entry| {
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
            Some(next) => self.tree.drop_before(next),
            None => self.clear(),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.added.is_empty() && self.tree.is_empty()
    }

    pub(crate) fn clear(&mut self) {
        self.added = Vec::new();
        self.tree.clear();
    }

    pub(crate) fn buffered_bytes(&self) -> usize {
        size_of_val(&*self.added)
    }

    /// A queue of the timers for the keys in `range`.
    pub(crate) fn share(&self, range: &Positions) -> Result<Self> {
        let mut builder = RunBuilder::new(&self.tree.context, false, 0);
        merge_runs(self.tree.runs().iter().map(|run| run.scan(&ALL_POSITIONS)).collect(), &self.tree.rules, |entry| {
            if key_position(entry).is_some_and(|position| range.contains(&position)) {
                builder.push(entry)?;
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(Self::new(&self.tree.context, vec![builder.finish()?]))
    }
}
