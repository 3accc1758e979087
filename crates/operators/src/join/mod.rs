//! A join on equal keys whose sides change.
//!
//! Deletions of both sides go before insertions of either, so a deleted pair was in the result and an
//! inserted one stays in it. Rows that show by themselves are reported last, by their net change.

mod lookup;
mod probe;
mod side;
mod table;

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt32Array, new_null_array};
use arrow::compute::take_arrays;
use arrow::datatypes::SchemaRef;
use datafusion::common::JoinType;
use datafusion::execution::memory_pool::MemoryReservation;
use tidemill_common::parallel::map_on;
use tidemill_common::{BatchTime, EventTime, Result};

use tidemill_planner::{JoinSpec, NodeId};
use tidemill_state::Wanted;
use tidemill_storage::Chunk;

pub(crate) use lookup::LookupJoin;
use probe::{ProbeExtent, Prober};
use side::{Shown, Side};
pub(crate) use table::TableJoin;

use crate::cache::{Cache, SavedStores, all_rows, positions_of};
use crate::columns::{BATCH_ROWS, rounds};
use crate::fragment::Compute;
use crate::history::HistoryState;
use crate::operator::{BatchContext, EmitPart, NodeSetup, Operator, Persistent, StateSize, Upgradable};
use crate::output::OutputBuffer;
use crate::reject::Evaluation;
use crate::rows::KeyedBatch;
use crate::{Delta, Rows};

/// How the result is made of the two sides.
struct JoinLayout {
    kind: JoinType,
    schema: SchemaRef,
}

impl JoinLayout {
    fn has_pairs(&self) -> bool {
        matches!(self.kind, JoinType::Inner | JoinType::Left | JoinType::Full)
    }

    /// Whether a row of a side that counts its partners is in the result by itself.
    fn has_alone(&self, shown: Shown) -> bool {
        match self.kind {
            JoinType::LeftMark => shown != Shown::Nothing,
            JoinType::LeftSemi => shown == Shown::Matched,
            _ => shown == Shown::Unmatched,
        }
    }

    /// The result's rows for `values` of one side, which are by themselves.
    fn alone(&self, side: usize, values: Vec<ArrayRef>, shown: &[Shown]) -> Vec<ArrayRef> {
        let fields = self.schema.fields();
        let width = values.len();
        let nulls = |fields: &[arrow::datatypes::FieldRef]| {
            fields.iter().map(|field| new_null_array(field.data_type(), shown.len())).collect::<Vec<_>>()
        };
        match (self.kind, side) {
            (JoinType::LeftMark, _) => [
                values,
                vec![Arc::new(shown.iter().map(|shown| Some(*shown == Shown::Matched)).collect::<BooleanArray>())],
            ]
            .concat(),
            (_, 0) => [values, nulls(&fields[width..])].concat(),
            _ => [nulls(&fields[..fields.len() - width]), values].concat(),
        }
    }

    /// Adds those rows of `batch` that are in the result by themselves.
    fn add_alone(
        &self,
        side: usize,
        batch: &RecordBatch,
        keys: usize,
        shown: Vec<Shown>,
        output: &mut OutputBuffer,
    ) -> Result<()> {
        let (rows, shown): (Vec<u32>, Vec<Shown>) =
            (0..).zip(shown).filter(|(_, shown)| self.has_alone(*shown)).unzip();
        output.push(self.alone(side, take_arrays(&batch.columns()[keys..], &UInt32Array::from(rows), None)?, &shown))
    }
}

/// While its changes are handed on in parts, a piece is probed for about this many pairs at a time.
const PAIRS_PER_PROBE: usize = 2 * BATCH_ROWS;
/// About the fewest rows that are worth handing on as a part.
const PART_ROWS: usize = 8 * BATCH_ROWS;

/// Rows of one side, and what they have found on the other so far.
struct ProbedBatch {
    batch: KeyedBatch,
    /// The first row that has not been probed.
    next_row: usize,
    /// How many partners each row has, if its side counts them.
    partners: Vec<u32>,
    /// The partners that are yet to be counted, if their side counts its own.
    others: Vec<u32>,
    pairs: OutputBuffer,
}

impl ProbedBatch {
    fn is_finished(&self) -> bool {
        self.next_row == self.batch.batch.num_rows()
    }
}

/// What becomes of a join's changes.
enum JoinOutput<'a, 'b> {
    /// Nothing reads them.
    Unwanted,
    /// They were reported in an earlier batch, and so were the pairs that they reject.
    Restoring,
    Whole,
    InParts(&'a mut EmitPart<'b>),
}

