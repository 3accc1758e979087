//! A value that changes from batch to batch, such as a watermark. Earlier values are kept for as long as a reader
//! that is behind may ask for them.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use tidemill_common::BatchTime;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Timeline<T>(VecDeque<(BatchTime, T)>);

impl<T> Default for Timeline<T> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T> Timeline<T> {
    pub fn push(&mut self, time: BatchTime, value: T) {
        self.0.push_back((time, value));
    }

    /// The value as of `time`.
    pub fn at(&self, time: BatchTime) -> Option<&T> {
        self.entry_at(time).map(|(_, value)| value)
    }

    /// The same, with the time at which it was set.
    pub fn entry_at(&self, time: BatchTime) -> Option<&(BatchTime, T)> {
        self.0.get(self.count_up_to(time).checked_sub(1)?)
    }

    /// Drops the values that were set at `time` or later.
    pub fn truncate_from(&mut self, time: BatchTime) {
        self.0.truncate(self.0.partition_point(|(other, _)| *other < time));
    }

    /// Makes `last` the last value. With none, it drops them all.
    pub fn end_with(&mut self, last: Option<(BatchTime, T)>) {
        self.truncate_from(last.as_ref().map_or(BatchTime::BEFORE_ALL, |(time, _)| *time));
        self.0.extend(last);
    }

    /// Takes the values of `newer` for the times that it covers.
    pub fn extend_from(&mut self, newer: &Self)
    where
        T: Clone,
    {
        if let Some((first, _)) = newer.0.front() {
            self.truncate_from(*first);
            self.0.extend(newer.0.iter().cloned());
        }
    }

    /// Drops the values that no time from `time` on needs.
    pub fn trim(&mut self, time: BatchTime) {
        self.0.drain(..self.count_up_to(time).saturating_sub(1));
    }

    fn count_up_to(&self, time: BatchTime) -> usize {
        self.0.partition_point(|(other, _)| *other <= time)
    }
}
