//! One immutable blob of sorted entries: blocks of about 2 KB, an index of the blocks, and a Bloom filter.
//!
//! Each block, the index and the filter have a CRC-32 of their own, so that a lookup reads and checks only what it
//! needs. The index and the filter stay in memory from the first lookup on, if their budget has room.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};
use tidemill_common::{Kind, Result};
use tidemill_storage::Blob;

use crate::block_index::{BlockHandle, BlockIndex, Charged};
use crate::context::StateContext;
use crate::entry::StoreEntry;

const BLOCK_BYTES: usize = 2048;
/// A filter has one word for this many positions, which lets about one lookup in fifty pass in vain.
const POSITIONS_PER_WORD: usize = 6;
/// The most blocks that a lookup holds at once.
const BLOCKS_PER_READ: usize = 64;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SortedSegment {
    blob: Blob,
    /// The first and the last position.
    pub span: (u64, u64),
    pub entries: usize,
    pub tombstones: usize,
    index: SegmentPart,
    /// It runs to the end, and is empty in a segment of timers.
    filter: SegmentPart,
    #[serde(skip)]
    loaded_index: OnceLock<Charged<Arc<BlockIndex>>>,
    #[serde(skip)]
    loaded_filter: OnceLock<Charged<Vec<u64>>>,
}

/// Where a part of a segment starts, and its checksum.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct SegmentPart {
    start: usize,
    checksum: u32,
}

/// The word of a filter that stands for a position, and the bits that are set in it.
#[inline]
fn filter_bits(position: u64, words: usize) -> (usize, u64) {
    // The positions of one segment share their high bits, so those are mixed with the low ones.
    let mixed = (position ^ position >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let word = ((mixed >> 32) * words as u64) >> 32;
    let bits = (0..5).fold(0, |bits, field| bits | 1 << (mixed >> (6 * field) & 63));
    (word as usize, bits)
}

impl SortedSegment {
    pub fn bytes(&self) -> usize {
        self.blob.size()
    }

    pub fn sync(&self) {
        self.blob.sync();
    }

    fn read_section(&self, range: Range<usize>, checksum: u32) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.blob.read(&[range], &mut bytes)?;
        if crc32fast::hash(&bytes) != checksum {
            return Err(self.blob.damaged("the checksum of an index or a filter fails").into());
        }
        Ok(bytes)
    }

    /// The index that is in memory, or else a copy for the caller alone.
    pub fn index(&self) -> Result<Arc<BlockIndex>> {
        if let Some(loaded) = self.loaded_index.get() {
            return Ok(Arc::clone(&loaded.value));
        }
        let bytes = self.read_section(self.index.start..self.filter.start, self.index.checksum)?;
        Ok(Arc::new(BlockIndex::decode(&bytes)))
    }

    /// The same, and keeps it if there is room.
    fn index_for_lookups(&self, context: &Arc<StateContext>) -> Result<Arc<BlockIndex>> {
        let index = self.index()?;
        if self.loaded_index.get().is_none() && context.has_index_room(index.memory(), context.index_budget()) {
            // If another thread was faster, this copy is dropped.
            self.loaded_index.set(Charged::new(Arc::clone(&index), index.memory(), context)).ok();
        }
        Ok(index)
    }

    /// `None` if it has none, or if indexes and filters would take more than `budget` with it.
    fn filter(&self, context: &Arc<StateContext>, budget: usize) -> Result<Option<&[u64]>> {
        let SegmentPart { start, checksum } = self.filter;
        let size = self.blob.size().saturating_sub(start);
        if self.loaded_filter.get().is_none() && size > 0 && context.has_index_room(size, budget) {
            let bytes = self.read_section(start..start + size, checksum)?;
            let words = bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word)).collect();
            self.loaded_filter.set(Charged::new(words, size, context)).ok();
        }
        Ok(self.loaded_filter.get().map(|filter| &filter.value[..]))
    }

    /// Appends the entries of `blocks`, which are in ascending order, to `into`.
    pub fn read_blocks(&self, index: &BlockIndex, blocks: &[usize], into: &mut Vec<u8>) -> Result<()> {
        let mut ranges = Vec::new();
        for adjacent in blocks.chunk_by(|a, b| a + 1 == *b) {
            ranges.push(index.extent(adjacent[0]).start..index.extent(adjacent[adjacent.len() - 1]).end);
        }
        let mut next = into.len();
        self.blob.read(&ranges, into)?;
        for block in blocks {
            let end = next + index.extent(*block).len();
            if into.get(next..end).map(crc32fast::hash) != Some(index.checksum(*block)) {
                return Err(self.blob.damaged("the checksum of a block fails").into());
            }
            next = end;
        }
        Ok(())
    }

    /// Appends the entries that have one of `positions`, which are in ascending order, to `found`.
    pub fn lookup(
        &self,
        positions: &[u64],
        context: &Arc<StateContext>,
        filter_budget: usize,
        found: &mut Vec<u8>,
    ) -> Result<()> {
        let mut likely = positions.to_vec();
        if let Some(words) = self.filter(context, filter_budget)? {
            likely.retain(|position| {
                let (word, bits) = filter_bits(*position, words.len());
                words[word] & bits == bits
            });
        }
        if likely.is_empty() {
            return Ok(());
        }
        let index = self.index_for_lookups(context)?;
        let mut blocks: Vec<usize> = Vec::new();
        for position in &likely {
            let range = index.blocks_between(*position, *position);
            blocks.extend(range.start.max(blocks.last().map_or(0, |last| last + 1))..range.end);
        }
        let mut wanted = &likely[..];
        let mut bytes = Vec::new();
        for blocks in blocks.chunks(BLOCKS_PER_READ) {
            bytes.clear();
            self.read_blocks(&index, blocks, &mut bytes)?;
            let mut rest = &bytes[..];
            for block in blocks {
                let (entries, after) = rest.split_at(index.extent(*block).len());
                select(entries, index.next_position(*block), &mut wanted, found);
                rest = after;
            }
            context.check_read(found.len())?;
        }
        Ok(())
    }
}

