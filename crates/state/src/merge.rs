//! Reads several runs as one. Lookups, scans and compaction all go through here, so they agree on which entry counts.

use std::ops::ControlFlow;

use tidemill_common::Result;

use crate::entry::{Combine, StoreEntry};
use crate::run::RunCursor;

/// What is the same for all the runs of a tree.
#[derive(Clone)]
pub(crate) struct RunRules {
    pub combine: Combine,
    /// Whether its runs are looked up by position, and not only scanned.
    pub has_filters: bool,
    /// Entries whose sub-key is before this one count as gone.
    pub first_sub_key: Vec<u8>,
}

/// Gives `visit` the one entry that stands for each key and sub-key, in order. It may be a tombstone.
/// `cursors` go from the oldest run to the newest.
pub(crate) fn merge_runs(
    cursors: Vec<RunCursor>,
    rules: &RunRules,
    mut visit: impl FnMut(&StoreEntry<'_>) -> Result<ControlFlow<()>>,
) -> Result<()> {
    // There are few runs, so a look at each is faster than a heap.
    let mut open = Vec::new();
    let mut heads = Vec::new();
    for mut cursor in cursors {
        if let Some(position) = cursor.advance()? {
            heads.push(position);
            open.push(cursor);
        }
    }
    let mut tied = Vec::new();
    let mut scratch = Vec::new();
    while let Some(least) = heads.iter().copied().min() {
        tied.clear();
        tied.extend((0..heads.len()).filter(|run| heads[*run] == least));
        if tied.len() > 1 {
            keep_least_key(&open, &mut tied);
        }
        let mut entry = tied.last().and_then(|newest| open[*newest].entry());
        if rules.combine == Combine::Add && tied.len() > 1 {
            let weight = tied.iter().filter_map(|run| open[*run].entry()).map(|entry| entry.weight()).sum();
            entry = entry.and_then(|entry| entry.with_weight(weight, &mut scratch));
        }
        if let Some(entry) = entry
            && (rules.first_sub_key.is_empty() || entry.sub_key >= &rules.first_sub_key[..])
            && visit(&entry)?.is_break()
        {
            return Ok(());
        }
        for run in tied.iter().rev() {
            match open[*run].advance()? {
                Some(position) => heads[*run] = position,
                None => {
                    heads.remove(*run);
                    open.remove(*run);
                }
            }
        }
    }
    Ok(())
}

/// Keeps those of `runs`, which are all at one position, that are at the least key and sub-key.
fn keep_least_key(cursors: &[RunCursor], runs: &mut Vec<usize>) {
    let least = runs.iter().filter_map(|run| cursors[*run].entry()).min_by(StoreEntry::compare_keys);
    runs.retain(|run| {
        cursors[*run].entry().zip(least).is_some_and(|(entry, least)| entry.compare_keys(&least).is_eq())
    });
}
