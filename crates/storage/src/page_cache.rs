//! Keeps pages of a bucket's files on the local disk, so that a small read costs no request.
//!
//! The pages are in one temporary file that has no name, so nothing of it outlasts the process. It is only a cache: if
//! the local disk fails or is full, reads go to the bucket.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use parking_lot::{Mutex, RwLock};

const PAGE_BYTES: u64 = 1 << 20;

/// A file's number, and the number of the page in it.
type PageId = (u64, u64);

#[derive(Default)]
struct Directory {
    slots: HashMap<PageId, usize>,
    /// For each slot that has been used: its page, and whether that was read since the hand passed it.
    pages: Vec<(Option<PageId>, bool)>,
    /// The slots of files that were removed.
    free: Vec<usize>,
    /// The next slot that the clock algorithm considers for eviction.
    hand: usize,
}

impl Directory {
    /// Gives `page` a slot, which may be taken from another.
    fn assign(&mut self, page: PageId, capacity: usize) -> usize {
        if let Some(slot) = self.slots.get(&page) {
            return *slot;
        }
        let slot = match self.free.pop() {
            Some(slot) => slot,
            None if self.pages.len() < capacity => {
                self.pages.push((None, false));
                self.pages.len() - 1
            }
            None => loop {
                self.hand = (self.hand + 1) % capacity;
                if !std::mem::take(&mut self.pages[self.hand].1) {
                    break self.hand;
                }
            },
        };
        if let (Some(evicted), _) = std::mem::replace(&mut self.pages[slot], (Some(page), false)) {
            self.slots.remove(&evicted);
        }
        self.slots.insert(page, slot);
        slot
    }
}

pub(crate) struct PageCache {
    file: File,
    directory: Mutex<Directory>,
    /// The page whose bytes each slot really has. The directory is ahead of this while a page is being written.
    contents: Vec<RwLock<Option<PageId>>>,
}

impl PageCache {
    /// `None` if `bytes` is less than a page.
    pub fn new(bytes: u64) -> io::Result<Option<Self>> {
        let contents: Vec<_> = (0..bytes / PAGE_BYTES).map(|_| RwLock::new(None)).collect();
        if contents.is_empty() {
            return Ok(None);
        }
        Ok(Some(Self { file: tempfile::tempfile()?, directory: Mutex::default(), contents }))
    }

    /// Appends `range` of file `number` to `into`. `fetch` reads the bucket, and stops at the end of the file.
    pub fn read(
        &self,
        number: u64,
        range: Range<u64>,
        fetch: &dyn Fn(Range<u64>) -> io::Result<Vec<u8>>,
        into: &mut Vec<u8>,
    ) -> io::Result<()> {
        let mut next = range.start;
        while next < range.end {
            let page = next / PAGE_BYTES;
            let page_start = page * PAGE_BYTES;
            let end = range.end.min(page_start + PAGE_BYTES);
            let within = (next - page_start) as usize..(end - page_start) as usize;
            if !self.read_cached((number, page), within.clone(), into) {
                let bytes = fetch(page_start..page_start + PAGE_BYTES)?;
                into.extend_from_slice(bytes.get(within).ok_or(io::ErrorKind::UnexpectedEof)?);
                self.put_page((number, page), &bytes);
            }
            next = end;
        }
        Ok(())
    }

    /// Takes all the bytes of a file that has just been written.
    pub fn put(&self, number: u64, bytes: &[u8]) {
        for (page, bytes) in (0..).zip(bytes.chunks(PAGE_BYTES as usize)) {
            self.put_page((number, page), bytes);
        }
    }

    /// Frees the pages of a file that nothing refers to any more.
    pub fn forget(&self, number: u64, size: u64) {
        let mut directory = self.directory.lock();
        for page in 0..size.div_ceil(PAGE_BYTES) {
            if let Some(slot) = directory.slots.remove(&(number, page)) {
                directory.pages[slot] = (None, false);
                directory.free.push(slot);
            }
        }
    }

    fn read_cached(&self, page: PageId, within: Range<usize>, into: &mut Vec<u8>) -> bool {
        let mut directory = self.directory.lock();
        let Some(slot) = directory.slots.get(&page).copied() else { return false };
        directory.pages[slot].1 = true;
        drop(directory);

        let content = self.contents[slot].read();
        let start = into.len();
        into.resize(start + within.len(), 0);
        let offset = slot as u64 * PAGE_BYTES + within.start as u64;
        let is_read = *content == Some(page) && self.file.read_exact_at(&mut into[start..], offset).is_ok();
        if !is_read {
            into.truncate(start);
        }
        is_read
    }

    fn put_page(&self, page: PageId, bytes: &[u8]) {
        let slot = self.directory.lock().assign(page, self.contents.len());
        let mut content = self.contents[slot].write();
        *content = match self.file.write_all_at(bytes, slot as u64 * PAGE_BYTES) {
            Ok(()) => Some(page),
            Err(_) => None,
        };
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn a_page_is_fetched_once_until_it_is_evicted() {
        let file: Vec<u8> = (0..3 * PAGE_BYTES + 10).map(|at| (at % 251) as u8).collect();
        let fetches = Cell::new(0);
        let fetch = |range: Range<u64>| {
            fetches.set(fetches.get() + 1);
            Ok(file[range.start as usize..file.len().min(range.end as usize)].to_vec())
        };
        let cache = PageCache::new(2 * PAGE_BYTES).unwrap().unwrap();
        let fetches_for = |number, range: Range<u64>| {
            let mut bytes = vec![7];
            cache.read(number, range.clone(), &fetch, &mut bytes).unwrap();
            assert!(bytes[1..] == file[range.start as usize..range.end as usize]);
            fetches.take()
        };
        assert_eq!(fetches_for(1, PAGE_BYTES - 5..PAGE_BYTES + 5), 2);
        assert_eq!(fetches_for(1, 0..2 * PAGE_BYTES), 0);
        assert_eq!(fetches_for(1, 2 * PAGE_BYTES..3 * PAGE_BYTES + 10), 2);
        assert_eq!(fetches_for(1, 0..1), 1);

        cache.forget(1, file.len() as u64);
        cache.put(2, &file[..PAGE_BYTES as usize + 1]);
        assert_eq!(fetches_for(2, 5..PAGE_BYTES + 1), 0);
        assert_eq!(fetches_for(1, 0..1), 1);
    }
}
