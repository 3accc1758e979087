//! A serde value with chunks in it, as JSON plus a table of chunk bodies.
//!
//! In the JSON a chunk is `[index in the table, offset, rows]`. Serde has no way to pass the table
//! along, so it sits in a thread-local for the length of one call.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::chunk::{Chunk, ChunkBody, from_ipc};

#[derive(Default)]
struct ChunkTable {
    bodies: Vec<Arc<ChunkBody>>,
    indexes: HashMap<*const ChunkBody, usize>,
}

thread_local! {
    static TABLE: RefCell<ChunkTable> = RefCell::default();
}

impl Serialize for Chunk {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let index = TABLE.with_borrow_mut(|ChunkTable { bodies, indexes }| {
            *indexes.entry(Arc::as_ptr(&self.body)).or_insert_with(|| {
                bodies.push(Arc::clone(&self.body));
                bodies.len() - 1
            })
        });
        (index, self.offset, self.length).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Chunk {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (index, offset, length) = <(usize, usize, usize)>::deserialize(deserializer)?;
        let body = TABLE.with_borrow(|table| table.bodies.get(index).cloned());
        let body = body.filter(|body| offset.saturating_add(length) <= body.rows);
        Ok(Self { body: body.ok_or_else(|| D::Error::custom("a chunk is missing"))?, offset, length })
    }
}

pub(crate) fn split(document: &impl Serialize, json: impl io::Write) -> io::Result<Vec<Arc<ChunkBody>>> {
    let written = serde_json::to_writer(json, document);
    let table = TABLE.take();
    Ok(written.map(|()| table.bodies)?)
}

pub(crate) fn join<T: DeserializeOwned>(json: &[u8], bodies: Vec<Arc<ChunkBody>>) -> io::Result<T> {
    TABLE.set(ChunkTable { bodies, indexes: HashMap::new() });
    let document = serde_json::from_slice(json);
    TABLE.take();
    Ok(document?)
}

/// Every chunk body that `document` holds, once.
pub fn chunks_of(document: &impl Serialize) -> io::Result<Vec<Chunk>> {
    let bodies = split(document, io::sink())?;
    Ok(bodies.into_iter().map(|body| Chunk { offset: 0, length: body.rows, body }).collect())
}

/// A document with its chunks inline, ready for the log: a count of parts, then each part with its
/// length. The first part is the JSON.
pub struct Encoded {
    pub(crate) pieces: Vec<Vec<u8>>,
    /// Of all the pieces. It is worked out here, so that the one thread that writes the log need not.
    pub(crate) checksum: crc32fast::Hasher,
}

impl Encoded {
    pub fn bytes(&self) -> u64 {
        self.pieces.iter().map(|piece| piece.len() as u64).sum()
    }

    pub fn new(document: &impl Serialize) -> io::Result<Self> {
        let mut json = Vec::new();
        let bodies = split(document, &mut json)?;
        let mut pieces = vec![(bodies.len() as u64 + 1).to_le_bytes().to_vec()];
        for part in std::iter::once(Ok(json)).chain(bodies.iter().map(|body| body.to_ipc())) {
            let part = part?;
            pieces.extend([(part.len() as u64).to_le_bytes().to_vec(), part]);
        }
        let mut checksum = crc32fast::Hasher::new();
        for piece in &pieces {
            checksum.update(piece);
        }
        Ok(Self { pieces, checksum })
    }

    /// Reads one document from the front of `bytes`.
    pub(crate) fn take<T: DeserializeOwned>(bytes: &mut &[u8]) -> io::Result<T> {
        let count = take_number(bytes)?;
        let mut part = || {
            let length = take_number(bytes)? as usize;
            bytes.split_off(..length).ok_or_else(cut_short)
        };
        let json = part()?;
        let bodies = (1..count).map(|_| Ok(Chunk::kept(from_ipc(part()?)?).body));
        join(json, bodies.collect::<io::Result<_>>()?)
    }
}

pub(crate) fn take_number(bytes: &mut &[u8]) -> io::Result<u64> {
    let (number, rest) = bytes.split_first_chunk().ok_or_else(cut_short)?;
    *bytes = rest;
    Ok(u64::from_le_bytes(*number))
}

fn cut_short() -> io::Error {
    io::Error::other("a record is cut short")
}
