//! A file of chunks, and the place of one chunk in it. A file is never changed, and is not removed while a chunk refers
//! to it.

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::disk::{Disk, damaged};
use crate::page_cache::PageCache;

pub(crate) const CHUNKS: &str = "chunks";

pub(crate) struct Pack {
    pub disk: Arc<dyn Disk>,
    pub path: PathBuf,
    pub number: u64,
    pub size: u64,
    /// A chunk read from here stays in memory while fewer bytes than this are resident.
    pub cache_limit: usize,
    /// Set for a file in a bucket, where small reads are slow.
    pub pages: Option<Arc<PageCache>>,
    pub sync_failed: AtomicBool,
}

impl Pack {
    /// Appends the bytes of each of `ranges` to `into`.
    pub fn read_ranges(&self, ranges: &[Range<u64>], into: &mut Vec<u8>) -> io::Result<()> {
        let Some(pages) = &self.pages else { return self.disk.read_ranges(&self.path, ranges, into) };
        let fetch = |range: Range<u64>| self.disk.read(&self.path, Some(range.start..range.end.min(self.size)));
        for range in ranges {
            pages.read(self.number, range.clone(), &fetch, into)?;
        }
        Ok(())
    }

    /// Makes the bytes of a file that was written without a sync durable. Its name needs a sync of the folder too.
    pub fn sync(&self) -> io::Result<()> {
        if !self.disk.has_folders() {
            return Ok(());
        }
        if self.must_be_rewritten() {
            return Err(io::Error::other(format!("an earlier sync of {} has failed", self.path.display())));
        }
        // Cutting a file to its own length syncs it, and would pad one that a failed write has left short.
        let synced = self.check_length().and_then(|()| self.disk.truncate(&self.path, self.size));
        self.sync_failed.fetch_or(synced.is_err(), Ordering::Relaxed);
        synced
    }

    /// Linux reports a lost write only once, so a second sync would succeed whatever is on the disk.
    pub fn must_be_rewritten(&self) -> bool {
        self.sync_failed.load(Ordering::Relaxed)
    }

    pub fn check_length(&self) -> io::Result<()> {
        self.disk.read(&self.path, Some(self.size.saturating_sub(1)..self.size)).map(drop)
    }
}

impl Drop for Pack {
    fn drop(&mut self) {
        if let Some(pages) = &self.pages {
            pages.forget(self.number, self.size);
        }
    }
}

/// Where a chunk's bytes are in a file.
#[derive(Clone)]
pub(crate) struct StoredChunk {
    pub pack: Arc<Pack>,
    pub offset: u64,
    pub length: u64,
    pub checksum: u32,
}

impl StoredChunk {
    pub fn read(&self) -> io::Result<Vec<u8>> {
        let Pack { disk, path, .. } = self.pack.as_ref();
        let bytes = disk.read(path, Some(self.offset..self.offset + self.length))?;
        if crc32fast::hash(&bytes) != self.checksum {
            return Err(damaged(path, format_args!("a checksum fails at byte {}", self.offset)));
        }
        Ok(bytes)
    }
}
