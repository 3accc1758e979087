//! Bytes by slot. Rows of one width stand side by side; others go to an arena that is compacted
//! when half of it is dead.

const EMPTY: usize = usize::MAX;
const PREFIX: usize = size_of::<u32>();
/// A row's address is its block, and in so many low bits where it starts there.
const START_BITS: u32 = 22;
const BLOCK_BYTES: usize = 1 << START_BITS;

/// Rows that each follow their length. They are in blocks, since growing one large vector would hold it twice.
#[derive(Default)]
struct RowArena {
    blocks: Vec<Vec<u8>>,
    bytes: usize,
}

impl RowArena {
    #[inline]
    fn get(&self, address: usize) -> &[u8] {
        let from_start = &self.blocks[address >> START_BITS][address % BLOCK_BYTES..];
        from_start.split_first_chunk().map_or(&[], |(length, rest)| &rest[..u32::from_le_bytes(*length) as usize])
    }

    /// `row` must be as long as the one that it replaces.
    #[inline]
    fn overwrite(&mut self, address: usize, row: &[u8]) {
        self.blocks[address >> START_BITS][address % BLOCK_BYTES + PREFIX..][..row.len()].copy_from_slice(row);
    }

    /// Returns the row's address. A row that is longer than a block gets one to itself.
    #[inline]
    fn append(&mut self, row: &[u8]) -> usize {
        let length = PREFIX + row.len();
        match self.blocks.last() {
            // The first block grows as it is filled, so that little state takes little memory.
            None => self.blocks.push(Vec::new()),
            Some(last) if last.len() + length > BLOCK_BYTES => {
                self.blocks.push(Vec::with_capacity(length.max(BLOCK_BYTES)));
            }
            Some(_) => {}
        }
        let number = self.blocks.len() - 1;
        let block = &mut self.blocks[number];
        let address = number << START_BITS | block.len();
        block.extend((row.len() as u32).to_le_bytes());
        block.extend_from_slice(row);
        self.bytes += length;
        address
    }
}

pub(crate) struct Heap {
    width: Option<usize>,
    /// With a width: the rows.
    fixed: Vec<u8>,
    /// Without one: the rows, and each slot's address.
    arena: RowArena,
    addresses: Vec<usize>,
    garbage: usize,
}

impl Heap {
    pub fn new(width: Option<usize>) -> Self {
        Self { width, fixed: Vec::new(), arena: RowArena::default(), addresses: Vec::new(), garbage: 0 }
    }

    #[inline]
    pub fn get(&self, slot: u32) -> &[u8] {
        match self.width {
            Some(width) => &self.fixed[slot as usize * width..][..width],
            None => self.arena.get(self.addresses[slot as usize]),
        }
    }

    #[inline]
    pub fn set(&mut self, slot: u32, row: &[u8]) {
        let index = slot as usize;
        if let Some(width) = self.width {
            self.fixed.resize(self.fixed.len().max((index + 1) * width), 0);
            return self.fixed[index * width..][..width].copy_from_slice(row);
        }
        self.addresses.resize(self.addresses.len().max(index + 1), EMPTY);
        if self.addresses[index] != EMPTY && self.get(slot).len() == row.len() {
            return self.arena.overwrite(self.addresses[index], row);
        }
        self.clear(slot);
        self.addresses[index] = self.arena.append(row);
    }

    pub fn clear(&mut self, slot: u32) {
        let Some(address) = self.addresses.get_mut(slot as usize).filter(|address| **address != EMPTY) else { return };
        self.garbage += PREFIX + self.arena.get(std::mem::replace(address, EMPTY)).len();
        if self.garbage > (self.arena.bytes / 2).max(self.addresses.len()) {
            let old = std::mem::take(&mut self.arena);
            for address in self.addresses.iter_mut().filter(|address| **address != EMPTY) {
                *address = self.arena.append(old.get(*address));
            }
            self.garbage = 0;
        }
    }

    pub fn memory(&self) -> usize {
        self.fixed.len() + self.arena.bytes + size_of_val(&*self.addresses)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_of_any_length_survive_new_blocks_and_compaction() {
        let lengths = [0, 7, BLOCK_BYTES - 2 * PREFIX, 0, BLOCK_BYTES - PREFIX, 0, BLOCK_BYTES + 5, 0, 300];
        let mut heap = Heap::new(None);
        for round in 0..4 {
            // The second round has the lengths of the first, and so overwrites the rows in place.
            let row = |slot: usize| vec![(round * 16 + slot) as u8; lengths[(slot + round.max(1)) % lengths.len()]];
            for slot in 0..lengths.len() {
                heap.set(slot as u32, &row(slot));
            }
            assert!((0..lengths.len()).all(|slot| heap.get(slot as u32) == row(slot)), "round {round}");
            assert!(heap.memory() < 3 * lengths.iter().sum::<usize>());
        }
    }
}
