//! Opens a data folder: checks its format before touching it, and makes this server its only writer.
//! On a disk a second server is kept out, unless it is a standby. In a bucket it takes over, as the first may be dead.

use std::any::Any;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::bucket::{Bucket, ObjectLog, disk_for, take_over};
use crate::disk::{Disk, damaged, make_folders, write_new};
use crate::lease::{Lease, LeaseRole, await_expiry, claim, fenced};
use crate::reserve::Reserve;

/// A folder on a disk, and one in a bucket. They differ only in the log.
const DISK_FORMAT: u32 = 1;
const BUCKET_FORMAT: u32 = 2;
pub(crate) const MARKER: &str = "tidemill.json";

#[derive(Serialize, Deserialize)]
struct Marker {
    format: u32,
}

/// An open data folder. Its lock and its lease last as long as this value.
pub struct Folder {
    pub(crate) disk: Arc<dyn Disk>,
    root: PathBuf,
    pub(crate) log: PathBuf,
    pub(crate) checkpoints: PathBuf,
    /// In a bucket, the log as it was when this server took it over.
    pub(crate) objects: Option<ObjectLog>,
    /// On a disk with leases, this server's number and the folder that a successor takes away.
    epoch: Option<(u64, PathBuf)>,
    _lease: Option<Lease>,
    _lock: Option<Box<dyn Any + Send + Sync>>,
}

fn check_format(root: &Path, found: u32, wanted: u32) -> io::Result<()> {
    let why = match found {
        _ if found == wanted => return Ok(()),
        DISK_FORMAT => "was written on a disk, and opens only on one".to_owned(),
        BUCKET_FORMAT => "was written in S3 or HDFS, and opens only there".to_owned(),
        _ => format!("has format {found}, and this Tidemill reads up to {BUCKET_FORMAT}: use a newer one"),
    };
    Err(io::Error::other(format!("the data folder {} {why}", root.display())))
}

/// Whether `root` is a data folder already. It fails if the folder has another format than `format`.
fn has_marker(disk: &dyn Disk, root: &Path, format: u32) -> io::Result<bool> {
    let marker = root.join(MARKER);
    if !disk.exists(&marker)? {
        return Ok(false);
    }
    let found: Marker = serde_json::from_slice(&disk.read(&marker, None)?).map_err(|error| damaged(&marker, error))?;
    check_format(root, found.format, format)?;
    Ok(true)
}

impl Folder {
    /// The folder as it is now, with no lock and no takeover, so nothing may be written to it.
    /// `None` if there is no data folder yet.
    pub(crate) fn read_only(local: &Arc<dyn Disk>, root: &Path) -> io::Result<Option<Self>> {
        let bucket = Bucket::of(root)?;
        let disk = disk_for(root, local)?;
        let format = if bucket.is_some() { BUCKET_FORMAT } else { DISK_FORMAT };
        if !has_marker(disk.as_ref(), root, format)? {
            return Ok(None);
        }
        let log = root.join("log");
        let checkpoints = root.join("checkpoints");
        let objects = bucket.map(|bucket| ObjectLog::open_read_only(&bucket, &log)).transpose()?;
        Ok(Some(Self {
            disk,
            root: root.to_owned(),
            log,
            checkpoints,
            objects,
            epoch: None,
            _lease: None,
            _lock: None,
        }))
    }

    /// Makes the folder if need be, and becomes its only writer. A standby blocks here until the lease has expired.
    /// `local` is used unless `root` is a URL.
    pub fn open(local: Arc<dyn Disk>, root: &Path, role: LeaseRole) -> io::Result<Self> {
        let bucket = Bucket::of(root)?;
        let disk = disk_for(root, &local)?;
        let marker = root.join(MARKER);
        let format = if bucket.is_some() { BUCKET_FORMAT } else { DISK_FORMAT };
        let log = root.join("log");
        let checkpoints = root.join("checkpoints");
        let is_there = |folder: &Path| match &bucket {
            Some(bucket) => bucket.list(folder).map(|names| !names.is_empty()),
            None => disk.exists(folder),
        };
        if !has_marker(disk.as_ref(), root, format)? && (is_there(&log)? || is_there(&checkpoints)?) {
            let message =
                format!("{} is missing, so what is in that folder is not known to be Tidemill's", marker.display());
            return Err(io::Error::other(message));
        }
        make_folders(disk.as_ref(), root)?;
        let (lock, epoch) = if bucket.is_none() {
            let claim = claim(disk.as_ref(), root, role)?;
            (Some(claim.lock), claim.epoch)
        } else {
            (None, None)
        };
        if bucket.is_some() && role == LeaseRole::Standby {
            await_expiry(disk.as_ref(), root);
        }
        let own = epoch.as_ref().map(|(_, own)| own.as_path());
        let leased = own.or((bucket.is_some() && role != LeaseRole::Sole).then_some(root));
        let lease = match leased {
            Some(folder) => Some(Lease::hold(&disk, folder)?),
            None => None,
        };
        if !disk.exists(&marker)? {
            write_new(disk.as_ref(), &marker, &serde_json::to_vec(&Marker { format })?)?;
        }
        for folder in [&log, &checkpoints] {
            make_folders(disk.as_ref(), folder)?;
            // What a killed process left may be visible and yet not durable, and we are about to act on it.
            disk.sync_folder(folder)?;
        }
        let [log, checkpoints] = own.map_or([log, checkpoints], fenced);
        let objects = match bucket {
            Some(bucket) => Some(take_over(&bucket, &log)?),
            None => None,
        };
        Ok(Self { disk, root: root.to_owned(), log, checkpoints, objects, epoch, _lease: lease, _lock: lock })
    }

    pub fn reserve(&self) -> Reserve {
        Reserve::new(Arc::clone(&self.disk), self.root.clone())
    }

    /// The fencing epoch, which is above that of every server that this one took the folder from.
    pub fn epoch(&self) -> u64 {
        self.objects.as_ref().map(ObjectLog::position).or(self.epoch.as_ref().map(|epoch| epoch.0)).unwrap_or(0)
    }

    /// Fails once a standby has taken a folder on a disk. What was synced before this succeeds is seen by any successor.
    pub fn check_epoch(&self) -> io::Result<()> {
        match &self.epoch {
            Some((_, own)) if !self.disk.exists(own)? => {
                Err(io::Error::new(io::ErrorKind::ResourceBusy, "another Tidemill has taken over the data folder"))
            }
            _ => Ok(()),
        }
    }
}