/// Copies the entries of one block that `wanted` has, and drops the positions from it that no later block can have.
#[inline]
fn select(mut entries: &[u8], next_position: u64, wanted: &mut &[u64], found: &mut Vec<u8>) {
    loop {
        let before = entries;
        let Some(entry) = StoreEntry::read(&mut entries) else { return };
        while wanted.first().is_some_and(|position| *position < entry.position) {
            *wanted = &wanted[1..];
        }
        match wanted.first() {
            Some(position) if *position == entry.position => {
                found.extend_from_slice(&before[..before.len() - entries.len()]);
            }
            Some(position) if *position <= next_position => {}
            _ => return,
        }
    }
}

/// Builds one segment from entries that come in order.
#[derive(Default)]
pub(crate) struct SegmentBuilder {
    bytes: Vec<u8>,
    index: Vec<BlockHandle>,
    /// The first position of the block in progress.
    open_block: Option<u64>,
    /// Each once.
    positions: Vec<u64>,
    entries: usize,
    tombstones: usize,
}

impl SegmentBuilder {
    pub fn with_capacity(bytes: usize) -> Self {
        // The index and the filter take less than a seventh, even of the shortest entries.
        Self { bytes: Vec::with_capacity(bytes + bytes / 7 + BLOCK_BYTES), ..Self::default() }
    }

    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn push(&mut self, entry: &StoreEntry<'_>) {
        self.open_block.get_or_insert(entry.position);
        if self.positions.last() != Some(&entry.position) {
            self.positions.push(entry.position);
        }
        entry.write(&mut self.bytes);
        self.entries += 1;
        self.tombstones += usize::from(entry.value.is_none());
        if self.bytes.len() - self.block_start() >= BLOCK_BYTES {
            self.close_block();
        }
    }

    fn block_start(&self) -> usize {
        self.index.last().map_or(0, |last| last.end as usize)
    }

    fn close_block(&mut self) {
        if let Some(first_position) = self.open_block.take() {
            let checksum = crc32fast::hash(&self.bytes[self.block_start()..]);
            self.index.push(BlockHandle { first_position, end: self.bytes.len() as u32, checksum });
        }
    }

    /// `None` if it has no entry.
    pub fn finish(mut self, context: &StateContext, has_filter: bool) -> Result<Option<SortedSegment>> {
        if u32::try_from(self.bytes.len()).is_err() {
            return Err(Kind::Memory.error("a row of state takes more than 4 GB"));
        }
        self.close_block();
        let Self { mut bytes, index, positions, entries, tombstones, .. } = self;
        let (Some(first), Some(last)) = (positions.first(), positions.last()) else { return Ok(None) };
        let index_start = bytes.len();
        for block in index {
            block.write(&mut bytes);
        }
        let filter_start = bytes.len();
        if has_filter {
            let mut words = vec![0; positions.len().div_ceil(POSITIONS_PER_WORD)];
            for position in &positions {
                let (word, bits) = filter_bits(*position, words.len());
                words[word] |= bits;
            }
            bytes.extend(words.into_iter().flat_map(u64::to_le_bytes));
        }
        let index = SegmentPart { start: index_start, checksum: crc32fast::hash(&bytes[index_start..filter_start]) };
        let filter = SegmentPart { start: filter_start, checksum: crc32fast::hash(&bytes[filter_start..]) };
        bytes.shrink_to_fit();
        let blob = context.new_blob(bytes)?;
        let span = (*first, *last);
        Ok(Some(SortedSegment {
            blob,
            span,
            entries,
            tombstones,
            index,
            filter,
            loaded_index: OnceLock::new(),
            loaded_filter: OnceLock::new(),
        }))
    }
}
