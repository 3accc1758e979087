//! Bytes by slot. Rows of one width stand side by side; others go to an arena that is compacted
//! when half of it is dead.

const EMPTY: usize = usize::MAX;
const PREFIX: usize = size_of::<u32>();

pub(crate) struct Heap {
    width: Option<usize>,
    bytes: Vec<u8>,
    /// Without a width: where each slot's length is, which its bytes follow.
    starts: Vec<usize>,
    garbage: usize,
}

fn at(arena: &[u8], start: usize) -> &[u8] {
    arena[start..].split_first_chunk().map_or(&[], |(length, rest)| &rest[..u32::from_le_bytes(*length) as usize])
}

fn append(arena: &mut Vec<u8>, row: &[u8]) -> usize {
    arena.extend((row.len() as u32).to_le_bytes());
    arena.extend_from_slice(row);
    arena.len() - row.len() - PREFIX
}

impl Heap {
    pub fn new(width: Option<usize>) -> Self {
        Self { width, bytes: Vec::new(), starts: Vec::new(), garbage: 0 }
    }

    #[inline]
    pub fn get(&self, slot: u32) -> &[u8] {
        match self.width {
            Some(width) => &self.bytes[slot as usize * width..][..width],
            None => at(&self.bytes, self.starts[slot as usize]),
        }
    }

    #[inline]
    pub fn set(&mut self, slot: u32, row: &[u8]) {
        let index = slot as usize;
        if let Some(width) = self.width {
            self.bytes.resize(self.bytes.len().max((index + 1) * width), 0);
            return self.bytes[index * width..][..width].copy_from_slice(row);
        }
        self.starts.resize(self.starts.len().max(index + 1), EMPTY);
        if self.starts[index] != EMPTY && self.get(slot).len() == row.len() {
            return self.bytes[self.starts[index] + PREFIX..][..row.len()].copy_from_slice(row);
        }
        self.clear(slot);
        self.starts[index] = append(&mut self.bytes, row);
    }

    pub fn clear(&mut self, slot: u32) {
        let Some(start) = self.starts.get_mut(slot as usize).filter(|start| **start != EMPTY) else { return };
        self.garbage += PREFIX + at(&self.bytes, std::mem::replace(start, EMPTY)).len();
        if self.garbage > (self.bytes.len() / 2).max(self.starts.len()) {
            let mut arena = Vec::with_capacity(self.bytes.len() - self.garbage);
            for start in self.starts.iter_mut().filter(|start| **start != EMPTY) {
                *start = append(&mut arena, at(&self.bytes, *start));
            }
            self.bytes = arena;
            self.garbage = 0;
        }
    }

    pub fn memory(&self) -> usize {
        self.bytes.len() + size_of_val(&*self.starts)
    }
}
