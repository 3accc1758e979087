//! The messages that an executor has fetched and outlined for the leader, until their batch is read.
//! What is not here is fetched again, so any of it may be forgotten.

use std::collections::{BTreeMap, VecDeque};

use parking_lot::Mutex;
use tidemill_plan::Result;

use super::Span;
use crate::source::messages::{Outline, Run};

/// Past this, the fullest lane forgets its oldest messages.
const KEPT_BYTES: usize = 256 << 20;

pub(in crate::source) struct Scouted {
    /// Under a rate, a batch must be able to end after any message.
    has_rate: bool,
    lanes: Mutex<BTreeMap<String, VecDeque<Run>>>,
}

fn take_span(kept: &mut VecDeque<Run>, span: &Span) -> Option<Vec<Run>> {
    let mut runs = Vec::new();
    while let Some(run) = kept.front_mut().filter(|run| run.first() < span.end) {
        run.take_before(&span.first);
        runs.extend(Some(run.take_before(&span.end)).filter(|taken| !taken.items.is_empty()));
        kept.pop_front_if(|run| run.items.is_empty());
    }
    (runs.iter().map(|run| run.items.len()).sum::<usize>() == span.count).then_some(runs)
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
        while kept.pop_back_if(|run| outlines.first().is_some_and(|new| run.end() > new.first)).is_some() {}
        kept.extend(runs);
        let mut sizes: Vec<(usize, &mut VecDeque<Run>)> =
            lanes.values_mut().map(|runs| (runs.iter().map(Run::bytes).sum(), runs)).collect();
        while sizes.iter().map(|(bytes, _)| bytes).sum::<usize>() > KEPT_BYTES {
            let Some((bytes, runs)) = sizes.iter_mut().max_by_key(|(bytes, _)| *bytes) else { break };
            *bytes -= runs.pop_front().map_or(*bytes, |run| run.bytes());
        }
        outlines
    }

    /// The messages of each span, of which `fetch` gives those that are not here. Earlier ones are forgotten.
    pub(super) fn take(
        &self,
        spans: &[(&str, &Span)],
        fetch: impl FnOnce(&[(&str, &Span)]) -> Result<Vec<Vec<Run>>>,
    ) -> Result<Vec<Vec<Run>>> {
        let here: Vec<_> =
            spans.iter().map(|(lane, span)| take_span(self.lanes.lock().get_mut(*lane)?, span)).collect();
        let missing: Vec<_> =
            spans.iter().zip(&here).filter(|(_, runs)| runs.is_none()).map(|(span, _)| *span).collect();
        let mut fetched = if missing.is_empty() { Vec::new() } else { fetch(&missing)? }.into_iter();
        Ok(here.into_iter().map(|runs| runs.or_else(|| fetched.next()).unwrap_or_default()).collect())
    }
}
