//! Which slots of a cache differ from its store.

const LISTED: u8 = 1;
const DIRTY: u8 = 2;
const STORED: u8 = 4;

#[derive(Default)]
pub(crate) struct DirtySlots {
    /// Every dirty slot once, and some that were released since.
    list: Vec<u32>,
    flags: Vec<u8>,
}

impl DirtySlots {
    #[inline]
    fn flags_of(&mut self, slot: u32) -> &mut u8 {
        if slot as usize >= self.flags.len() {
            self.flags.resize(slot as usize + 1, 0);
        }
        &mut self.flags[slot as usize]
    }

    /// Returns whether the slot was clean.
    #[inline]
    pub fn touch(&mut self, slot: u32) -> bool {
        let flags = self.flags_of(slot);
        let before = *flags;
        *flags |= LISTED | DIRTY;
        if before & LISTED == 0 {
            self.list.push(slot);
        }
        before & DIRTY == 0
    }

    /// Notes that the slot has been filled from the store.
    #[inline]
    pub fn mark_stored(&mut self, slot: u32) {
        *self.flags_of(slot) |= STORED;
    }

    /// Forgets what the slot held. Returns whether the store has that, and so needs a tombstone.
    #[inline]
    pub fn release(&mut self, slot: u32) -> bool {
        let flags = self.flags_of(slot);
        let is_stored = *flags & STORED != 0;
        *flags &= LISTED;
        is_stored
    }

    pub fn iter(&self) -> impl Iterator<Item = u32> {
        self.list.iter().copied().filter(|slot| self.flags[*slot as usize] & DIRTY != 0)
    }

    /// The dirty slots, which the caller is about to write to the store.
    pub fn take(&mut self) -> Vec<u32> {
        let mut slots = std::mem::take(&mut self.list);
        slots.retain(|slot| {
            let flags = &mut self.flags[*slot as usize];
            let is_dirty = *flags & DIRTY != 0;
            *flags = if is_dirty { STORED } else { *flags & STORED };
            is_dirty
        });
        slots
    }

    pub fn memory(&self) -> usize {
        size_of_val(&*self.list) + self.flags.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reused_slot_is_written_once_and_needs_a_tombstone_only_if_stored() {
        let mut dirty = DirtySlots::default();
        assert_eq!([3, 3, 1, 2].map(|slot| dirty.touch(slot)), [true, false, true, true]);
        assert_eq!([3, 2].map(|slot| dirty.release(slot)), [false, false]);
        dirty.touch(3);
        dirty.mark_stored(2);
        assert_eq!(dirty.take(), [3, 1]);
        assert_eq!(dirty.take(), [0; 0]);
        assert_eq!([1, 1, 2, 0].map(|slot| dirty.release(slot)), [true, false, true, false]);
    }
}
