//! A files sink's folder: its hidden files, and the renames that publish them. A rename never replaces anything.
//!
//! A staged file that is not there has either been published, and perhaps taken away by its reader, or
//! been lost with its folder. An empty marker file tells which. It is staged with the files, and stays
//! until the log says that they are published, so only a folder that was lost or emptied lacks it.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidemill_common::{BatchTime, Error, Kind, Result};
use tidemill_storage::{Disk, DiskFile, STAGED, make_folders, undotted, unless_gone};

use crate::AllowedPaths;

/// Ends the name of a probe file: an empty file that tests whether a folder can be written.
const PROBE_SUFFIX: &str = "-probe.tmp";

/// A staged file and the name that it is to get, both within the sink's path. A committable is a list of these.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Rename {
    pub hidden: String,
    pub stem: String,
    /// The committables of earlier releases have neither of these.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub marker: Option<String>,
    /// The times of the first and the last result in the file.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub times: Option<(BatchTime, BatchTime)>,
}

impl Rename {
    /// The partition's folder with a final slash, or nothing.
    pub fn partition(&self) -> &str {
        &self.stem[..self.stem.rfind('/').map_or(0, |slash| slash + 1)]
    }
}

/// The sink's path, and how hidden and visible files are named in it.
pub(super) struct SinkFolder {
    pub disk: Arc<dyn Disk>,
    pub path: PathBuf,
    pub paths: Arc<AllowedPaths>,
    pub hidden_prefix: String,
    /// It is part of each hidden name, so that a fenced server does not remove its successor's files.
    pub epoch: u64,
    pub suffix: String,
}

fn markers(renames: &[Rename]) -> BTreeSet<&str> {
    renames.iter().filter_map(|rename| rename.marker.as_deref()).collect()
}

impl SinkFolder {
    pub fn hidden_name(&self, middle: std::fmt::Arguments<'_>) -> String {
        format!("{}{middle}@{}.tmp", self.hidden_prefix, self.epoch)
    }

    /// The error for staged files that have disappeared. Its kind makes the engine write the rows again at once.
    pub fn lost(&self) -> Error {
        Kind::NotFound.error(format!("{} was moved or emptied while files were staged in it", self.path.display()))
    }

    fn unless_lost<T>(&self, result: io::Result<T>) -> Result<T> {
        unless_gone(result)?.ok_or_else(|| self.lost())
    }

    /// Opens a hidden file that will be published in `partition`.
    pub fn create(&self, hidden: &str, partition: &str) -> Result<Box<dyn DiskFile>> {
        // A link may have taken the place of the folder since the sink was opened.
        self.paths.check(self.path.join(partition))?;
        self.make_partition(partition)?;
        self.unless_lost(self.disk.create(&self.path.join(hidden)))
    }

    fn make_partition(&self, partition: &str) -> Result<()> {
        let mut path = self.path.clone();
        for name in partition.split_terminator('/') {
            path.push(name);
            if path.is_symlink() {
                return Err(
                    Kind::Forbidden.error(format!("{} is a link, which a sink does not follow", path.display()))
                );
            }
            make_folders(self.disk.as_ref(), &path)?;
        }
        Ok(())
    }

    fn create_empty(&self, name: &str) -> io::Result<()> {
        let mut file = self.disk.create(&self.path.join(name))?;
        // On a disk an empty file is only its name, which the folder's sync makes durable.
        if self.disk.has_folders() { Ok(()) } else { file.sync() }
    }

    pub fn has_staged(&self, rename: &Rename) -> Result<bool> {
        Ok(self.disk.exists(&self.path.join(&rename.hidden))?)
    }

    /// An object is there from its upload on, and a look for each would be billed.
    fn check_staged(&self, renames: &[Rename]) -> Result<()> {
        for rename in renames {
            if self.disk.has_folders() && !self.has_staged(rename)? {
                return Err(self.lost());
            }
        }
        Ok(())
    }

    /// Adds the markers of files that are synced and not yet logged, and makes their names durable.
    pub fn mark(&self, renames: &[Rename]) -> Result<()> {
        for marker in markers(renames) {
            self.unless_lost(self.create_empty(marker))?;
        }
        // An open file follows its folder when that is moved, so a write that succeeded proves nothing.
        self.check_staged(renames)?;
        self.unless_lost(self.disk.sync_folder(&self.path))
    }

    /// Makes the folder, and a file that [`SinkFolder::restore_marker`] will turn into the marker of lost files.
    /// It is there before they are written again, so it is gone if they are lost again.
    pub fn reserve_marker(&self) -> Result<String> {
        make_folders(self.disk.as_ref(), &self.path)?;
        let reserved = self.hidden_name(format_args!("again"));
        self.unless_lost(self.create_empty(&reserved))?;
        Ok(reserved)
    }

