//! The messages that an executor has fetched and summarised for the leader, until their batch is read.
//! What is not here is fetched again, so any of it may be forgotten.

use std::collections::{BTreeMap, VecDeque};

use parking_lot::Mutex;
use tidemill_common::Result;

use super::range::OffsetSpan;
use crate::source::messages::{MessageRun, MessageSummary};

/// Past this, the fullest partition forgets its oldest messages.
const KEPT_BYTES: usize = 256 << 20;

pub(in crate::source) struct SplitCache {
    /// Under a rate, a batch must be able to end after any message.
    has_rate: bool,
    partitions: Mutex<BTreeMap<String, CachedRuns>>,
}

#[derive(Default)]
struct CachedRuns {
    runs: VecDeque<MessageRun>,
    bytes: usize,
}

impl CachedRuns {
    fn take(&mut self, span: &OffsetSpan) -> Option<Vec<MessageRun>> {
        let mut runs = Vec::new();
        while let Some(run) = self.runs.front_mut().filter(|run| run.first() < span.end) {
            let [passed, taken] = [&span.first, &span.end].map(|offset| run.take_before(offset));
            self.bytes -= passed.bytes() + taken.bytes();
            runs.extend(Some(taken).filter(|taken| !taken.items.is_empty()));
            self.runs.pop_front_if(|run| run.items.is_empty());
        }
        (runs.iter().map(|run| run.items.len()).sum::<usize>() == span.count).then_some(runs)
    }
}

impl SplitCache {
    pub(super) fn new(has_rate: bool) -> Self {
        Self { has_rate, partitions: Mutex::default() }
    }

    /// Keeps `runs`, in place of any from an earlier attempt, and gives their summaries.
    pub fn keep(&self, partition: &str, runs: VecDeque<MessageRun>) -> Vec<MessageSummary> {
        let parts = runs.iter().flat_map(|run| if self.has_rate { run.gapless() } else { vec![run.clone()] });
        let (summaries, mut partitions): (Vec<MessageSummary>, _) =
            (parts.map(|part| part.summary()).collect(), self.partitions.lock());
        let kept = partitions.entry(partition.to_owned()).or_default();
        while let Some(run) = kept.runs.pop_back_if(|run| summaries.first().is_some_and(|new| run.end() > new.first)) {
            kept.bytes -= run.bytes();
        }
        kept.bytes += runs.iter().map(MessageRun::bytes).sum::<usize>();
        kept.runs.extend(runs);
        while partitions.values().map(|kept| kept.bytes).sum::<usize>() > KEPT_BYTES {
            let Some(fullest) = partitions.values_mut().max_by_key(|kept| kept.bytes) else { break };
            fullest.bytes -= fullest.runs.pop_front().map_or(fullest.bytes, |run| run.bytes());
        }
        summaries
    }

    /// The messages of each span, of which `fetch` gives those that are not here. Earlier ones are forgotten.
    pub(super) fn take(
        &self,
        spans: &[(&str, &OffsetSpan)],
        fetch: impl FnOnce(&[(&str, &OffsetSpan)]) -> Result<Vec<Vec<MessageRun>>>,
    ) -> Result<Vec<Vec<MessageRun>>> {
        let here: Vec<_> =
            spans.iter().map(|(partition, span)| self.partitions.lock().get_mut(*partition)?.take(span)).collect();
        let missing: Vec<_> =
            spans.iter().zip(&here).filter(|(_, runs)| runs.is_none()).map(|(span, _)| *span).collect();
        let mut fetched = if missing.is_empty() { Vec::new() } else { fetch(&missing)? }.into_iter();
        Ok(here.into_iter().map(|runs| runs.or_else(|| fetched.next()).unwrap_or_default()).collect())
    }
}
