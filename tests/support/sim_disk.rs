//! A disk in memory that promises no more than POSIX does, and fails on demand.
//!
//! A power loss keeps what was synced, and any part of what was not: a file's tail may be cut or
//! garbled, and each change of a name that its folder has not synced may or may not have happened.

use std::any::Any;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tidemill_storage::{Disk, DiskFile, Space};

#[derive(Clone, Copy, Default)]
pub struct Faults {
    /// The chance that a call fails: before it takes effect, after it, or for a write halfway.
    pub error_rate: f64,
    /// After this many more calls, every call fails, as if the process had died.
    pub dies_after: Option<u32>,
    /// Whether nothing new can be written.
    pub is_full: bool,
    /// Syncs of paths that end so do nothing, as if the call had been left out of the code.
    pub ignored_syncs: Option<&'static str>,
}

/// What an operator does to a folder of sinks.
#[derive(Clone, Copy)]
pub enum Accident {
    /// Moves it away with all that is in it.
    Move,
    /// Moves its files away, and leaves the folders.
    Empty,
    /// Removes its hidden files.
    Tidy,
}

/// A name's file number, or `None` for a folder.
type Names = BTreeMap<PathBuf, Option<usize>>;
/// Names that change together, each with what it becomes or `None` if it goes.
type Renaming = Vec<(PathBuf, Option<Option<usize>>)>;

struct State {
    random: ChaCha8Rng,
    faults: Faults,
    /// Each file's bytes, and how many of them are synced.
    files: Vec<(Vec<u8>, usize)>,
    names: Names,
    durable: Names,
    unsynced: Vec<Renaming>,
    failures: BTreeMap<&'static str, u32>,
    /// The folder that an accident will happen to, after this many more calls on files below it.
    accident: Option<(PathBuf, Accident, u32)>,
    /// The visible files that accidents took, and whether a sink was still publishing in their folder.
    moved: Vec<(PathBuf, usize, bool)>,
    /// The markers that accidents took. A sink is still publishing their files until it makes its next marker.
    lost_markers: Vec<PathBuf>,
    /// The files that were moved to another folder before their names were durable. A power loss may leave both names.
    moved_too_early: Vec<PathBuf>,
    capacity: Option<u64>,
}

fn is_hidden(path: &Path) -> bool {
    path.file_name().unwrap().to_string_lossy().starts_with('.')
}

fn is_marker(path: &Path) -> bool {
    path.to_string_lossy().contains("-marker")
}

fn rename(names: &mut Names, renaming: &Renaming) {
    for (path, target) in renaming {
        match target {
            Some(target) => names.insert(path.clone(), *target),
            None => names.remove(path),
        };
    }
}

impl State {
    fn file(&mut self, path: &Path) -> io::Result<&mut (Vec<u8>, usize)> {
        let number = self.names.get(path).copied().flatten();
        Ok(&mut self.files[number.ok_or_else(|| io::Error::new(ErrorKind::NotFound, path.display().to_string()))?])
    }

    fn change(&mut self, renaming: Renaming) -> io::Result<()> {
        if renaming.iter().any(|(path, _)| !self.names.contains_key(path.parent().unwrap())) {
            return Err(ErrorKind::NotFound.into());
        }
        rename(&mut self.names, &renaming);
        self.unsynced.push(renaming);
        Ok(())
    }

    /// Counts a call on `path`, and lets the accident happen if that is the one that it waits for.
    fn touch(&mut self, path: &Path) {
        let is_due = |(folder, _, calls): &mut (PathBuf, Accident, u32)| {
            *calls -= u32::from(path.starts_with(folder));
            *calls == 0
        };
        let Some((folder, accident, _)) = self.accident.take_if(is_due) else { return };
        self.lost_markers.extend(self.names.keys().filter(|path| is_marker(path)).cloned());
        let publishing: Vec<PathBuf> = self.lost_markers.iter().map(|path| path.parent().unwrap().into()).collect();
        let goes = |path: &Path, is_file: bool| {
            path.starts_with(&folder)
                && match accident {
                    Accident::Move => true,
                    Accident::Empty => is_file,
                    Accident::Tidy => is_hidden(path),
                }
        };
        // The operator's own changes are durable at once, and so are the ones before them.
        let is_inside = |renaming: &mut Renaming| renaming.iter().any(|(path, _)| path.starts_with(&folder));
        self.unsynced.extract_if(.., is_inside).for_each(|renaming| rename(&mut self.durable, &renaming));
        self.durable.retain(|path, file| !goes(path, file.is_some()));
        for (path, file) in self.names.extract_if(.., |path, file| goes(path, file.is_some())) {
            let was_publishing = publishing.iter().any(|folder| path.starts_with(folder));
            self.moved.extend(file.filter(|_| !is_hidden(&path)).map(|file| (path, file, was_publishing)));
        }
    }

