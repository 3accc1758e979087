//! Reads the pieces of a range, and shares them among executors.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use tidemill_plan::units::format_size;
use tidemill_plan::{Kind, Result};
use tidemill_store::named;

use super::{Files, PUT_BACK, Piece, objects, path_columns};
use crate::Format;
use crate::read::Reader;
use crate::source::Batch;

/// A file is not cut into stretches shorter than this.
const LEAST_STRETCH: u64 = 2 << 20;

fn read_whole(path: &Path, size: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(size as usize);
    let read = File::open(path).and_then(|file| file.take(size).read_to_end(&mut bytes));
    if (read.map_err(|error| tidemill_plan::Error::from(named("read", path, error)).hint(PUT_BACK))? as u64) < size {
        return Err(Kind::Storage
            .error(format!("{} is shorter than when its batch was planned", path.display()))
            .hint(PUT_BACK));
    }
    Ok(bytes)
}

impl Files {
    fn reader_for(&self, path: &Path) -> Result<Reader> {
        self.reader.with(self.reader.format.or(Format::from_file_name(path)), None, u64::MAX)
    }

    fn decode(&self, piece: &Piece, schema: &SchemaRef) -> Result<Batch> {
        let (path, size) = (self.place.paths.check(self.place.root.join(&piece.name))?, piece.file.stamp.size);
        if size > self.reader.limit() {
            let message = format!("{} has {}, too much for the memory limit", path.display(), format_size(size));
            return Err(Kind::Memory.error(message).hint("raise --memory-limit, or skip the batch and split the file"));
        }
        let schema = Arc::new(schema.project(&(0..piece.file.columns.min(schema.fields().len())).collect::<Vec<_>>())?);
        let mut reader = self.reader_for(&path)?;
        if piece.has_path_columns {
            reader = reader.with_defaults(&schema, path_columns(&self.place.root, &piece.name, &schema))?;
        }
        let whole = |bytes| reader.read_or_reject(bytes, &schema).map_err(|error| error.context(path.display()));
        let decoded = match &self.place.bucket {
            Some(bucket) => whole(objects::fetch(bucket, &path, piece.file.stamp)?)?,
            None => {
                let (part, parts) = piece.stretch.unwrap_or((0, 1));
                match File::open(&path).ok().and_then(|file| reader.read_in_blocks(&file, size, (part, parts), &schema))
                {
                    Some(decoded) => decoded,
                    None if parts > 1 => return Err(Kind::Internal.error("the file can only be read whole")),
                    None => whole(read_whole(&path, size)?.into())?,
                }
            }
        };
        let mut batch = Batch::default();
        batch.extend(decoded, |line| format!("{}, line {line}", piece.name))?;
        Ok(batch)
    }

    pub(super) fn decode_split(&self, piece: &Piece, schema: &SchemaRef) -> Result<Arc<Batch>> {
        let cached =
            self.split.lock().clone().filter(|(name, stamp, _)| *name == piece.name && *stamp == piece.file.stamp);
        if let Some((.., batch)) = cached {
            return Ok(batch);
        }
        let batch = Arc::new(self.decode(piece, schema)?);
        *self.split.lock() = Some((piece.name.clone(), piece.file.stamp, Arc::clone(&batch)));
        Ok(batch)
    }

    pub(super) fn read_piece(&self, piece: &Piece, schema: &SchemaRef) -> Result<Batch> {
        let Some((from, to)) = piece.rows else { return self.decode(piece, schema) };
        let (whole, mut first) = (self.decode_split(piece, schema)?, 0);
        let rows = whole.rows.iter().filter_map(|batch| {
            let [start, end] = [from, to].map(|row| (row.saturating_sub(first) as usize).min(batch.num_rows()));
            first += batch.num_rows() as u64;
            (start < end).then(|| batch.slice(start, end - start))
        });
        let rejected = if from == 0 { whole.rejected.clone() } else { Vec::new() };
        Ok(Batch { rows: rows.collect(), rejected, ..Batch::default() })
    }

    /// Whether it is a file of plain lines, which can be read from anywhere in it.
    fn is_divisible(&self, piece: &Piece) -> bool {
        let is_plain = || {
            let path = self.place.paths.check(self.place.root.join(&piece.name)).ok()?;
            self.reader_for(&path).ok()?.boundary(&File::open(&path).ok()?, piece.file.stamp.size)
        };
        piece.rows.is_none() && self.place.bucket.is_none() && is_plain().is_some()
    }

    /// `pieces` in up to `most` parts that follow each other.
    pub(super) fn share(&self, pieces: Vec<Piece>, most: usize) -> Vec<Vec<Piece>> {
        let each = (most / pieces.len().max(1)) as u64;
        let stretches = |piece: Piece| match each.min(piece.file.stamp.size / LEAST_STRETCH) {
            parts @ 2.. if self.is_divisible(&piece) => {
                (0..parts).map(|part| Piece { stretch: Some((part, parts)), ..piece.clone() }).collect()
            }
            _ => vec![piece],
        };
        let pieces: Vec<Piece> = pieces.into_iter().flat_map(stretches).collect();
        let parts = most.min(pieces.len());
        (0..parts).map(|part| pieces[pieces.len() * part / parts..pieces.len() * (part + 1) / parts].to_vec()).collect()
    }
}
