//! The difference of two multisets of rows. Rows are equal if their packed bytes are, and those that stay keep their
//! order.
//!
//! Rows are partitioned by their hash, so that each partition's table fits the CPU's cache and has its own thread.

use arrow::array::{BooleanArray, BooleanBufferBuilder, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::SchemaRef;
use hashbrown::HashTable;
use tidemill_common::Result;
use tidemill_common::parallel::{map_on, threads};
use tidemill_storage::Chunk;
use xxhash_rust::xxh3::xxh3_64;

use crate::Rows;
use crate::columns::{PARALLEL_ROWS, conform, pieces, rounds};
use crate::rows::{PackedRows, Packer};

const PARTITION_ROWS: usize = 8192;
const MOST_PARTITIONS: usize = 256;

struct HashedPiece {
    batch: RecordBatch,
    packed: PackedRows,
    /// For each partition, the hashes and the numbers of its rows.
    partitions: Vec<Vec<(u64, u32)>>,
}

/// A distinct row among the deleted ones.
struct Deletions<'a> {
    hash: u64,
    bytes: &'a [u8],
    unmatched: usize,
}

/// The piece and the row of each row that is cancelled.
type CancelledRows = Vec<(usize, u32)>;

impl HashedPiece {
    fn new(batch: RecordBatch, packer: &Packer, partition_count: usize) -> Result<Self> {
        let packed = packer.pack(batch.columns())?;
        let expected = batch.num_rows() / partition_count;
        let mut partitions: Vec<_> =
            (0..partition_count).map(|_| Vec::with_capacity(expected + expected / 4)).collect();
        for row in 0..batch.num_rows() {
            let hash = xxh3_64(packed.row(row));
            // The table goes by the lowest and the highest bits.
            let partition = (usize::from((hash >> 32) as u16) * partition_count) >> 16;
            partitions[partition].push((hash, row as u32));
        }
        Ok(Self { batch, packed, partitions })
    }
}

/// The hash, the bytes, the piece and the number of each row of a partition.
fn rows_in(pieces: &[HashedPiece], partition: usize) -> impl Iterator<Item = (u64, &[u8], (usize, u32))> {
    pieces.iter().enumerate().flat_map(move |(number, piece)| {
        let rows = piece.partitions[partition].iter();
        rows.map(move |(hash, row)| (*hash, piece.packed.row(*row as usize), (number, *row)))
    })
}

/// The deleted rows of one partition.
struct DeletionTable<'a> {
    partition: usize,
    rows: HashTable<Deletions<'a>>,
    has_matches: bool,
}

impl<'a> DeletionTable<'a> {
    fn new(deleted: &'a [HashedPiece], partition: usize) -> Self {
        let count = deleted.iter().map(|piece| piece.partitions[partition].len()).sum();
        let mut rows: HashTable<Deletions<'a>> = HashTable::with_capacity(count);
        for (hash, bytes, _) in rows_in(deleted, partition) {
            let entry = rows.entry(hash, |known| known.hash == hash && known.bytes == bytes, |known| known.hash);
            entry.or_insert(Deletions { hash, bytes, unmatched: 0 }).get_mut().unmatched += 1;
        }
        Self { partition, rows, has_matches: false }
    }

    /// Takes one unmatched deletion of a row, if there is any.
    #[inline]
    fn take_one(&mut self, hash: u64, bytes: &[u8]) -> bool {
        let found = self.rows.find_mut(hash, |known| known.hash == hash && known.bytes == bytes);
        let Some(deletions) = found.filter(|deletions| deletions.unmatched > 0) else { return false };
        deletions.unmatched -= 1;
        true
    }

    fn cancel_insertions(&mut self, inserted: &[HashedPiece]) -> CancelledRows {
        let mut cancelled = Vec::new();
        for (hash, bytes, place) in rows_in(inserted, self.partition) {
            if self.take_one(hash, bytes) {
                cancelled.push(place);
            }
        }
        self.has_matches |= !cancelled.is_empty();
        cancelled
    }

    /// The rows that insertions have matched.
    fn cancelled_deletions(mut self, deleted: &[HashedPiece]) -> CancelledRows {
        let mut cancelled = Vec::new();
        if !self.has_matches {
            return cancelled;
        }
        for (hash, bytes, place) in rows_in(deleted, self.partition) {
            if !self.take_one(hash, bytes) {
                cancelled.push(place);
            }
        }
        cancelled
    }
}

