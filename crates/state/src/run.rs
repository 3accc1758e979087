//! A sorted run: segments that follow one another, with at most one entry for each key and sub-key.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidemill_common::Result;

use crate::block_index::BlockIndex;
use crate::context::StateContext;
use crate::entry::StoreEntry;
use crate::layout::Positions;
use crate::segment::{SegmentBuilder, SortedSegment};

/// A scan starts with one block, since it may want very little, and then reads up to this many at once.
const MOST_BLOCKS_PER_READ: usize = 64;
/// A larger run is synced as it grows. If the disk got it all at once, the log's syncs would wait for seconds.
const MOST_UNSYNCED_BYTES: usize = 32 << 20;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct SortedRun {
    pub segments: Vec<Arc<SortedSegment>>,
    /// Entries before this position count as gone. That is how timers that have fired are removed.
    #[serde(default)]
    pub start: u64,
}

impl SortedRun {
    pub fn bytes(&self) -> usize {
        self.segments.iter().map(|segment| segment.bytes()).sum()
    }

    pub fn entries(&self) -> usize {
        self.segments.iter().map(|segment| segment.entries).sum()
    }

    pub fn tombstones(&self) -> usize {
        self.segments.iter().map(|segment| segment.tombstones).sum()
    }

    pub fn drop_before(&mut self, position: u64) {
        self.start = self.start.max(position);
        let spent = self.segments.partition_point(|segment| segment.span.1 < position);
        self.segments.drain(..spent);
    }

    fn segments_between(&self, first: u64, last: u64) -> &[Arc<SortedSegment>] {
        let start = self.segments.partition_point(|segment| segment.span.1 < first);
        let end = self.segments.partition_point(|segment| segment.span.0 <= last);
        self.segments.get(start..end).unwrap_or_default()
    }

    /// The entries that have one of `positions`, which are in ascending order.
    pub fn lookup(&self, positions: &[u64], context: &Arc<StateContext>, filter_budget: usize) -> Result<RunCursor> {
        let mut found = Vec::new();
        if let (Some(first), Some(last)) = (positions.first(), positions.last()) {
            for segment in self.segments_between(*first, *last) {
                let start = positions.partition_point(|position| *position < segment.span.0);
                let end = positions.partition_point(|position| *position <= segment.span.1);
                if start < end {
                    segment.lookup(&positions[start..end], context, filter_budget, &mut found)?;
                }
            }
        }
        Ok(RunCursor { bytes: found, ..RunCursor::default() })
    }

    pub fn scan(&self, range: &Positions) -> RunCursor {
        let first = self.start.max(*range.start());
        let last = *range.end();
        let segments = if first <= last { self.segments_between(first, last) } else { &[] };
        let unread = segments.iter().rev().cloned().collect();
        RunCursor { unread, bounds: Some((first, last)), blocks_per_read: 1, ..RunCursor::default() }
    }
}

/// Goes through the entries of one run, in order.
#[derive(Default)]
pub(crate) struct RunCursor {
    bytes: Vec<u8>,
    /// Where the current entry starts and ends in `bytes`.
    current: Range<usize>,
    /// The first and the last position of a scan.
    bounds: Option<(u64, u64)>,
    /// The segments that are left, the next one last.
    unread: Vec<Arc<SortedSegment>>,
    /// The index of the next segment and the blocks that are left of it, once it has been begun.
    blocks: Option<(Arc<BlockIndex>, Range<usize>)>,
    blocks_per_read: usize,
}

impl RunCursor {
    pub fn buffered_bytes(&self) -> usize {
        self.bytes.len()
    }

    /// Moves to the next entry, and returns its position.
    #[inline]
    pub fn advance(&mut self) -> Result<Option<u64>> {
        loop {
            let mut rest = &self.bytes[self.current.end..];
            let Some(entry) = StoreEntry::read(&mut rest) else {
                if self.refill()? {
                    continue;
                }
                return Ok(None);
            };
            self.current = self.current.end..self.bytes.len() - rest.len();
            match self.bounds {
                Some((first, _)) if entry.position < first => {}
                Some((_, last)) if entry.position > last => return Ok(None),
                _ => return Ok(Some(entry.position)),
            }
        }
    }

    /// The entry that `advance` has moved to.
    #[inline]
    pub fn entry(&self) -> Option<StoreEntry<'_>> {
        StoreEntry::read(&mut &self.bytes[self.current.clone()])
    }

    /// Returns false at the end of the run.
    #[cold]
    fn refill(&mut self) -> Result<bool> {
        let (Some(segment), Some((first, last))) = (self.unread.last(), self.bounds) else { return Ok(false) };
        let (index, mut left) = match self.blocks.take() {
            Some(begun) => begun,
            None => {
                let index = segment.index()?;
                let blocks = index.blocks_between(first, last);
                (index, blocks)
            }
        };
        let blocks: Vec<usize> = left.by_ref().take(self.blocks_per_read).collect();
        self.blocks_per_read = MOST_BLOCKS_PER_READ.min(2 * self.blocks_per_read);
        self.bytes.clear();
        self.current = 0..0;
        segment.read_blocks(&index, &blocks, &mut self.bytes)?;
        if left.is_empty() {
            self.unread.pop();
        } else {
            self.blocks = Some((index, left));
        }
        Ok(true)
    }
}

/// Builds a run from entries that come in order.
pub(crate) struct RunBuilder<'a> {
    context: &'a StateContext,
    has_filters: bool,
    /// About how many bytes are yet to come.
    expected_bytes: usize,
    open: SegmentBuilder,
    segments: Vec<Arc<SortedSegment>>,
}

impl<'a> RunBuilder<'a> {
    pub fn new(context: &'a StateContext, has_filters: bool, expected_bytes: usize) -> Self {
        let open = SegmentBuilder::with_capacity(expected_bytes.min(context.segment_bytes()));
        Self { context, has_filters, expected_bytes, open, segments: Vec::new() }
    }

    #[inline]
    pub fn push(&mut self, entry: &StoreEntry<'_>) -> Result<()> {
        self.open.push(entry);
        if self.open.bytes() >= self.context.segment_bytes() {
            self.expected_bytes = self.expected_bytes.saturating_sub(self.open.bytes());
            self.close_segment()?;
            self.open = SegmentBuilder::with_capacity(self.expected_bytes.min(self.context.segment_bytes()));
        }
        Ok(())
    }

    fn close_segment(&mut self) -> Result<()> {
        let finished = std::mem::take(&mut self.open).finish(self.context, self.has_filters)?;
        if let Some(segment) = finished {
            if self.expected_bytes > MOST_UNSYNCED_BYTES {
                segment.sync();
            }
            self.segments.push(Arc::new(segment));
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<SortedRun> {
        self.close_segment()?;
        Ok(SortedRun { segments: self.segments, start: 0 })
    }
}
