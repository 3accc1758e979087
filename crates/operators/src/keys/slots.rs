//! A hash table of slot numbers, probed linearly. An entry holds half of its key's hash, so the table
//! grows and closes gaps without reading keys, and a batch can fetch its entries before it needs them.

const EMPTY: u64 = u64::MAX;

#[derive(Default)]
pub(super) struct Slots {
    /// The hash, then the slot.
    entries: Vec<u64>,
    len: usize,
}

impl Slots {
    #[inline]
    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.entries.len() as u64) >> 32) as usize
    }

    #[inline]
    fn after(&self, at: usize) -> usize {
        if at + 1 == self.entries.len() { 0 } else { at + 1 }
    }

    /// The slot where a search starts, which is most often the one that it finds.
    #[inline]
    pub fn likely(&self, hash: u32) -> u32 {
        self.entries.get(self.home(hash)).map_or(u32::MAX, |entry| *entry as u32)
    }

    /// The slot, or else the place for it.
    #[inline]
    pub fn find(&self, hash: u32, is_key: impl Fn(u32) -> bool) -> Result<u32, usize> {
        let mut at = self.home(hash);
        loop {
            match self.entries.get(at).copied().unwrap_or(EMPTY) {
                EMPTY => return Err(at),
                entry if (entry >> 32) as u32 == hash && is_key(entry as u32) => return Ok(entry as u32),
                _ => at = self.after(at),
            }
        }
    }

    /// `at` is what `find` has just given, and there must be room.
    #[inline]
    pub fn insert(&mut self, at: usize, hash: u32, slot: u32) {
        self.entries[at] = u64::from(hash) << 32 | u64::from(slot);
        self.len += 1;
    }

    /// Makes room for `more` keys. A small table is kept emptier, as that is faster and costs little.
    #[inline]
    pub fn reserve(&mut self, more: usize) {
        let wanted = self.len + more;
        let size = self.entries.len();
        let is_small = wanted < 1 << 17;
        if wanted * 4 >= size * if is_small { 2 } else { 3 } {
            self.resize(wanted * if is_small { 4 } else { 2 });
        }
    }

    #[cold]
    fn resize(&mut self, size: usize) {
        for entry in std::mem::replace(&mut self.entries, vec![EMPTY; size]).into_iter().filter(|entry| *entry != EMPTY)
        {
            if let Err(at) = self.find((entry >> 32) as u32, |_| false) {
                self.entries[at] = entry;
            }
        }
    }

    pub fn remove(&mut self, hash: u32, slot: u32) {
        let mut gap = self.home(hash);
        while self.entries[gap] as u32 != slot {
            if self.entries[gap] == EMPTY {
                return;
            }
            gap = self.after(gap);
        }
        let mut at = self.after(gap);
        let size = self.entries.len();
        while self.entries[at] != EMPTY {
            let behind = |place: usize| if place <= at { at - place } else { at + size - place };
            if behind(self.home((self.entries[at] >> 32) as u32)) >= behind(gap) {
                (self.entries[gap], gap) = (self.entries[at], at);
            }
            at = self.after(at);
        }
        (self.entries[gap], self.len) = (EMPTY, self.len - 1);
    }

    pub fn memory(&self) -> usize {
        size_of_val(&*self.entries)
    }
}
