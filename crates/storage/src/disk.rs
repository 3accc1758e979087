//! Every call that Tidemill makes to storage that it writes, behind one trait so that tests can make
//! each call fail. A file's bytes are durable after `sync`, and its name after `sync_folder`.

use std::any::Any;
use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, IoSlice, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// A file that is being written from start to end.
pub trait DiskFile: Write + Send {
    /// Makes the bytes so far durable. In a bucket this also completes the file, so nothing may be written after it.
    fn sync(&mut self) -> io::Result<()>;
}

/// A disk's size, and how much of it this process can still use, in bytes.
pub struct Space {
    pub total: u64,
    pub free: u64,
}

/// A file system or a bucket.
///
/// After a crash, a caller may rely only on what it has synced: a file's bytes through [`DiskFile::sync`], and a new,
/// renamed or removed name through `sync_folder`. A call that fails may still have taken effect.
pub trait Disk: Send + Sync {
    /// Opens an empty file for writing, in place of any that is there.
    fn create(&self, path: &Path) -> io::Result<Box<dyn DiskFile>>;
    /// Like `create`, for a file that is read soon and may never need to be durable.
    fn create_scratch(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        self.create(path)
    }
    /// Cuts a file to `length`, and syncs it.
    fn truncate(&self, path: &Path, length: u64) -> io::Result<()>;
    /// Reads exactly `range`, or the whole file.
    fn read(&self, path: &Path, range: Option<Range<u64>>) -> io::Result<Vec<u8>>;
    /// Appends the bytes of each of `ranges` to `into`.
    fn read_ranges(&self, path: &Path, ranges: &[Range<u64>], into: &mut Vec<u8>) -> io::Result<()> {
        for range in ranges {
            into.extend(self.read(path, Some(range.clone()))?);
        }
        Ok(())
    }
    fn exists(&self, path: &Path) -> io::Result<bool>;
    /// The names in a folder, in no order.
    fn list(&self, folder: &Path) -> io::Result<Vec<String>>;
    /// Whether folders must be made before files are put in them.
    fn has_folders(&self) -> bool {
        true
    }
    /// Makes a folder whose parent exists.
    fn make_folder(&self, folder: &Path) -> io::Result<()>;
    fn sync_folder(&self, folder: &Path) -> io::Result<()>;
    /// Renames at once, or fails with `AlreadyExists` if `to` is taken.
    fn rename_new(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Locks a file until the result is dropped or the process ends; `WouldBlock` if it is held.
    fn lock(&self, path: &Path) -> io::Result<Box<dyn Any + Send + Sync>>;
    /// `None` if the storage has no size, or does not tell it.
    fn space(&self, _folder: &Path) -> Option<Space> {
        None
    }
    /// Makes a file that takes up `bytes` of the disk, or else none at all.
    fn allocate(&self, path: &Path, _bytes: u64) -> io::Result<()> {
        Err(named("allocate", path, io::ErrorKind::Unsupported.into()))
    }
}

/// Puts what was tried, and on which file, in front of an error.
pub fn named(action: &str, path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot {action} {}: {error}", path.display()))
}

pub(crate) fn damaged(path: &Path, how: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("{} is damaged: {how}", path.display()))
}

/// Makes `folder` and its missing parents, durably.
pub fn make_folders(disk: &dyn Disk, folder: &Path) -> io::Result<()> {
    if !disk.has_folders() {
        return Ok(());
    }
    let Some(parent) = folder.parent() else { return Ok(()) };
    if !disk.exists(folder)? {
        make_folders(disk, parent)?;
        match disk.make_folder(folder) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
            _ => {}
        }
    }
    // An earlier process may have made the folder and died before this. A parent that we may not
    // read is not one that we made anything in.
    match disk.sync_folder(parent) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        other => other,
    }
}

/// Makes a file appear whole or not at all.
pub(crate) fn write_new(disk: &dyn Disk, path: &Path, bytes: &[u8]) -> io::Result<()> {
    let temporary = disk.has_folders().then(|| path.with_extension("tmp"));
    let mut file = disk.create(temporary.as_deref().unwrap_or(path))?;
    file.write_all(bytes)?;
    file.sync()?;
    if let Some(temporary) = temporary {
        disk.rename_new(&temporary, path)?;
    }
    disk.sync_folder(path.parent().unwrap_or(path))
}

pub(crate) fn file_number(name: &str, extension: &str) -> Option<u64> {
    name.strip_suffix(extension)?.strip_suffix('.')?.parse().ok()
}

/// The numbers of the files `<number>.<extension>` in a folder, in order.
pub(crate) fn numbered_files(disk: &dyn Disk, folder: &Path, extension: &str) -> io::Result<Vec<u64>> {
    let mut numbers: Vec<u64> = disk.list(folder)?.iter().filter_map(|name| file_number(name, extension)).collect();
    numbers.sort_unstable();
    Ok(numbers)
}

pub(crate) fn numbered_path(folder: &Path, number: u64, extension: &str) -> std::path::PathBuf {
    folder.join(format!("{number:012}.{extension}"))
}

/// The machine's own file system.
pub struct LocalDisk;

