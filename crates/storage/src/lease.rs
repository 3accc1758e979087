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

/// How a server comes by its data folder.
#[derive(Clone, Copy, PartialEq)]
pub enum LeaseRole {
    /// It holds a lease only if the folder is on a disk and has had one before.
    Sole,
    Leader,
    /// It waits until no other server leads.
    Standby,
}

/// It is renewed until it is dropped.
pub(crate) struct Lease {
    _renewing: mpsc::Sender<()>,
}

pub(crate) struct Claim {
    pub lock: Box<dyn Any + Send + Sync>,
    /// With the folder that is this server's for as long as it leads.
    pub epoch: Option<(u64, PathBuf)>,
}

impl Lease {
    pub fn hold(disk: &Arc<dyn Disk>, folder: &Path) -> io::Result<Self> {
        let (disk, path, (renewing, ended)) = (Arc::clone(disk), folder.join("lease"), mpsc::channel());
        let renew = move || {
            let mut file = disk.create(&path)?;
            file.write_all(format!("{:016x}\n", random_id()?).as_bytes())?;
            if disk.has_folders() { Ok(()) } else { file.sync() }
        };
        // A full disk must not stop the start.
        renew().or_else(|error| if error.kind() == ErrorKind::StorageFull { Ok(()) } else { Err(error) })?;
        std::thread::Builder::new().name("lease".into()).spawn(move || {
            while ended.recv_timeout(RENEWAL) == Err(mpsc::RecvTimeoutError::Timeout) {
                renew().inspect_err(|error| tracing::debug!("the lease is not renewed: {error}")).ok();
            }
        })?;
        Ok(Self { _renewing: renewing })
    }
}

type Seen = (PathBuf, Option<Vec<u8>>);

/// Times how long a lease has stayed the same.
struct ExpiryWatch(Option<(Seen, Instant)>);

impl ExpiryWatch {
    /// One that cannot be read may well be renewed.
    fn has_expired(&mut self, disk: &dyn Disk, folder: &Path) -> bool {
        let seen = unless_gone(disk.read(&folder.join("lease"), None)).map(|text| (folder.to_owned(), text));
        self.0 =
            seen.ok().map(|seen| self.0.take().filter(|(before, _)| *before == seen).unwrap_or((seen, Instant::now())));
        self.0.as_ref().is_some_and(|(_, since)| since.elapsed() > EXPIRY)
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
    let (leases, mut watch) = (root.join("leases"), ExpiryWatch(None));
    let folder = |epoch: u64| leases.join(epoch.to_string());
    loop {
        let locked = lock(disk, root);
        let names = if disk.exists(&leases)? { disk.list(&leases)? } else { Vec::new() };
        let last = names.iter().filter_map(|name| name.parse::<u64>().ok()).max();
        let lock = match (locked, last) {
            (Ok(lock), None) if role == LeaseRole::Sole => return Ok(Claim { lock, epoch: None }),
            (Ok(lock), None) => {
                return make_folders(disk, &folder(1)).map(|()| Claim { lock, epoch: Some((1, folder(1))) });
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
        let (segment, copy) = (numbered_path(log, last, "log"), own.join("segment"));
        unless_gone(disk.remove(&copy))?;
        let copied = std::fs::copy(&segment, &copy).map_err(|error| named("copy", &segment, error))?;
        disk.truncate(&copy, copied)?;
        std::fs::rename(&copy, &segment).map_err(|error| named("replace", &segment, error))?;
    }
    numbered_files(disk, checkpoints, "tmp")?
        .into_iter()
        .try_for_each(|number| disk.remove(&numbered_path(checkpoints, number, "tmp")))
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
