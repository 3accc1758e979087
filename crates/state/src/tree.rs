//! A log-structured merge tree: a write buffer, the runs that it has become, and the compactions under way.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use tidemill_common::Result;

use crate::buffer::{WriteBuffer, WrittenEntries};
use crate::compaction::{Compaction, MergeJob, choose};
use crate::context::StateContext;
use crate::merge::RunRules;
use crate::run::SortedRun;

/// With more runs than this, a write waits for compaction. Otherwise lookups would get ever slower.
const MOST_RUNS: usize = 40;
/// What made a compaction fail, such as a full disk, is likely to be there still for the next.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(10);

struct RunningMerge {
    compaction: Compaction,
    /// The runs that it replaces.
    inputs: Range<usize>,
    /// The position before which entries have been dropped since it began.
    start: u64,
}

pub(crate) struct MergeTree {
    pub context: Arc<StateContext>,
    pub rules: RunRules,
    buffer: WriteBuffer,
    /// Oldest first.
    runs: Vec<SortedRun>,
    /// In the order of their inputs.
    merges: Vec<RunningMerge>,
    failed_at: Option<Instant>,
}

impl MergeTree {
    pub fn new(context: &Arc<StateContext>, rules: RunRules, runs: Vec<SortedRun>) -> Self {
        let context = Arc::clone(context);
        Self { context, rules, buffer: WriteBuffer::default(), runs, merges: Vec::new(), failed_at: None }
    }

    pub fn is_empty(&self) -> bool {
        self.buffer.is_empty() && self.runs.iter().all(|run| run.segments.is_empty())
    }

    /// They lack what is in the write buffer.
    pub fn runs(&self) -> &[SortedRun] {
        &self.runs
    }

    pub fn buffered_bytes(&self) -> usize {
        self.buffer.memory()
    }

    pub fn stored_bytes(&self) -> usize {
        self.runs.iter().map(SortedRun::bytes).sum()
    }

    pub fn write(&mut self, entries: WrittenEntries) -> Result<()> {
        self.buffer.push(entries);
        if self.buffer.memory() >= self.context.buffer_bytes() {
            self.seal()?;
        }
        Ok(())
    }

    /// Adds a run that was sorted elsewhere. The write buffer must be empty.
    pub fn push_run(&mut self, run: SortedRun) {
        self.runs.push(run);
    }

    /// All the runs, after the write buffer has become the newest.
    pub fn seal(&mut self) -> Result<&[SortedRun]> {
        if !self.buffer.is_empty() {
            let run = self.buffer.to_run(&self.context, &self.rules)?;
            self.buffer = WriteBuffer::default();
            self.runs.push(run);
        }
        self.compact()?;
        Ok(&self.runs)
    }

    pub fn clear(&mut self) {
        self.merges.clear();
        self.runs.clear();
        self.buffer = WriteBuffer::default();
    }

    /// Drops the entries of the runs that are before `position`. Later writes may be before it again.
    pub fn drop_before(&mut self, position: u64) {
        for run in &mut self.runs {
            run.drop_before(position);
        }
        for merge in &mut self.merges {
            merge.start = merge.start.max(position);
        }
    }

    fn compact(&mut self) -> Result<()> {
        for index in (0..self.merges.len()).rev() {
            if self.merges[index].compaction.is_finished()
                && let Err(error) = self.finish_merge(index)
            {
                tracing::warn!("a compaction failed, and will be tried again: {error}");
                self.failed_at = Some(Instant::now());
            }
        }
        if self.runs.len() > MOST_RUNS && !self.merges.is_empty() {
            self.finish_merge(self.merges.len() - 1)?;
        }
        let first_idle = self.merges.last().map_or(0, |merge| merge.inputs.end);
        let mut idle = self.runs.split_off(first_idle);
        idle.retain(|run| !run.segments.is_empty());
        let chosen = choose(&idle, first_idle == 0);
        self.runs.append(&mut idle);
        let Some(chosen) = chosen else { return Ok(()) };

        let inputs = first_idle + chosen..self.runs.len();
        let job = MergeJob {
            context: Arc::clone(&self.context),
            rules: self.rules.clone(),
            runs: self.runs[inputs.clone()].to_vec(),
            has_oldest: inputs.start == 0,
        };
        // Other stores may be keeping all the compaction threads busy.
        let is_overdue = inputs.len() > 4 * MOST_RUNS;
        if job.bytes() <= self.context.small_bytes() || !self.context.can_evict() || is_overdue {
            let merged = job.run(&AtomicBool::new(false))?;
            self.runs.splice(inputs, [merged]);
        } else if self.failed_at.is_none_or(|failed_at| failed_at.elapsed() > PAUSE_AFTER_FAILURE)
            && let Some(compaction) = job.spawn()
        {
            self.merges.push(RunningMerge { compaction, inputs, start: 0 });
        }
        Ok(())
    }

    /// Waits for a merge, and puts its run in the place of its inputs.
    fn finish_merge(&mut self, index: usize) -> Result<()> {
        let RunningMerge { mut compaction, inputs, start } = self.merges.remove(index);
        let mut merged = compaction.wait()?;
        merged.drop_before(start);
        let fewer = inputs.len() - 1;
        self.runs.splice(inputs, [merged]);
        for later in &mut self.merges[index..] {
            later.inputs = later.inputs.start - fewer..later.inputs.end - fewer;
        }
        Ok(())
    }
}
