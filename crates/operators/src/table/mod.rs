//! The rows of a table, or of a maintained result, by their key. It is built from stored changes and
//! never stored itself.

mod contents;
mod merge;
mod rounds;

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, RecordBatch};
use arrow::compute::concat_batches;
use arrow::datatypes::{Int64Type, SchemaRef};
use hashbrown::HashSet;
use tidemill_common::{BatchTime, Error, Kind, Result};
use tidemill_sql::TableShape;
use tidemill_storage::Chunk;

pub(crate) use contents::TableContents;
pub use merge::{Merged, Merger};

use crate::columns::{BATCH_ROWS, conform, load, nullable, pieces};
use crate::keys::{ABSENT, EncodedKeys, KeyCodec, KeyIndex};
use crate::rows::{Heap, Packer};
use crate::{Delta, Rows};

pub struct Table {
    shape: Arc<TableShape>,
    schema: SchemaRef,
    /// The columns that are not in the key.
    values: Vec<usize>,
    codec: KeyCodec,
    packer: Packer,
    index: KeyIndex,
    heap: Heap,
    /// A bit for each slot, which is set only while a change is applied.
    marks: Vec<u64>,
    /// With a `ttl`: when each slot was last written, and the slots that each batch wrote, oldest first.
    written: Vec<BatchTime>,
    writes: VecDeque<(BatchTime, Vec<u32>)>,
    queued: usize,
}

const NEVER_WRITTEN: BatchTime = BatchTime::BEFORE_ALL;

impl Table {
    /// `rows` may have one more column, which says when each was written. If not, that was at `time`.
    pub fn new(shape: Arc<TableShape>, rows: &[Chunk], time: BatchTime) -> Result<Self> {
        let values: Vec<usize> =
            (0..shape.schema.fields().len()).filter(|column| !shape.key.contains(column)).collect();
        let codec = KeyCodec::of(shape.schema.project(&shape.key)?.fields())?;
        let packer = Packer::of(shape.schema.project(&values)?.fields())?;
        let schema = nullable(&shape.schema);
        let heap = Heap::new(packer.width());
        let index = KeyIndex::default();
        let mut table = Self {
            shape,
            schema,
            values,
            codec,
            packer,
            index,
            heap,
            marks: Vec::new(),
            written: Vec::new(),
            writes: VecDeque::new(),
            queued: 0,
        };
        for piece in pieces(rows) {
            let batch = piece.load()?;
            let times = batch
                .columns()
                .get(table.schema.fields().len())
                .and_then(|times| times.as_primitive_opt::<Int64Type>());
            let slots = table.put(&batch)?;
            if table.shape.ttl.is_none() {
                continue;
            }
            for (row, slot) in slots.into_iter().enumerate() {
                table.written[slot as usize] = times.map_or(time, |times| BatchTime::from_ms(times.value(row)));
            }
        }
        table.requeue();
        Ok(table)
    }

    pub fn shape(&self) -> &Arc<TableShape> {
        &self.shape
    }

    fn keys_of(&self, batch: &RecordBatch) -> Result<EncodedKeys> {
        self.codec.encode(batch.project(&self.shape.key)?.columns(), batch.num_rows())
    }

    fn slots_of(&self, rows: &Chunk) -> Result<Vec<u32>> {
        Ok(self.index.find(&self.keys_of(&conform(&rows.load()?, &self.schema)?)?))
    }

    fn put(&mut self, batch: &RecordBatch) -> Result<Vec<u32>> {
        let batch = conform(batch, &self.schema)?;
        let slots = self.index.intern_all(&self.keys_of(&batch)?);
        let packed = self.packer.pack(batch.project(&self.values)?.columns())?;
        slots.iter().enumerate().for_each(|(row, slot)| self.heap.set(*slot, packed.row(row)));
        self.marks.resize(self.index.slots().div_ceil(64), 0);
        self.written.resize(self.shape.ttl.map_or(0, |_| self.index.slots()), NEVER_WRITTEN);
        Ok(slots)
    }

