//! The messages that an executor has fetched and outlined for the leader, until their batch is read.
//! What is not here is fetched again, so any of it may be forgotten.

use std::collections::{BTreeMap, VecDeque};

use parking_lot::Mutex;
use tidemill_common::Result;

use super::Span;
use crate::source::messages::{Outline, Run};

/// Past this, the fullest lane forgets its oldest messages.
const KEPT_BYTES: usize = 256 << 20;

pub(in crate::source) struct Scouted {
    /// Under a rate, a batch must be able to end after any message.
    has_rate: bool,
    lanes: Mutex<BTreeMap<String, Kept>>,
}

#[derive(Default)]
struct Kept {
    runs: VecDeque<Run>,
    bytes: usize,
}

impl Kept {
    fn take(&mut self, span: &Span) -> Option<Vec<Run>> {
        let mut runs = Vec::new();
        while let Some(run) = self.runs.front_mut().filter(|run| run.first() < span.end) {
            let [passed, taken] = [&span.first, &span.end].map(|spot| run.take_before(spot));
            self.bytes -= passed.bytes() + taken.bytes();
            runs.extend(Some(taken).filter(|taken| !taken.items.is_empty()));
            self.runs.pop_front_if(|run| run.items.is_empty());
        }
        (runs.iter().map(|run| run.items.len()).sum::<usize>() == span.count).then_some(runs)
    }
}

impl Scouted {
    pub(super) fn new(has_rate: bool) -> Self {
        Self { has_rate, lanes: Mutex::default() }
    }

    /// Keeps `runs`, in place of any from an earlier attempt, and gives their outlines.
    pub fn keep(&self, lane: &str, runs: VecDeque<Run>) -> Vec<Outline> {
        let parts = runs.iter().flat_map(|run| if self.has_rate { run.gapless() } else { vec![run.clone()] });
        let (outlines, mut lanes): (Vec<Outline>, _) = (parts.map(|part| part.outline()).collect(), self.lanes.lock());
        let kept = lanes.entry(lane.to_owned()).or_default();
        while let Some(run) = kept.runs.pop_back_if(|run| outlines.first().is_some_and(|new| run.end() > new.first)) {
            kept.bytes -= run.bytes();
        }
        kept.bytes += runs.iter().map(Run::bytes).sum::<usize>();
        kept.runs.extend(runs);
        while lanes.values().map(|kept| kept.bytes).sum::<usize>() > KEPT_BYTES {
            let Some(fullest) = lanes.values_mut().max_by_key(|kept| kept.bytes) else { break };
            fullest.bytes -= fullest.runs.pop_front().map_or(fullest.bytes, |run| run.bytes());
        }
        outlines
    }

    /// The messages of each span, of which `fetch` gives those that are not here. Earlier ones are forgotten.
    pub(super) fn take(
        &self,
        spans: &[(&str, &Span)],
        fetch: impl FnOnce(&[(&str, &Span)]) -> Result<Vec<Vec<Run>>>,
    ) -> Result<Vec<Vec<Run>>> {
        let here: Vec<_> = spans.iter().map(|(lane, span)| self.lanes.lock().get_mut(*lane)?.take(span)).collect();
        let missing: Vec<_> =
            spans.iter().zip(&here).filter(|(_, runs)| runs.is_none()).map(|(span, _)| *span).collect();
        let mut fetched = if missing.is_empty() { Vec::new() } else { fetch(&missing)? }.into_iter();
        Ok(here.into_iter().map(|runs| runs.or_else(|| fetched.next()).unwrap_or_default()).collect())
    }
}
