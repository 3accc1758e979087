//! Checkpoints: `<n>.manifest` holds a document, and `<n>.chunks` the chunks that were new in it.
//!
//! A chunk is written once, and moved only when most of its file is dead. The two newest
//! checkpoints are kept whole, so that the older can stand in for a damaged newer one.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::chunk::ChunkBody;
use crate::disk::{damaged, numbered_files, numbered_path, write_new};
use crate::document::{join, split};
use crate::files::is_spill_file;
use crate::folder::Folder;
use crate::pack::{CHUNKS, Pack, StoredChunk};
use crate::verify::verify;

const MANIFEST: &str = "manifest";
/// Up to this much is written again rather than shared, so that one damaged file cannot spoil both checkpoints.
const SELF_CONTAINED_BYTES: u64 = 4 << 20;

/// A manifest's file is the JSON's checksum as eight hex digits, a line break, and this as JSON.
#[derive(Serialize, Deserialize)]
struct Manifest<'a> {
    /// The first frame of the log that the document does not reflect. Formats 1 and 2 have the other name. So a standby
    /// of an earlier release, which checked the format before it began to wait, fails instead of misreading the rest.
    #[serde(rename = "replay_from", alias = "log_position")]
    log_position: u64,
    /// The size of each file of chunks, by its number.
    files: BTreeMap<u64, u64>,
    /// File, offset, length, checksum, rows, bytes in memory, and whether it is cold.
    chunks: Vec<(u64, u64, u64, u32, usize, usize, bool)>,
    #[serde(borrow)]
    document: &'a RawValue,
}

/// What recovery starts from: a document, and the position from which the log must be replayed onto it.
pub struct Restored<T> {
    /// `None` if there is no checkpoint, and the log holds everything.
    pub document: Option<T>,
    pub log_position: u64,
}

/// A checkpoint that is still needed.
#[derive(Default)]
struct RetainedCheckpoint {
    number: Option<u64>,
    log_position: u64,
    packs: BTreeSet<u64>,
}

/// Writes a data folder's checkpoints, and removes the files that they no longer need.
pub struct Checkpoints {
    folder: Arc<Folder>,
    next: u64,
    newest: RetainedCheckpoint,
    packs: BTreeMap<u64, Arc<Pack>>,
}

impl Checkpoints {
    /// Reads the newest valid checkpoint. Its chunks stay in their files until they are used.
    pub fn open<T: DeserializeOwned>(folder: Arc<Folder>) -> io::Result<(Self, Restored<T>)> {
        let disk = folder.disk.as_ref();
        let manifests = numbered_files(disk, &folder.checkpoints, MANIFEST)?;
        let last_pack =
            numbered_files(disk, &folder.checkpoints, CHUNKS)?.into_iter().rfind(|number| !is_spill_file(*number));
        let next = manifests.last().copied().max(last_pack).map_or(1, |last| last + 1);
        let log_is_whole = numbered_files(disk, &folder.log, "log")?.first() == Some(&0);
        let mut this = Self { folder, next, newest: RetainedCheckpoint::default(), packs: BTreeMap::new() };
        // Only the one before the newest is known to be able to stand in. An older one may still be
        // there if removing it failed, and before the first checkpoint there is the log itself.
        let mut damage = None;
        let is_first = manifests.len() == 1;
        for number in manifests.into_iter().rev().take(2) {
            match this.read(number) {
                Ok(restored) => {
                    if let Some(damage) = damage {
                        tracing::warn!("{damage}; replaying from the checkpoint before");
                    }
                    return Ok((this, restored));
                }
                // A bucket that cannot be reached is no damage, and the newer checkpoint may be the only whole one.
                Err(error) if this.folder.objects.is_some() && error.kind() == io::ErrorKind::Other => {
                    return Err(error);
                }
                Err(error) => damage = damage.or(Some(error)),
            }
        }
        match damage {
            Some(damage) if !(is_first && log_is_whole) => return Err(damage),
            Some(damage) => tracing::warn!("{damage}; replaying the whole log"),
            None => {}
        }
        Ok((this, Restored { document: None, log_position: 0 }))
    }

    fn path(&self, number: u64, extension: &str) -> PathBuf {
        numbered_path(&self.folder.checkpoints, number, extension)
    }

