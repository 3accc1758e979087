//! The `files` sink. A file is written under a hidden name and renamed once the log has it, so a
//! visible file is complete and final. A rename never replaces anything.

mod layout;
mod unsynced;

use std::collections::{BTreeMap, BTreeSet};
use std::io::{BufWriter, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidemill_plan::units::round_up;
use tidemill_plan::{Kind, Options, Result};
use tidemill_store::{Disk, DiskFile, disk_for, make_folders};

use super::{COMMON, Sink, SinkContext, Staged, Staging};
use crate::write::{Encoder, Writer};
use crate::{AllowedPaths, Format};
use layout::Layout;
use unsynced::Unsynced;

const OPTIONS: &[&str] = &["path", "prefix", "suffix", "write_empty", "roll_interval", "roll_size", "partition_by"];
/// With `roll_size` alone, files are finished when one of them has had no rows for this much batch time.
const IDLE_MS: i64 = 10_000;
/// Past this many, a further partition's file is finished at once and not kept open.
const MOST_OPEN: usize = 128;
/// S3 cannot copy an object of over 5 GB, so a rolled file in a bucket is finished before that.
const LARGEST_OBJECT: u64 = 4 << 30;

/// A staged file and the name that it is to get, both within the sink's path.
#[derive(Serialize, Deserialize)]
struct Rename {
    hidden: String,
    stem: String,
}

struct OpenFile {
    encoder: Box<dyn Encoder<BufWriter<Box<dyn DiskFile>>>>,
    rename: Rename,
    /// The time of its latest rows.
    written: i64,
}

/// The files of a run of batches. They are published together, so that one time says how far the sink is.
struct Roll {
    schema: SchemaRef,
    ends: i64,
    open: BTreeMap<String, OpenFile>,
    finished: Vec<Rename>,
}

struct Files {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    paths: Arc<AllowedPaths>,
    hidden_prefix: String,
    /// In hidden names, so that a server that has lost its data folder leaves those of the next alone.
    tenure: u64,
    prefix: String,
    suffix: String,
    writer: Writer,
    layout: Layout,
    write_empty: bool,
    roll_interval: Option<i64>,
    roll_size: Option<u64>,
    roll: Option<Roll>,
    /// The time of the last batch written.
    written: Option<i64>,
    complete: Option<(i64, Vec<Rename>)>,
    unsynced: Unsynced,
}

fn name_part(options: &Options, option: &str, default: &str) -> Result<String> {
    let part = options.text(option).unwrap_or(default);
    if part.is_empty()
        || part.len() > 128
        || part.starts_with('.')
        || part.contains(|c: char| c.is_control() || "/\\".contains(c))
    {
        return Err(options.blame(option, Kind::Sql.error(format!("'{part}' cannot be part of a visible file's name"))));
    }
    Ok(part.to_owned())
}

pub(super) fn open(options: &Options, context: &SinkContext<'_>) -> Result<Box<dyn Sink>> {
    options.allow("a files sink", &[COMMON, OPTIONS, Writer::OPTIONS])?;
    let writer = Writer::among(&context.access.formats, options, Format::Parquet)?;
    let path = context
        .access
        .paths
        .check(options.required("a files sink", "path")?)
        .map_err(|error| options.blame("path", error))?;
    let layout = Layout::new(options, context.schema, writer.format != Format::Text)?;
    writer.encode(&layout.file_schema(context.schema)?, &[])?;
    Ok(Box::new(Files {
        disk: disk_for(&path, context.disk).map_err(|error| options.blame("path", error.into()))?,
        tenure: context.tenure,
        path,
        paths: Arc::clone(&context.access.paths),
        hidden_prefix: format!("{}{}-", tidemill_store::STAGED, context.id),
        prefix: name_part(options, "prefix", context.query)?,
        suffix: name_part(options, "suffix", &writer.extension(options))?,
        writer,
        layout,
        write_empty: options.flag("write_empty")?.unwrap_or(false),
        roll_interval: options.duration("roll_interval")?,
        roll_size: options.size("roll_size")?,
        roll: None,
        written: None,
        complete: None,
        unsynced: Unsynced::default(),
    }))
}

impl OpenFile {
    fn finish(self, unsynced: &mut Unsynced) -> Result<Rename> {
        unsynced.push(self.encoder.finish()?.into_inner().map_err(|error| error.into_error())?)?;
        Ok(self.rename)
    }
}

impl Files {
    fn rolls(&self) -> bool {
        self.roll_interval.is_some() || self.roll_size.is_some()
    }

    fn append(&mut self, roll: &mut Roll, time: i64, folder: String, batches: &[RecordBatch]) -> Result<()> {
        let mut file = match roll.open.remove(&folder) {
            Some(file) => file,
            None => {
                // A link may have taken the place of the folder since the sink was opened.
                self.paths.check(self.path.join(&folder))?;
                if !folder.is_empty() {
                    self.make_partition(&folder)?;
                }
                let hidden = format!(
                    "{}{time}-{}@{}.tmp",
                    self.hidden_prefix,
                    roll.open.len() + roll.finished.len(),
                    self.tenure
                );
                let out = BufWriter::with_capacity(1 << 18, self.disk.create(&self.path.join(&hidden))?);
                let encoder = self.writer.open(&self.layout.file_schema(&roll.schema)?, out)?;
                OpenFile {
                    encoder,
                    written: time,
                    rename: Rename { hidden, stem: format!("{folder}{}-{time}", self.prefix) },
                }
            }
        };
        file.encoder.write(batches)?;
        if !batches.is_empty() {
            file.written = time;
        }
        if self.rolls() && roll.open.len() < MOST_OPEN {
            roll.open.insert(folder, file);
        } else {
            roll.finished.push(file.finish(&mut self.unsynced)?);
        }
        Ok(())
    }

    fn make_partition(&self, folder: &str) -> Result<()> {
        let mut path = self.path.clone();
        for name in folder.split_terminator('/') {
            path.push(name);
            if path.is_symlink() {
                return Err(
                    Kind::Forbidden.error(format!("{} is a link, which a sink does not follow", path.display()))
                );
            }
            make_folders(self.disk.as_ref(), &path)?;
        }
        Ok(())
    }

    /// Finishes any open files, which makes every batch written so far complete.
    fn finish_roll(&mut self) -> Result<()> {
        let Some(through) = self.written.take() else { return Ok(()) };
        let mut renames = self.complete.take().map_or_else(Vec::new, |(_, renames)| renames);
        if let Some(roll) = self.roll.take() {
            renames.extend(roll.finished);
            for file in roll.open.into_values() {
                renames.push(file.finish(&mut self.unsynced)?);
            }
        }
        self.complete = Some((through, renames));
        Ok(())
    }

    /// Takes the next free name if another file has the wanted one.
    fn reveal(&self, hidden: &Path, stem: &str) -> Result<()> {
        let mut attempt = 0;
        loop {
            let count = if attempt == 0 { String::new() } else { format!("-{attempt}") };
            let visible = self.path.join(format!("{stem}{count}.{}", self.suffix));
            match self.disk.rename_new(hidden, &visible) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => attempt += 1,
                other => return Ok(other?),
            }
        }
    }
}

