//! The files of chunks in a data folder, and which of them are still needed.
//!
//! A checkpoint writes one file of its own. Any other is a *spill file*, which a keyed store or an executor writes
//! between checkpoints. It is not durable until a checkpoint or the log *adopts* it where it lies. It is removed once
//! nothing refers to it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::blob::Blob;
use crate::chunk::{BLOB_PREFIX, Chunk, ChunkBody, Payload, resident_bytes};
use crate::disk::{Disk, numbered_files, numbered_path, unless_gone};
use crate::pack::{CHUNKS, Pack, StoredChunk};
use crate::page_cache::PageCache;
use crate::random::random_id;
use crate::reserve::check_margin;

/// Set in the number of a file that no checkpoint wrote. Its job follows, and then bits that tell its attempts apart.
const SPILL_FILE: u64 = 1 << 63;
const ATTEMPT_BITS: u32 = 28;
/// A log record is replayed until two checkpoints have begun after it, and one more may be under way when it is logged.
const CHECKPOINTS_PER_RECORD: usize = 3;

pub(crate) fn is_spill_file(number: u64) -> bool {
    number & SPILL_FILE != 0
}

/// How much of what is in the files may be kept closer at hand.
#[derive(Clone, Copy, Default)]
pub struct CacheSizes {
    /// Chunks are read back into memory for good while fewer bytes than this are resident.
    pub memory: usize,
    /// For a data folder in a bucket, the bytes on the local disk.
    pub local_disk: u64,
}

pub struct ChunkFiles {
    disk: Arc<dyn Disk>,
    folder: PathBuf,
    cache_limit: usize,
    pages: Option<Arc<PageCache>>,
    packs: Mutex<BTreeMap<u64, Weak<Pack>>>,
    jobs: Mutex<BTreeSet<u64>>,
    /// The spill files that this process has written for itself, and that nothing durable refers to.
    unadopted: Mutex<BTreeSet<u64>>,
    /// The files that the log refers to, grouped by the checkpoint that they were logged before. The newest are last.
    logged: Mutex<VecDeque<Vec<Arc<Pack>>>>,
}

/// A job in flight, whose files nobody may know of yet.
pub struct ExchangeJob(Arc<ChunkFiles>, pub u64);

impl Drop for ExchangeJob {
    fn drop(&mut self) {
        self.0.jobs.lock().remove(&self.1);
    }
}

/// The bytes of one chunk in a file, in pieces, so that a blob need not be copied to get its prefix.
type StoredForm<'a> = Vec<&'a [u8]>;

fn in_one_piece(parts: &[Vec<u8>]) -> Vec<StoredForm<'_>> {
    parts.iter().map(|part| vec![part.as_slice()]).collect()
}

fn new_job_number() -> io::Result<u64> {
    Ok((random_id()? | SPILL_FILE) >> ATTEMPT_BITS)
}

impl ChunkFiles {
    pub(crate) fn new(disk: Arc<dyn Disk>, folder: PathBuf, caches: CacheSizes) -> Arc<Self> {
        let pages = if disk.has_folders() { Ok(None) } else { PageCache::new(caches.local_disk) };
        let pages = pages.unwrap_or_else(|error| {
            tracing::warn!("state is read from the bucket with no local cache, as TMPDIR takes no file: {error}");
            None
        });
        Arc::new(Self {
            disk,
            folder,
            cache_limit: caches.memory,
            pages: pages.map(Arc::new),
            packs: Mutex::default(),
            jobs: Mutex::default(),
            unadopted: Mutex::default(),
            logged: Mutex::new(VecDeque::from(vec![Vec::new(); CHECKPOINTS_PER_RECORD])),
        })
    }

    /// Moves a blob from memory to a file of its own. If that fails while memory is plentiful, the blob waits for a
    /// checkpoint instead, so that a full disk does not stop a query whose state fits.
    pub fn store_blob(&self, blob: &Blob) -> io::Result<()> {
        let body = &blob.0.body;
        let Some(Payload::Blob(bytes)) = body.payload() else { return Ok(()) };
        match self.store_bodies(&[Arc::clone(body)], &[vec![BLOB_PREFIX, &bytes]]) {
            Err(error) if resident_bytes() < self.cache_limit => {
                tracing::debug!("state waits in memory for a checkpoint: {error}");
                Ok(())
            }
            other => other,
        }
    }

    /// Moves chunks from memory to a file of their own.
    pub fn store_chunks(&self, chunks: &[Chunk]) -> io::Result<()> {
        let unstored = chunks.iter().filter(|chunk| !chunk.is_stored());
        let bodies: Vec<Arc<ChunkBody>> = unstored.map(|chunk| Arc::clone(&chunk.body)).collect();
        let encoded = bodies.iter().map(|body| body.to_bytes()).collect::<io::Result<Vec<_>>>()?;
        self.store_bodies(&bodies, &in_one_piece(&encoded))
    }

