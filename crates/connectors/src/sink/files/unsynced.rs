//! Finished files that are not durable yet. They are synced side by side, so that the file system can
//! serve many with one commit. None may be staged before `sync` has returned.

use std::io;

use tidemill_storage::DiskFile;

/// Each file is held open, so only this many wait.
const MOST_WAITING: usize = 64;
const FILES_PER_THREAD: usize = 8;

#[derive(Default)]
pub(super) struct Unsynced(Vec<Box<dyn DiskFile>>);

fn sync_each(files: &mut [Box<dyn DiskFile>]) -> io::Result<()> {
    files.iter_mut().try_for_each(|file| file.sync())
}

impl Unsynced {
    pub fn push(&mut self, file: Box<dyn DiskFile>) -> io::Result<()> {
        self.0.push(file);
        if self.0.len() < MOST_WAITING { Ok(()) } else { self.sync() }
    }

    pub fn sync(&mut self) -> io::Result<()> {
        let mut files = std::mem::take(&mut self.0);
        let mut shares = files.chunks_mut(FILES_PER_THREAD);
        let Some(own) = shares.next() else { return Ok(()) };
        std::thread::scope(|scope| {
            let spawn = |share| std::thread::Builder::new().spawn_scoped(scope, move || sync_each(share));
            let others = shares.map(spawn).collect::<io::Result<Vec<_>>>()?;
            sync_each(own)?;
            others
                .into_iter()
                .try_for_each(|other| other.join().unwrap_or_else(|_| Err(io::Error::other("a sync panicked"))))
        })
    }
}
