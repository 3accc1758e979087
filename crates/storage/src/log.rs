//! The write-ahead log, as segment files on a disk or as objects in a bucket. A position counts group commits in both.

use std::io;
use std::sync::Arc;

use serde::de::DeserializeOwned;

use crate::bucket::{self, ObjectLog};
use crate::folder::Folder;
use crate::record::Encoded;
use crate::segments::{self, Segments};

enum LogBackend {
    Segments(Segments),
    Objects(ObjectLog),
}

/// The writer of the log. An error of the kind `ResourceBusy` means that another server has fenced this one.
pub struct Log {
    backend: LogBackend,
    folder: Arc<Folder>,
}

impl Log {
    /// Hands every record from position `from` on to `apply`, and makes the log ready for more.
    pub fn open<T: DeserializeOwned>(
        folder: Arc<Folder>,
        from: u64,
        apply: impl FnMut(T) -> io::Result<()>,
    ) -> io::Result<Self> {
        let backend = match folder.objects.clone() {
            Some(log) => {
                log.replay(from, &folder.files, apply)?;
                LogBackend::Objects(log)
            }
            None => LogBackend::Segments(Segments::open(Arc::clone(&folder), from, apply)?),
        };
        Ok(Self { backend, folder })
    }

    /// The position of the next commit.
    pub fn position(&self) -> u64 {
        match &self.backend {
            LogBackend::Segments(log) => log.position(),
            LogBackend::Objects(log) => log.position(),
        }
    }

    /// Marks a point up to which the log can be trimmed, before a checkpoint. It fails if this server has been fenced.
    pub fn roll(&mut self) -> io::Result<()> {
        match &mut self.backend {
            LogBackend::Segments(log) => unless_fenced(log.roll(), &self.folder),
            LogBackend::Objects(log) => log.append(&[]).map(drop),
        }
    }

    /// Makes `records` durable together, and returns how many bytes that took. After an error, they
    /// count only if nothing more is appended.
    pub fn append(&mut self, records: &[&Encoded]) -> io::Result<u64> {
        for record in records {
            self.folder.files.hold_for_log(&record.packs);
        }
        match &mut self.backend {
            LogBackend::Segments(log) => unless_fenced(log.append(records), &self.folder),
            LogBackend::Objects(log) => log.append(records),
        }
    }
}

/// A write counts only if the folder is still this server's after it.
fn unless_fenced<T>(written: io::Result<T>, folder: &Folder) -> io::Result<T> {
    folder.check_epoch().and(written)
}

/// Removes the files that hold only commits before `position`.
pub fn trim_log(folder: &Folder, position: u64) -> io::Result<()> {
    match &folder.objects {
        Some(log) => bucket::trim(log, position),
        None => segments::trim(folder, position),
    }
}