impl JoinOutput<'_, '_> {
    fn is_wanted(&self) -> bool {
        matches!(self, Self::Whole | Self::InParts(_))
    }

    fn emit_if_large(&mut self, rows: &mut OutputBuffer, is_new: bool) -> Result<()> {
        let Self::InParts(emit) = self else { return Ok(()) };
        if Chunk::total_rows(&rows.rows) < PART_ROWS {
            return Ok(());
        }
        let part = rows.take();
        emit(if is_new { Delta::inserting(part) } else { Delta::new(part, Vec::new()) })
    }
}

pub(crate) struct Join {
    id: NodeId,
    layout: JoinLayout,
    prober: Prober,
    sides: [Side; 2],
    pending: [Delta; 2],
    watermarks: Vec<[EventTime; 2]>,
    emits_changelog: bool,
    emits_rows: bool,
    compute: Compute,
}

impl Join {
    pub fn new(setup: NodeSetup<'_>, spec: &JoinSpec) -> Result<Self> {
        let NodeSetup { id, compute, .. } = setup;
        let node = setup.node();
        let counts = [spec.kind != JoinType::Inner, spec.kind == JoinType::Full];
        let side = |side: usize| {
            let deadline_offset_nanos = if node.forgets() { spec.deadline_offsets_nanos[side] } else { None };
            Side::new(compute, &setup.input(side).schema, spec.keys, counts[side], deadline_offset_nanos)
        };
        let sides = [side(0)?, side(1)?];
        Ok(Self {
            id,
            emits_rows: node.emits_rows,
            layout: JoinLayout { kind: spec.kind, schema: Arc::clone(&node.schema) },
            prober: Prober::new(spec, compute)?,
            sides,
            pending: Default::default(),
            watermarks: Vec::new(),
            emits_changelog: node.emits_changelog,
            compute: compute.clone(),
        })
    }

    /// Probes the other side with further rows of `side`. It changes no state, so pieces can be probed in parallel.
    fn probe(
        &self,
        side: usize,
        probed: &mut ProbedBatch,
        is_new: bool,
        reports: bool,
        most_pairs: usize,
    ) -> Result<()> {
        let own = &self.sides[side];
        let other = &self.sides[1 - side];
        let ProbedBatch { batch, next_row, partners, others, pairs: output } = probed;
        let wants_pairs = reports && self.layout.has_pairs();
        if !(wants_pairs || other.counts || (own.counts && is_new)) {
            *next_row = batch.batch.num_rows();
            return Ok(());
        }
        let extent = ProbeExtent { first_row: *next_row, most_pairs };
        *next_row = self.prober.probe_part(side, batch, other.rows(), wants_pairs, extent, |pairs| {
            if own.counts {
                pairs.own.iter().for_each(|row| partners[*row as usize] += 1);
            }
            if other.counts {
                others.extend(&pairs.others);
            }
            if wants_pairs { output.push(pairs.columns) } else { Ok(()) }
        })?;
        Ok(())
    }

    /// Inserts or deletes the rows `round` of one side, and adds the result's changes to `rows`.
    fn change(
        &mut self,
        side: usize,
        round: Vec<Chunk>,
        is_new: bool,
        rows: &mut OutputBuffer,
        output: &mut JoinOutput<'_, '_>,
    ) -> Result<()> {
        let reports = output.is_wanted();
        let most_pairs = if matches!(output, JoinOutput::Whole) { usize::MAX } else { PAIRS_PER_PROBE };
        let threads = self.compute.threads_for(Chunk::total_rows(&round));
        let mut positions = self.fetch(side, &round, is_new)?.into_iter();
        let mut all = map_on(threads, round, |piece| {
            let own = &self.sides[side];
            let batch = own.rows().prepare(&piece.load()?)?;
            let partners = vec![0; if own.counts { piece.rows() } else { 0 }];
            let pairs = OutputBuffer::new(&self.compute);
            let mut probed = ProbedBatch { batch, next_row: 0, partners, others: Vec::new(), pairs };
            self.probe(side, &mut probed, is_new, reports, most_pairs)?;
            own.rows().pack(&probed.batch)?;
            Ok(probed)
        })?;
        while !all.iter().all(ProbedBatch::is_finished) {
            for probed in &mut all {
                self.collect(side, probed, is_new, rows)?;
            }
            output.emit_if_large(rows, is_new)?;
            let unfinished = all.iter_mut().filter(|probed| !probed.is_finished()).collect();
            map_on(threads, unfinished, |probed| self.probe(side, probed, is_new, reports, most_pairs))?;
        }
        for mut probed in all {
            self.collect(side, &mut probed, is_new, rows)?;
            let own = &mut self.sides[side];
            if is_new {
                let bypassed = own.append(&probed.batch, &probed.partners, &positions.next().unwrap_or_default())?;
                if let Some(bypassed) = bypassed.filter(|_| reports && own.counts) {
                    let shown = vec![Shown::Unmatched; bypassed.num_rows()];
                    self.layout.add_alone(side, &bypassed, own.rows().keys, shown, rows)?;
                }
                continue;
            }
            let shown = own.delete(&probed.batch)?;
            if reports && own.counts {
                self.layout.add_alone(side, &probed.batch.batch, own.rows().keys, shown, rows)?;
            }
        }
        output.emit_if_large(rows, is_new)
    }