fn without(pieces: Vec<HashedPiece>, cancelled: Vec<CancelledRows>, threads: usize) -> Result<Rows> {
    let mut masks = Vec::new();
    for piece in &pieces {
        let mut stays = BooleanBufferBuilder::new(piece.batch.num_rows());
        stays.append_n(piece.batch.num_rows(), true);
        masks.push(stays);
    }
    for (piece, row) in cancelled.into_iter().flatten() {
        masks[piece].set_bit(row as usize, false);
    }
    let left = map_on(threads, pieces.into_iter().zip(masks).collect(), |(piece, mut stays)| {
        Ok(filter_record_batch(&piece.batch, &BooleanArray::new(stays.finish(), None))?)
    })?;
    Ok(left.into_iter().filter(|batch| batch.num_rows() > 0).map(Chunk::passing).collect())
}

/// `deleted` and `inserted` without the rows that both have, as often as both have them.
pub(crate) fn cancel(deleted: Rows, inserted: Rows, schema: &SchemaRef) -> Result<(Rows, Rows)> {
    if deleted.is_empty() || inserted.is_empty() {
        return Ok((deleted, inserted));
    }
    let deleted_rows = Chunk::total_rows(&deleted);
    let threads = if deleted_rows + Chunk::total_rows(&inserted) < PARALLEL_ROWS { 1 } else { threads() };
    let partition_count = (deleted_rows / PARTITION_ROWS).min(MOST_PARTITIONS).max(threads);
    let packer = Packer::of(schema.fields())?;
    let hashed = |pieces: Rows| {
        map_on(threads, pieces, |piece| HashedPiece::new(conform(&piece.load()?, schema)?, &packer, partition_count))
    };
    let deleted = hashed(pieces(&deleted).collect())?;
    let mut tables = map_on(threads, (0..partition_count).collect(), |index| Ok(DeletionTable::new(&deleted, index)))?;
    // The insertions may be a whole snapshot, so only a few are packed at a time.
    let mut left_insertions = Vec::new();
    for round in rounds(&inserted, threads) {
        let round = hashed(round)?;
        let cancelled = map_on(threads, tables.iter_mut().collect(), |table| Ok(table.cancel_insertions(&round)))?;
        left_insertions.extend(without(round, cancelled, threads)?);
    }
    let cancelled = map_on(threads, tables, |table| Ok(table.cancelled_deletions(&deleted)))?;
    Ok((without(deleted, cancelled, threads)?, left_insertions))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::sync::Arc;

    use arrow::array::{AsArray, StringArray};

    use super::*;
    use crate::columns::batch_of;

    type Text = Option<String>;

    fn chunks(values: &[Text]) -> Rows {
        let chunk = |values: &[Text]| batch_of(vec![Arc::new(StringArray::from(values.to_vec()))], values.len());
        values.chunks(20_011).map(|values| Chunk::passing(chunk(values).unwrap())).collect()
    }

    fn values(rows: &Rows) -> Vec<Text> {
        let mut values = Vec::new();
        for chunk in rows {
            let batch = chunk.load().unwrap();
            values.extend(batch.column(0).as_string::<i32>().iter().map(|value| value.map(str::to_owned)));
        }
        values
    }

    /// `rows` without one occurrence for each of `others`, starting from the front.
    fn minus<'a>(rows: impl Iterator<Item = &'a Text>, others: &[Text]) -> Vec<Text> {
        let mut counts = BTreeMap::new();
        for other in others {
            *counts.entry(other).or_insert(0) += 1;
        }
        let mut left = Vec::new();
        for row in rows {
            match counts.get_mut(row).filter(|count| **count > 0) {
                Some(count) => *count -= 1,
                None => left.push(row.clone()),
            }
        }
        left
    }

    #[test]
    fn equal_rows_cancel_as_often_as_both_sides_have_them() {
        for (count, distinct) in [(1, 1), (50, 7), (3000, 5000), (45_000, 3), (45_000, 30_011)] {
            let side =
                |step: u64| -> Vec<Text> {
                    let numbers = (0..count + step).map(|row| row * row * step % distinct);
                    numbers
                        .map(|number| {
                            if number == 2 {
                                None
                            } else {
                                Some("é".repeat(number as usize % 3) + &number.to_string())
                            }
                        })
                        .collect()
                };
            let deleted = side(5);
            let inserted = side(11);
            let schema = chunks(&deleted)[0].load().unwrap().schema();
            let (left_deleted, left_inserted) = cancel(chunks(&deleted), chunks(&inserted), &schema).unwrap();
            let mut expected_deleted = minus(deleted.iter().rev(), &inserted);
            expected_deleted.reverse();
            assert_eq!(values(&left_deleted), expected_deleted);
            assert_eq!(values(&left_inserted), minus(inserted.iter(), &deleted));
        }
    }
}
