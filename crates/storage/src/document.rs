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

use crate::blob::Blob;
use crate::chunk::{Chunk, ChunkBody};

#[derive(Default)]
struct ChunkTable {
    bodies: Vec<Arc<ChunkBody>>,
    indexes: HashMap<*const ChunkBody, usize>,
    /// Why a blob could not be read. Serde would keep only the text, and make it an error in the JSON.
    read_error: Option<io::Error>,
}

thread_local! {
    static TABLE: RefCell<ChunkTable> = RefCell::default();
}

impl Serialize for Chunk {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let index = TABLE.with_borrow_mut(|ChunkTable { bodies, indexes, .. }| {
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
    TABLE.set(ChunkTable { bodies, ..ChunkTable::default() });
    let document = serde_json::from_slice(json);
    let read_error = TABLE.take().read_error;
    document.map_err(|error| read_error.unwrap_or_else(|| error.into()))
}

/// Reads a blob for a `Deserialize` that needs its bytes.
pub fn read_in_document(blob: &Blob) -> io::Result<Vec<u8>> {
    blob.read_all().inspect_err(|error| {
        TABLE.with_borrow_mut(|table| table.read_error = Some(io::Error::new(error.kind(), error.to_string())));
    })
}

/// Every chunk body that `document` holds, once.
pub fn chunks_of(document: &impl Serialize) -> io::Result<Vec<Chunk>> {
    let bodies = split(document, io::sink())?;
    Ok(bodies.into_iter().map(|body| Chunk { offset: 0, length: body.rows, body }).collect())
}

pub(crate) fn take_number(bytes: &mut &[u8]) -> io::Result<u64> {
    let (number, rest) = bytes.split_first_chunk().ok_or_else(cut_short)?;
    *bytes = rest;
    Ok(u64::from_le_bytes(*number))
}

pub(crate) fn cut_short() -> io::Error {
    io::Error::other("a record is cut short")
}
