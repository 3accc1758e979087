//! The pane aggregate against recomputing, through evictions and restores.

use std::collections::BTreeMap;

use arrow::array::{ArrayRef, AsArray, Float64Array, Int64Array};
use arrow::datatypes::{DataType, Field, Float64Type, Int64Type, Schema};
use datafusion::execution::SessionStateBuilder;
use tidemill_planner::{AggregateOutput, Flow, Fold, FoldKind, Node, Op};
use tidemill_sql::Period;

use super::*;
use crate::inputs::NoInputs;
use crate::testing::SeededRandom;
use crate::{Determinants, OnError};

/// The large terms soon outgrow a 64-bit running total. An infinity cannot be subtracted when its pane leaves.
const INTEGERS: [Option<i64>; 6] = [None, Some(0), Some(-1), Some(7), Some(1 << 57), Some(-(1 << 57))];
const FLOATS: [f64; 8] = [0.0, 0.5, -0.5, 1.0, -3.0, 1024.0, 0.25, f64::INFINITY];
const KEYS: [Option<i64>; 5] = [None, Some(0), Some(1), Some(i64::MIN), Some(i64::MAX)];

#[derive(Clone, Copy)]
struct InputRow {
    key: Option<i64>,
    integer: Option<i64>,
    float: f64,
}

/// For each key: `count(*)`, `sum(integer)`, `min(integer)` and `max(integer)`, and then `sum(float)`.
type Results = BTreeMap<Option<i64>, ([Option<i64>; 4], f64)>;

fn spec(extents: &[Extent]) -> Aggregation {
    let fold = |kind, column, data_type| Fold { kind, column, data_type, argument: String::new(), distinct: false };
    Aggregation {
        keys: 1,
        folds: vec![
            fold(FoldKind::Count, None, DataType::Int64),
            fold(FoldKind::Count, Some(1), DataType::Int64),
            fold(FoldKind::Sum, Some(1), DataType::Int64),
            fold(FoldKind::Min, Some(1), DataType::Int64),
            fold(FoldKind::Max, Some(1), DataType::Int64),
            fold(FoldKind::Sum, Some(2), DataType::Float64),
        ],
        outputs: vec![
            AggregateOutput::Fold(0),
            AggregateOutput::Sum { sum: 2, count: 1 },
            AggregateOutput::Fold(3),
            AggregateOutput::Fold(4),
            AggregateOutput::Sum { sum: 5, count: 0 },
        ],
        extents: extents.to_vec(),
        is_unordered: false,
        description: String::new(),
    }
}

/// A node with so many integer columns and one float column. The operator reads only its schema and flags.
fn node(integers: usize, inputs: Vec<usize>) -> Node {
    let types = std::iter::repeat_n(DataType::Int64, integers).chain([DataType::Float64]);
    Node {
        op: Op::Difference,
        inputs,
        schema: Arc::new(Schema::new(types.map(|of| Field::new("", of, true)).collect::<Vec<_>>())),
        period: Period::Batch,
        signature: 0,
        identity: 0,
        emits_changelog: true,
        emits_rows: true,
        append_only: false,
        watermarks: Vec::new(),
    }
}

fn new_aggregate(extents: &[Extent], parallelism: usize) -> Aggregate {
    let flow = Flow { nodes: vec![node(2, Vec::new()), node(5, vec![0])], event_times: Vec::new(), key: None };
    let compute = Compute {
        session: Arc::new(SessionStateBuilder::new().build()),
        resources: Arc::default(),
        runtime: tokio::runtime::Builder::new_current_thread().build().unwrap().handle().clone(),
        parallelism,
        cancel: Default::default(),
        limit: crate::ResultLimit::NONE,
        on_error: OnError::Fail,
        state: tidemill_state::StateContext::in_memory(),
        shard_count: 1,
        reads_tables: false,
    };
    Aggregate::new(NodeSetup { flow: &flow, id: 1, compute: &compute }, &spec(extents)).unwrap()
}

fn inserting(rows: &[InputRow]) -> Delta {
    let columns: Vec<ArrayRef> = vec![
        Arc::new(Int64Array::from_iter(rows.iter().map(|row| row.key))),
        Arc::new(Int64Array::from_iter(rows.iter().map(|row| row.integer))),
        Arc::new(Float64Array::from_iter_values(rows.iter().map(|row| row.float))),
    ];
    Delta::inserting(vec![Chunk::passing(batch_of(columns, rows.len()).unwrap())])
}

