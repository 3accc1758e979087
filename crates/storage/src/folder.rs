//! Opens a data folder: checks its format before touching it, and makes this server its only writer.
//! On a disk a second server is kept out, unless it is a standby. In a bucket it takes over, as the first may be dead.

use std::any::Any;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::bucket::{Bucket, ObjectLog, disk_for, take_over};
use crate::disk::{Disk, make_folders};
use crate::files::{CacheSizes, ChunkFiles};
use crate::format::{MARKER, read_format, write_format};
use crate::lease::{Lease, LeaseRole, await_expiry, claim, fenced};
use crate::reserve::Reserve;

/// An open data folder. Its lock and its lease last as long as this value.
pub struct Folder {
    pub(crate) disk: Arc<dyn Disk>,
    root: PathBuf,
    pub(crate) log: PathBuf,
    pub(crate) checkpoints: PathBuf,
    pub files: Arc<ChunkFiles>,
    /// In a bucket, the log as it was when this server took it over.
    pub(crate) objects: Option<ObjectLog>,
    /// On a disk with leases, this server's number and the folder that a successor takes away.
    epoch: Option<(u64, PathBuf)>,
    _lease: Option<Lease>,
    _lock: Option<Box<dyn Any + Send + Sync>>,
}

impl Folder {
    /// The folder as it is now, with no lock and no takeover, so nothing may be written to it.
    /// `None` if there is no data folder yet.
    pub(crate) fn read_only(local: &Arc<dyn Disk>, root: &Path) -> io::Result<Option<Self>> {
        let bucket = Bucket::of(root)?;
        let disk = disk_for(root, local)?;
        if read_format(disk.as_ref(), root)?.is_none() {
            return Ok(None);
        }
        let log = root.join("log");
        let checkpoints = root.join("checkpoints");
        let objects = bucket.map(|bucket| ObjectLog::open_read_only(&bucket, &log)).transpose()?;
        Ok(Some(Self {
            files: ChunkFiles::new(Arc::clone(&disk), checkpoints.clone(), CacheSizes::default()),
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
    pub fn open(local: Arc<dyn Disk>, root: &Path, role: LeaseRole, caches: CacheSizes) -> io::Result<Self> {
        let bucket = Bucket::of(root)?;
        let disk = disk_for(root, &local)?;
        let marker = root.join(MARKER);
        let log = root.join("log");
        let checkpoints = root.join("checkpoints");
        let is_there = |folder: &Path| match &bucket {
            Some(bucket) => bucket.list(folder).map(|names| !names.is_empty()),
            None => disk.exists(folder),
        };
        if read_format(disk.as_ref(), root)?.is_none() && (is_there(&log)? || is_there(&checkpoints)?) {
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
        // The leader that a standby has waited for may have been a newer release, so the format is read again.
        if read_format(disk.as_ref(), root)?.is_none() {
            write_format(disk.as_ref(), root)?;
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
        let files = ChunkFiles::new(Arc::clone(&disk), checkpoints.clone(), caches);
        Ok(Self { disk, root: root.to_owned(), log, checkpoints, files, objects, epoch, _lease: lease, _lock: lock })
    }

    /// Gives the folder the newest format. Call it once the folder is known to open, and before anything is logged.
    pub fn upgrade(&self) -> io::Result<()> {
        match write_format(self.disk.as_ref(), &self.root) {
            // The server must start on a full disk, so that a statement can free some of it.
            Err(error) if error.kind() == io::ErrorKind::StorageFull && self.reserve().release() => {
                write_format(self.disk.as_ref(), &self.root)
            }
            other => other,
        }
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
