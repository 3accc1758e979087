//! The data folder: a write-ahead log, and checkpoints that let the log be trimmed. It can be on a disk or in a bucket.
//!
//! Both hold *documents*: any serde value, in which each [`Chunk`] of rows is stored as Arrow IPC, and each
//! [`Blob`] as it is. This crate knows nothing of what the documents mean. Nothing is reported as written before
//! it is synced.
//!
//! A server uses it in this order:
//!
//! 1. [`Folder::open`] fences any other server.
//! 2. [`Checkpoints::open`] restores the newest document, and gives its position in the log.
//! 3. [`Log::open`] replays the records from that position on.
//! 4. [`Log::append`] makes new records durable.
//! 5. From time to time, [`Log::roll`], [`Checkpoints::write`] and [`trim_log`] replace old records with a checkpoint.

#[cfg(feature = "aws")]
mod aws;
mod blob;
mod bucket;
mod checkpoint;
mod chunk;
mod disk;
mod document;
mod exchange;
mod files;
mod folder;
mod format;
mod lease;
mod log;
pub mod network;
mod pack;
mod page_cache;
mod peek;
mod published;
mod random;
mod recent;
mod record;
mod reserve;
mod segments;
mod verify;

#[cfg(feature = "aws")]
pub use aws::aws_settings;
pub use blob::Blob;
pub use bucket::{Bucket, disk_for, is_url};
pub use checkpoint::{Checkpoints, Restored};
pub use chunk::{Chunk, resident_bytes};
pub use disk::{Disk, DiskFile, LocalDisk, Space, make_folders, named, unless_gone};
pub use document::{chunks_of, read_in_document};
pub use exchange::{ExchangeStore, Filing, Holds};
pub use files::{CacheSizes, ChunkFiles, ExchangeJob};
pub use folder::Folder;
pub use lease::LeaseRole;
pub use log::{Log, trim_log};
pub use peek::peek;
pub use published::{PublishedStore, STAGED, undotted};
pub use random::random_id;
pub use record::Encoded;
pub use reserve::Reserve;
