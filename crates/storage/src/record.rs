//! A document as a record of the log: a count of parts, then each part with its length. The first part is the JSON,
//! and the others are its chunks.
//!
//! A chunk in a spill file stays where it is, and its part only says where. So a record can refer to more state than
//! fits in memory.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::chunk::ChunkBody;
use crate::document::{cut_short, join, split, take_number};
use crate::files::{ChunkFiles, is_spill_file};
use crate::pack::{Pack, StoredChunk};

/// The JSON of a [`ChunkReference`] follows these bytes. No stored chunk starts with them.
const REFERENCE_PREFIX: &[u8] = b"file";

#[derive(Serialize, Deserialize)]
struct ChunkReference {
    file: u64,
    file_size: u64,
    offset: u64,
    length: u64,
    checksum: u32,
    rows: usize,
    bytes: usize,
    cold: bool,
}

/// A document that is ready for the log.
pub struct Encoded {
    pub(crate) pieces: Vec<Vec<u8>>,
    /// Of all the pieces. It is worked out here, so that the one thread that writes the log need not.
    pub(crate) checksum: crc32fast::Hasher,
    /// The files that it refers to, which are durable already.
    pub(crate) packs: Vec<Arc<Pack>>,
}

impl Encoded {
    pub fn bytes(&self) -> u64 {
        self.pieces.iter().map(|piece| piece.len() as u64).sum()
    }

    pub fn new(document: &impl Serialize, files: &ChunkFiles) -> io::Result<Self> {
        let mut json = Vec::new();
        let bodies = split(document, &mut json)?;
        let mut parts = vec![json];
        let mut packs = BTreeMap::new();
        for body in bodies {
            let stored = body.stored.lock().clone();
            match stored {
                Some(place) if is_spill_file(place.pack.number) && !place.pack.must_be_rewritten() => {
                    parts.push(reference_to(&body, &place)?);
                    packs.insert(place.pack.number, place.pack);
                }
                _ => parts.push(body.to_bytes()?),
            }
        }
        let packs: Vec<Arc<Pack>> = packs.into_values().collect();
        files.adopt(&packs)?;

        let mut pieces = vec![(parts.len() as u64).to_le_bytes().to_vec()];
        for part in parts {
            pieces.extend([(part.len() as u64).to_le_bytes().to_vec(), part]);
        }
        let mut checksum = crc32fast::Hasher::new();
        for piece in &pieces {
            checksum.update(piece);
        }
        Ok(Self { pieces, checksum, packs })
    }

    /// Reads one document from the front of `bytes`.
    pub(crate) fn take<T: DeserializeOwned>(bytes: &mut &[u8], files: &ChunkFiles) -> io::Result<T> {
        let count = take_number(bytes)?;
        let mut take_part = || {
            let length = take_number(bytes)? as usize;
            bytes.split_off(..length).ok_or_else(cut_short)
        };
        let json = take_part()?;
        let mut bodies = Vec::new();
        for _ in 1..count {
            let part = take_part()?;
            bodies.push(match part.strip_prefix(REFERENCE_PREFIX) {
                Some(reference) => referred_to(&serde_json::from_slice(reference)?, files),
                None => ChunkBody::from_bytes(part)?,
            });
        }
        join(json, bodies)
    }
}

fn reference_to(body: &ChunkBody, place: &StoredChunk) -> io::Result<Vec<u8>> {
    let reference = ChunkReference {
        file: place.pack.number,
        file_size: place.pack.size,
        offset: place.offset,
        length: place.length,
        checksum: place.checksum,
        rows: body.rows,
        bytes: body.bytes,
        cold: body.cold,
    };
    Ok([REFERENCE_PREFIX, &serde_json::to_vec(&reference)?].concat())
}

fn referred_to(reference: &ChunkReference, files: &ChunkFiles) -> Arc<ChunkBody> {
    let ChunkReference { file, file_size, offset, length, checksum, rows, bytes, cold } = *reference;
    let pack = files.pack(file, file_size);
    files.hold_for_log(std::slice::from_ref(&pack));
    Arc::new(ChunkBody::on_disk(StoredChunk { pack, offset, length, checksum }, rows, bytes, cold))
}
