//! The rows of a table that are in memory, by their key, and the order in which they were written.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch, UInt32Array};
use arrow::compute::take_arrays;
use arrow::datatypes::{Int64Type, SchemaRef};
use tidemill_common::parallel::{map_on, threads};
use tidemill_common::{BatchTime, Result};
use tidemill_sql::TableShape;
use tidemill_storage::Chunk;

use crate::columns::{BATCH_ROWS, PARALLEL_ROWS, batch_of, conform, nullable, rounds};
use crate::keys::{ABSENT, EncodedKeys, KeyCodec, KeyIndex};
use crate::rows::{Heap, PackedRows, Packer};
use crate::{Delta, Rows};

const NEVER_WRITTEN: BatchTime = BatchTime::BEFORE_ALL;

pub(super) struct CachedRows {
    pub shape: Arc<TableShape>,
    /// That of the shape, but any column may be NULL.
    pub schema: SchemaRef,
    /// The columns that are not in the key.
    values: Vec<usize>,
    pub codec: KeyCodec,
    packer: Packer,
    pub index: KeyIndex,
    heap: Heap,
    /// A bit for each slot. While a change is applied, it is set for the slots that a deletion must not free: those
    /// that the change has written, and those that it has freed already.
    marks: Vec<u64>,
    /// With a `ttl`: when each slot was last written, and the slots that each batch wrote.
    written: Vec<BatchTime>,
    writes: BTreeMap<BatchTime, Vec<u32>>,
    queued: usize,
}

struct RowsToPut {
    keys: EncodedKeys,
    values: PackedRows,
    /// The slot that each key has already, or `ABSENT`.
    slots: Vec<u32>,
}

impl CachedRows {
    pub fn new(shape: Arc<TableShape>) -> Result<Self> {
        let values: Vec<usize> =
            (0..shape.schema.fields().len()).filter(|column| !shape.key.contains(column)).collect();
        let packer = Packer::of(shape.schema.project(&values)?.fields())?;
        Ok(Self {
            codec: KeyCodec::of(shape.schema.project(&shape.key)?.fields())?,
            schema: nullable(&shape.schema),
            heap: Heap::new(packer.width()),
            shape,
            values,
            packer,
            index: KeyIndex::default(),
            marks: Vec::new(),
            written: Vec::new(),
            writes: BTreeMap::new(),
            queued: 0,
        })
    }

    /// `rows` may have one more column, which says when each was written. If not, that was at `time`.
    pub fn load(&mut self, rows: &RecordBatch, time: BatchTime) -> Result<()> {
        let slots = self.put(self.prepare(rows)?);
        if self.shape.ttl.is_none() {
            return Ok(());
        }
        let times =
            rows.columns().get(self.schema.fields().len()).and_then(|times| times.as_primitive_opt::<Int64Type>());
        self.queued += slots.len();
        for (row, slot) in slots.into_iter().enumerate() {
            let written = times.map_or(time, |times| BatchTime::from_ms(times.value(row)));
            self.written[slot as usize] = written;
            self.writes.entry(written).or_default().push(slot);
        }
        Ok(())
    }

    pub fn keys_of(&self, batch: &RecordBatch) -> Result<EncodedKeys> {
        self.codec.encode(conform(batch, &self.schema)?.project(&self.shape.key)?.columns(), batch.num_rows())
    }

    pub fn slots_of(&self, rows: &Chunk) -> Result<Vec<u32>> {
        Ok(self.index.find(&self.keys_of(&rows.load()?)?))
    }

    /// The part of writing rows that changes nothing, so that it can run on any thread.
    fn prepare(&self, batch: &RecordBatch) -> Result<RowsToPut> {
        let batch = conform(batch, &self.schema)?;
        let keys = self.keys_of(&batch)?;
        let values = self.packer.pack(batch.project(&self.values)?.columns())?;
        Ok(RowsToPut { slots: self.index.find(&keys), keys, values })
    }

    /// Returns the rows' slots. No key may have been removed since the rows were prepared.
    fn put(&mut self, RowsToPut { keys, values, mut slots }: RowsToPut) -> Vec<u32> {
        let new: Vec<u32> = (0..).zip(&slots).filter(|(_, slot)| **slot == ABSENT).map(|(row, _)| row).collect();
        for (row, slot) in new.iter().zip(self.index.intern(&keys, &new)) {
            slots[*row as usize] = slot;
        }
        for (row, slot) in slots.iter().enumerate() {
            self.heap.set(*slot, values.row(row));
        }
        self.marks.resize(self.index.slots().div_ceil(64), 0);
        self.written.resize(self.shape.ttl.map_or(0, |_| self.index.slots()), NEVER_WRITTEN);
        slots
    }

    /// Sets the slot's mark, and returns whether it had none.
    #[inline]
    fn mark(&mut self, slot: u32) -> bool {
        let word = &mut self.marks[slot as usize / 64];
        let bit = 1 << (slot % 64);
        let was_unmarked = *word & bit == 0;
        *word |= bit;
        was_unmarked
    }

