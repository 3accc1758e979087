//! `MERGE` on columns gives what a model gives that applies one row after another.

use std::collections::BTreeMap;

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::support::{Harness, seeds};

const TTL: i64 = 3000;

/// A source row is a key, a value and a rank. A stored row has a value and a trail that depends on order.
type Source = (i64, i64, i64);
type Stored = (i64, String);

enum Action {
    Pass,
    Delete,
    Write(Stored),
}

type Clause = (&'static str, fn(Option<&Stored>, Option<i64>) -> Action);

const CLAUSES: [Clause; 7] = [
    ("WHEN MATCHED AND s.v = 0 THEN DELETE", |stored, given| {
        if stored.is_some() && given == Some(0) { Action::Delete } else { Action::Pass }
    }),
    ("WHEN MATCHED AND t.v < s.v THEN UPDATE SET v = s.v", |stored, given| match stored.zip(given) {
        Some(((v, trail), given)) if *v < given => Action::Write((given, trail.clone())),
        _ => Action::Pass,
    }),
    (
        "WHEN MATCHED AND s.v <> 3 THEN UPDATE SET v = (t.v * 3 + s.v) % 7, trail = right(t.trail || s.v, 20)",
        |stored, given| match stored.zip(given) {
            Some(((v, trail), given)) if given != 3 => {
                Action::Write(((v * 3 + given) % 7, format!("{}{given}", &trail[trail.len().saturating_sub(19)..])))
            }
            _ => Action::Pass,
        },
    ),
    ("WHEN NOT MATCHED AND s.v > 4 THEN INSERT VALUES (s.k, 0, 'high')", |stored, given| {
        if stored.is_none() && given > Some(4) { Action::Write((0, "high".to_owned())) } else { Action::Pass }
    }),
    ("WHEN NOT MATCHED AND s.v <> 1 THEN INSERT (trail, k, v) VALUES ('new', s.k, s.v)", |stored, given| {
        match (stored, given) {
            (None, Some(given)) if given != 1 => Action::Write((given, "new".to_owned())),
            _ => Action::Pass,
        }
    }),
    ("WHEN NOT MATCHED BY SOURCE AND t.v = 2 THEN DELETE", |stored, given| match (stored, given) {
        (Some((2, _)), None) => Action::Delete,
        _ => Action::Pass,
    }),
    ("WHEN NOT MATCHED BY SOURCE AND t.v > 3 THEN UPDATE SET v = t.v - 1", |stored, given| match (stored, given) {
        (Some((v, trail)), None) if *v > 3 => Action::Write((v - 1, trail.clone())),
        _ => Action::Pass,
    }),
];

#[derive(Default)]
struct Model(BTreeMap<i64, (Stored, i64)>);

impl Model {
    /// Returns the batch's changes, as lines in order.
    fn merge(&mut self, clauses: &[&Clause], rows: &[Source], time: i64) -> Vec<String> {
        let before = self.0.clone();
        let absent = before.keys().filter(|key| rows.iter().all(|row| row.0 != **key)).map(|key| (*key, None));
        for (key, given) in rows.iter().map(|row| (row.0, Some(row.1))).chain(absent) {
            let stored = self.0.get(&key).map(|(stored, _)| stored);
            match clauses.iter().map(|clause| clause.1(stored, given)).find(|action| !matches!(action, Action::Pass)) {
                Some(Action::Write(row)) => _ = self.0.insert(key, (row, time)),
                Some(_) => _ = self.0.remove(&key),
                None => {}
            }
        }
        let expired: BTreeMap<_, _> = self.0.extract_if(.., |_, (_, written)| *written < time - TTL).collect();
        let mut changes = Vec::new();
        for (from, to, op) in [(&before, &self.0, "delete"), (&self.0, &before, "insert")] {
            for (key, ((v, trail), _)) in
                from.iter().filter(|(key, (row, _))| to.get(key).map(|other| &other.0) != Some(row))
            {
                changes.push(format!(
                    "{time} {key} {v} {trail} {}",
                    if expired.contains_key(key) { "expire" } else { op }
                ));
            }
        }
        changes.sort();
        if changes.is_empty() { vec![format!("{time} (empty)")] } else { changes }
    }
}

fn compare(seed: u64, is_sorted: bool, batches: i64, sizes: &[usize], keys: i64) {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let mut clauses: Vec<&Clause> = CLAUSES.choose_multiple(&mut random, 4).collect();
    clauses.push(&CLAUSES[4]);
    let text: Vec<&str> = clauses.iter().map(|clause| clause.0).collect();
    let source = if is_sorted { "(SELECT * FROM s ORDER BY rank DESC) s" } else { "s" };
    let (mut harness, mut model) = (Harness::simulated(seed).0, Model::default());
    harness.restart();
    harness.sql(&format!(
        "CREATE STREAM s (k BIGINT, v BIGINT, rank BIGINT);
         CREATE TABLE t (k BIGINT PRIMARY KEY, v BIGINT, trail VARCHAR) WITH (ttl = '{TTL}ms');
         CREATE QUERY m AS MERGE INTO t USING {source} ON t.k = s.k {}",
        text.join(" ")
    ));
    for time in (1..=batches).map(|batch| batch * 1000) {
        let count = *sizes.choose(&mut random).unwrap() as i64;
        // Key 0 is hot, and no two ranks are equal.
        let row = |at: i64| {
            (
                random.random_range(-keys / 8..keys).max(0),
                random.random_range(0..7),
                random.random_range(0..99) * count + at,
            )
        };
        let mut rows: Vec<Source> = (0..count).map(row).collect();
        for part in rows.chunks(5000) {
            harness
                .post(
                    "s",
                    "k,v,rank\n".to_owned()
                        + &part.iter().map(|(k, v, rank)| format!("{k},{v},{rank}\n")).collect::<String>(),
                    None,
                )
                .unwrap();
        }
        match random.random_range(0..4) {
            0 => _ = harness.sql("CHECKPOINT"),
            1 => harness.restart(),
            _ => {}
        }
        harness.tick(1);
        rows.sort_by_key(|row| if is_sorted { -row.2 } else { 0 });
        assert_eq!(harness.batches("m", time - 1000), model.merge(&clauses, &rows, time), "seed {seed}: {text:?}");
        let stored: Vec<String> = model.0.iter().map(|(key, ((v, trail), _))| format!("{key} {v} {trail}")).collect();
        assert_eq!(harness.sql("SELECT * FROM t ORDER BY k"), stored, "seed {seed}");
        assert_eq!(
            harness.sql("SELECT * FROM t WHERE k = 0"),
            stored[..model.0.contains_key(&0).into()],
            "seed {seed}"
        );
    }
}

#[test]
fn rows_apply_in_order_of_arrival() {
    seeds(20).for_each(|seed| compare(seed, false, 14, &[0, 0, 1, 3, 30], 40));
}

#[test]
fn rows_apply_in_the_order_of_the_source() {
    seeds(20).for_each(|seed| compare(seed, true, 14, &[0, 0, 1, 3, 30], 40));
}

#[test]
fn batches_large_enough_for_every_thread_keep_their_order() {
    for (seed, is_sorted) in [(1, false), (1, true), (2, false)] {
        compare(seed, is_sorted, 2, &[18_000], 600);
    }
}
