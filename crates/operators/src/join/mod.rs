//! A join on equal keys whose sides change.
//!
//! Deletions of both sides go before insertions of either, so a deleted pair was in the result and an
//! inserted one stays in it. Rows that show by themselves are reported last, by their net change.

mod lookup;
mod probe;
mod side;

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, UInt32Array, new_null_array};
use arrow::compute::take_arrays;
use arrow::datatypes::SchemaRef;
use datafusion::common::JoinType;
use tidemill_common::parallel::map_on;
use tidemill_common::{BatchTime, EventTime, Result};

use tidemill_planner::{JoinSpec, NodeId};
use tidemill_storage::Chunk;

pub(crate) use lookup::LookupJoin;
use probe::Prober;
use side::{Shown, Side};

use crate::columns::{BATCH_ROWS, rounds};
use crate::fragment::Compute;
use crate::history::{History, HistoryState};
use crate::operator::{BatchContext, NodeSetup, Operator, Persistent, StateSize};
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
        batch: &KeyedBatch,
        keys: usize,
        shown: Vec<Shown>,
        output: &mut OutputBuffer,
    ) -> Result<()> {
        let (rows, shown): (Vec<u32>, Vec<Shown>) =
            (0..).zip(shown).filter(|(_, shown)| self.has_alone(*shown)).unzip();
        output.push(self.alone(
            side,
            take_arrays(&batch.batch.columns()[keys..], &UInt32Array::from(rows), None)?,
            &shown,
        ))
    }
}

/// Rows of one side, and what they found on the other.
struct ProbedBatch {
    batch: KeyedBatch,
    /// How many partners each row has, if its side counts them.
    partners: Vec<u32>,
    /// The partners, if their side counts its own.
    others: Vec<u32>,
    pairs: OutputBuffer,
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
    history: History,
    compute: Compute,
}

impl Join {
    pub fn new(setup: NodeSetup<'_>, spec: &JoinSpec) -> Result<Self> {
        let NodeSetup { id, compute, .. } = setup;
        let node = setup.node();
        let counts = [spec.kind != JoinType::Inner, spec.kind == JoinType::Full];
        let side = |side: usize| {
            let deadline_offset_nanos = if node.forgets() { spec.deadline_offsets_nanos[side] } else { None };
            Side::new(&setup.input(side).schema, spec.keys, counts[side], deadline_offset_nanos)
        };
        let sides = [side(0)?, side(1)?];
        Ok(Self {
            id,
            emits_rows: node.emits_rows,
            layout: JoinLayout { kind: spec.kind, schema: Arc::clone(&node.schema) },
            prober: Prober::new(spec, compute)?,
            history: History::new(sides.iter().map(|side| Arc::clone(&side.rows.schema)).collect()),
            sides,
            pending: Default::default(),
            watermarks: Vec::new(),
            emits_changelog: node.emits_changelog,
            compute: compute.clone(),
        })
    }

    /// Probes the other side with rows of `side`. It changes nothing, so pieces can be probed in parallel.
    fn probe(&self, side: usize, piece: &Chunk, is_new: bool, reports: bool) -> Result<ProbedBatch> {
        let own = &self.sides[side];
        let other = &self.sides[1 - side];
        let batch = own.rows.prepare(&piece.load()?)?;
        let mut partners = vec![0; if own.counts { piece.rows() } else { 0 }];
        let mut others = Vec::new();
        let wants_pairs = reports && self.layout.has_pairs();
        let mut output = OutputBuffer::new(&self.compute);
        if wants_pairs || other.counts || (own.counts && is_new) {
            self.prober.probe(side, &batch, &other.rows, wants_pairs, |pairs| {
                if own.counts {
                    pairs.own.iter().for_each(|row| partners[*row as usize] += 1);
                }
                if other.counts {
                    others.extend(&pairs.others);
                }
                if wants_pairs { output.push(pairs.columns) } else { Ok(()) }
            })?;
        }
        own.rows.pack(&batch)?;
        Ok(ProbedBatch { batch, partners, others, pairs: output })
    }

    /// Inserts or deletes rows of one side.
    fn change(
        &mut self,
        side: usize,
        probed: ProbedBatch,
        is_new: bool,
        mut output: Option<&mut OutputBuffer>,
    ) -> Result<()> {
        let ProbedBatch { batch, partners, others, pairs } = probed;
        if let Some(output) = &mut output {
            output.append(pairs)?;
        }
        self.sides[1 - side].count(&others, is_new);
        let own = &mut self.sides[side];
        if is_new {
            return own.insert(&batch, &partners);
        }
        let shown = own.delete(&batch)?;
        if let Some(output) = output
            && own.counts
        {
            self.layout.add_alone(side, &batch, own.rows.keys, shown, output)?;
        }
        Ok(())
    }

