//! An immutable batch of rows that is in memory, in a checkpoint's file, or both.
//!
//! Clones and slices share one body, so a checkpoint writes it once however many hold it, and
//! spilling it frees the memory for all of them.

use std::io::{self, Cursor};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use arrow::record_batch::RecordBatch;
use bytes::Bytes;
use parking_lot::Mutex;
use tidemill_common::compact::{compact, footprint};

use crate::disk::damaged;
use crate::pack::StoredChunk;

/// A blob is stored after these bytes. No Arrow IPC stream starts with them.
pub(crate) const BLOB_PREFIX: &[u8] = b"blob";

static RESIDENT: AtomicUsize = AtomicUsize::new(0);

/// The memory that kept chunks take in this process.
pub fn resident_bytes() -> usize {
    RESIDENT.load(Ordering::Relaxed)
}

/// What a body holds while it is in memory.
#[derive(Clone)]
pub(crate) enum Payload {
    Rows(RecordBatch),
    Blob(Bytes),
}

type ComputeRows = dyn Fn() -> io::Result<RecordBatch> + Send + Sync;

/// What all clones and slices of a chunk share.
pub(crate) struct ChunkBody {
    /// For a blob, its bytes.
    pub rows: usize,
    /// The memory that it counts for while resident. It is zero for a chunk from [`Chunk::passing`].
    pub bytes: usize,
    /// It is seldom read, so it leaves memory as soon as it is stored.
    pub cold: bool,
    payload: Mutex<Option<Payload>>,
    pub stored: Mutex<Option<StoredChunk>>,
    /// Gives the rows of a body that is neither in memory nor stored.
    compute: Option<Box<ComputeRows>>,
}

impl ChunkBody {
    pub fn new(batch: RecordBatch, bytes: usize, cold: bool) -> Self {
        Self::resident(batch.num_rows(), Payload::Rows(batch), bytes, cold)
    }

    pub fn of_blob(blob: Bytes) -> Self {
        let length = blob.len();
        Self::resident(length, Payload::Blob(blob), length, true)
    }

    fn resident(rows: usize, payload: Payload, bytes: usize, cold: bool) -> Self {
        RESIDENT.fetch_add(bytes, Ordering::Relaxed);
        Self { rows, bytes, cold, payload: Mutex::new(Some(payload)), stored: Mutex::new(None), compute: None }
    }

    pub fn on_disk(stored: StoredChunk, rows: usize, bytes: usize, cold: bool) -> Self {
        Self { rows, bytes, cold, payload: Mutex::new(None), stored: Mutex::new(Some(stored)), compute: None }
    }

    /// The body that `to_bytes` gave `bytes` for.
    pub fn from_bytes(bytes: &[u8]) -> io::Result<Arc<Self>> {
        Ok(match bytes.strip_prefix(BLOB_PREFIX) {
            Some(blob) => Arc::new(Self::of_blob(Bytes::copy_from_slice(blob))),
            None => Chunk::kept(from_ipc(bytes)?).body,
        })
    }

    pub fn payload(&self) -> Option<Payload> {
        self.payload.lock().clone()
    }

    pub fn load(&self) -> io::Result<RecordBatch> {
        if let Some(Payload::Rows(batch)) = self.payload() {
            return Ok(batch);
        }
        let stored = self.stored.lock().clone();
        let Some(stored) = stored else {
            return match &self.compute {
                Some(compute) => compute(),
                None => Err(io::Error::other("a chunk must be in memory or in a file, and is in neither")),
            };
        };
        let batch = from_ipc(&stored.read()?).map_err(|error| damaged(&stored.pack.path, error))?;
        let has_room = resident_bytes() + self.bytes < stored.pack.cache_limit;
        if !self.cold && has_room {
            // Another thread may have loaded it meanwhile, and then it is counted already.
            let previous = self.payload.lock().replace(Payload::Rows(batch.clone()));
            if previous.is_none() {
                RESIDENT.fetch_add(self.bytes, Ordering::Relaxed);
            }
        }
        Ok(batch)
    }

    /// Its stored form, which for rows is Arrow IPC.
    pub fn to_bytes(&self) -> io::Result<Vec<u8>> {
        // The payload is read first, since it leaves memory only after the body is stored.
        let payload = self.payload();
        let stored = self.stored.lock().clone();
        let batch = match (payload, stored) {
            (Some(Payload::Blob(blob)), _) => return Ok([BLOB_PREFIX, &blob].concat()),
            (Some(Payload::Rows(batch)), _) => batch,
            (None, Some(stored)) => return stored.read(),
            (None, None) => self.load()?,
        };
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
        if self.stored.lock().is_some() && self.payload.lock().take().is_some() {
            RESIDENT.fetch_sub(self.bytes, Ordering::Relaxed);
        }
    }
}

impl Drop for ChunkBody {
    fn drop(&mut self) {
        if self.payload.get_mut().is_some() {
            RESIDENT.fetch_sub(self.bytes, Ordering::Relaxed);
        }
    }
}

fn from_ipc(bytes: &[u8]) -> io::Result<RecordBatch> {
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

    /// Rows that are seldom read again, and need no memory once they are stored.
    pub fn cold(batch: RecordBatch) -> Self {
        let batch = compact(batch);
        let bytes = footprint(&batch);
        Self::whole(ChunkBody::new(batch, bytes, true))
    }

    /// So many rows, of about so many bytes, that `compute` gives each time they are loaded.
    pub fn lazy(
        rows: usize,
        bytes: usize,
        compute: impl Fn() -> io::Result<RecordBatch> + Send + Sync + 'static,
    ) -> Self {
        let payload = Mutex::new(None);
        let stored = Mutex::new(None);
        Self::whole(ChunkBody {
            rows,
            bytes: bytes.max(1),
            cold: true,
            payload,
            stored,
            compute: Some(Box::new(compute)),
        })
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