impl Sink for Files {
    fn write(&mut self, time: i64, schema: &SchemaRef, batches: &[RecordBatch]) -> Result<()> {
        if self.roll.as_ref().is_some_and(|roll| roll.ends < time || roll.schema != *schema) {
            self.finish_roll()?;
        }
        let mut folders = self.layout.arrange(time, schema, batches)?;
        if self.write_empty && !self.layout.is_partitioned() {
            folders.entry(String::new()).or_default();
        }
        if !folders.is_empty() {
            let fresh = || Roll { schema: Arc::clone(schema), ends: time, open: BTreeMap::new(), finished: Vec::new() };
            let mut roll = self.roll.take().unwrap_or_else(fresh);
            for (folder, batches) in folders {
                self.append(&mut roll, time, folder, &batches)?;
            }
            let largest = self.roll_size.into_iter().chain((!self.disk.has_folders()).then_some(LARGEST_OBJECT)).min();
            roll.ends = match (self.roll_interval, largest) {
                (_, Some(most)) if roll.open.values().any(|file| file.encoder.size() >= most) => time,
                (Some(interval), _) => round_up(time, interval),
                (None, _) if !roll.finished.is_empty() => time,
                (None, _) => roll.open.values().map(|file| file.written + IDLE_MS).min().unwrap_or(time),
            };
            self.roll = Some(roll);
        }
        self.written = Some(time);
        if self.roll.as_ref().is_none_or(|roll| roll.ends <= time) {
            self.finish_roll()?;
        }
        Ok(())
    }

    fn stage(&mut self, flush: bool) -> Result<Option<Staged>> {
        if flush {
            self.finish_roll()?;
        }
        let Some((through, renames)) = self.complete.take() else { return Ok(None) };
        if renames.is_empty() {
            return Ok(Some(Staged { through, ticket: None }));
        }
        self.unsynced.sync()?;
        self.disk.sync_folder(&self.path)?;
        Ok(Some(Staged { through, ticket: Some(serde_json::to_value(renames).map_err(std::io::Error::from)?) }))
    }

    fn publish(&mut self, ticket: &Value) -> Result<()> {
        let mut folders = BTreeSet::from([self.path.clone()]);
        for Rename { hidden, stem } in Vec::<Rename>::deserialize(ticket).map_err(std::io::Error::from)? {
            let hidden = self.path.join(hidden);
            if self.disk.exists(&hidden)? {
                self.reveal(&hidden, &stem)?;
            }
            // An earlier attempt may have renamed it and not got as far as the sync.
            folders.extend(self.path.join(stem).parent().map(Path::to_owned));
        }
        folders.iter().rev().try_for_each(|folder| match self.disk.sync_folder(folder) {
            // A user may take the whole folder away once its files are published.
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            other => Ok(other?),
        })
    }

    fn staging(&self) -> Staging {
        if self.rolls() { Staging::OnePlace } else { Staging::Anywhere }
    }

    fn check_staged(&self, ticket: &Value) -> Result<()> {
        for Rename { hidden, .. } in Vec::<Rename>::deserialize(ticket).map_err(std::io::Error::from)? {
            if !self.disk.exists(&self.path.join(hidden))? {
                let error = Kind::Storage
                    .error(format!("an executor's file in {} is not there for the leader", self.path.display()));
                return Err(error.hint("share the folder among all machines"));
            }
        }
        Ok(())
    }

    fn prepare(&mut self) -> Result<()> {
        make_folders(self.disk.as_ref(), &self.path)?;
        let tenure =
            |name: &str| name.split_once('@').and_then(|(_, rest)| rest.split('.').next()?.parse().ok()).unwrap_or(0);
        let is_ours = |name: &&String| tidemill_store::undotted(name).starts_with(&self.hidden_prefix);
        for name in self.disk.list(&self.path)?.iter().filter(is_ours).filter(|name| self.tenure >= tenure(name)) {
            self.disk.remove(&self.path.join(name))?;
        }
        // Finds out now, and not at the first rows, if the folder cannot be written.
        let probe = self.path.join(format!("{}probe.tmp", self.hidden_prefix));
        Ok(self
            .disk
            .create(&probe)
            .and_then(|mut file| if self.disk.has_folders() { Ok(()) } else { file.sync() })
            .and_then(|()| self.disk.remove(&probe))?)
    }
}