fn results_of(rows: &Rows) -> Results {
    let mut results = Results::new();
    for chunk in rows {
        let batch = chunk.load().unwrap();
        for row in 0..batch.num_rows() {
            let integer = |column: usize| batch.column(column).as_primitive::<Int64Type>().iter().nth(row).unwrap();
            let float = batch.column(5).as_primitive::<Float64Type>().value(row);
            assert_eq!(results.insert(integer(0), ([1, 2, 3, 4].map(integer), float)), None, "one row per key");
        }
    }
    results
}

fn recomputed(rows: &[InputRow]) -> Results {
    let mut results = Results::new();
    for key in KEYS {
        let group: Vec<&InputRow> = rows.iter().filter(|row| row.key == key).collect();
        let integers = || group.iter().filter_map(|row| row.integer);
        if !group.is_empty() {
            let sum = integers().reduce(|sum, term| sum + term);
            let values = [Some(group.len() as i64), sum, integers().min(), integers().max()];
            results.insert(key, (values, group.iter().map(|row| row.float).sum()));
        }
    }
    results
}

/// Runs an aggregate with one branch for each of `extents`, and now and then evicts it, or restores it with other
/// shards.
fn agrees_with_recomputing(extents: &[Extent], slide_ms: i64) {
    let mut random = SeededRandom::new(1);
    let mut aggregate = new_aggregate(extents, 1);
    let mut arrived: Vec<(i64, Extent, InputRow)> = Vec::new();
    let mut from_changelog = Results::new();
    for now_ms in -20..130 {
        let time = BatchTime::from_ms(now_ms);
        for (branch, extent) in extents.iter().enumerate() {
            let count = random.pick(&[0, 0, 1, 2, 8]);
            let row =
                |_| InputRow { key: random.pick(&KEYS), integer: random.pick(&INTEGERS), float: random.pick(&FLOATS) };
            let rows: Vec<InputRow> = (0..count).map(row).collect();
            if !rows.is_empty() && aggregate.wants(branch, time) {
                aggregate.accept(branch, time, inserting(&rows)).unwrap();
            }
            arrived.extend(rows.into_iter().map(|row| (now_ms, *extent, row)));
        }
        if random.below(4) == 0 {
            aggregate.evict().unwrap();
        }
        if random.below(20) == 0 {
            let saved = aggregate.save().unwrap();
            aggregate = new_aggregate(extents, 1 + random.below(5));
            aggregate.restore(&saved).unwrap();
        }
        if now_ms % slide_ms != 0 {
            continue;
        }

        let delta = aggregate
            .advance(&mut BatchContext::new(time, &mut NoInputs { is_final: false }, &mut Determinants::new()))
            .unwrap();
        for (key, retracted) in results_of(&delta.deleted) {
            assert_eq!(from_changelog.remove(&key), Some(retracted), "a retraction at {now_ms}");
        }
        for (key, inserted) in results_of(&delta.inserted) {
            assert_eq!(from_changelog.insert(key, inserted), None, "an insertion at {now_ms}");
        }
        let is_in_window = |(arrived_ms, extent, _): &&(i64, Extent, InputRow)| match extent {
            Extent::Batch => *arrived_ms == now_ms,
            Extent::Sliding { width, .. } => *arrived_ms > now_ms - width,
            Extent::Running => true,
        };
        let expected = recomputed(&arrived.iter().filter(is_in_window).map(|(.., row)| *row).collect::<Vec<_>>());
        // Reading all rows fills the cache, so most batches do without.
        if random.below(5) == 0 {
            assert_eq!(results_of(&aggregate.rows().unwrap()), expected, "the rows at {now_ms}");
        }
        assert_eq!(from_changelog, expected, "the changelog up to {now_ms}");
        assert_eq!(aggregate.size().keys, expected.len(), "a key with no rows is freed by {now_ms}");
    }
}

#[test]
fn a_window_that_slides_with_each_batch() {
    agrees_with_recomputing(&[Extent::Sliding { width: 5, slide: None }], 1);
}

#[test]
fn a_window_whose_width_is_no_multiple_of_its_slide() {
    agrees_with_recomputing(&[Extent::Sliding { width: 7, slide: Some(3) }], 3);
}

#[test]
fn windows_with_gaps_between_them() {
    agrees_with_recomputing(&[Extent::Sliding { width: 2, slide: Some(5) }], 5);
}

#[test]
fn a_union_of_every_kind_of_window() {
    agrees_with_recomputing(&[Extent::Running, Extent::Sliding { width: 4, slide: None }, Extent::Batch], 1);
}