/// The disk is set to work each time this much has been written, so that little is left for the sync.
const WRITE_BACK_BYTES: u64 = 2 << 20;

struct LocalFile {
    file: File,
    path: std::path::PathBuf,
    length: u64,
    /// Up to where the disk has been asked to write.
    sent: u64,
}

impl LocalFile {
    /// Linux starts to write the dirty pages that this advice names. It is no substitute for a sync.
    fn write_back(&mut self) {
        #[cfg(target_os = "linux")]
        rustix::fs::fadvise(&self.file, self.sent, None, rustix::fs::Advice::DontNeed).ok();
        self.sent = self.length;
    }
}

impl Write for LocalFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let written = self.file.write_vectored(slices).map_err(|error| named("write", &self.path, error))?;
        self.length += written as u64;
        if self.length.saturating_sub(self.sent) >= WRITE_BACK_BYTES {
            self.write_back();
        }
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl DiskFile for LocalFile {
    fn sync(&mut self) -> io::Result<()> {
        self.sent = self.length;
        self.file.sync_data().map_err(|error| named("sync", &self.path, error))
    }
}

impl Disk for LocalDisk {
    fn create(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        let file = File::create(path).map_err(|error| named("create", path, error))?;
        Ok(Box::new(LocalFile { file, path: path.to_owned(), length: 0, sent: 0 }))
    }

    fn create_scratch(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        let file = File::create(path).map_err(|error| named("create", path, error))?;
        Ok(Box::new(LocalFile { file, path: path.to_owned(), length: 0, sent: u64::MAX }))
    }

    fn truncate(&self, path: &Path, length: u64) -> io::Result<()> {
        let cut = |file: File| file.set_len(length).and_then(|()| file.sync_all());
        OpenOptions::new().write(true).open(path).and_then(cut).map_err(|error| named("cut", path, error))
    }

    fn read(&self, path: &Path, range: Option<Range<u64>>) -> io::Result<Vec<u8>> {
        let read = || {
            let Some(range) = range else { return fs::read(path) };
            let mut file = File::open(path)?;
            let length = range.end - range.start;
            if file.metadata()?.len() < range.end {
                return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "it is shorter than it was"));
            }
            file.seek(SeekFrom::Start(range.start))?;
            let mut bytes = Vec::with_capacity(length as usize);
            file.take(length).read_to_end(&mut bytes)?;
            Ok(bytes)
        };
        read().map_err(|error| named("read", path, error))
    }

    fn read_ranges(&self, path: &Path, ranges: &[Range<u64>], into: &mut Vec<u8>) -> io::Result<()> {
        let mut read = || {
            let file = File::open(path)?;
            for range in ranges {
                let start = into.len();
                into.resize(start + (range.end - range.start) as usize, 0);
                file.read_exact_at(&mut into[start..], range.start)?;
            }
            Ok(())
        };
        read().map_err(|error| named("read", path, error))
    }

    fn exists(&self, path: &Path) -> io::Result<bool> {
        path.try_exists().map_err(|error| named("look for", path, error))
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        let name = |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().to_string_lossy().into_owned());
        fs::read_dir(folder).and_then(|entries| entries.map(name).collect()).map_err(|e| named("list", folder, e))
    }

    fn make_folder(&self, folder: &Path) -> io::Result<()> {
        fs::create_dir(folder).map_err(|error| named("make the folder", folder, error))
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        File::open(folder).and_then(|folder| folder.sync_all()).map_err(|error| named("sync", folder, error))
    }

    fn rename_new(&self, from: &Path, to: &Path) -> io::Result<()> {
        use rustix::fs::{CWD, RenameFlags, renameat_with};
        use rustix::io::Errno;
        let renamed = match renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
            // Some network file systems lack the flag, and leave a moment for a rival.
            Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => {
                if to.try_exists()? {
                    Err(io::ErrorKind::AlreadyExists.into())
                } else {
                    fs::rename(from, to)
                }
            }
            other => other.map_err(io::Error::from),
        };
        renamed.map_err(|error| named("publish", to, error))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path).map_err(|error| named("remove", path, error))
    }

    fn lock(&self, path: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        let open = OpenOptions::new().create(true).append(true).open(path);
        let file = open.map_err(|error| named("create", path, error))?;
        file.try_lock().map_err(|error| named("lock", path, error.into()))?;
        Ok(Box::new(file))
    }

    fn space(&self, folder: &Path) -> Option<Space> {
        let found = rustix::fs::statvfs(folder).ok().filter(|found| found.f_blocks > 0)?;
        let bytes = |blocks: u64| blocks.saturating_mul(found.f_frsize);
        Some(Space { total: bytes(found.f_blocks), free: bytes(found.f_bavail) })
    }

    fn allocate(&self, path: &Path, bytes: u64) -> io::Result<()> {
        let file = File::create(path).map_err(|error| named("create", path, error))?;
        if let Err(error) = rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, bytes) {
            fs::remove_file(path).ok();
            return Err(named("allocate", path, error.into()));
        }
        Ok(())
    }
}

/// A file can go away between being listed and being looked at.
pub fn unless_gone<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
