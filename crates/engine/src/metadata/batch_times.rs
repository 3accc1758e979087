//! An increasing list of batch times. It is kept as evenly spaced runs, so that idle time costs nothing.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use tidemill_common::BatchTime;

#[derive(Clone, Copy, Serialize, Deserialize)]
struct EvenRun {
    first: BatchTime,
    last: BatchTime,
    #[serde(rename = "step")]
    step_ms: i64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct BatchTimes(VecDeque<EvenRun>);

impl BatchTimes {
    pub fn push(&mut self, time: BatchTime) {
        match self.0.back_mut() {
            Some(run) if run.first == run.last || time - run.last == run.step_ms => {
                run.step_ms = time - run.last;
                run.last = time;
            }
            _ => self.0.push_back(EvenRun { first: time, last: time, step_ms: 1 }),
        }
    }

    pub fn last(&self) -> Option<BatchTime> {
        self.0.back().map(|run| run.last)
    }

    /// The first time that is later than `time`.
    pub fn after(&self, time: BatchTime) -> Option<BatchTime> {
        let run = self.0.get(self.0.partition_point(|run| run.last <= time))?;
        if time < run.first {
            return Some(run.first);
        }
        Some(time + run.step_ms - (time - run.first) % run.step_ms)
    }

    /// The last time that is not later than `time`.
    pub fn up_to(&self, time: BatchTime) -> Option<BatchTime> {
        let run = self.0.get(self.0.partition_point(|run| run.first <= time).checked_sub(1)?)?;
        if time > run.last {
            return Some(run.last);
        }
        Some(time - (time - run.first) % run.step_ms)
    }

    /// The times in `(after, until]`.
    pub fn between(&self, after: BatchTime, until: BatchTime) -> impl Iterator<Item = BatchTime> {
        std::iter::successors(self.after(after), |time| self.after(*time)).take_while(move |time| *time <= until)
    }

    /// Drops the runs that end by `time`, except the last.
    pub fn trim(&mut self, time: BatchTime) {
        while self.0.len() > 1 && self.0[0].last <= time {
            self.0.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn uneven_times_are_found_as_in_a_plain_list() {
        let plain = [-7, 0, 10, 20, 30, 31, 32, 100, 1100, 2100, 2101].map(BatchTime::from_ms);
        let mut times = BatchTimes::default();
        for time in plain {
            times.push(time);
        }
        let probes = (-10..2200).map(BatchTime::from_ms).chain([BatchTime::BEFORE_ALL, BatchTime::AFTER_ALL]);
        for probe in probes {
            assert_eq!(times.after(probe), plain.into_iter().find(|time| *time > probe), "{probe}");
            assert_eq!(times.up_to(probe), plain.into_iter().rfind(|time| *time <= probe), "{probe}");
        }
        assert!(times.between(BatchTime::BEFORE_ALL, BatchTime::AFTER_ALL).eq(plain));
    }
}
