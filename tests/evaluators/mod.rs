//! The two evaluators give the same batches for random queries on random input. The incremental one
//! is also checkpointed, killed, evicted and given another number of shards along the way.

mod maker;

use std::collections::BTreeSet;

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::support::{Harness, seeds};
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
fn rules_of(harness: &Harness, name: &str, query: &str) -> Vec<&'static str> {
    let lines = harness.sql(&format!("EXPLAIN QUERY {name}"));
    let has_rule = |line: &&String| {
        ["Aggregate:", " Join:", "Distinct", "WindowAggr", "Limit"].iter().any(|operator| line.contains(operator))
    };
    let fallen_back = lines.iter().filter(has_rule).find(|line| line.contains(" recomputed "));
    assert_eq!(fallen_back.is_none(), harness.config.incremental, "{query}\n{}", lines.join("\n"));
    RULES
        .into_iter()
        .filter(|rule| lines.iter().any(|line| line.contains(rule) && line.contains(" incremental ")))
        .collect()
}

/// Makes so many rows of CSV.
type Rows = fn(&mut Maker, usize) -> String;

fn compare(seed: u64, queries: &[String], batches: usize, sizes: &[usize], rows: Rows) -> BTreeSet<&'static str> {
    let (mut maker, mut fired) = (Maker(ChaCha8Rng::seed_from_u64(seed)), BTreeSet::new());
    let mut harnesses = [true, false].map(|incremental| {
        let (mut harness, _) = Harness::simulated(seed);
        harness.config.incremental = incremental;
        harness.restart();
        harness.sql(INPUTS);
        for (number, query) in queries.iter().enumerate() {
            harness.sql(&format!("CREATE QUERY q{number} AS {query}"));
            fired.extend(rules_of(&harness, &format!("q{number}"), query));
        }
        harness
    });
    for _ in 0..batches {
        for stream in ["a", "b"] {
            let count = *sizes.choose(&mut maker.0).unwrap();
            let rows = rows(&mut maker, count);
            harnesses.iter().for_each(|harness| _ = harness.post(stream, &rows, None).unwrap());
        }
        if maker.0.random_bool(0.2) {
            let edit = maker.edit();
            harnesses.iter().for_each(|harness| _ = harness.sql(&edit));
        }
        if maker.0.random_bool(0.5) {
            harnesses[0].sql("CHECKPOINT");
        }
        if maker.0.random_bool(0.2) {
            harnesses[0].config.parallelism = maker.0.random_range(1..4);
            harnesses[0].restart();
        }
        harnesses.iter().for_each(|harness| _ = harness.tick(1));
    }
    for (number, query) in queries.iter().enumerate() {
        let name = format!("q{number}");
        for harness in &harnesses {
            assert_eq!(
                harness.status(tidemill_sql::ObjectKind::Query, &name)["error"],
                serde_json::Value::Null,
                "seed {seed}: {query}"
            );
        }
        let [incremental, plain] = [&harnesses[0], &harnesses[1]].map(|harness| harness.batches(&name, 0));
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
        fired.extend(compare(seed, &queries, 14, &[0, 0, 1, 2, 7], |maker, count| maker.rows(count, 4)));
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
    // The second seed evicts all state after each batch.
    for seed in [1, 2] {
        compare(seed, &queries.map(str::to_owned), 6, &[40_000, 20_000, 0], |maker, count| maker.rows(count, 60_000));
    }
}

#[test]
fn random_queries_agree_on_awkward_values() {
    for seed in seeds(10) {
        let mut maker = Maker(ChaCha8Rng::seed_from_u64(seed));
        let queries: Vec<String> = (0..5).map(|_| maker.exact_query()).collect();
        compare(seed, &queries, 8, &[0, 1, 3, 9], Maker::awkward_rows);
    }
}

/// A join gives its rows in another order on another number of threads, and these floats add up otherwise in each.
#[test]
fn a_replay_deletes_the_float_sums_that_were_published() {
    let mut harness = Harness::with(|config| config.parallelism = 3);
    harness.sql(
        "CREATE STREAM s (id BIGINT, g BIGINT, f DOUBLE) WITH (remember = '1 hour');
         CREATE QUERY q AS SELECT * FROM CHANGES((
             SELECT g, sum(f) AS total FROM RUNNING((SELECT x.g, y.f FROM s x JOIN s y USING (id))) GROUP BY g))",
    );
    let terms = ["0.1", "1e18", "3.3", "-1e18", "1e-7", "77777.7", "1e9"];
    let rows: String = (0..40_000).map(|id| format!("{id},{},{}\n", id % 3, terms[id % terms.len()])).collect();
    harness.batch("s", &format!("id,g,f\n{rows}"));
    let published = harness.sql("SELECT g, total FROM q ORDER BY g");
    harness.config.parallelism = 2;
    harness.restart();
    harness.batch("s", "id,g,f\n0,0,1e30\n1,1,1e30\n2,2,1e30");
    assert_eq!(published.len(), 3);
    assert_eq!(harness.sql("SELECT g, total FROM q WHERE _op = 'delete' ORDER BY g"), published);
}