    pub fn restore_marker(&self, reserved: &str, marker: &str) -> Result<()> {
        // The log has the files already, so a marker that outlived them in a crash would pass them off as published.
        self.unless_lost(self.disk.sync_folder(&self.path))?;
        self.unless_lost(self.disk.rename_new(&self.path.join(reserved), &self.path.join(marker)))?;
        self.unless_lost(self.disk.sync_folder(&self.path))
    }

    pub fn unmark(&self, renames: &[Rename]) -> Result<()> {
        for marker in markers(renames) {
            unless_gone(self.disk.remove(&self.path.join(marker)))?;
        }
        Ok(())
    }

    fn visible_path(&self, rename: &Rename, attempt: u32) -> PathBuf {
        let count = if attempt == 0 { String::new() } else { format!("-{attempt}") };
        self.path.join(format!("{}{count}.{}", rename.stem, self.suffix))
    }

    /// Whether an earlier attempt has published the file.
    pub fn was_published(&self, rename: &Rename) -> Result<bool> {
        if self.has_staged(rename)? {
            return Ok(false);
        }
        let Some(marker) = &rename.marker else { return Ok(true) };
        Ok(self.disk.exists(&self.path.join(marker))? || self.disk.exists(&self.visible_path(rename, 0))?)
    }

    /// Gives a staged file its name, or the next free one. Returns `false` if the file is not there.
    pub fn publish(&self, rename: &Rename) -> Result<bool> {
        let hidden = self.path.join(&rename.hidden);
        let mut attempt = 0;
        let mut has_made_partition = false;
        loop {
            match self.disk.rename_new(&hidden, &self.visible_path(rename, attempt)) {
                Ok(()) => return Ok(true),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => attempt += 1,
                Err(error) if error.kind() == ErrorKind::NotFound && !has_made_partition => {
                    if !self.has_staged(rename)? {
                        return Ok(false);
                    }
                    self.make_partition(rename.partition())?;
                    has_made_partition = true;
                }
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// An attempt that was cut short may have staged files again and not synced their names. If such a file moved to a
    /// partition's folder, a power loss could leave it under both names, and it would be published twice.
    pub fn sync_staged_names(&self) -> Result<()> {
        unless_gone(self.disk.sync_folder(&self.path))?;
        Ok(())
    }

    /// Makes the visible names of `renames` durable.
    pub fn sync_names(&self, renames: &[Rename]) -> Result<()> {
        let mut folders = BTreeSet::from([self.path.clone()]);
        folders.extend(renames.iter().filter_map(|rename| self.path.join(&rename.stem).parent().map(Path::to_owned)));
        for folder in folders.iter().rev() {
            // A user may take the whole folder away once its files are published.
            unless_gone(self.disk.sync_folder(folder))?;
        }
        Ok(())
    }

    /// Makes the folder, and finds out now, and not at the first rows, if it cannot be written.
    /// Returns the names that were in it.
    pub fn probe(&self, purpose: &str) -> Result<Vec<String>> {
        make_folders(self.disk.as_ref(), &self.path)?;
        // Listing comes first, since some stores make a bucket that is written to, however it is spelled.
        let names = self.disk.list(&self.path)?;
        let probe = format!("{}{purpose}{PROBE_SUFFIX}", self.hidden_prefix);
        self.create_empty(&probe)?;
        unless_gone(self.disk.remove(&self.path.join(probe)))?;
        Ok(names)
    }

    /// Removes the probe files of all sinks, since a failed `CREATE SINK` leaves no sink to remove its own.
    fn remove_probes(&self, names: &[String]) {
        for name in names {
            let is_probe = undotted(name).starts_with(STAGED) && name.ends_with(PROBE_SUFFIX);
            if !is_probe {
                continue;
            }
            let removed = unless_gone(self.disk.remove(&self.path.join(name)));
            // The file may belong to another user, so a failure must not stop this sink.
            if let Err(error) = removed {
                tracing::debug!("{name} stays in {}: {error}", self.path.display());
            }
        }
    }

    /// Makes the folder, and removes what this sink staged in it and never logged.
    pub fn prepare(&self) -> Result<()> {
        let names = self.probe("open")?;
        self.remove_probes(&names);
        let epoch =
            |name: &str| name.split_once('@').and_then(|(_, rest)| rest.split('.').next()?.parse().ok()).unwrap_or(0);
        let is_ours = |name: &&String| undotted(name).starts_with(&self.hidden_prefix);
        for name in names.iter().filter(is_ours).filter(|name| self.epoch >= epoch(name)) {
            unless_gone(self.disk.remove(&self.path.join(name)))?;
        }
        Ok(())
    }
}
