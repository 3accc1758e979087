//! The store against a map, through flushes, compactions, evictions, restarts and sharding.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Int64Type};
use tidemill_storage::{CacheSizes, Folder, LeaseRole, LocalDisk};
use xxhash_rust::xxh3::xxh3_64;

use crate::{ALL_POSITIONS, KeyGroups, KeyedStore, SavedStore, StateContext, StoreLayout, Wanted, key_positions};

type Model = BTreeMap<(i64, i64), i64>;

struct Draws(u64);

impl Draws {
    fn below(&mut self, end: i64) -> i64 {
        self.0 = xxh3_64(&self.0.to_le_bytes());
        (self.0 % end as u64) as i64
    }
}

/// With no budget, so every run is a file and every compaction a thread.
fn on_disk() -> (Arc<StateContext>, tempfile::TempDir) {
    let root = tempfile::tempdir().unwrap();
    let folder = Folder::open(Arc::new(LocalDisk), root.path(), LeaseRole::Sole, CacheSizes::default()).unwrap();
    let context = StateContext::new(0);
    context.set_files(folder.files);
    (context, root)
}

fn layout() -> StoreLayout {
    StoreLayout::new([DataType::Int64, DataType::Int64, DataType::Int64], 1, 1)
}

fn batch(rows: &[[i64; 3]]) -> RecordBatch {
    let column = |at: usize| Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row[at]))) as ArrayRef;
    RecordBatch::try_new(layout().schema().clone(), vec![column(0), column(1), column(2)]).unwrap()
}

fn positions(keys: &[i64]) -> Vec<u64> {
    key_positions(&[Arc::new(Int64Array::from(keys.to_vec()))], keys.len()).unwrap()
}

/// It also checks that each key is in one batch, with its rows in order.
fn rows_of(batches: &[RecordBatch]) -> Model {
    let mut rows = Model::new();
    let mut finished_keys = BTreeSet::new();
    for batch in batches {
        let [keys, sub_keys, values] = [0, 1, 2].map(|at| batch.column(at).as_primitive::<Int64Type>().values());
        for row in 0..batch.num_rows() {
            let goes_on = row > 0 && keys[row - 1] == keys[row];
            assert!(if goes_on { sub_keys[row - 1] < sub_keys[row] } else { finished_keys.insert(keys[row]) });
            rows.insert((keys[row], sub_keys[row]), values[row]);
        }
    }
    rows
}

fn reopened(context: &Arc<StateContext>, layout: &StoreLayout, saved: &SavedStore) -> KeyedStore {
    let mut store = KeyedStore::new(context, layout.clone(), 1);
    store.open(saved).unwrap();
    store
}

fn agrees_with_a_map(context: &Arc<StateContext>, adds_weights: bool) {
    let layout = if adds_weights { layout().adding_weights() } else { layout() };
    let mut draws = Draws(1);
    let mut store = KeyedStore::new(context, layout.clone(), 1);
    let mut model = Model::new();
    for round in 0..120 {
        let count = [0, 1, 30, 3000][draws.below(4) as usize];
        // Key 0 has enough rows to span blocks and segments.
        let mut row = |_| match draws.below(3) {
            0 => [0, draws.below(5000) - 2500, [-1, 1][draws.below(2) as usize]],
            _ => [draws.below(2000), draws.below(3), [-1, 1][draws.below(2) as usize]],
        };
        let rows: Vec<[i64; 3]> = (0..count).map(&mut row).collect();
        let deletes = !adds_weights && round % 3 == 2;
        if deletes { store.delete(&batch(&rows)) } else { store.put(&[batch(&rows)]) }.unwrap();
        for [key, sub_key, value] in rows {
            let old = model.remove(&(key, sub_key)).unwrap_or(0);
            let new = if adds_weights { old + value } else { value };
            if !deletes && new != 0 {
                model.insert((key, sub_key), new);
            }
        }
        match draws.below(8) {
            0 => store = reopened(context, &layout, &store.save(0).unwrap()),
            1 => {
                let whole = store.save(0).unwrap();
                let mut merged = SavedStore::default();
                for index in 0..3 {
                    let mut share = whole.clone();
                    share.restrict(KeyGroups { index, count: 3 });
                    merged.absorb(&mut reopened(context, &layout, &share).save(0).unwrap());
                }
                store = reopened(context, &layout, &merged);
            }
            2 => continue,
            _ => store.evicted(0).unwrap(),
        }
        let keys: Vec<i64> = (0..draws.below(600)).map(|_| draws.below(2100)).collect();
        let mut fetched = store.fetch(&Wanted::Keys(&positions(&keys))).unwrap();
        let mut expected = model.clone();
        expected.retain(|(key, _), _| keys.contains(key));
        assert_eq!(rows_of(&fetched), expected, "round {round}");
        assert_eq!(store.fetch(&Wanted::Keys(&positions(&keys))).unwrap(), []);
        if round % 10 == 0 {
            for index in 0..2 {
                fetched.extend(store.fetch(&Wanted::Range(KeyGroups { index, count: 2 }.positions())).unwrap());
            }
            assert_eq!(rows_of(&fetched), model);
            assert!(store.is_complete());
        }
    }
}