    fn read<T: DeserializeOwned>(&mut self, number: u64) -> io::Result<Restored<T>> {
        let path = self.path(number, MANIFEST);
        let bytes = self.folder.disk.read(&path, None)?;
        let json = match bytes.split_at_checked(9) {
            Some((first, json)) if first == checksum_line(json).as_bytes() => json,
            _ => return Err(damaged(&path, "its checksum fails")),
        };
        let manifest: Manifest = serde_json::from_slice(json).map_err(|error| damaged(&path, error))?;
        let packs: BTreeMap<_, _> =
            manifest.files.iter().map(|(n, size)| (*n, self.folder.files.pack(*n, *size))).collect();
        let mut bodies = Vec::new();
        let mut places = Vec::new();
        for (pack, offset, length, checksum, rows, bytes, cold) in manifest.chunks {
            let pack = packs.get(&pack).cloned().ok_or_else(|| damaged(&path, "it lacks a file"))?;
            let stored = StoredChunk { pack, offset, length, checksum };
            places.push(stored.clone());
            bodies.push(Arc::new(ChunkBody::on_disk(stored, rows, bytes, cold)));
        }
        verify(places)?;
        let document = join(manifest.document.get().as_bytes(), bodies).map_err(|error| match error.kind() {
            io::ErrorKind::Other => error,
            _ => damaged(&path, error),
        })?;
        let log_position = manifest.log_position;
        self.newest = RetainedCheckpoint { number: Some(number), log_position, packs: packs.keys().copied().collect() };
        self.packs = packs;
        Ok(Restored { document: Some(document), log_position })
    }

    /// Stores `document`, which reflects the log up to `log_position`. Returns the position from
    /// which the log is still needed.
    pub fn write(&mut self, document: &impl Serialize, log_position: u64) -> io::Result<u64> {
        // A server that lost its bucket may still finish a checkpoint, but only under a lower number.
        let number = if self.folder.objects.is_some() { log_position } else { self.next };
        self.next = number + 1;
        let kept = match self.write_files(number, document, log_position) {
            Ok(kept) => kept,
            Err(error) => {
                // The disk may be full, so what was written is given back.
                for extension in [MANIFEST, "tmp", CHUNKS] {
                    self.folder.disk.remove(&self.path(number, extension)).ok();
                }
                return Err(error);
            }
        };
        let older = std::mem::replace(&mut self.newest, kept);
        self.folder.files.note_checkpoint();
        if let Err(error) = self.remove_unused(&older) {
            tracing::warn!("old checkpoints stay for now: {error}");
        }
        Ok(older.log_position)
    }

    fn write_files(
        &mut self,
        number: u64,
        document: &impl Serialize,
        log_position: u64,
    ) -> io::Result<RetainedCheckpoint> {
        let mut json = Vec::new();
        let bodies = split(document, &mut json)?;
        let places = self.write_chunks(number, &bodies)?;
        let files: BTreeMap<u64, u64> = places.iter().map(|place| (place.pack.number, place.pack.size)).collect();
        self.adopt(&places)?;
        let packs = files.keys().copied().collect();
        let chunks = bodies.iter().zip(&places).map(|(body, place)| {
            (place.pack.number, place.offset, place.length, place.checksum, body.rows, body.bytes, body.cold)
        });
        let manifest =
            Manifest { log_position, files, chunks: chunks.collect(), document: serde_json::from_slice(&json)? };
        let json = serde_json::to_vec(&manifest)?;
        let bytes = [checksum_line(&json).as_bytes(), &json].concat();
        write_new(self.folder.disk.as_ref(), &self.path(number, MANIFEST), &bytes)?;
        for (body, place) in bodies.iter().zip(places) {
            if let Entry::Vacant(entry) = self.packs.entry(place.pack.number) {
                entry.insert(Arc::clone(&place.pack));
            }
            *body.stored.lock() = Some(place);
            if body.cold {
                body.spill();
            }
        }
        Ok(RetainedCheckpoint { number: Some(number), log_position, packs })
    }

