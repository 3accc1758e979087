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
mod depot;
mod disk;
mod document;
mod folder;
mod lease;
mod log;
pub mod network;
mod peek;
mod published;
mod recent;
mod reserve;
mod segments;

#[cfg(feature = "aws")]
pub use aws::aws_settings;
pub use bucket::{Bucket, is_url, unless_gone};
pub use checkpoint::{Checkpoints, Restored};
pub use chunk::{Chunk, resident_bytes};
pub use depot::{Depot, Filing, Holds, Trip};
pub use disk::{Disk, DiskFile, LocalDisk, Space, disk_for, make_folders, named};
pub use document::{Encoded, chunks_of};
pub use folder::{Folder, random_id};
pub use lease::Tenancy;
pub use log::{Log, trim_log};
pub use peek::peek;
pub use published::{Published, STAGED, undotted};
pub use reserve::Reserve;