    /// Fetches the rows that the pieces `round` of one side need. Unless all state is cached, it returns the positions
    /// of each piece's keys.
    fn fetch(&mut self, side: usize, round: &[Chunk], is_new: bool) -> Result<Vec<Vec<u64>>> {
        if self.is_complete() {
            return Ok(Vec::new());
        }
        let own = self.sides[side].rows();
        let positions = positions_of(round, &own.schema, own.keys, &self.compute)?;
        let comparable = self.prober.comparable_positions(round, own.keys, &positions)?;
        self.sides[1 - side].load(&Wanted::Keys(&comparable))?;
        if !is_new {
            self.sides[side].load(&Wanted::Keys(&positions.concat()))?;
        } else if self.sides[side].counts {
            self.sides[side].load(&Wanted::Keys(&comparable))?;
        }
        Ok(positions)
    }

    /// Lets one batch be larger than memory, as the first rows of a large table are. A side that counts partners
    /// reports its changes at the end of the batch, and must keep them until then.
    fn evict_if_over_budget(&mut self, bytes_before: usize, growth: &MemoryReservation) -> Result<()> {
        for side in &mut self.sides {
            if !side.counts && self.compute.is_over_budget(2 * side.memory()) {
                side.evict()?;
            }
        }
        let bytes = self.size().pinned.saturating_sub(bytes_before);
        self.compute.hold_room(growth, "the rows that an outer join takes in one batch", bytes)
    }

    /// Takes over what a piece has found so far.
    fn collect(&mut self, side: usize, probed: &mut ProbedBatch, is_new: bool, rows: &mut OutputBuffer) -> Result<()> {
        self.sides[1 - side].count(&std::mem::take(&mut probed.others), is_new);
        rows.append(&mut probed.pairs)
    }

    fn add_kept(&self, side: usize, rows: impl Iterator<Item = (u32, Shown)>, output: &mut OutputBuffer) -> Result<()> {
        let (rows, shown): (Vec<u32>, Vec<Shown>) = rows.filter(|(_, shown)| self.layout.has_alone(*shown)).unzip();
        let mut parts = rows.chunks(BATCH_ROWS).zip(shown.chunks(BATCH_ROWS));
        parts.try_for_each(|(rows, shown)| {
            output.push(self.layout.alone(side, self.sides[side].rows().values(rows)?, shown))
        })
    }

    fn apply(&mut self, deltas: &[Delta; 2], mut output: JoinOutput<'_, '_>) -> Result<Delta> {
        let bytes_before = self.size().pinned;
        let growth = self.compute.reserve("a join's new rows");
        let mut outputs = [OutputBuffer::new(&self.compute), OutputBuffer::new(&self.compute)];
        for (is_new, changed) in [false, true].into_iter().zip(&mut outputs) {
            for (side, delta) in deltas.iter().enumerate() {
                let rows = if is_new { &delta.inserted } else { &delta.deleted };
                let threads = self.compute.threads_for(Chunk::total_rows(rows));
                for (index, round) in rounds(rows, threads).enumerate() {
                    if index > 0 {
                        self.evict_if_over_budget(bytes_before, &growth)?;
                    }
                    self.change(side, round, is_new, changed, &mut output)?;
                }
            }
            let rejected = self.prober.take_rejected();
            if !matches!(output, JoinOutput::Restoring) {
                self.compute.on_error.report_change(self.id, is_new, self.emits_rows, rejected);
            }
        }
        let [mut deleted, mut inserted] = outputs;
        for side in 0..2 {
            let changed = self.sides[side].reshow();
            if output.is_wanted() {
                self.add_kept(side, changed.iter().map(|(row, before, _)| (*row, *before)), &mut deleted)?;
                self.add_kept(side, changed.iter().map(|(row, _, now)| (*row, *now)), &mut inserted)?;
            }
        }
        Ok(Delta::new(deleted.rows, inserted.rows))
    }