    /// Makes the changes of the batch at `time`. A key that is both deleted and inserted keeps its slot. The others
    /// that are deleted are added to `removed`, if that is given.
    pub fn apply(&mut self, delta: &Delta, time: BatchTime, mut removed: Option<&mut KeyIndex>) -> Result<()> {
        let threads = if delta.rows() < PARALLEL_ROWS { 1 } else { threads() };
        let mut put = Vec::new();
        for round in rounds(&delta.inserted, threads) {
            for rows in map_on(threads, round, |piece| self.prepare(&piece.load()?))? {
                put.extend(self.put(rows));
            }
        }
        for slot in &put {
            self.mark(*slot);
        }
        let mut freed = Vec::new();
        for round in rounds(&delta.deleted, threads).chain(rounds(&delta.expired, threads)) {
            let found = map_on(threads, round, |piece| {
                let keys = self.keys_of(&piece.load()?)?;
                Ok((self.index.find(&keys), keys))
            })?;
            for (slots, keys) in found {
                let mut gone = Vec::new();
                for (row, slot) in (0..).zip(slots) {
                    if slot == ABSENT {
                        gone.push(row);
                    } else if self.mark(slot) {
                        gone.push(row);
                        freed.push(slot);
                        self.remove(slot);
                    }
                }
                if let Some(removed) = &mut removed {
                    removed.intern(&keys, &gone);
                }
            }
        }
        for slot in put.iter().chain(&freed) {
            self.marks[*slot as usize / 64] = 0;
        }
        if let Some(ttl) = self.shape.ttl {
            put.iter().for_each(|slot| self.written[*slot as usize] = time);
            self.queued += put.len();
            self.writes.entry(time).or_default().extend(put);
            self.drop_writes(time - ttl);
        }
        Ok(())
    }

    fn remove(&mut self, slot: u32) {
        self.index.remove(slot);
        self.heap.clear(slot);
        if let Some(written) = self.written.get_mut(slot as usize) {
            *written = NEVER_WRITTEN;
        }
    }

    /// Forgets the writes that later ones have outdated.
    fn drop_writes(&mut self, before: BatchTime) {
        while let Some(oldest) = self.writes.first_entry()
            && *oldest.key() < before
            && oldest.get().iter().all(|slot| self.written[*slot as usize] != *oldest.key())
        {
            self.queued -= oldest.remove().len();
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

    /// The slots that were last written before `time`. One may come twice.
    pub fn written_before(&self, time: BatchTime) -> Vec<u32> {
        let mut slots = Vec::new();
        for (written, batch) in self.writes.range(..time) {
            slots.extend(batch.iter().copied().filter(|slot| self.written[*slot as usize] == *written));
        }
        slots
    }

    pub fn columns(&self, slots: &[u32]) -> Result<Vec<ArrayRef>> {
        let keys = self.shape.key.iter().zip(self.codec.decode(&self.index, slots)?);
        let mut columns: Vec<_> = keys
            .chain(self.values.iter().zip(self.packer.unpack(slots.iter().map(|slot| self.heap.get(*slot)))?))
            .collect();
        columns.sort_by_key(|(position, _)| **position);
        Ok(columns.into_iter().map(|(_, column)| column).collect())
    }

    /// The columns `wanted` of the rows of `slots`.
    pub fn project(&self, slots: &[u32], wanted: &[usize]) -> Result<Vec<ArrayRef>> {
        if wanted.is_empty() {
            return Ok(Vec::new());
        }
        let pick = |all: Vec<ArrayRef>| wanted.iter().map(|column| Arc::clone(&all[*column])).collect::<Vec<_>>();
        if self.index.slots() > slots.len() / 2 {
            return Ok(pick(self.columns(slots)?));
        }
        // The rows of a small table come many times over, and unpacking one costs far more than copying a value.
        let live = self.index.live();
        let mut places = vec![0; self.index.slots()];
        for (place, slot) in (0..).zip(&live) {
            places[*slot as usize] = place;
        }
        let rows = UInt32Array::from_iter_values(slots.iter().map(|slot| places[*slot as usize]));
        Ok(take_arrays(&pick(self.columns(&live)?), &rows, None)?)
    }

    pub fn batch(&self, slots: &[u32]) -> Result<RecordBatch> {
        Ok(RecordBatch::try_new(Arc::clone(&self.schema), self.columns(slots)?)?)
    }

    pub fn chunks(&self, slots: &[u32]) -> Result<Rows> {
        slots.chunks(BATCH_ROWS).map(|slots| self.batch(slots).map(Chunk::passing)).collect()
    }

    /// The rows of `slots` in the form that `load` takes.
    pub fn timed_batch(&self, slots: &[u32]) -> Result<RecordBatch> {
        let mut columns = self.columns(slots)?;
        if self.shape.ttl.is_some() {
            columns.push(Arc::new(slots.iter().map(|slot| self.written[*slot as usize].ms()).collect::<Int64Array>()));
        }
        batch_of(columns, slots.len())
    }

    pub fn memory(&self) -> usize {
        let writes = size_of::<u32>() * self.queued + size_of::<(BatchTime, Vec<u32>)>() * self.writes.len();
        self.index.memory() + self.heap.memory() + size_of_val(&*self.marks) + size_of_val(&*self.written) + writes
    }
}
