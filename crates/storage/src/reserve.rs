//! Keeps room on the data folder's disk for the statements that free more.
//!
//! On a disk that is nearly full, a file named `reserve` holds that room, and is given up when such a
//! statement cannot be logged. Input is refused while less than the same again is free, which leaves
//! room for the batches and checkpoints that work a backlog off. A roomy disk has no such file.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use crate::disk::Disk;

const LARGEST: u64 = 64 << 20;
/// On a small disk the reserve is this part of it.
const PART_OF_DISK: u64 = 8;
/// The file is made once less than this is free, which is more than one commit or checkpoint usually takes.
const ROOMY: u64 = 2 << 30;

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
        let size = LARGEST.min(space.total / PART_OF_DISK);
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
        let message = format!("the disk of {} is full, but for a reserve", self.folder.display());
        Err(io::Error::new(io::ErrorKind::StorageFull, message))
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
