//! The `files` sink. A file is written under a hidden name and renamed once the log has it, so a
//! visible file is complete and final. A staged file that is lost before that is written again.

mod folder;
mod layout;
mod roll;
mod unsynced;

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, SchemaRef};
use serde::Deserialize;
use serde_json::Value;
use tidemill_common::{BatchTime, Kind, Options, Result};
use tidemill_formats::Format;
use tidemill_formats::walk::contains;
use tidemill_formats::write::Writer;
use tidemill_storage::disk_for;

use super::buffers::SinkBuffers;
use super::contract::{ResultHistory, Sink, SinkContext, Staged, Staging};
use super::options::COMMON_OPTIONS;
use super::refused::{Refusals, without_refused};
use folder::{Rename, SinkFolder};
use layout::PartitionLayout;
use roll::{MOST_OPEN, OpenFile, Roll, StagedFileWriter};
use unsynced::Unsynced;

const OPTIONS: &[&str] = &["path", "prefix", "suffix", "write_empty", "roll_interval", "roll_size", "partition_by"];
/// With `roll_size` alone, files are finished when one of them has had no rows for this much batch time.
const IDLE_MS: i64 = 10_000;
/// S3 cannot copy an object of over 5 GB, so a rolled file in a bucket is finished before that.
const LARGEST_OBJECT: u64 = 4 << 30;
/// How often one call writes lost files again, if their folder keeps going away.
const REWRITES: usize = 3;

struct FileSink {
    output: StagedFileWriter,
    layout: PartitionLayout,
    write_empty: bool,
    roll_interval_ms: Option<i64>,
    roll_size: Option<u64>,
    buffers: Arc<SinkBuffers>,
    roll: Option<Roll>,
    /// The time of the last batch written.
    written: Option<BatchTime>,
    /// The finished files that are not staged yet, and the time of the last result that they cover.
    complete: Option<(BatchTime, Vec<Rename>)>,
    warning: Option<String>,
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
    options.allow("a files sink", &[COMMON_OPTIONS, OPTIONS, Writer::OPTIONS])?;
    let writer = Writer::among(&context.access.formats, options, Format::Parquet)?;
    let path = context
        .access
        .paths
        .check(options.required("a files sink", "path")?)
        .map_err(|error| options.blame("path", error))?;
    let layout = PartitionLayout::new(options, context, writer.format != Format::Text)?;
    let file_schema = layout.file_schema(context.schema)?;
    writer.encode(&file_schema, &[])?;
    let warning = if writer.format == Format::Parquet { time_warning(&file_schema) } else { None };
    let folder = SinkFolder {
        disk: disk_for(&path, context.disk).map_err(|error| options.blame("path", error.into()))?,
        epoch: context.epoch,
        path,
        paths: Arc::clone(&context.access.paths),
        hidden_prefix: format!("{}{}-", tidemill_storage::STAGED, context.id),
        suffix: name_part(options, "suffix", &writer.extension(options))?,
    };
    let prefix = name_part(options, "prefix", context.query)?;
    Ok(Box::new(FileSink {
        output: StagedFileWriter { folder, writer, prefix, unsynced: Unsynced::default() },
        layout,
        write_empty: options.flag("write_empty")?.unwrap_or(false),
        roll_interval_ms: options.duration("roll_interval")?,
        roll_size: options.size("roll_size")?,
        buffers: Arc::clone(context.buffers),
        roll: None,
        written: None,
        complete: None,
        warning,
    }))
}

fn time_warning(schema: &SchemaRef) -> Option<String> {
    let is_time = |data_type: &DataType| matches!(data_type, DataType::Time32(_) | DataType::Time64(_));
    let name = schema.fields().iter().find(|field| contains(field.data_type(), is_time))?.name();
    Some(format!(
        "Spark 3.5 cannot read Parquet files with a TIME, as in the column {name}; cast it to VARCHAR for that"
    ))
}

fn renames_of(committable: &Value) -> Result<Vec<Rename>> {
    Ok(Vec::deserialize(committable).map_err(std::io::Error::from)?)
}

impl FileSink {
    fn rolls(&self) -> bool {
        self.roll_interval_ms.is_some() || self.roll_size.is_some()
    }

    /// The rows of a result by partition.
    fn arrange(
        &self,
        time: BatchTime,
        schema: &SchemaRef,
        batches: &[RecordBatch],
    ) -> Result<BTreeMap<String, Vec<RecordBatch>>> {
        let mut partitions = self.layout.arrange(time, schema, batches)?;
        if self.write_empty && !self.layout.is_partitioned() {
            partitions.entry(String::new()).or_default();
        }
        Ok(partitions)
    }

