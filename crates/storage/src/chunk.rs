//! An immutable batch of rows that is in memory, in a checkpoint's file, or both.
//!
//! Clones and slices share one body, so a checkpoint writes it once however many hold it, and
//! spilling it frees the memory for all of them.

use std::io::{self, Cursor};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use arrow::record_batch::RecordBatch;
use parking_lot::Mutex;
use tidemill_common::compact::{compact, footprint};

use crate::disk::{Disk, damaged};

pub(crate) const CHUNKS: &str = "chunks";

static RESIDENT: AtomicUsize = AtomicUsize::new(0);

/// The memory that kept chunks take in this process.
pub fn resident_bytes() -> usize {
    RESIDENT.load(Ordering::Relaxed)
}

/// A file of chunks. It is not removed while a chunk refers to it.
pub(crate) struct Pack {
    pub disk: Arc<dyn Disk>,
    pub path: PathBuf,
    pub number: u64,
    pub size: u64,
    /// A chunk read from here stays in memory while fewer bytes than this are resident.
    pub cache_limit: usize,
}

/// Where a chunk's Arrow IPC bytes are in a file.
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

/// The rows that all clones and slices of a chunk share.
pub(crate) struct ChunkBody {
    pub rows: usize,
    /// The memory that it counts for while resident. It is zero for a chunk from [`Chunk::passing`].
    pub bytes: usize,
    /// Only a restart reads it, so it leaves memory as soon as it is stored.
    pub cold: bool,
    batch: Mutex<Option<RecordBatch>>,
    pub stored: Mutex<Option<StoredChunk>>,
}

impl ChunkBody {
    pub fn new(batch: RecordBatch, bytes: usize, cold: bool) -> Self {
        RESIDENT.fetch_add(bytes, Ordering::Relaxed);
        Self { rows: batch.num_rows(), bytes, cold, batch: Mutex::new(Some(batch)), stored: Mutex::new(None) }
    }

    pub fn on_disk(stored: StoredChunk, rows: usize, bytes: usize, cold: bool) -> Self {
        Self { rows, bytes, cold, batch: Mutex::new(None), stored: Mutex::new(Some(stored)) }
    }

    pub fn load(&self) -> io::Result<RecordBatch> {
        if let Some(batch) = self.batch.lock().as_ref() {
            return Ok(batch.clone());
        }
        let stored = self
            .stored
            .lock()
            .clone()
            .ok_or_else(|| io::Error::other("a chunk must be in memory or in a file, and is in neither"))?;
        let batch = from_ipc(&stored.read()?).map_err(|error| damaged(&stored.pack.path, error))?;
        let has_room = resident_bytes() + self.bytes < stored.pack.cache_limit;
        if !self.cold && has_room {
            // Another thread may have loaded it meanwhile, and then it is counted already.
            let previous = self.batch.lock().replace(batch.clone());
            if previous.is_none() {
                RESIDENT.fetch_add(self.bytes, Ordering::Relaxed);
            }
        }
        Ok(batch)
    }

    pub fn to_ipc(&self) -> io::Result<Vec<u8>> {
        let stored = self.stored.lock().clone();
        let is_resident = self.batch.lock().is_some();
        if !is_resident && let Some(stored) = stored {
            return stored.read();
        }
        let batch = self.load()?;
        let write = || {
            let mut writer =
                StreamWriter::try_new(Vec::with_capacity(self.bytes + self.rows + 1024), batch.schema_ref())?;
            writer.write(&batch)?;
            writer.into_inner()
        };
        write().map_err(io::Error::other)
    }

    /// Frees the memory, if the rows can be read back.
    pub fn spill(&self) {
        if self.stored.lock().is_some() && self.batch.lock().take().is_some() {
            RESIDENT.fetch_sub(self.bytes, Ordering::Relaxed);
        }
    }
}

impl Drop for ChunkBody {
    fn drop(&mut self) {
        if self.batch.get_mut().is_some() {
            RESIDENT.fetch_sub(self.bytes, Ordering::Relaxed);
        }
    }
}

pub(crate) fn from_ipc(bytes: &[u8]) -> io::Result<RecordBatch> {
    let mut reader = StreamReader::try_new(Cursor::new(bytes), None).map_err(io::Error::other)?;
    reader.next().ok_or_else(|| io::Error::other("a chunk is empty"))?.map_err(io::Error::other)
}

/// A range of the rows of an immutable batch. Cloning and slicing copy no rows, and `load` may have to read a file.
#[derive(Clone)]
pub struct Chunk {
    pub(crate) body: Arc<ChunkBody>,
    pub(crate) offset: usize,
    pub(crate) length: usize,
}

impl Chunk {
    pub(crate) fn whole(body: ChunkBody) -> Self {
        Self { offset: 0, length: body.rows, body: Arc::new(body) }
    }

    /// Rows that only pass from one operator to the next.
    pub fn passing(batch: RecordBatch) -> Self {
        Self::whole(ChunkBody::new(batch, 0, false))
    }

    /// Rows that outlive their batch: cut loose from larger buffers, and accounted for.
    pub fn kept(batch: RecordBatch) -> Self {
        let batch = compact(batch);
        let bytes = footprint(&batch);
        Self::whole(ChunkBody::new(batch, bytes, false))
    }

    /// A copy of state that only a restart will read.
    pub fn cold(batch: RecordBatch) -> Self {
        let batch = compact(batch);
        let bytes = footprint(&batch);
        Self::whole(ChunkBody::new(batch, bytes, true))
    }

    /// This chunk as one that may outlive its batch.
    pub fn keep(&self) -> io::Result<Self> {
        if self.body.bytes > 0 { Ok(self.clone()) } else { self.load().map(Self::kept) }
    }

    pub fn load(&self) -> io::Result<RecordBatch> {
        let batch = self.body.load()?;
        Ok(if self.length == self.body.rows { batch } else { batch.slice(self.offset, self.length) })
    }

    /// Whether it can be read back from the data folder.
    pub fn is_stored(&self) -> bool {
        self.body.stored.lock().is_some()
    }

    pub fn rows(&self) -> usize {
        self.length
    }

    /// The memory that these rows take when they are loaded.
    pub fn bytes(&self) -> usize {
        (self.body.bytes as u128 * self.length as u128 / self.body.rows.max(1) as u128) as usize
    }

    /// Up to `length` rows from `offset` on.
    pub fn slice(&self, offset: usize, length: usize) -> Self {
        let offset = offset.min(self.length);
        Self { body: Arc::clone(&self.body), offset: self.offset + offset, length: length.min(self.length - offset) }
    }

    /// Frees the memory, if a checkpoint has the rows.
    pub fn spill(&self) {
        self.body.spill();
    }

    pub fn total_rows(chunks: &[Self]) -> usize {
        chunks.iter().map(Self::rows).sum()
    }

    pub fn total_bytes(chunks: &[Self]) -> usize {
        chunks.iter().map(Self::bytes).sum()
    }

    /// Up to `limit` of the rows of `chunks`, after the first `skip`.
    pub fn page(chunks: &[Self], mut skip: usize, mut limit: usize) -> Vec<Self> {
        let mut page = Vec::new();
        for chunk in chunks {
            let slice = chunk.slice(skip, limit);
            skip = skip.saturating_sub(chunk.length);
            limit -= slice.length;
            if slice.length > 0 {
                page.push(slice);
            }
        }
        page
    }
}

impl std::fmt::Debug for Chunk {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} rows", self.length)
    }
}
