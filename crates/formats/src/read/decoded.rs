//! What decoding gives: rows, and the records that were rejected, each with its place and reason.

use std::borrow::Cow;

use arrow::array::RecordBatch;

use tidemill_common::{Error, Place, Result};

use super::limits;

/// Why a value was refused, to follow "it is".
pub(super) type Reason = Cow<'static, str>;

/// A row that failed, and why.
pub(super) type RowFailure = (usize, Reason);

/// How much is shown of what cannot be cut into records.
const SHOWN_BYTES: usize = 1024;

/// The rows of one input, and its records that could not be read.
#[derive(Clone, Debug, Default)]
pub struct Decoded {
    pub batches: Vec<RecordBatch>,
    pub rejects: Vec<Reject>,
}

impl Decoded {
    /// Adds a part of an input that has `lines_before` before it. One that could not be read is one rejected record.
    pub(super) fn add(&mut self, part: Result<Self>, lines_before: u64) {
        let mut part =
            part.unwrap_or_else(|error| Self { batches: Vec::new(), rejects: vec![Reject::whole(&[], error)] });
        for place in part.rejects.iter_mut().flat_map(|reject| &mut reject.error.place) {
            place.line += lines_before;
        }
        self.batches.extend(part.batches);
        self.rejects.extend(part.rejects);
    }
}

/// A record that could not be read.
#[derive(Clone, Debug)]
pub struct Reject {
    pub raw: String,
    pub error: Error,
    /// Whether it stands for input of which `raw` shows only the start, or nothing.
    pub is_abridged: bool,
}

impl Reject {
    /// Input that could not be cut into records at all.
    pub fn whole(bytes: &[u8], error: Error) -> Self {
        let raw = String::from_utf8_lossy(&bytes[..bytes.len().min(SHOWN_BYTES)]).into_owned();
        let is_abridged = bytes.is_empty() || bytes.len() > SHOWN_BYTES;
        Self { raw, error: error.at(Place { line: 1, column: 1 }), is_abridged }
    }
}

/// What is wrong with a record, and where in the text.
pub(super) struct Flaw<'a> {
    pub record: &'a str,
    /// The faulty part of the record.
    pub at: &'a str,
    pub error: Error,
}

impl<'a> Flaw<'a> {
    pub fn too_long(record: &'a str) -> Self {
        let record = &record[..record.floor_char_boundary(SHOWN_BYTES)];
        Self { record, at: record, error: limits::too_long() }
    }
}

/// The rows and flaws of one block of text.
pub(super) type Converted<'a> = (RecordBatch, Vec<Flaw<'a>>);

/// The start of `text`, short enough for a message.
pub(super) fn excerpt(text: &str) -> String {
    let short: String = text.chars().take(60).collect();
    if short.len() < text.len() { short + "..." } else { short }
}