    /// The time of the last result that `roll` may take, after it has taken the one at `time`.
    fn end_of(&self, roll: &Roll, time: BatchTime) -> BatchTime {
        let in_bucket = !self.output.folder.disk.has_folders();
        let largest = self.roll_size.into_iter().chain(in_bucket.then_some(LARGEST_OBJECT)).min();
        match self.roll_interval_ms {
            _ if roll.has_full_file() || largest.is_some_and(|largest| roll.largest() >= largest) => time,
            Some(interval_ms) => time.round_up(interval_ms),
            None if roll.has_finished_files() => time,
            None => roll.least_recent().map_or(time, |written| written + IDLE_MS),
        }
    }

    /// Finishes any open files, which makes every batch written so far complete.
    fn finish_roll(&mut self) -> Result<()> {
        let Some(through) = self.written.take() else { return Ok(()) };
        let mut renames = self.complete.take().map_or_else(Vec::new, |(_, renames)| renames);
        if let Some(roll) = self.roll.take() {
            renames.extend(roll.finish(&mut self.output)?);
        }
        self.complete = Some((through, renames));
        Ok(())
    }

    /// Stages the files `lost` again, under the names that the log has for them.
    fn restage(&mut self, lost: &[Rename], results: &mut dyn ResultHistory) -> Result<()> {
        // Until the files are back, a marker would pass them off as published.
        self.output.folder.unmark(lost)?;
        let reserved = self.output.folder.reserve_marker()?;
        for group in lost.chunks(MOST_OPEN) {
            let times = || group.iter().filter_map(|rename| rename.times);
            let first = times().map(|(first, _)| first).min().unwrap_or_default();
            let last = times().map(|(_, last)| last).max().unwrap_or_default();
            // A file gets its logged name only when it is whole, since a restart would publish it.
            let mut files: BTreeMap<usize, OpenFile> = BTreeMap::new();
            results.visit(first..=last, &mut |time, schema, batches| {
                let batches = self.writable(time, schema, batches, &mut AlreadyReported)?;
                let partitions = self.arrange(time, schema, &batches)?;
                for (number, rename) in group.iter().enumerate() {
                    let is_in_file = rename.times.is_some_and(|(first, last)| (first..=last).contains(&time));
                    if !is_in_file {
                        continue;
                    }
                    let Some(batches) = partitions.get(rename.partition()) else { continue };
                    let mut file = match files.remove(&number) {
                        Some(file) => file,
                        None => {
                            let hidden = self.output.folder.hidden_name(format_args!("again-{number}"));
                            self.output.open(Rename { hidden, ..rename.clone() }, &self.layout.file_schema(schema)?)?
                        }
                    };
                    file.encoder.write(batches)?;
                    files.insert(number, file);
                }
                Ok(())
            })?;
            if files.len() < group.len() {
                return Err(Kind::Internal
                    .error("the rows of a staged file must stay among the query's results until it is published"));
            }
            let written: Vec<Rename> =
                files.into_values().map(|file| self.output.finish(file)).collect::<Result<_>>()?;
            self.output.unsynced.sync()?;
            let SinkFolder { disk, path, .. } = &self.output.folder;
            for (written, wanted) in written.iter().zip(group) {
                disk.rename_new(&path.join(&written.hidden), &path.join(&wanted.hidden))?;
            }
        }
        // The files of a committable share one marker.
        match lost.iter().find_map(|rename| rename.marker.as_deref()) {
            Some(marker) => self.output.folder.restore_marker(&reserved, marker),
            None => Ok(()),
        }
    }

    /// `batches` without the rows that the format cannot write.
    fn writable(
        &self,
        time: BatchTime,
        schema: &SchemaRef,
        batches: &[RecordBatch],
        refusals: &mut dyn Refusals,
    ) -> Result<Vec<RecordBatch>> {
        let file_schema = self.layout.file_schema(schema)?;
        without_refused(batches, refusals, &mut |rows| {
            let arranged = self.layout.arrange(time, schema, std::slice::from_ref(rows))?;
            let arranged: Vec<RecordBatch> = arranged.into_values().flatten().collect();
            self.output.writer.encode(&file_schema, &arranged).map(drop)
        })
    }
}

