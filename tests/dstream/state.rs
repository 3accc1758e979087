//! State that closures keep.

use tidemill::prelude::*;

use super::{Seen, chaos_test, check, manual, pairs};

type Pair = (String, i64);

fn totals() -> StateSpec<String, i64, i64, (String, i64, bool)> {
    StateSpec::function(|key: &String, value: Option<i64>, state: &mut State<i64>| {
        let total = value.unwrap_or(0) + state.get().unwrap_or(&0);
        state.update(total);
        if value == Some(0) {
            state.remove();
        }
        (key.clone(), total, state.is_timing_out())
    })
}

#[test]
fn every_key_is_updated_in_every_batch() {
    let (input, sums) = (|| pairs("a1 a2|b3||a1"), "(a,3)|(a,3) (b,3)|(a,3) (b,3)|(a,4) (b,3)");
    let add = |new: Vec<i64>, total: Option<i64>| Some(new.iter().sum::<i64>() + total.unwrap_or(0));
    check::<_, Pair>(input(), sums, |s, _| s.update_state_by_key(sum(col("value"))));
    check::<_, Pair>(input(), sums, |s, _| s.update_state_by_key(add));
    // A key leaves in its second batch without rows.
    check::<_, Pair>(input(), "(a,0) (z,1)|(a,1) (b,0)|(b,1)|(a,0)", |s, _| {
        s.update_state_by_key_from([("z".to_owned(), 0)], |new: Vec<i64>, idle: Option<i64>| {
            Some(if new.is_empty() { idle? + 1 } else { 0 }).filter(|idle| *idle < 2)
        })
    });
}

#[test]
fn each_row_is_mapped_with_its_state_in_order() {
    let expected = "(a,1,false) (a,3,false) (b,15,false)|(a,3,false) (a,4,false)||(a,5,false)";
    check::<_, (String, i64, bool)>(pairs("a1 b5 a2|a0 a4||a1"), expected, |s, _| {
        DStream::clone(&s.map_with_state(totals().initial_state([("b".to_owned(), 10)])))
    });
}

#[test]
fn an_idle_key_has_a_last_call() {
    let input = || pairs("a1 b1|a1||||b1");
    let mapped = |s: &DStream| s.map_with_state(totals().timeout(seconds(2)));
    let expected = "(a,1,false) (b,1,false)|(a,2,false)||(b,1,true)|(a,2,true)|(b,1,false)";
    check::<_, (String, i64, bool)>(input(), expected, |s, _| DStream::clone(&mapped(s)));
    check::<_, Pair>(input(), "(a,1) (b,1)|(a,2) (b,1)|(a,2) (b,1)|(a,2)||(b,1)", |s, _| mapped(s).state_snapshots());
}

#[test]
fn a_timeout_can_be_added_and_removed_between_runs() {
    let (folder, seen) = (tempfile::tempdir().unwrap(), Seen::default());
    for (has_timeout, batches) in [(false, 2), (true, 2), (false, 3)] {
        let ssc = manual(folder.path());
        let spec = if has_timeout { totals().timeout(seconds(2)) } else { totals() };
        seen.watch::<Pair>(&ssc.queue_stream(pairs("a1|b1|||||b1")).map_with_state(spec).state_snapshots());
        ssc.start().unwrap();
        ssc.tick(batches).unwrap();
        ssc.stop().unwrap();
    }
    assert_eq!(seen.text(), "(a,1)|(a,1) (b,1)|(a,1) (b,1)|(b,1)|(b,1)|(b,1)|(b,2)");
}

#[test]
fn state_outlives_its_compaction() {
    let (folder, seen) = (tempfile::tempdir().unwrap(), Seen::default());
    chaos_test(folder.path(), 8, |ssc| {
        let keys =
            ssc.queue_stream((0..8).map(|batch| (0..400 - batch).map(|key| (key, 1)).collect::<Vec<(i64, i64)>>()));
        let add = StateSpec::function(|_: &i64, one: Option<i64>, state: &mut State<Vec<i64>>| {
            let so_far = state.remove().unwrap_or_default();
            state.update(so_far.into_iter().chain(one).collect());
        });
        let lengths =
            keys.map_with_state(add.timeout(seconds(3))).state_snapshots().map(|(_, ones): (i64, Vec<i64>)| ones.len());
        seen.watch::<(i64, i64)>(&lengths.reduce([count(lit(1)), sum(col("value"))]));
    });
    assert_eq!(seen.text(), "(400,400)|(400,799)|(400,1197)|(400,1594)|(399,1989)|(398,2382)|(397,2773)|(396,3162)");
}

/// Each batch has 2,000 of 12,000 keys, whose state is several times the memory for it. Odd keys come only once.
#[test]
fn state_outgrows_memory_and_still_times_out() {
    let (folder, seen) = (tempfile::tempdir().unwrap(), Seen::default());
    let ssc = manual(folder.path());
    ssc.set("memory-limit", "4MB");
    let keys = |batch: i64| {
        (0..2000).map(move |key| (batch % 6 * 2000 + key, 1)).filter(move |(key, _)| batch < 6 || key % 2 == 0)
    };
    let input = ssc.queue_stream((0..10).map(|batch| keys(batch).collect::<Vec<(i64, i64)>>()));
    let add = StateSpec::function(|_: &i64, _: Option<i64>, state: &mut State<String>| {
        let length = state.get().map_or(0, String::len);
        if !state.is_timing_out() {
            state.update("x".repeat(length + 400));
        }
        length as i64
    });
    seen.watch::<(i64, i64)>(&input.map_with_state(add.timeout(seconds(7))).reduce([count(lit(1)), sum(col("value"))]));
    ssc.start().unwrap();
    ssc.tick(10).unwrap();
    let expected = [["(2000,0)"; 6].join("|"), ["(1000,400000)"; 2].join("|"), ["(2000,800000)"; 2].join("|")];
    assert_eq!(seen.text(), expected.join("|"));
}
