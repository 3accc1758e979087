//! The stage between a batch and its queries. It turns a pulled stream's offset range into rows, once for all
//! readers, and moves each stream's watermark over its batches, in order.

mod decoder;
mod read_ahead;

pub(crate) use decoder::{Decoder, LostBatch};
pub(crate) use read_ahead::ReadAheadTask;
