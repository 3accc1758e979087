//! Merges neighbouring runs into one, so that a lookup has few to consult and dead entries leave the disk.
//!
//! Compaction is size-tiered. It never changes what a store holds, so it can run on a thread of its own, and be given up
//! at any moment.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use tidemill_common::parallel::threads;
use tidemill_common::{Kind, Result};

use crate::context::StateContext;
use crate::layout::ALL_POSITIONS;
use crate::merge::{RunRules, merge_runs};
use crate::run::{RunBuilder, SortedRun};

/// A run is merged with all newer ones once those have this many times its entries.
const GROWTH: usize = 3;

/// Where the newest runs that are worth merging start. `has_oldest` says that no run is older than `runs`.
pub(crate) fn choose(runs: &[SortedRun], has_oldest: bool) -> Option<usize> {
    let mut chosen = None;
    let mut newer_entries = 0;
    let mut newer_tombstones = 0;
    for (index, run) in runs.iter().enumerate().rev() {
        let entries = run.entries();
        // Only a merge with the oldest run gets rid of what is dead, so that comes sooner.
        let is_mostly_dead = index == 0 && has_oldest && (newer_entries >= entries || 2 * newer_tombstones >= entries);
        if index + 1 < runs.len() && (newer_entries >= GROWTH * entries || is_mostly_dead) {
            chosen = Some(index);
        }
        newer_entries += entries;
        newer_tombstones += run.tombstones();
    }
    chosen
}

/// One merge of runs, oldest first.
pub(crate) struct MergeJob {
    pub context: Arc<StateContext>,
    pub rules: RunRules,
    pub runs: Vec<SortedRun>,
    /// Whether no run is older, so that tombstones have nothing left to hide.
    pub has_oldest: bool,
}

impl MergeJob {
    pub fn bytes(&self) -> usize {
        self.runs.iter().map(SortedRun::bytes).sum()
    }

    pub fn run(&self, is_cancelled: &AtomicBool) -> Result<SortedRun> {
        let mut builder = RunBuilder::new(&self.context, self.rules.has_filters, self.bytes());
        let cursors = self.runs.iter().map(|run| run.scan(&ALL_POSITIONS)).collect();
        merge_runs(cursors, &self.rules, |entry| {
            if is_cancelled.load(Ordering::Relaxed) {
                return Err(Kind::Unavailable.error("a compaction was cancelled"));
            }
            if entry.value.is_some() || !self.has_oldest {
                builder.push(entry)?;
            }
            Ok(ControlFlow::Continue(()))
        })?;
        builder.finish()
    }

    /// `None` if the process has enough compactions under way, or no thread to spare.
    pub fn spawn(self) -> Option<Compaction> {
        let permit = CompactionPermit::take(&self.context)?;
        let is_cancelled = Arc::new(AtomicBool::new(false));
        let flag = Arc::clone(&is_cancelled);
        let work = move || {
            let merged = self.run(&flag);
            drop(permit);
            merged
        };
        let thread = std::thread::Builder::new().name("compaction".into()).spawn(work).ok()?;
        Some(Compaction { thread: Some(thread), is_cancelled })
    }
}

struct CompactionPermit(Arc<StateContext>);

impl CompactionPermit {
    fn take(context: &Arc<StateContext>) -> Option<Self> {
        let running = context.compactions.fetch_add(1, Ordering::Relaxed);
        let permit = Self(Arc::clone(context));
        // A long merge must leave room for the short ones that come meanwhile.
        if running <= threads().max(2) { Some(permit) } else { None }
    }
}

impl Drop for CompactionPermit {
    fn drop(&mut self) {
        self.0.compactions.fetch_sub(1, Ordering::Relaxed);
    }
}

/// A merge on its own thread. Dropping it ends that thread, so nothing is written after its store is gone.
pub(crate) struct Compaction {
    thread: Option<JoinHandle<Result<SortedRun>>>,
    is_cancelled: Arc<AtomicBool>,
}

impl Compaction {
    pub fn is_finished(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    pub fn wait(&mut self) -> Result<SortedRun> {
        let outcome = self.thread.take().and_then(|thread| thread.join().ok());
        outcome.unwrap_or_else(|| Err(Kind::Internal.error("a compaction has ended with no result")))
    }
}

impl Drop for Compaction {
    fn drop(&mut self) {
        self.is_cancelled.store(true, Ordering::Relaxed);
        if let Some(thread) = self.thread.take() {
            thread.join().ok();
        }
    }
}
