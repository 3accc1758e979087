//! Deletes or archives the files that no batch will read again. One that has changed holds rows that
//! were not read, so it is left alone.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use tidemill_common::{Kind, Options, Result};
use tidemill_storage::{Disk, LocalDisk, make_folders};

use super::listing::{FileLocation, FileStamp};

pub(super) enum OnRelease {
    Keep,
    Delete,
    Archive(PathBuf),
}

/// The values of the option `on_release`.
#[derive(Clone, Copy)]
enum ReleaseAction {
    Keep,
    Delete,
    Archive,
}

impl OnRelease {
    /// `path` is the stream's, up to any wildcard.
    pub fn of(options: &Options, location: &FileLocation, path: &Path) -> Result<Self> {
        let choices =
            [("keep", ReleaseAction::Keep), ("delete", ReleaseAction::Delete), ("archive", ReleaseAction::Archive)];
        let default = if options.text("archive_path").is_some() { ReleaseAction::Archive } else { ReleaseAction::Keep };
        match options.choice("on_release", &choices)?.unwrap_or(default) {
            ReleaseAction::Keep => return Ok(Self::Keep),
            ReleaseAction::Delete => return Ok(Self::Delete),
            ReleaseAction::Archive => {}
        }
        let blame = |error| options.blame("archive_path", error);
        let archive =
            location.paths.check(options.required("on_release = 'archive'", "archive_path")?).map_err(blame)?;
        if archive.strip_prefix(path).is_ok_and(|inside| !inside.to_string_lossy().starts_with(['_', '.'])) {
            let error = Kind::Sql.error("it is inside the stream's path, so archived files would be read again");
            return Err(blame(error.hint("put it elsewhere, or start its name with _")));
        }
        if !archive.starts_with(location.bucket.as_ref().map_or("/", |bucket| bucket.root())) {
            return Err(blame(Kind::Sql.error("it must be in the same bucket or file system as the stream's path")));
        }
        Ok(Self::Archive(archive))
    }

    /// Says whether the file was taken away, durably.
    pub fn apply(&self, location: &FileLocation, name: &str, stamp: FileStamp) -> io::Result<bool> {
        let path = location.root.join(name);
        let (disk, is_unchanged): (&dyn Disk, _) = match (&location.bucket, self) {
            (_, Self::Keep) => return Ok(false),
            (Some(bucket), _) => (bucket, bucket.about(&path)?.is_some_and(|object| stamp.is_of(&object))),
            (None, _) => {
                (&LocalDisk, path.metadata().and_then(|found| FileStamp::of(&found)).is_ok_and(|found| found == stamp))
            }
        };
        if !is_unchanged {
            return Ok(false);
        }
        match self {
            Self::Archive(archive) => move_into(disk, location, name, archive)?,
            _ => disk.remove(&path)?,
        }
        disk.sync_folder(path.parent().unwrap_or(&path))?;
        Ok(true)
    }
}

/// Moves a file into the archive, under another name if its own is taken there.
fn move_into(disk: &dyn Disk, location: &FileLocation, name: &str, archive: &Path) -> io::Result<()> {
    let inside =
        location.named.as_deref().and_then(|folder| name.strip_prefix(folder)?.strip_prefix('/')).unwrap_or(name);
    let mut to = archive.join(inside);
    location.paths.check(&to).map_err(io::Error::other)?;
    make_folders(disk, to.parent().unwrap_or(archive))?;
    for copy in 1.. {
        match disk.rename_new(&location.root.join(name), &to) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => to = archive.join(format!("{inside}.{copy}")),
            other => return other,
        }
    }
    Ok(())
}
