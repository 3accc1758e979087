//! Keeps room on the data folder's disk for the statements that free more.
//!
//! On a disk that is nearly full, a file named `reserve` holds that room, and is given up when such a
//! statement cannot be logged. Input is refused while less than the same again is free, which leaves
//! room for the batches and checkpoints that work a backlog off. A roomy disk has no such file.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::disk::{Disk, Space};

const LARGEST: u64 = 64 << 20;
/// On a small disk the reserve is this part of it.
const PART_OF_DISK: u64 = 8;
/// The file is made once less than this is free, which is more than one commit or checkpoint usually takes.
const ROOMY: u64 = 2 << 30;

fn reserve_bytes(space: &Space) -> u64 {
    LARGEST.min(space.total / PART_OF_DISK)
}

fn full(folder: &Path) -> io::Error {
    let message = format!("the disk of {} is full, but for a reserve", folder.display());
    io::Error::new(io::ErrorKind::StorageFull, message)
}

/// Fails unless `bytes` of state leave room for the log. State may use half of what input must leave free.
pub(crate) fn check_margin(disk: &dyn Disk, folder: &Path, bytes: u64) -> io::Result<()> {
    match disk.space(folder) {
        Some(space) if space.free < bytes.saturating_add(reserve_bytes(&space) / 2) => Err(full(folder)),
        _ => Ok(()),
    }
}

pub struct Reserve {
    disk: Arc<dyn Disk>,
    folder: PathBuf,
    path: PathBuf,
    /// Whether the file is there. `None` until that has been looked up.
    is_held: Option<bool>,
}

impl Reserve {
    pub(crate) fn new(disk: Arc<dyn Disk>, folder: PathBuf) -> Self {
        Self { disk, path: folder.join("reserve"), folder, is_held: None }
    }

    fn is_held(&mut self) -> bool {
        *self.is_held.get_or_insert_with(|| self.disk.exists(&self.path).unwrap_or(false))
    }

    /// Takes the reserve if it is due, and fails unless `bytes` of input leave enough free besides.
    pub fn check_room(&mut self, bytes: u64) -> io::Result<()> {
        let Some(space) = self.disk.space(&self.folder) else { return Ok(()) };
        let size = reserve_bytes(&space);
        let mut free = space.free;
        if free < ROOMY && !self.is_held() {
            // A file system that cannot set room aside still gets the margin.
            if free >= 2 * size && self.disk.allocate(&self.path, size).is_ok() {
                self.is_held = Some(true);
            }
            free = free.saturating_sub(size);
        }
        if free >= size.saturating_add(bytes) {
            return Ok(());
        }
        Err(full(&self.folder))
    }

    /// Frees the reserve, and says whether there was one.
    pub fn release(&mut self) -> bool {
        let is_released =
            self.disk.space(&self.folder).is_some() && self.is_held() && self.disk.remove(&self.path).is_ok();
        if is_released {
            self.is_held = Some(false);
        }
        is_released
    }
}
