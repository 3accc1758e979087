//! The interface of a file that is being written, which each format implements.

use std::io::Write;

use arrow::array::RecordBatch;
use tidemill_common::Result;

/// One file being written.
pub trait Encoder<W>: Send {
    fn write(&mut self, batches: &[RecordBatch]) -> Result<()>;
    /// About how large the file would be if it were finished now.
    fn size(&self) -> u64;
    fn finish(self: Box<Self>) -> Result<W>;
}

/// Counts what passes through.
pub(super) struct Counted<W>(pub W, pub u64);

impl<W: Write> Write for Counted<W> {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.write(bytes).inspect(|written| self.1 += *written as u64)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        self.0.flush()
    }
}