    /// Makes the changes of the batch at `time`. A key that is both deleted and inserted keeps its slot.
    pub fn apply(&mut self, delta: &Delta, time: BatchTime) -> Result<()> {
        let mut put = Vec::new();
        for piece in pieces(&delta.inserted) {
            put.extend(self.put(&piece.load()?)?);
        }
        put.iter().for_each(|slot| self.marks[*slot as usize / 64] |= 1 << (slot % 64));
        for piece in pieces(&delta.deleted).chain(pieces(&delta.expired)) {
            for slot in self.slots_of(&piece)?.into_iter().filter(|slot| *slot != ABSENT) {
                if self.marks[slot as usize / 64] >> (slot % 64) & 1 == 0 {
                    self.index.remove(slot);
                    self.heap.clear(slot);
                    if let Some(written) = self.written.get_mut(slot as usize) {
                        *written = NEVER_WRITTEN;
                    }
                }
            }
        }
        put.iter().for_each(|slot| self.marks[*slot as usize / 64] = 0);
        if let Some(ttl) = self.shape.ttl {
            put.iter().for_each(|slot| self.written[*slot as usize] = time);
            self.queued += put.len();
            self.writes.push_back((time, put));
            self.drop_writes(time - ttl);
        }
        Ok(())
    }

    /// Forgets the writes that later ones have outdated.
    fn drop_writes(&mut self, before: BatchTime) {
        let is_spent = |(time, slots): &mut (BatchTime, Vec<u32>)| {
            *time < before && slots.iter().all(|slot| self.written[*slot as usize] != *time)
        };
        while let Some((_, slots)) = self.writes.pop_front_if(is_spent) {
            self.queued -= slots.len();
        }
        if self.queued + self.writes.len() > 2 * self.index.len() + BATCH_ROWS {
            self.requeue();
        }
    }

    fn requeue(&mut self) {
        let mut slots: Vec<(BatchTime, u32)> =
            self.written.iter().copied().zip(0..).filter(|(time, _)| *time != NEVER_WRITTEN).collect();
        slots.sort_unstable();
        let same_time = slots.chunk_by(|a, b| a.0 == b.0);
        self.writes = same_time.map(|run| (run[0].0, run.iter().map(|write| write.1).collect())).collect();
        self.queued = slots.len();
    }

    /// The rows that outlive the `ttl` in the batch at `time`, in which `delta` comes first.
    pub fn expiring(&self, delta: &Delta, time: BatchTime) -> Result<Rows> {
        let old = self.writes.iter().take_while(|(written, _)| self.shape.ttl.is_some_and(|ttl| *written < time - ttl));
        let mut slots: Vec<u32> = old
            .flat_map(|(time, slots)| slots.iter().copied().filter(|slot| self.written[*slot as usize] == *time))
            .collect();
        if !slots.is_empty() {
            let mut seen = HashSet::new();
            for piece in pieces(&delta.deleted) {
                seen.extend(self.slots_of(&piece)?);
            }
            slots.retain(|slot| seen.insert(*slot));
        }
        self.chunks(&slots)
    }

    fn columns(&self, slots: &[u32]) -> Result<Vec<ArrayRef>> {
        let keys = self.shape.key.iter().zip(self.codec.decode(&self.index, slots)?);
        let mut columns: Vec<_> = keys
            .chain(self.values.iter().zip(self.packer.unpack(slots.iter().map(|slot| self.heap.get(*slot)))?))
            .collect();
        columns.sort_by_key(|(position, _)| **position);
        Ok(columns.into_iter().map(|(_, column)| column).collect())
    }

    fn chunks(&self, slots: &[u32]) -> Result<Rows> {
        let chunk =
            |slots: &[u32]| Ok(Chunk::passing(RecordBatch::try_new(Arc::clone(&self.schema), self.columns(slots)?)?));
        slots.chunks(BATCH_ROWS).map(chunk).collect()
    }

    /// The rows that have one of `keys`, each once.
    pub fn get(&self, keys: &[ArrayRef]) -> Result<Rows> {
        let mut slots = self.index.find(&self.codec.encode(keys, keys.first().map_or(0, |key| key.len()))?);
        slots.retain(|slot| *slot != ABSENT);
        slots.sort_unstable();
        slots.dedup();
        self.chunks(&slots)
    }

    pub fn all(&self) -> Result<Rows> {
        self.chunks(&self.index.live())
    }

