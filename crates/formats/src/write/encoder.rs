//! The interface of a file that is being written, which each format implements.

use std::io::Write;

use arrow::array::RecordBatch;
use tidemill_common::Result;

/// One file being written to `W`. It is not valid until `finish` has returned, and must be dropped after an error.
pub trait Encoder<W>: Send {
    fn write(&mut self, batches: &[RecordBatch]) -> Result<()>;
    /// About how large the file would be if it were finished now.
    fn size(&self) -> u64;
    /// About how much memory `write_buffered` would free.
    fn buffered_bytes(&self) -> usize {
        0
    }
    /// Writes the rows that it holds to the output, at some cost in compression.
    fn write_buffered(&mut self) -> Result<()> {
        Ok(())
    }
    /// Whether the file should be finished soon, whatever its size.
    fn is_full(&self) -> bool {
        false
    }
    /// Writes what is buffered and any footer, and gives back the output, which the caller must flush or sync.
    fn finish(self: Box<Self>) -> Result<W>;
}

/// An output, and how many bytes have been written to it.
pub(super) struct Counted<W>(pub W, pub u64);

impl<W: Write> Write for Counted<W> {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        let written = self.0.write(bytes)?;
        self.1 += written as u64;
        Ok(written)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        self.0.flush()
    }
}