    fn add_kept(&self, side: usize, rows: impl Iterator<Item = (u32, Shown)>, output: &mut OutputBuffer) -> Result<()> {
        let (rows, shown): (Vec<u32>, Vec<Shown>) = rows.filter(|(_, shown)| self.layout.has_alone(*shown)).unzip();
        let mut parts = rows.chunks(BATCH_ROWS).zip(shown.chunks(BATCH_ROWS));
        parts.try_for_each(|(rows, shown)| {
            output.push(self.layout.alone(side, self.sides[side].rows.values(rows)?, shown))
        })
    }

    fn apply(&mut self, deltas: &[Delta; 2], reports: bool) -> Result<Delta> {
        let mut outputs = [OutputBuffer::new(&self.compute), OutputBuffer::new(&self.compute)];
        for (is_new, output) in [false, true].into_iter().zip(&mut outputs) {
            for (side, delta) in deltas.iter().enumerate() {
                let rows = if is_new { &delta.inserted } else { &delta.deleted };
                let threads = self.compute.threads_for(Chunk::total_rows(rows));
                for round in rounds(rows, threads) {
                    for probed in map_on(threads, round, |piece| self.probe(side, &piece, is_new, reports))? {
                        self.change(side, probed, is_new, reports.then_some(&mut *output))?;
                    }
                }
            }
            self.compute.on_error.report_change(self.id, is_new, self.emits_rows, self.prober.take_rejected());
        }
        let [mut deleted, mut inserted] = outputs;
        for side in 0..2 {
            let changed = self.sides[side].reshow();
            if reports {
                self.add_kept(side, changed.iter().map(|(row, before, _)| (*row, *before)), &mut deleted)?;
                self.add_kept(side, changed.iter().map(|(row, _, now)| (*row, *now)), &mut inserted)?;
            }
        }
        Ok(Delta::new(deleted.rows, inserted.rows))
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

    fn advance(&mut self, _: &mut BatchContext<'_>) -> Result<Delta> {
        let deltas = std::mem::take(&mut self.pending);
        let changes = self.apply(&deltas, self.emits_changelog)?;
        self.sides.iter_mut().zip(&self.watermarks).for_each(|(side, [_, now])| side.forget(*now));
        let live = self.size().keys;
        deltas.iter().enumerate().try_for_each(|(input_index, delta)| self.history.record(input_index, delta, live))?;
        Ok(changes)
    }

    fn rows(&mut self) -> Result<Rows> {
        let [left, right] = &self.sides;
        let mut output = OutputBuffer::new(&self.compute);
        if self.layout.has_pairs() {
            for rows in left.rows.all().chunks(BATCH_ROWS) {
                let batch = left.rows.prepare(&left.rows.batch(rows)?)?;
                self.prober.probe(0, &batch, &right.rows, true, |pairs| output.push(pairs.columns))?;
            }
        }
        self.compute.on_error.report(self.id, Evaluation::Whole, self.prober.take_rejected());
        for (index, side) in self.sides.iter().enumerate().filter(|(_, side)| side.counts) {
            self.add_kept(index, side.rows.all().into_iter().map(|row| (row, side.shown(row))), &mut output)?;
        }
        Ok(output.rows)
    }

    fn size(&self) -> StateSize {
        let sum = |measure: fn(&Side) -> usize| self.sides.iter().map(measure).sum();
        StateSize { keys: sum(|side| side.rows.len()), pinned: sum(Side::memory), ..StateSize::default() }
    }
}

impl Persistent for Join {
    type State = HistoryState;

    fn save(&mut self) -> Result<HistoryState> {
        self.history.save(|| self.sides.iter().map(Side::copy).collect())
    }

    fn restore(&mut self, saved: &HistoryState) -> Result<()> {
        let mut deltas: [Delta; 2] = Default::default();
        for (side, (copy, since)) in self.history.restore(saved)?.into_iter().enumerate() {
            copy.iter().try_for_each(|chunk| self.sides[side].load(&chunk.load()?))?;
            deltas[side] = since;
        }
        self.apply(&deltas, false).map(drop)
    }
}
