//! The data folder: an append-only log, and checkpoints that let the log be trimmed.
//!
//! Both hold *documents*: any serde value, in which each [`Chunk`] is stored as Arrow IPC. This crate
//! knows nothing of what the documents mean. Nothing is reported as written before it is synced.

#[cfg(feature = "aws")]
mod aws;
mod bucket;
mod checkpoint;
mod chunk;
mod compact;
mod disk;
mod document;
mod exchange;
mod folder;
mod lease;
mod log;
pub mod network;
mod peek;
mod published;
mod random;
mod recent;
mod reserve;
mod segments;

#[cfg(feature = "aws")]
pub use aws::aws_settings;
pub use bucket::{Bucket, disk_for, is_url};
pub use checkpoint::{Checkpoints, Restored};
pub use chunk::{Chunk, resident_bytes};
pub use disk::{Disk, DiskFile, LocalDisk, Space, make_folders, named, unless_gone};
pub use document::{Encoded, chunks_of};
pub use exchange::{ExchangeJob, ExchangeStore, Filing, Holds};
pub use folder::Folder;
pub use lease::LeaseRole;
pub use log::{Log, trim_log};
pub use peek::peek;
pub use published::{PublishedStore, STAGED, undotted};
pub use random::random_id;
pub use reserve::Reserve;
