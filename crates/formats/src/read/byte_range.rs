//! Ranges of a file's stored bytes. A [`Section`] is logged with the batch that takes it, so its serde form is fixed.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tidemill_common::Result;

/// Gives a range of a file's bytes.
pub type Fetch<'a> = dyn Fn(Range<u64>) -> Result<Bytes> + Sync + 'a;

/// The bytes from `start` on. All of a file's sections have one length, but the file may end in the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Section {
    pub start: u64,
    pub length: u64,
}

impl Section {
    pub fn end(self) -> u64 {
        self.start.saturating_add(self.length)
    }

    /// The section after it, if a file of `size` bytes has one.
    pub fn next(self, size: u64) -> Option<Self> {
        (self.end() < size).then_some(Self { start: self.end(), ..self })
    }
}
