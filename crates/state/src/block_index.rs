//! The index of one segment's blocks, and the memory that indexes and filters take.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use crate::context::StateContext;

/// A stored handle is a block's first position, its end, and its checksum.
const HANDLE_BYTES: usize = 16;

#[derive(Clone, Copy)]
pub(crate) struct BlockHandle {
    pub first_position: u64,
    pub end: u32,
    pub checksum: u32,
}

impl BlockHandle {
    pub fn write(self, out: &mut Vec<u8>) {
        out.extend(self.first_position.to_le_bytes());
        out.extend(self.end.to_le_bytes());
        out.extend(self.checksum.to_le_bytes());
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        let (first_position, rest) = bytes.split_first_chunk()?;
        let (end, rest) = rest.split_first_chunk()?;
        let (checksum, rest) = rest.split_first_chunk()?;
        *bytes = rest;
        Some(Self {
            first_position: u64::from_le_bytes(*first_position),
            end: u32::from_le_bytes(*end),
            checksum: u32::from_le_bytes(*checksum),
        })
    }
}

pub(crate) struct BlockIndex(Vec<BlockHandle>);

impl BlockIndex {
    pub fn decode(mut bytes: &[u8]) -> Self {
        let mut handles = Vec::with_capacity(bytes.len() / HANDLE_BYTES);
        while let Some(handle) = BlockHandle::read(&mut bytes) {
            handles.push(handle);
        }
        Self(handles)
    }

    pub fn memory(&self) -> usize {
        size_of_val(&*self.0)
    }

    /// The blocks that can have entries from position `first` to `last`.
    pub fn blocks_between(&self, first: u64, last: u64) -> Range<usize> {
        let start = self.0.partition_point(|block| block.first_position < first).saturating_sub(1);
        // A lookup's range ends within a block or two.
        if first == last {
            return start..start + self.0[start..].iter().take_while(|block| block.first_position <= last).count();
        }
        start..self.0.partition_point(|block| block.first_position <= last)
    }

    /// Where a block is in its segment.
    pub fn extent(&self, block: usize) -> Range<usize> {
        let start = block.checked_sub(1).map_or(0, |before| self.0[before].end);
        start as usize..self.0[block].end as usize
    }

    pub fn checksum(&self, block: usize) -> u32 {
        self.0[block].checksum
    }

    /// The first position of the block after `block`.
    pub fn next_position(&self, block: usize) -> u64 {
        self.0.get(block + 1).map_or(u64::MAX, |next| next.first_position)
    }
}

/// An index or a filter in memory, which counts against the budget for them until it is dropped.
pub(crate) struct Charged<T> {
    pub value: T,
    bytes: usize,
    context: Arc<StateContext>,
}

impl<T> Charged<T> {
    pub fn new(value: T, bytes: usize, context: &Arc<StateContext>) -> Self {
        context.index_bytes.fetch_add(bytes, Ordering::Relaxed);
        Self { value, bytes, context: Arc::clone(context) }
    }
}

impl<T> std::fmt::Debug for Charged<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} bytes in memory", self.bytes)
    }
}

impl<T> Drop for Charged<T> {
    fn drop(&mut self) {
        self.context.index_bytes.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}
