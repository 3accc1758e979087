//! An executor's folder for shuffle files. It is locked while it is in use, so the next executor on the
//! machine can tell one that a killed executor left behind, and remove it.

use std::fs::{self, DirEntry, File};
use std::io;

use tempfile::TempDir;

const PREFIX: &str = "tidemill-shuffle-";

pub(crate) struct ShuffleFolder {
    folder: TempDir,
    _lock: File,
}

/// An empty one may be about to be locked.
fn remove_if_abandoned(entry: &DirEntry) -> io::Result<()> {
    let is_ours = entry.file_name().to_string_lossy().starts_with(PREFIX) && entry.file_type()?.is_dir();
    if is_ours && fs::read_dir(entry.path())?.next().is_some() && File::open(entry.path())?.try_lock().is_ok() {
        fs::remove_dir_all(entry.path())?;
    }
    Ok(())
}

impl ShuffleFolder {
    pub fn new() -> io::Result<Self> {
        // Another user's is not ours to remove, so errors do not count.
        fs::read_dir(std::env::temp_dir())?.flatten().for_each(|entry| _ = remove_if_abandoned(&entry));
        let folder = tempfile::Builder::new().prefix(PREFIX).tempdir()?;
        let lock = File::open(folder.path())?;
        // Where there are no locks, nobody can take one to remove it either.
        lock.lock().ok();
        Ok(Self { folder, _lock: lock })
    }

    pub fn path(&self) -> String {
        self.folder.path().to_string_lossy().into_owned()
    }
}
