//! The lease by which a standby knows that the leader lives, and on a disk the fence that follows it.
//!
//! A lease says only when to take over, so no clock decides who may write. In a bucket the log does.
//! On a disk the leader reaches every file by way of `leases/<epoch>/../..`, and a successor renames
//! that folder. Only one can, and all of the old leader's paths then lead nowhere.

use std::any::Any;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use crate::disk::{Disk, make_folders, named, numbered_files, numbered_path, unless_gone};
use crate::random::random_id;

const RENEWAL: Duration = Duration::from_secs(1);
const EXPIRY: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(200);

/// How a server acquires its data folder.
#[derive(Clone, Copy, PartialEq)]
pub enum LeaseRole {
    /// It holds a lease only if the folder is on a disk and has had one before.
    Sole,
    /// It holds a lease, so that a standby can tell when to take over.
    Leader,
    /// It waits until no other server leads.
    Standby,
}

/// A lease that a thread renews until this value is dropped.
pub(crate) struct Lease {
    _renewing: mpsc::Sender<()>,
}

/// The right to write a folder on a disk.
pub(crate) struct Claim {
    pub lock: Box<dyn Any + Send + Sync>,
    /// The epoch, and the folder `leases/<epoch>`, which exists for as long as this server leads.
    pub epoch: Option<(u64, PathBuf)>,
}

impl Lease {
    pub fn hold(disk: &Arc<dyn Disk>, folder: &Path) -> io::Result<Self> {
        let disk = Arc::clone(disk);
        let path = folder.join("lease");
        let (renewing, ended) = mpsc::channel();
        let renew = move || {
            let mut file = disk.create(&path)?;
            file.write_all(format!("{:016x}\n", random_id()?).as_bytes())?;
            if disk.has_folders() { Ok(()) } else { file.sync() }
        };
        // A full disk must not stop the start.
        if let Err(error) = renew()
            && error.kind() != ErrorKind::StorageFull
        {
            return Err(error);
        }
        std::thread::Builder::new().name("lease".into()).spawn(move || {
            while ended.recv_timeout(RENEWAL) == Err(mpsc::RecvTimeoutError::Timeout) {
                if let Err(error) = renew() {
                    tracing::debug!("the lease is not renewed: {error}");
                }
            }
        })?;
        Ok(Self { _renewing: renewing })
    }
}

type Seen = (PathBuf, Option<Vec<u8>>);

/// Times how long a lease has stayed the same.
struct ExpiryWatch(Option<(Seen, Instant)>);

impl ExpiryWatch {
    /// Whether the lease has stayed the same for too long. A failed read restarts the wait, as the leader may be
    /// renewing it.
    fn has_expired(&mut self, disk: &dyn Disk, folder: &Path) -> bool {
        let Ok(text) = unless_gone(disk.read(&folder.join("lease"), None)) else {
            self.0 = None;
            return false;
        };
        let seen = (folder.to_owned(), text);
        match &self.0 {
            Some((before, since)) if *before == seen => since.elapsed() > EXPIRY,
            _ => {
                self.0 = Some((seen, Instant::now()));
                false
            }
        }
    }
}

pub(crate) fn await_expiry(disk: &dyn Disk, root: &Path) {
    let mut watch = ExpiryWatch(None);
    while !watch.has_expired(disk, root) {
        std::thread::sleep(POLL);
    }
}

/// Makes this server the only one that can write a folder on a disk.
pub(crate) fn claim(disk: &dyn Disk, root: &Path, role: LeaseRole) -> io::Result<Claim> {
    let leases = root.join("leases");
    let mut watch = ExpiryWatch(None);
    let folder = |epoch: u64| leases.join(epoch.to_string());
    loop {
        let locked = lock(disk, root);
        let names = if disk.exists(&leases)? { disk.list(&leases)? } else { Vec::new() };
        let last = names.iter().filter_map(|name| name.parse::<u64>().ok()).max();
        let lock = match (locked, last) {
            (Ok(lock), None) if role == LeaseRole::Sole => return Ok(Claim { lock, epoch: None }),
            (Ok(lock), None) => {
                make_folders(disk, &folder(1))?;
                return Ok(Claim { lock, epoch: Some((1, folder(1))) });
            }
            (Ok(lock), _) => Some(lock),
            (Err(error), _) if role != LeaseRole::Standby || error.kind() != ErrorKind::ResourceBusy => {
                return Err(error);
            }
            (_, Some(last)) if watch.has_expired(disk, &folder(last)) => None,
            _ => {
                std::thread::sleep(POLL);
                continue;
            }
        };
        let epoch = last.unwrap_or(0) + 1;
        match disk.rename_new(&folder(epoch - 1), &folder(epoch)) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::AlreadyExists) => continue,
            renamed => renamed.and_then(|()| disk.sync_folder(&leases))?,
        }
        let own = folder(epoch);
        // A leader that is only frozen still has its files open, and its lock. The lock goes last, so whoever
        // finds it free need copy nothing.
        let seized = || {
            unlink_open_files(disk, &own)?;
            unless_gone(disk.remove(&own.join("../../lock")))?;
            self::lock(disk, root)
        };
        match lock.map_or_else(seized, Ok) {
            Err(error) if error.kind() == ErrorKind::ResourceBusy || !disk.exists(&own)? => {}
            lock => return Ok(Claim { lock: lock?, epoch: Some((epoch, own)) }),
        }
    }
}

/// The log and the checkpoints, by way of a leader's own folder.
pub(crate) fn fenced(own: &Path) -> [PathBuf; 2] {
    ["../../log", "../../checkpoints"].map(|way| own.join(way))
}

/// Puts the files that the last leader may have open out of its reach.
fn unlink_open_files(disk: &dyn Disk, own: &Path) -> io::Result<()> {
    let [log, checkpoints] = &fenced(own);
    if let Some(last) = numbered_files(disk, log, "log")?.pop() {
        let segment = numbered_path(log, last, "log");
        let copy = own.join("segment");
        unless_gone(disk.remove(&copy))?;
        let copied = std::fs::copy(&segment, &copy).map_err(|error| named("copy", &segment, error))?;
        disk.truncate(&copy, copied)?;
        std::fs::rename(&copy, &segment).map_err(|error| named("replace", &segment, error))?;
    }
    for number in numbered_files(disk, checkpoints, "tmp")? {
        disk.remove(&numbered_path(checkpoints, number, "tmp"))?;
    }
    Ok(())
}

fn lock(disk: &dyn Disk, root: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
    disk.lock(&root.join("lock")).map_err(|error| match error.kind() {
        io::ErrorKind::WouldBlock => io::Error::new(
            io::ErrorKind::ResourceBusy,
            format!("the data folder {} is in use by another Tidemill", root.display()),
        ),
        _ => error,
    })
}