    fn apply_pending(&mut self, output: JoinOutput<'_, '_>) -> Result<Delta> {
        let deltas = std::mem::take(&mut self.pending);
        let changes = self.apply(&deltas, output)?;
        for (side, [_, now]) in self.sides.iter_mut().zip(&self.watermarks) {
            side.forget(*now)?;
        }
        Ok(changes)
    }

    /// The result for the keys in the cache.
    fn cached_rows(&self) -> Result<Rows> {
        let [left, right] = self.sides.each_ref().map(Side::rows);
        let mut output = OutputBuffer::new(&self.compute);
        if self.layout.has_pairs() {
            for rows in left.all().chunks(BATCH_ROWS) {
                let batch = left.prepare(&left.batch(rows)?)?;
                self.prober.probe(0, &batch, right, true, |pairs| output.push(pairs.columns))?;
            }
        }
        for (index, side) in self.sides.iter().enumerate().filter(|(_, side)| side.counts) {
            self.add_kept(index, side.rows().all().into_iter().map(|row| (row, side.shown(row))), &mut output)?;
        }
        Ok(output.rows)
    }
}

impl Operator for Join {
    fn begin(&mut self, _: &mut BatchContext<'_>, watermarks: &[[EventTime; 2]]) -> Result<()> {
        self.watermarks = watermarks.to_vec();
        Ok(())
    }

    fn accept(&mut self, input_index: usize, _: BatchTime, delta: Delta) -> Result<()> {
        self.pending[input_index] = delta;
        Ok(())
    }

    fn streams_input(&self, _: usize) -> bool {
        true
    }

    fn advance(&mut self, _: &mut BatchContext<'_>) -> Result<Delta> {
        self.apply_pending(if self.emits_changelog { JoinOutput::Whole } else { JoinOutput::Unwanted })
    }

    fn advance_in_parts(&mut self, _: &mut BatchContext<'_>, emit: &mut EmitPart<'_>) -> Result<Delta> {
        self.apply_pending(JoinOutput::InParts(emit))
    }

    fn rows(&mut self) -> Result<Rows> {
        let compute = self.compute.clone();
        let rows = all_rows(self, &compute, |join| join.cached_rows())?;
        self.compute.on_error.report(self.id, Evaluation::Whole, self.prober.take_rejected());
        Ok(rows)
    }

    fn size(&self) -> StateSize {
        let sum = |measure: fn(&Side) -> usize| self.sides.iter().map(measure).sum();
        StateSize::cached(sum(Side::len), sum(Side::memory), self.stored_bytes())
    }

    fn cache(&mut self) -> Option<&mut dyn Cache> {
        Some(self)
    }
}

impl Cache for Join {
    fn is_complete(&self) -> bool {
        self.sides.iter().all(Side::is_complete)
    }

    fn stored_bytes(&self) -> usize {
        self.sides.iter().map(Side::stored_bytes).sum()
    }

    fn load(&mut self, wanted: &Wanted<'_>) -> Result<()> {
        self.sides.iter_mut().try_for_each(|side| side.load(wanted))
    }

    fn flush(&mut self) -> Result<()> {
        self.sides.iter_mut().try_for_each(Side::flush)
    }

    fn evict(&mut self) -> Result<()> {
        self.sides.iter_mut().try_for_each(Side::evict)
    }
}

impl Persistent for Join {
    type State = SavedStores;

    fn save(&mut self) -> Result<SavedStores> {
        Ok(SavedStores::new(false, self.sides.iter_mut().map(Side::save).collect::<Result<_>>()?))
    }

    fn restore(&mut self, saved: &SavedStores) -> Result<()> {
        self.sides.iter_mut().zip(saved.stores::<2>()?).try_for_each(|(side, store)| side.open(store))
    }
}

impl Upgradable for Join {
    type EarlierState = HistoryState;

    fn upgrade(&mut self, saved: &HistoryState) -> Result<()> {
        let mut deltas: [Delta; 2] = Default::default();
        let collections = saved.collections(&self.sides.each_ref().map(|side| &side.rows().schema), 0)?;
        for (side, (copy, since)) in collections.into_iter().enumerate() {
            copy.iter().try_for_each(|chunk| self.sides[side].insert_copy(&chunk.load()?))?;
            deltas[side] = since;
        }
        self.apply(&deltas, JoinOutput::Restoring).map(drop)
    }
}
