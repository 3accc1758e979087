//! A roll is the set of files for some consecutive results, one for each partition. They are finished and staged
//! together, so that one batch time says how far the sink is.
//!
//! An open file takes a descriptor and an encoder's buffers, so only so many are open. The rows of further partitions
//! wait in memory, and become one file each when the roll ends. Buffers and waiting rows each get half of the roll's
//! share of memory.

use std::collections::BTreeMap;
use std::io::BufWriter;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use tidemill_common::held_rows::HeldRows;
use tidemill_common::{BatchTime, Result};
use tidemill_formats::write::{Encoder, Writer};
use tidemill_storage::DiskFile;

use super::folder::{Rename, SinkFolder};
use super::unsynced::Unsynced;
use crate::sink::buffers::BufferShare;

pub(super) const MOST_OPEN: usize = 128;
/// Past this, the partitions with the most waiting rows get their files early.
const MOST_WAITING_BYTES: usize = 64 << 20;

/// Makes a sink's hidden files.
pub(super) struct StagedFileWriter {
    pub folder: SinkFolder,
    pub writer: Writer,
    pub prefix: String,
    pub unsynced: Unsynced,
}

pub(super) struct OpenFile {
    pub encoder: Box<dyn Encoder<BufWriter<Box<dyn DiskFile>>>>,
    rename: Rename,
}

impl StagedFileWriter {
    pub fn open(&self, rename: Rename, schema: &SchemaRef) -> Result<OpenFile> {
        let out = BufWriter::with_capacity(1 << 18, self.folder.create(&rename.hidden, rename.partition())?);
        Ok(OpenFile { encoder: self.writer.open(schema, out)?, rename })
    }

    pub fn finish(&mut self, file: OpenFile) -> Result<Rename> {
        self.unsynced.push(file.encoder.finish()?.into_inner().map_err(|error| error.into_error())?)?;
        Ok(file.rename)
    }
}

/// The rows of a partition that has no open file.
struct BufferedRows {
    rows: HeldRows,
    times: (BatchTime, BatchTime),
}

impl BufferedRows {
    fn add(&mut self, time: BatchTime, batches: Vec<RecordBatch>) -> Result<()> {
        self.times.1 = time;
        batches.into_iter().try_for_each(|batch| self.rows.add(batch))
    }
}

pub(super) struct Roll {
    /// Of the query's results, and of the files.
    pub schema: SchemaRef,
    file_schema: SchemaRef,
    /// The time of the last result that it may take.
    pub ends: BatchTime,
    open: BTreeMap<String, OpenFile>,
    waiting: BTreeMap<String, BufferedRows>,
    finished: Vec<Rename>,
    share: BufferShare,
    /// What the encoders of the open files hold.
    buffered_bytes: usize,
}

impl Roll {
    pub fn new(schema: &SchemaRef, file_schema: SchemaRef, ends: BatchTime, share: BufferShare) -> Self {
        let schema = Arc::clone(schema);
        Self {
            schema,
            file_schema,
            ends,
            open: BTreeMap::new(),
            waiting: BTreeMap::new(),
            finished: Vec::new(),
            share,
            buffered_bytes: 0,
        }
    }

    fn open_file(&self, output: &StagedFileWriter, partition: &str, times: (BatchTime, BatchTime)) -> Result<OpenFile> {
        let number = self.open.len() + self.finished.len();
        let rename = Rename {
            hidden: output.folder.hidden_name(format_args!("{}-{number}", times.0)),
            stem: format!("{partition}{}-{}", output.prefix, times.0),
            marker: None,
            times: Some(times),
        };
        output.open(rename, &self.file_schema)
    }

    /// Writes one whole file.
    pub fn write_file(
        &mut self,
        output: &mut StagedFileWriter,
        partition: &str,
        times: (BatchTime, BatchTime),
        batches: &[RecordBatch],
    ) -> Result<()> {
        let mut file = self.open_file(output, partition, times)?;
        file.encoder.write(batches)?;
        self.finished.push(output.finish(file)?);
        Ok(())
    }

    /// Adds the rows that a partition has in the result at `time`.
    pub fn append(
        &mut self,
        output: &StagedFileWriter,
        time: BatchTime,
        partition: String,
        batches: Vec<RecordBatch>,
    ) -> Result<()> {
        if !self.open.contains_key(&partition) && self.open.len() < MOST_OPEN {
            let file = self.open_file(output, &partition, (time, time))?;
            self.open.insert(partition.clone(), file);
        }
        let Some(file) = self.open.get_mut(&partition) else {
            let empty = || BufferedRows { rows: HeldRows::default(), times: (time, time) };
            return self.waiting.entry(partition).or_insert_with(empty).add(time, batches);
        };
        if !batches.is_empty()
            && let Some((_, last)) = &mut file.rename.times
        {
            *last = time;
        }
        self.buffered_bytes -= file.encoder.buffered_bytes();
        let written = file.encoder.write(&batches);
        self.buffered_bytes += file.encoder.buffered_bytes();
        written?;
        self.limit_buffers()
    }

    /// Has the open files that hold the most write it, until the rest fits.
    fn limit_buffers(&mut self) -> Result<()> {
        while self.buffered_bytes > self.share.bytes() / 2
            && let Some(file) = self.open.values_mut().max_by_key(|file| file.encoder.buffered_bytes())
        {
            self.buffered_bytes -= file.encoder.buffered_bytes();
            file.encoder.write_buffered()?;
        }
        Ok(())
    }

    /// Writes the files of the largest waiting partitions, until no more than `most` bytes wait.
    fn write_waiting(&mut self, output: &mut StagedFileWriter, most: usize) -> Result<()> {
        let mut bytes: usize = self.waiting.values().map(|waiting| waiting.rows.bytes()).sum();
        let mut by_size: Vec<(String, BufferedRows)> = std::mem::take(&mut self.waiting).into_iter().collect();
        by_size.sort_by_key(|(_, waiting)| waiting.rows.bytes());
        while bytes >= most
            && let Some((partition, waiting)) = by_size.pop()
        {
            bytes -= waiting.rows.bytes();
            self.write_file(output, &partition, waiting.times, &waiting.rows.into_batches())?;
        }
        self.waiting = by_size.into_iter().collect();
        Ok(())
    }

    /// Keeps the waiting rows within their limit.
    pub fn limit_memory(&mut self, output: &mut StagedFileWriter) -> Result<()> {
        let most = MOST_WAITING_BYTES.min(self.share.bytes() / 2);
        if self.waiting.values().map(|waiting| waiting.rows.bytes()).sum::<usize>() > most {
            self.write_waiting(output, most / 2)?;
        }
        Ok(())
    }

    /// About the size of its largest open file.
    pub fn largest(&self) -> u64 {
        self.open.values().map(|file| file.encoder.size()).max().unwrap_or(0)
    }

    /// The time of the latest rows of the partition that has gone longest without any.
    pub fn least_recent(&self) -> Option<BatchTime> {
        let open = self.open.values().filter_map(|file| file.rename.times);
        open.chain(self.waiting.values().map(|waiting| waiting.times)).map(|(_, last)| last).min()
    }

    pub fn has_full_file(&self) -> bool {
        self.open.values().any(|file| file.encoder.is_full())
    }

    pub fn has_finished_files(&self) -> bool {
        !self.finished.is_empty()
    }

    pub fn finish(mut self, output: &mut StagedFileWriter) -> Result<Vec<Rename>> {
        self.write_waiting(output, 0)?;
        for file in self.open.into_values() {
            self.finished.push(output.finish(file)?);
        }
        Ok(self.finished)
    }
}
