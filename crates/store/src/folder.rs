//! Opens a data folder: checks its format before touching it, and keeps a second server out.

use std::any::Any;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::disk::{Disk, damaged, make_folders, write_new};

/// The format that this build writes. It reads this one and every earlier one.
const FORMAT: u32 = 1;
const MARKER: &str = "tidemill.json";

#[derive(Serialize, Deserialize)]
struct Marker {
    format: u32,
}

pub struct Folder {
    pub(crate) disk: Arc<dyn Disk>,
    pub(crate) log: PathBuf,
    pub(crate) checkpoints: PathBuf,
    _lock: Box<dyn Any + Send + Sync>,
}

impl Folder {
    pub fn open(disk: Arc<dyn Disk>, root: &Path) -> io::Result<Self> {
        let marker = root.join(MARKER);
        if disk.exists(&marker)? {
            let Marker { format } =
                serde_json::from_slice(&disk.read(&marker, None)?).map_err(|error| damaged(&marker, error))?;
            if format > FORMAT {
                return Err(io::Error::other(format!(
                    "the data folder {} has format {format}, and this Tidemill reads up to {FORMAT}: use a newer one",
                    root.display()
                )));
            }
        }
        let (log, checkpoints) = (root.join("log"), root.join("checkpoints"));
        if !disk.exists(&marker)? && (disk.exists(&log)? || disk.exists(&checkpoints)?) {
            let message =
                format!("{} is missing, so what is in that folder is not known to be Tidemill's", marker.display());
            return Err(io::Error::other(message));
        }
        make_folders(disk.as_ref(), root)?;
        let lock = disk.lock(&root.join("lock")).map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => {
                io::Error::other(format!("the data folder {} is in use by another Tidemill", root.display()))
            }
            _ => error,
        })?;
        if !disk.exists(&marker)? {
            write_new(disk.as_ref(), &marker, &serde_json::to_vec(&Marker { format: FORMAT })?)?;
        }
        for folder in [&log, &checkpoints] {
            make_folders(disk.as_ref(), folder)?;
            // What a killed process left may be visible and yet not durable, and we are about to act on it.
            disk.sync_folder(folder)?;
        }
        Ok(Self { disk, log, checkpoints, _lock: lock })
    }
}

/// A number that no other data folder is likely to pick.
pub fn random_id() -> io::Result<u64> {
    Ok(getrandom::u64()?)
}