/// For results that were written before, when the same rows were refused and reported.
struct AlreadyReported;

impl Refusals for AlreadyReported {
    fn are_rejected(&self) -> bool {
        true
    }

    fn report(&mut self, _: &RecordBatch, _: Vec<tidemill_common::Error>) -> Result<()> {
        Ok(())
    }
}

impl Sink for FileSink {
    fn write(&mut self, time: BatchTime, schema: &SchemaRef, batches: &[RecordBatch]) -> Result<()> {
        if self.roll.as_ref().is_some_and(|roll| roll.ends < time || roll.schema != *schema) {
            self.finish_roll()?;
        }
        let partitions = self.arrange(time, schema, batches)?;
        if !partitions.is_empty() {
            let mut roll = match self.roll.take() {
                Some(roll) => roll,
                None => Roll::new(schema, self.layout.file_schema(schema)?, time, self.buffers.share()),
            };
            for (partition, batches) in partitions {
                if self.rolls() {
                    roll.append(&self.output, time, partition, batches)?;
                } else {
                    roll.write_file(&mut self.output, &partition, (time, time), &batches)?;
                }
            }
            roll.limit_memory(&mut self.output)?;
            roll.ends = self.end_of(&roll, time);
            self.roll = Some(roll);
        }
        self.written = Some(time);
        if self.roll.as_ref().is_none_or(|roll| roll.ends <= time) {
            self.finish_roll()?;
        }
        Ok(())
    }

    fn write_or_refuse(
        &mut self,
        time: BatchTime,
        schema: &SchemaRef,
        batches: &[RecordBatch],
        refusals: &mut dyn Refusals,
    ) -> Result<()> {
        let batches = self.writable(time, schema, batches, refusals)?;
        self.write(time, schema, &batches)
    }

    fn stage(&mut self, flush: bool) -> Result<Option<Staged>> {
        if flush {
            self.finish_roll()?;
        }
        let Some((through, mut renames)) = self.complete.take() else { return Ok(None) };
        if renames.is_empty() {
            return Ok(Some(Staged { through, committable: None }));
        }
        let marker = self.output.folder.hidden_name(format_args!("{through}-marker"));
        for rename in &mut renames {
            rename.marker = Some(marker.clone());
        }
        self.output.unsynced.sync()?;
        self.output.folder.mark(&renames)?;
        Ok(Some(Staged { through, committable: Some(serde_json::to_value(renames).map_err(std::io::Error::from)?) }))
    }

    fn publishes_later(&self) -> bool {
        true
    }

    fn publish(&mut self, committable: &Value, is_repeat: bool, results: &mut dyn ResultHistory) -> Result<()> {
        let all = renames_of(committable)?;
        let mut unpublished = Vec::new();
        for rename in &all {
            if !(is_repeat && self.output.folder.was_published(rename)?) {
                unpublished.push(rename.clone());
            }
        }
        if is_repeat && !unpublished.is_empty() {
            self.output.folder.sync_staged_names()?;
        }
        for _ in 0..=REWRITES {
            let mut lost = Vec::new();
            for rename in unpublished {
                if !self.output.folder.publish(&rename)? {
                    lost.push(rename);
                }
            }
            if lost.is_empty() {
                // An earlier attempt may have renamed a file and not got as far as the sync.
                return self.output.folder.sync_names(&all);
            }
            tracing::warn!("{}; writing {} of them again", self.output.folder.lost(), lost.len());
            self.restage(&lost, results)?;
            unpublished = lost;
        }
        Err(self.output.folder.lost())
    }

    fn release(&mut self, committable: &Value) -> Result<()> {
        self.output.folder.unmark(&renames_of(committable)?)
    }

    fn staging(&self) -> Staging {
        if self.rolls() { Staging::OnePlace } else { Staging::Anywhere }
    }

    fn check_staged(&self, committable: &Value) -> Result<()> {
        for rename in renames_of(committable)? {
            if !self.output.folder.has_staged(&rename)? {
                let path = self.output.folder.path.display();
                let error = Kind::Storage.error(format!("an executor's file in {path} is not there for the leader"));
                return Err(error.hint("share the folder among all machines"));
            }
        }
        Ok(())
    }

    fn prepare(&mut self) -> Result<()> {
        self.output.folder.prepare()
    }

    fn check_target(&mut self) -> Result<()> {
        self.output.folder.probe("check").map(drop)
    }

    fn warning(&self) -> Option<String> {
        self.warning.clone()
    }
}