    fn store_bodies(&self, bodies: &[Arc<ChunkBody>], parts: &[StoredForm<'_>]) -> io::Result<()> {
        if bodies.is_empty() {
            return Ok(());
        }
        self.remove_unadopted();
        let pack = self.new_pack(parts, new_job_number()?)?;
        check_margin(self.disk.as_ref(), &self.folder, pack.size)?;
        self.unadopted.lock().insert(pack.number);
        // The disk may be full, so what was written is given back at once.
        let places = self.write(&pack, parts).inspect_err(|_| drop(self.disk.remove(&pack.path)))?;
        if let (Some(pages), [only]) = (&self.pages, parts) {
            pages.put(pack.number, &only.concat());
        }
        for (body, place) in bodies.iter().zip(places) {
            *body.stored.lock() = Some(place);
            body.spill();
        }
        Ok(())
    }

    /// Compaction leaves files behind much faster than checkpoints come, so those do not wait for a sweep.
    fn remove_unadopted(&self) {
        let unused: Vec<u64> = self.unadopted.lock().extract_if(.., |number| !self.is_in_use(*number)).collect();
        for number in unused {
            // The next sweep tries again.
            self.disk.remove(&numbered_path(&self.folder, number, CHUNKS)).ok();
        }
    }

    fn is_in_use(&self, number: u64) -> bool {
        self.packs.lock().get(&number).is_some_and(|pack| pack.strong_count() > 0)
    }

    /// Makes spill files durable, before a manifest or a log record refers to them.
    pub(crate) fn adopt(&self, packs: &[Arc<Pack>]) -> io::Result<()> {
        if packs.is_empty() {
            return Ok(());
        }
        for pack in packs {
            self.unadopted.lock().remove(&pack.number);
            pack.sync()?;
        }
        self.disk.sync_folder(&self.folder)
    }

    /// Keeps files for as long as the log record that refers to them may be replayed.
    pub(crate) fn hold_for_log(&self, packs: &[Arc<Pack>]) {
        if let Some(newest) = self.logged.lock().back_mut() {
            newest.extend_from_slice(packs);
        }
    }

    pub(crate) fn note_checkpoint(&self) {
        let mut logged = self.logged.lock();
        logged.pop_front();
        logged.push_back(Vec::new());
    }

    pub fn job(self: &Arc<Self>) -> io::Result<ExchangeJob> {
        let number = new_job_number()?;
        self.jobs.lock().insert(number);
        Ok(ExchangeJob(Arc::clone(self), number))
    }

    /// All who refer to a file share one `Pack`, whose life says that the file is needed.
    pub(crate) fn pack(&self, number: u64, size: u64) -> Arc<Pack> {
        let mut packs = self.packs.lock();
        packs.get(&number).and_then(Weak::upgrade).unwrap_or_else(|| {
            let disk = Arc::clone(&self.disk);
            let path = numbered_path(&self.folder, number, CHUNKS);
            let pages = self.pages.clone();
            let pack = Arc::new(Pack {
                disk,
                path,
                number,
                size,
                cache_limit: self.cache_limit,
                pages,
                sync_failed: AtomicBool::new(false),
            });
            if packs.len().is_multiple_of(256) {
                packs.retain(|_, pack| pack.strong_count() > 0);
            }
            packs.insert(number, Arc::downgrade(&pack));
            pack
        })
    }

    /// Writes the stored forms of chunks for a job.
    pub(crate) fn file(&self, parts: &[Vec<u8>], job: u64) -> io::Result<Vec<StoredChunk>> {
        let parts = in_one_piece(parts);
        self.write(&self.new_pack(&parts, job)?, &parts)
    }

    fn new_pack(&self, parts: &[StoredForm<'_>], job: u64) -> io::Result<Arc<Pack>> {
        let number = SPILL_FILE | job << ATTEMPT_BITS | random_id()? >> (64 - ATTEMPT_BITS);
        Ok(self.pack(number, parts.iter().flatten().map(|piece| piece.len() as u64).sum()))
    }

    fn write(&self, pack: &Arc<Pack>, parts: &[StoredForm<'_>]) -> io::Result<Vec<StoredChunk>> {
        let mut file = self.disk.create_scratch(&pack.path)?;
        let mut offset = 0;
        let mut places = Vec::new();
        for part in parts {
            let mut checksum = crc32fast::Hasher::new();
            let mut length = 0;
            for piece in part {
                file.write_all(piece)?;
                checksum.update(piece);
                length += piece.len() as u64;
            }
            places.push(StoredChunk { pack: Arc::clone(pack), offset, length, checksum: checksum.finalize() });
            offset += length;
        }
        if self.disk.has_folders() { Ok(places) } else { file.sync().map(|()| places) }
    }

    /// The spill files that there are now. The caller shows that it still leads before it sweeps them.
    pub fn list(&self) -> io::Result<Vec<u64>> {
        Ok(numbered_files(self.disk.as_ref(), &self.folder, CHUNKS)?
            .into_iter()
            .filter(|n| is_spill_file(*n))
            .collect())
    }

    pub fn sweep(&self, listed: Vec<u64>) -> io::Result<()> {
        for number in listed {
            // A job ends only once its files are known, so it is asked about first.
            let is_on_job = self.jobs.lock().contains(&(number >> ATTEMPT_BITS));
            if !is_on_job && !self.is_in_use(number) {
                unless_gone(self.disk.remove(&numbered_path(&self.folder, number, CHUNKS)))?;
            }
        }
        Ok(())
    }
}