    fn free(&self) -> Option<u64> {
        let used: usize = self.names.values().flatten().map(|file| self.files[*file].0.len()).sum();
        Some(self.capacity?.saturating_sub(used as u64))
    }

    fn ignores(&self, path: &Path) -> bool {
        self.faults.ignored_syncs.is_some_and(|end| path.to_string_lossy().ends_with(end))
    }
}

#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<State>>);

impl SimDisk {
    /// A disk on which only `root` exists.
    pub fn new(root: &Path, seed: u64) -> Self {
        let names: Names = root.ancestors().map(|folder| (folder.to_owned(), None)).collect();
        let (random, faults, durable) = (ChaCha8Rng::seed_from_u64(seed), Faults::default(), names.clone());
        Self(Arc::new(Mutex::new(State {
            random,
            faults,
            files: Vec::new(),
            names,
            durable,
            unsynced: Vec::new(),
            failures: BTreeMap::new(),
            accident: None,
            moved: Vec::new(),
            lost_markers: Vec::new(),
            moved_too_early: Vec::new(),
            capacity: None,
        })))
    }

    pub fn set(&self, faults: Faults) {
        self.0.lock().faults = faults;
    }

    pub fn set_capacity(&self, bytes: u64) {
        self.0.lock().capacity = Some(bytes);
    }

    /// `calls` must be at least one. It replaces an accident that has not happened yet.
    pub fn plan_accident(&self, accident: Option<(PathBuf, Accident, u32)>) {
        self.0.lock().accident = accident;
    }

    /// The files that appeared again after an accident took them, and whether each was being published then.
    pub fn repeated(&self) -> Vec<(PathBuf, bool)> {
        let state = self.0.lock();
        let is_back = |(place, (path, ..)): &(usize, &(PathBuf, usize, bool))| {
            state.names.contains_key(path) || state.moved[place + 1..].iter().any(|(other, ..)| other == path)
        };
        state.moved.iter().enumerate().filter(is_back).map(|(_, (path, _, was))| (path.clone(), *was)).collect()
    }

    pub fn moved_too_early(&self) -> Vec<PathBuf> {
        self.0.lock().moved_too_early.clone()
    }

    pub fn is_dead(&self) -> bool {
        self.0.lock().faults.dies_after == Some(0)
    }

    /// How many errors were injected into each kind of call.
    pub fn failures(&self) -> BTreeMap<&'static str, u32> {
        self.0.lock().failures.clone()
    }

    pub fn lose_power(&self) {
        let State { random, files, names, durable, unsynced, .. } = &mut *self.0.lock();
        unsynced.drain(..).filter(|_| random.random()).for_each(|renaming| rename(durable, &renaming));
        let survivors = durable.clone();
        durable.retain(|path, _| path.ancestors().all(|folder| survivors.contains_key(folder)));
        names.clone_from(durable);
        for (bytes, synced) in files.iter_mut().filter(|(bytes, synced)| bytes.len() > *synced) {
            let (hole, end) = (random.random_range(*synced..bytes.len()), random.random_range(*synced..=bytes.len()));
            match random.random_range(0..3) {
                0 => bytes.truncate(end),
                1 => bytes[hole..end.max(hole)].fill(0),
                _ => {}
            }
            *synced = bytes.len();
        }
    }

    /// The files below `folder`, by their path within it, with those that accidents took from there.
    pub fn contents(&self, folder: &Path) -> BTreeMap<String, Vec<u8>> {
        let state = self.0.lock();
        let file = |(path, number): (&PathBuf, &Option<usize>)| {
            Some((path.strip_prefix(folder).ok()?.to_str()?.to_owned(), state.files[(*number)?].0.clone()))
        };
        let moved = state.moved.iter().filter_map(|(path, number, _)| file((path, &Some(*number))));
        moved.chain(state.names.iter().filter_map(file)).collect()
    }

    /// `effect` is told whether its reply will be lost.
    fn call<T>(&self, kind: &'static str, effect: impl FnOnce(&mut State, bool) -> io::Result<T>) -> io::Result<T> {
        let state = &mut *self.0.lock();
        let dies_now = state.faults.dies_after == Some(1);
        match &mut state.faults.dies_after {
            Some(0) => return Err(io::Error::other("the process is dead")),
            Some(left) => *left -= 1,
            None => {}
        }
        if state.faults.is_full && matches!(kind, "write" | "create" | "make_folder") {
            return Err(ErrorKind::StorageFull.into());
        }
        if !dies_now && !state.random.random_bool(state.faults.error_rate) {
            return effect(state, false);
        }
        *state.failures.entry(kind).or_default() += 1;
        if state.random.random() {
            effect(state, true)?;
        }
        Err(io::Error::other(format!("injected into {kind}")))
    }
}