    /// Makes durable the spill files that were written since the last checkpoint.
    fn adopt(&self, places: &[StoredChunk]) -> io::Result<()> {
        let mut new = BTreeMap::new();
        for StoredChunk { pack, .. } in places {
            if is_spill_file(pack.number) && !self.packs.contains_key(&pack.number) {
                new.insert(pack.number, Arc::clone(pack));
            }
        }
        self.folder.files.adopt(&new.into_values().collect::<Vec<_>>())
    }

    /// Writes the bodies that are new or in a mostly dead file, and says where every body is.
    fn write_chunks(&self, number: u64, bodies: &[Arc<ChunkBody>]) -> io::Result<Vec<StoredChunk>> {
        let mut places: Vec<Option<StoredChunk>> = bodies.iter().map(|body| body.stored.lock().clone()).collect();
        let mut live: BTreeMap<u64, u64> = BTreeMap::new();
        for place in places.iter().flatten() {
            *live.entry(place.pack.number).or_default() += place.length;
        }
        let is_small = live.values().sum::<u64>() <= SELF_CONTAINED_BYTES;
        for place in &mut places {
            place.take_if(|StoredChunk { pack, .. }| {
                is_small || live[&pack.number] * 2 < pack.size || pack.must_be_rewritten()
            });
        }
        if places.iter().any(Option::is_none) {
            let disk = self.folder.disk.as_ref();
            let mut file = BufWriter::with_capacity(1 << 20, disk.create(&self.path(number, CHUNKS))?);
            let mut size = 0;
            let mut written = Vec::new();
            let unplaced = bodies.iter().enumerate().filter(|(index, _)| places[*index].is_none());
            encode_ahead(unplaced, |index, bytes, checksum| {
                written.push((index, size, bytes.len() as u64, checksum));
                size += bytes.len() as u64;
                file.write_all(bytes)
            })?;
            file.into_inner().map_err(io::IntoInnerError::into_error)?.sync()?;
            disk.sync_folder(&self.folder.checkpoints)?;
            let pack = self.folder.files.pack(number, size);
            for (index, offset, length, checksum) in written {
                places[index] = Some(StoredChunk { pack: Arc::clone(&pack), offset, length, checksum });
            }
        }
        Ok(places.into_iter().flatten().collect())
    }

    fn remove_unused(&mut self, older: &RetainedCheckpoint) -> io::Result<()> {
        let disk = self.folder.disk.as_ref();
        let kept = [older, &self.newest];
        self.packs.retain(|number, pack| Arc::strong_count(pack) > 1 || kept.iter().any(|k| k.packs.contains(number)));
        for extension in [MANIFEST, "tmp", CHUNKS] {
            for number in numbered_files(disk, &self.folder.checkpoints, extension)? {
                let is_needed = match extension {
                    MANIFEST => kept.iter().any(|kept| kept.number == Some(number)),
                    CHUNKS => self.packs.contains_key(&number),
                    _ => false,
                };
                if !is_needed && number < self.next {
                    disk.remove(&self.path(number, extension))?;
                }
            }
        }
        // A manifest that came back after a power loss would refer to a log that is gone.
        disk.sync_folder(&self.folder.checkpoints)
    }
}

/// Gives `write` each body's bytes and their checksum, while another thread prepares the next few.
fn encode_ahead<'b>(
    bodies: impl Iterator<Item = (usize, &'b Arc<ChunkBody>)> + Send,
    mut write: impl FnMut(usize, &[u8], u32) -> io::Result<()>,
) -> io::Result<()> {
    std::thread::scope(|scope| {
        let (sender, encoded) = std::sync::mpsc::sync_channel(4);
        let mut parts =
            bodies.map(|(index, body)| body.to_bytes().map(|bytes| (index, crc32fast::hash(&bytes), bytes)));
        let encode = move || parts.all(|part| sender.send(part).is_ok());
        let encoder = std::thread::Builder::new().spawn_scoped(scope, encode)?;
        let written = encoded.into_iter().try_for_each(|part| {
            let (index, checksum, bytes) = part?;
            write(index, &bytes, checksum)
        });
        // Dropping the handle would detach the thread, and glibc can crash if that thread is just ending.
        encoder.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        written
    })
}

fn checksum_line(json: &[u8]) -> String {
    format!("{:08x}\n", crc32fast::hash(json))
}
