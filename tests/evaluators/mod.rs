//! The two evaluators give the same batches for random queries on random input. The incremental one
//! is also checkpointed, killed and given another number of shards along the way.

mod maker;

use std::collections::BTreeSet;

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::support::{Mill, seeds};
use maker::{INPUTS, Maker};

/// What only the rule for an operator makes `EXPLAIN QUERY` say.
const RULES: [&str; 14] = [
    "partial aggregates per key and slide",
    "incremental totals per key",
    "totals and distinct values per key",
    "partial aggregates of each key",
    "the rows of each key, to recompute",
    "the rows of each key, in order",
    "the first rows",
    "an index of the second input",
    "Inner Join",
    "Left Join",
    "Right Join",
    "Full Join",
    "LeftSemi Join",
    "LeftAnti Join",
];

/// Fails if an operator that has a rule is recomputed, and returns the rules that fired.
fn rules_of(mill: &Mill, name: &str, query: &str) -> Vec<&'static str> {
    let lines = mill.sql(&format!("EXPLAIN QUERY {name}"));
    let has_rule = |line: &&String| {
        ["Aggregate:", " Join:", "Distinct", "WindowAggr", "Limit"].iter().any(|operator| line.contains(operator))
    };
    let fallen_back = lines.iter().filter(has_rule).find(|line| line.contains(" recomputed "));
    assert_eq!(fallen_back.is_none(), mill.config.incremental, "{query}\n{}", lines.join("\n"));
    RULES
        .into_iter()
        .filter(|rule| lines.iter().any(|line| line.contains(rule) && line.contains(" incremental ")))
        .collect()
}

fn compare(seed: u64, queries: &[String], batches: usize, sizes: &[usize], keys: i64) -> BTreeSet<&'static str> {
    let (mut maker, mut fired) = (Maker(ChaCha8Rng::seed_from_u64(seed)), BTreeSet::new());
    let mut mills = [true, false].map(|incremental| {
        let (mut mill, _) = Mill::simulated(seed);
        mill.config.incremental = incremental;
        mill.restart();
        mill.sql(INPUTS);
        for (number, query) in queries.iter().enumerate() {
            mill.sql(&format!("CREATE QUERY q{number} AS {query}"));
            fired.extend(rules_of(&mill, &format!("q{number}"), query));
        }
        mill
    });
    for _ in 0..batches {
        for stream in ["a", "b"] {
            let count = *sizes.choose(&mut maker.0).unwrap();
            let rows = maker.rows(count, keys);
            mills.iter().for_each(|mill| _ = mill.post(stream, &rows, None).unwrap());
        }
        if maker.0.random_bool(0.2) {
            let edit = maker.edit();
            mills.iter().for_each(|mill| _ = mill.sql(&edit));
        }
        if maker.0.random_bool(0.5) {
            mills[0].sql("CHECKPOINT");
        }
        if maker.0.random_bool(0.2) {
            mills[0].config.parallelism = maker.0.random_range(1..4);
            mills[0].restart();
        }
        mills.iter().for_each(|mill| _ = mill.tick(1));
    }
    for (number, query) in queries.iter().enumerate() {
        let name = format!("q{number}");
        for mill in &mills {
            assert_eq!(
                mill.status(tidemill_plan::sql::ObjectKind::Query, &name)["error"],
                serde_json::Value::Null,
                "seed {seed}: {query}"
            );
        }
        let [incremental, plain] = [&mills[0], &mills[1]].map(|mill| mill.batches(&name, 0));
        let first = incremental.iter().zip(&plain).find(|(got, wanted)| got != wanted);
        assert!(incremental == plain && !plain.is_empty(), "seed {seed}: {query}\nfirst difference: {first:?}");
    }
    fired
}

#[test]
fn random_queries_agree() {
    let mut fired = BTreeSet::new();
    for seed in seeds(40) {
        let mut maker = Maker(ChaCha8Rng::seed_from_u64(seed));
        let queries: Vec<String> = (0..5).map(|_| maker.query()).collect();
        fired.extend(compare(seed, &queries, 14, &[0, 0, 1, 2, 7], 4));
    }
    assert_eq!(fired, BTreeSet::from(RULES));
}

#[test]
fn batches_large_enough_for_every_thread_agree() {
    let queries = [
        "SELECT count(*), sum(n * n), sum(low), min(k) FROM (SELECT k, count(*) AS n, min(f) AS low FROM SLIDING(a, '2s') GROUP BY k)",
        "SELECT _op, count(*), sum(g * total) FROM CHANGES((SELECT g, sum(v) AS total FROM RUNNING(b) GROUP BY g)) GROUP BY _op",
        "SELECT count(*), sum(x.v), sum(y.g) FROM SLIDING(a, '2s') x LEFT JOIN t y USING (k, g)",
        "SELECT count(*), sum(n), min(n) FROM SLIDING(b, '1s') JOIN per_key USING (g)",
        "SELECT g, v FROM SLIDING(a, '3s') ORDER BY g DESC, v LIMIT 700",
        "SELECT count(DISTINCT g), max(k) FROM (SELECT *, row_number() OVER (PARTITION BY g ORDER BY k) AS n FROM SLIDING(b, '2s')) WHERE n = 1",
    ];
    compare(1, &queries.map(str::to_owned), 6, &[40_000, 20_000, 0], 60_000);
}
