//! Immutable bytes that are stored as a chunk is, and read in small parts.
//!
//! The chunk's checksum covers the whole, so whoever reads a part must check that part itself.

use std::io;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::chunk::{BLOB_PREFIX, Chunk, ChunkBody, Payload};
use crate::disk::damaged;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Blob(pub(crate) Chunk);

impl Blob {
    /// It stays in memory until a checkpoint stores it.
    pub fn new(bytes: Vec<u8>) -> Self {
        Self(Chunk::whole(ChunkBody::of_blob(bytes.into())))
    }

    pub fn size(&self) -> usize {
        self.0.rows()
    }

    /// Appends the bytes of each of `ranges` to `into`.
    pub fn read(&self, ranges: &[Range<usize>], into: &mut Vec<u8>) -> io::Result<()> {
        if ranges.iter().any(|range| range.start > range.end || range.end > self.size()) {
            return Err(self.damaged("a part lies outside it"));
        }
        if let Some(Payload::Blob(bytes)) = self.0.body.payload() {
            for range in ranges {
                into.extend_from_slice(&bytes[range.clone()]);
            }
            return Ok(());
        }
        let stored = self.0.body.stored.lock().clone();
        let stored =
            stored.ok_or_else(|| io::Error::other("a blob must be in memory or in a file, and is in neither"))?;
        let start = stored.offset + BLOB_PREFIX.len() as u64;
        let in_file: Vec<_> = ranges.iter().map(|range| start + range.start as u64..start + range.end as u64).collect();
        stored.pack.read_ranges(&in_file, into)
    }

    /// Syncs the blob's file, if it has one. If the sync fails, the next checkpoint writes the blob again.
    pub fn sync(&self) {
        let stored = self.0.body.stored.lock().clone();
        if let Some(stored) = stored
            && let Err(error) = stored.pack.sync()
        {
            tracing::debug!("a file of state could not be synced: {error}");
        }
    }

    /// All its bytes, which are checked.
    pub(crate) fn read_all(&self) -> io::Result<Vec<u8>> {
        let mut bytes = self.0.body.to_bytes()?;
        bytes.drain(..BLOB_PREFIX.len().min(bytes.len()));
        Ok(bytes)
    }

    /// An error that names the blob's file.
    pub fn damaged(&self, how: &str) -> io::Error {
        match self.0.body.stored.lock().as_ref() {
            Some(stored) => damaged(&stored.pack.path, how),
            None => io::Error::new(io::ErrorKind::InvalidData, format!("state in memory is damaged: {how}")),
        }
    }
}
