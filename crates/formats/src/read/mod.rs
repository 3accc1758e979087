//! Decodes bytes into rows. Each record becomes a row or a [`Reject`], and never harms its neighbours.
//!
//! A [`Reader`] holds a stream's settings. Which entry point to use depends on how the input arrives:
//!
//! | Input | Entry point |
//! |---|---|
//! | All at once, such as a request's body | [`Reader::read`] |
//! | In arbitrary portions, as from a socket | [`Frames`] |
//! | A file too large for one batch | [`Sections`] |
//! | The values of a broker's messages | [`Reader::read_messages`] |
//!
//! A replay decodes its input again, so the same bytes and settings must always give the same rows.
//!
//! Text formats are first cut into cells, then converted a column at a time, in blocks that run in parallel.

mod avro;
mod binary;
mod blocks;
mod byte_range;
mod cells;
mod columnar;
mod compression;
mod container;
mod convert;
mod csv;
mod decode;
mod decoded;
mod defaults;
mod direct;
mod drift;
mod frames;
mod guess;
mod infer;
mod interval;
mod ipc;
mod iso;
mod items;
mod json;
mod layout;
mod limits;
mod matcher;
mod messages;
mod number;
mod parquet;
mod parquet_types;
mod quoting;
mod reader;
mod retype;
mod sections;
mod text;
mod time;
mod views;
mod zone_name;

pub use avro::{Datums, take_bytes, take_number};
pub use byte_range::Section;
pub use compression::{decompress, is_compressed};
pub use decoded::{Decoded, Reject};
pub use defaults::SourceValue;
pub use frames::{Frames, Piece, decompressing};
pub use infer::Inference;
pub use matcher::positions_of;
pub use messages::{PackedBytes, Traced};
pub use reader::Reader;
pub use sections::{Sections, USUAL_EXPANSION, expansion};
pub use time::parse_instant;
