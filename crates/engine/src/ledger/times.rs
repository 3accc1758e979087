//! An increasing list of batch times, kept as evenly spaced runs so that idle time costs nothing.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Run {
    first: i64,
    last: i64,
    step: i64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Times(VecDeque<Run>);

impl Times {
    pub fn push(&mut self, time: i64) {
        match self.0.back_mut() {
            Some(run) if run.first == run.last || time - run.last == run.step => {
                (run.step, run.last) = (time - run.last, time)
            }
            _ => self.0.push_back(Run { first: time, last: time, step: 1 }),
        }
    }

    pub fn last(&self) -> Option<i64> {
        self.0.back().map(|run| run.last)
    }

    /// The first time that is later than `time`.
    pub fn after(&self, time: i64) -> Option<i64> {
        let run = self.0.get(self.0.partition_point(|run| run.last <= time))?;
        Some(if time < run.first { run.first } else { time + run.step - (time - run.first) % run.step })
    }

    /// The last time that is not later than `time`.
    pub fn up_to(&self, time: i64) -> Option<i64> {
        let run = self.0.get(self.0.partition_point(|run| run.first <= time).checked_sub(1)?)?;
        Some(if time > run.last { run.last } else { time - (time - run.first) % run.step })
    }

    /// The times in `(after, until]`.
    pub fn between(&self, after: i64, until: i64) -> impl Iterator<Item = i64> {
        std::iter::successors(self.after(after), |time| self.after(*time)).take_while(move |time| *time <= until)
    }

    /// Drops the runs that end by `time`.
    pub fn trim(&mut self, time: i64) {
        while self.0.len() > 1 && self.0.pop_front_if(|run| run.last <= time).is_some() {}
    }
}