struct SimFile(SimDisk, usize, PathBuf);

impl Write for SimFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.call("write", |state, is_lost| {
            if state.free().is_some_and(|free| free < bytes.len() as u64) {
                return Err(ErrorKind::StorageFull.into());
            }
            let length =
                if is_lost && state.random.random() { state.random.random_range(0..=bytes.len()) } else { bytes.len() };
            state.files[self.1].0.extend(&bytes[..length]);
            Ok(length)
        })
    }

    fn write_vectored(&mut self, slices: &[io::IoSlice<'_>]) -> io::Result<usize> {
        self.write(&slices.iter().flat_map(|slice| slice.iter().copied()).collect::<Vec<u8>>())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl DiskFile for SimFile {
    fn sync(&mut self) -> io::Result<()> {
        self.0.call("sync", |state, _| {
            if !state.ignores(&self.2) {
                state.files[self.1].1 = state.files[self.1].0.len();
            }
            Ok(())
        })
    }
}

impl Disk for SimDisk {
    fn create(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        self.call("create", |state, _| {
            state.touch(path);
            if is_marker(path) {
                state.lost_markers.retain(|lost| lost.parent() != path.parent());
            }
            state.change(vec![(path.to_owned(), Some(Some(state.files.len())))])?;
            state.files.push(Default::default());
            Ok(Box::new(SimFile(self.clone(), state.files.len() - 1, path.to_owned())) as _)
        })
    }

    fn truncate(&self, path: &Path, length: u64) -> io::Result<()> {
        self.call("truncate", |state, _| {
            let (bytes, synced) = state.file(path)?;
            bytes.resize(length as usize, 0);
            *synced = bytes.len();
            Ok(())
        })
    }

    fn read(&self, path: &Path, range: Option<Range<u64>>) -> io::Result<Vec<u8>> {
        self.call("read", |state, _| {
            let (bytes, _) = state.file(path)?;
            let range = range.map_or(0..bytes.len(), |range| range.start as usize..range.end as usize);
            Ok(bytes.get(range).ok_or(ErrorKind::UnexpectedEof)?.to_vec())
        })
    }

    fn exists(&self, path: &Path) -> io::Result<bool> {
        self.call("exists", |state, _| {
            state.touch(path);
            Ok(state.names.contains_key(path))
        })
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        self.call("list", |state, _| {
            let inside = state.names.keys().filter(|path| path.parent() == Some(folder));
            Ok(inside.map(|path| path.file_name().unwrap().to_string_lossy().into_owned()).collect())
        })
    }

    fn make_folder(&self, folder: &Path) -> io::Result<()> {
        self.call("make_folder", |state, _| state.change(vec![(folder.to_owned(), Some(None))]))
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        self.call("sync_folder", |state, _| {
            state.touch(folder);
            if !state.ignores(folder) {
                let is_inside =
                    |renaming: &mut Renaming| renaming.iter().any(|(path, _)| path.parent() == Some(folder));
                state.unsynced.extract_if(.., is_inside).for_each(|renaming| rename(&mut state.durable, &renaming));
            }
            Ok(())
        })
    }

    fn rename_new(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.0.lock().touch(from);
        self.call("rename", |state, _| match (state.names.get(from).copied(), state.names.contains_key(to)) {
            (None, _) => Err(ErrorKind::NotFound.into()),
            (_, true) => Err(ErrorKind::AlreadyExists.into()),
            (file, _) => {
                if from.parent() != to.parent() && state.durable.get(from).copied() != file {
                    state.moved_too_early.push(from.to_owned());
                }
                state.change(vec![(from.to_owned(), None), (to.to_owned(), file)])
            }
        })
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.call("remove", |state, _| {
            state.file(path)?;
            state.change(vec![(path.to_owned(), None)])
        })
    }

    fn lock(&self, _: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        self.call("lock", |_, _| Ok(Box::new(()) as _))
    }

    fn space(&self, _: &Path) -> Option<Space> {
        let state = self.0.lock();
        Some(Space { total: state.capacity?, free: state.free()? })
    }

    fn allocate(&self, path: &Path, bytes: u64) -> io::Result<()> {
        self.create(path)?.write_all(&vec![0; bytes as usize])
    }
}
