//! Reads and writes JSON, CSV, text, Parquet, Arrow and Avro. It knows bytes and Arrow batches, and not where they
//! come from or go.

mod custom;
mod format;
pub mod read;
pub mod walk;
pub mod write;

pub use custom::{CustomFormat, CustomFormats};
pub use format::Format;
