//! Passes documents between the processes that share a data folder. Their chunks go by reference, so
//! a process that only hands rows on never reads them.
//!
//! New chunks go to spill files, which checkpoints adopt where they lie. The leader
//! removes such a file once no chunk refers to it and the job that made it is over.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::bucket::disk_for;
use crate::chunk::{ChunkBody, Payload};
use crate::disk::Disk;
use crate::document::{join, split, take_number};
use crate::files::{CacheSizes, ChunkFiles, ExchangeJob};
use crate::pack::{Pack, StoredChunk};
use crate::recent::Recent;

/// Up to this much travels with the document.
const INLINE_BYTES: usize = 64 << 10;

pub struct ExchangeStore {
    files: Arc<ChunkFiles>,
    /// Only an executor has them.
    recent: Option<Mutex<Recent>>,
}

/// Keeps files that another process refers to, even if a checkpoint moves their chunks.
#[derive(Default)]
pub struct Holds(BTreeMap<u64, Arc<Pack>>);

impl Holds {
    pub fn extend(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    fn add(&mut self, place: &StoredChunk) {
        self.0.insert(place.pack.number, Arc::clone(&place.pack));
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Filing {
    /// New chunks travel with the document, however large.
    Inline,
    /// They go to a spill file, and do not learn where.
    Once,
    /// They learn where, and are not written again.
    Lasting,
    /// The same, and chunks leave a file that is mostly dead.
    Compacting,
}

#[derive(Serialize, Deserialize)]
enum ChunkLocation {
    Inline(usize),
    /// File and its size, offset, length, checksum, rows, bytes in memory, and whether it is cold.
    Filed(u64, u64, u64, u64, u32, usize, usize, bool),
}

impl ExchangeStore {
    /// The leader's.
    pub fn new(files: Arc<ChunkFiles>) -> Arc<Self> {
        Arc::new(Self { files, recent: None })
    }

    /// That of a data folder which another process leads. Up to `kept_bytes` of what it files stay at hand for a while.
    pub fn visit(local: &Arc<dyn Disk>, root: &Path, kept_bytes: usize) -> io::Result<Arc<Self>> {
        let disk = disk_for(root, local)?;
        if !disk.exists(&root.join(crate::format::MARKER))? {
            return Err(io::Error::other(format!("its data folder {} is not there on this machine", root.display())));
        }
        let files = ChunkFiles::new(disk, root.join("checkpoints"), CacheSizes::default());
        Ok(Arc::new(Self { files, recent: Some(Mutex::new(Recent::new(kept_bytes))) }))
    }

    /// Frees what has been at hand for too long.
    pub fn tidy(&self) {
        self.recent.iter().for_each(|recent| recent.lock().evict(0));
    }

    pub fn job(&self) -> io::Result<ExchangeJob> {
        self.files.job()
    }

    /// The bytes are the JSON of the places and that of the document, each after its length, and then the inline chunks.
    pub fn send(&self, document: &impl Serialize, filing: Filing, job: u64, holds: &mut Holds) -> io::Result<Vec<u8>> {
        let (mut json, mut live) = (Vec::new(), BTreeMap::<u64, u64>::new());
        let bodies = split(document, &mut json)?;
        let mut stored: Vec<Option<StoredChunk>> = bodies.iter().map(|body| body.stored.lock().clone()).collect();
        stored.iter().flatten().for_each(|place| *live.entry(place.pack.number).or_default() += place.length);
        // A chunk that leaves its file must learn of another.
        let mut must_file = false;
        for place in stored.iter_mut().filter(|_| filing == Filing::Compacting) {
            must_file |= place.take_if(|place| live[&place.pack.number] * 2 < place.pack.size).is_some();
        }
        let new: Vec<usize> = (0..bodies.len()).filter(|at| stored[*at].is_none()).collect();
        let mut inline = new.iter().map(|at| bodies[*at].to_bytes()).collect::<io::Result<Vec<_>>>()?;
        if must_file || (filing != Filing::Inline && inline.iter().map(Vec::len).sum::<usize>() > INLINE_BYTES) {
            for (at, place) in new.into_iter().zip(self.files.file(&std::mem::take(&mut inline), job)?) {
                if filing != Filing::Once {
                    *bodies[at].stored.lock() = Some(place.clone());
                    bodies[at].cold.then(|| bodies[at].spill());
                } else if let (Some(recent), Some(Payload::Rows(batch))) = (&self.recent, bodies[at].payload()) {
                    recent.lock().add((place.pack.number, place.offset), batch, place.length as usize);
                }
                stored[at] = Some(place);
            }
        }
        let mut lengths = inline.iter().map(Vec::len);
        let place = |(body, stored): (&Arc<ChunkBody>, &Option<StoredChunk>)| match stored {
            None => ChunkLocation::Inline(lengths.next().unwrap_or(0)),
            Some(place @ StoredChunk { pack, offset, length, checksum }) => {
                holds.add(place);
                let bytes = if body.bytes > 0 { body.bytes } else { *length as usize };
                ChunkLocation::Filed(pack.number, pack.size, *offset, *length, *checksum, body.rows, bytes, body.cold)
            }
        };
        let places = serde_json::to_vec(&bodies.iter().zip(&stored).map(place).collect::<Vec<_>>())?;
        let [first, second] = [&places, &json].map(|part| (part.len() as u64).to_le_bytes());
        Ok([&first[..], &places, &second, &json]
            .into_iter()
            .chain(inline.iter().map(Vec::as_slice))
            .collect::<Vec<_>>()
            .concat())
    }

    pub fn receive<T: DeserializeOwned>(&self, mut bytes: &[u8], holds: &mut Holds) -> io::Result<T> {
        fn take<'a>(bytes: &mut &'a [u8], length: Option<usize>) -> io::Result<&'a [u8]> {
            let length = length.map_or_else(|| take_number(bytes).map(|length| length as usize), Ok)?;
            bytes.split_off(..length).ok_or_else(|| io::Error::other("a message is cut short"))
        }
        let (places, json): (Vec<ChunkLocation>, _) =
            (serde_json::from_slice(take(&mut bytes, None)?)?, take(&mut bytes, None)?);
        let body = |place: ChunkLocation| match place {
            ChunkLocation::Inline(length) => ChunkBody::from_bytes(take(&mut bytes, Some(length))?),
            ChunkLocation::Filed(number, size, offset, length, checksum, rows, bytes, cold) => {
                let place = StoredChunk { pack: self.files.pack(number, size), offset, length, checksum };
                holds.add(&place);
                let Some(batch) = self.recent.as_ref().and_then(|recent| recent.lock().take((number, offset))) else {
                    return Ok(Arc::new(ChunkBody::on_disk(place, rows, bytes, cold)));
                };
                let body = ChunkBody::new(batch, bytes, cold);
                *body.stored.lock() = Some(place);
                Ok(Arc::new(body))
            }
        };
        join(json, places.into_iter().map(body).collect::<io::Result<_>>()?)
    }
}