    /// The keys of `rows`, as `get` takes them.
    pub fn keys(&self, rows: &[Chunk]) -> Result<Vec<ArrayRef>> {
        let keys = load(rows, &self.schema)?
            .iter()
            .map(|batch| batch.project(&self.shape.key))
            .collect::<Result<Vec<_>, _>>()?;
        Ok(concat_batches(&Arc::new(self.schema.project(&self.shape.key)?), &keys)?.columns().to_vec())
    }

    /// All rows as they are after `delta`, in the form that `new` takes.
    pub fn copy(&self, delta: &Delta) -> Result<Rows> {
        let mut stays = vec![true; self.index.slots()];
        for piece in pieces(&delta.deleted).chain(pieces(&delta.expired)) {
            self.slots_of(&piece)?
                .into_iter()
                .filter(|slot| *slot != ABSENT)
                .for_each(|slot| stays[slot as usize] = false);
        }
        let slots: Vec<u32> = self.index.live().into_iter().filter(|slot| stays[*slot as usize]).collect();
        let keep = if slots.len() < BATCH_ROWS { Chunk::kept } else { Chunk::cold };
        let copy = |slots: &[u32]| {
            let times = self.shape.ttl.map(|_| {
                Arc::new(slots.iter().map(|slot| self.written[*slot as usize].ms()).collect::<Int64Array>()) as ArrayRef
            });
            crate::columns::batch_of(self.columns(slots)?.into_iter().chain(times).collect(), slots.len()).map(keep)
        };
        slots.chunks(BATCH_ROWS).map(copy).chain(delta.inserted.iter().cloned().map(Ok)).collect()
    }

    /// The same rows with no empty slots.
    pub fn rebuilt(&self) -> Result<Self> {
        Self::new(Arc::clone(&self.shape), &self.copy(&Delta::default())?, BatchTime::default())
    }

    /// Refuses an edit that would put NULL where none may be, or give two rows one key.
    pub fn check(&self, delta: &Delta) -> Result<()> {
        let mut freed = HashSet::new();
        let mut seen = KeyIndex::default();
        for piece in pieces(&delta.deleted) {
            freed.extend(self.slots_of(&piece)?);
        }
        for piece in pieces(&delta.inserted) {
            let batch = conform(&piece.load()?, &self.schema)?;
            (0..batch.num_columns())
                .try_for_each(|column| self.check_nulls(column, batch.column(column).logical_null_count()))?;
            let keys = self.keys_of(&batch)?;
            let known = seen.slots();
            let mut places = seen.intern_all(&keys).into_iter().zip(known as u32..).zip(self.index.find(&keys));
            if let Some(row) =
                places.position(|((got, next), slot)| got != next || (slot != ABSENT && !freed.contains(&slot)))
            {
                return Err(self.duplicate(batch.project(&self.shape.key)?.columns(), row));
            }
        }
        Ok(())
    }

    fn check_nulls(&self, column: usize, nulls: usize) -> Result<()> {
        let field = self.shape.schema.field(column);
        let why = if self.shape.key.contains(&column) { "is in its primary key" } else { "is NOT NULL" };
        if nulls == 0 || field.is_nullable() {
            Ok(())
        } else {
            Err(Kind::Data.error(format!("a row for {} has NULL in {}, which {why}", self.shape.name, field.name())))
        }
    }

    fn describe(&self, keys: &[ArrayRef], row: usize) -> String {
        let values = keys.iter().map(|key| {
            arrow::util::display::array_value_to_string(key, row).unwrap_or_default().chars().take(80).collect()
        });
        format!("({}) = ({})", self.shape.key_names(), values.collect::<Vec<String>>().join(", "))
    }

    fn duplicate(&self, keys: &[ArrayRef], row: usize) -> Error {
        Kind::Conflict.error(format!(
            "{} would have a duplicate primary key {}",
            self.shape.name,
            self.describe(keys, row)
        ))
    }

    pub fn len(&self) -> usize {
        self.index.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn memory(&self) -> usize {
        let writes = size_of::<u32>() * self.queued + size_of::<(BatchTime, Vec<u32>)>() * self.writes.len();
        self.index.memory() + self.heap.memory() + size_of_val(&*self.marks) + size_of_val(&*self.written) + writes
    }
}