#[test]
fn the_newest_row_counts() {
    let (context, _root) = on_disk();
    agrees_with_a_map(&context, false);
    agrees_with_a_map(&StateContext::in_memory(), false);
}

#[test]
fn weights_add_up() {
    let (context, _root) = on_disk();
    agrees_with_a_map(&context, true);
}

#[test]
fn rewriting_the_same_keys_takes_no_more_room() {
    let mut store = KeyedStore::new(&StateContext::in_memory(), layout(), 0);
    let rows = |value| batch(&(0..1000).map(|key| [key, 0, value]).collect::<Vec<_>>());
    store.put(&[rows(1)]).unwrap();
    let once = store.save(0).unwrap().bytes();
    for round in 0..200 {
        store.put(&[rows(1).slice(round % 10 * 100, 100)]).unwrap();
        assert!(store.save(0).unwrap().bytes() < 3 * once);
    }
    store.delete(&rows(1)).unwrap();
    assert_eq!(store.save(0).unwrap().bytes(), 0);
}

#[test]
fn old_sub_keys_go_and_other_types_are_converted() {
    let context = StateContext::in_memory();
    let mut store = KeyedStore::new(&context, layout(), 0);
    store.put(&[batch(&[[1, -300, 7], [1, 255, 8], [1, 256, 9]])]).unwrap();
    let wider = StoreLayout::new([DataType::Int64, DataType::Int64, DataType::Float64], 1, 1);
    let mut store = reopened(&context, &wider, &store.save(3).unwrap());
    store.drop_sub_keys_below(256);
    let rows = store.fetch(&Wanted::Range(ALL_POSITIONS)).unwrap();
    assert_eq!(rows[0].column(2).as_primitive::<arrow::datatypes::Float64Type>().values()[..], [9.0]);
}

#[test]
fn timers_come_in_order_until_they_are_discarded() {
    let (context, _root) = on_disk();
    let mut store = KeyedStore::new(&context, layout(), 1);
    let mut draws = Draws(2);
    let mut model = BTreeSet::new();
    for now in (-300..300).step_by(10) {
        let timers: Vec<(i64, u64)> = (0..200).map(|_| (now - 20 + draws.below(200), draws.below(50) as u64)).collect();
        store.timers(0).add(timers.iter().copied()).unwrap();
        model.extend(timers);
        if now % 70 == 0 {
            store = reopened(&context, &layout(), &store.save(0).unwrap());
        }
        while let Some(due) = store.timers(0).due(i64::MIN, now, 25).unwrap() {
            let later = model.split_off(&(due.through + 1, 0));
            assert_eq!(due.positions, Vec::from_iter(model.iter().map(|(_, position)| *position)));
            model = later;
            store.timers(0).discard_through(due.through);
        }
        assert!(model.first().unwrap().0 > now);
    }
    store.timers(0).discard_through(i64::MAX);
    assert!(store.timers(0).due(i64::MIN, i64::MAX, 1).unwrap().is_none());
}

#[test]
fn a_damaged_block_is_an_error_that_names_its_file() {
    let (context, root) = on_disk();
    let mut store = KeyedStore::new(&context, layout(), 0);
    store.put(&[batch(&[[1, 2, 3]])]).unwrap();
    store.evicted(0).unwrap();
    let file = std::fs::read_dir(root.path().join("checkpoints")).unwrap().next().unwrap().unwrap();
    let mut bytes = std::fs::read(file.path()).unwrap();
    bytes[17] ^= 1;
    std::fs::write(file.path(), bytes).unwrap();
    let error = store.fetch(&Wanted::Keys(&positions(&[1]))).unwrap_err();
    assert!(error.message.contains(file.file_name().to_str().unwrap()), "{error}");
}

#[test]
fn shards_cover_every_position_once() {
    assert_eq!(positions(&[42]), [xxh3_64(&[0x41, 42])]);
    for count in [1, 2, 3, 12, 1000] {
        let mut next = 0;
        for index in 0..count {
            let range = KeyGroups { index, count }.positions();
            assert_eq!(*range.start(), next);
            assert_eq!([range.start(), range.end()].map(|end| KeyGroups::shard_of(*end, count)), [index; 2]);
            next = range.end().wrapping_add(1);
        }
        assert_eq!(next, 0);
    }
}
