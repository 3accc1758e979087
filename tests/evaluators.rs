//! The two evaluators give the same batches for random queries on random input. The incremental one
//! is also checkpointed, killed and given another number of shards along the way.

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::support::Mill;

const COLUMNS: &str = "k, g, v, f, d";
const STREAMS: &str = "CREATE STREAM a (k VARCHAR, g BIGINT, v BIGINT, f DOUBLE, d DECIMAL(10, 2));
                       CREATE STREAM b (k VARCHAR, g BIGINT, v BIGINT, f DOUBLE, d DECIMAL(10, 2))";
const KEYS: [&str; 7] = ["k", "g", "k, g", "f", "g % 2 = 0", "upper(k)", "d"];
const AGGREGATES: [&str; 14] = [
    "count(*)",
    "count(v)",
    "sum(v)",
    "sum(f)",
    "sum(d)",
    "avg(v)",
    "avg(d)",
    "min(v)",
    "max(f)",
    "min(k)",
    "max(d)",
    "sum(v) FILTER (WHERE f > 0)",
    "count(*) FILTER (WHERE k < 'c')",
    "bool_or(v > 3)",
];

struct Maker(ChaCha8Rng);

impl Maker {
    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices.choose(&mut self.0).unwrap()
    }

    /// A relation with `COLUMNS` that is due every `period` seconds and looks back in time.
    fn windowed(&mut self, period: u32, depth: u32) -> String {
        match self.0.random_range(if depth == 0 { 0..3 } else { 0..8 }) {
            0 | 1 => {
                let slide = if period == 1 && self.0.random() { String::new() } else { format!(", '{period}s'") };
                format!("SLIDING({}, '{}s'{slide})", self.any(1, depth), self.0.random_range(1..6))
            }
            2 => format!("RUNNING({})", self.any(period, depth)),
            3 => format!("(SELECT * FROM {} WHERE v IS NULL OR v % 3 <> 0)", self.windowed(period, depth - 1)),
            4 => format!("(SELECT k, g + 1 AS g, v * 2 AS v, -f AS f, d FROM {})", self.windowed(period, depth - 1)),
            5 => format!("(SELECT k, g, unnest([v, g]) AS v, f, d FROM {})", self.windowed(period, depth - 1)),
            _ => format!(
                "(SELECT {COLUMNS} FROM {} UNION ALL SELECT {COLUMNS} FROM {})",
                self.windowed(period, depth - 1),
                self.any(period, depth)
            ),
        }
    }

    /// Any relation with `COLUMNS` that is due every `period` seconds.
    fn any(&mut self, period: u32, depth: u32) -> String {
        match self.0.random_range(if depth == 0 { 0..1 } else { 0..6 }) {
            0..3 if period == 1 => self.pick(&["a", "b"]).to_owned(),
            0..3 => format!("SLIDING({}, '{period}s', '{period}s')", self.pick(&["a", "b"])),
            3 => self.windowed(period, depth - 1),
            4 => format!(
                "(SELECT k, g, sum(v) AS v, max(f) AS f, min(d) AS d FROM {} GROUP BY k, g)",
                self.windowed(period, depth - 1)
            ),
            _ => format!("(SELECT {COLUMNS} FROM CHANGES({}))", self.any(period, depth - 1)),
        }
    }

    fn query(&mut self) -> String {
        let period = [1, 1, 2, 3][self.0.random_range(0..4)];
        let aggregates: Vec<String> =
            AGGREGATES.choose_multiple(&mut self.0, 3).zip(0..).map(|(call, n)| format!("{call} AS x{n}")).collect();
        let (keys, aggregates, from) = (self.pick(&KEYS), aggregates.join(", "), self.windowed(period, 2));
        let select = match self.0.random_range(0..6) {
            0 => format!("SELECT {aggregates} FROM {from}"),
            1 => format!("SELECT {aggregates} FROM {from} GROUP BY {keys} HAVING count(*) > 1"),
            _ => format!("SELECT {keys}, {aggregates} FROM {from} GROUP BY {keys}"),
        };
        if self.0.random() { format!("SELECT * FROM CHANGES(({select}))") } else { select }
    }

    /// Floats are quarters, so that their sums are exact in any order.
    fn rows(&mut self, count: usize, keys: i64) -> String {
        let row = |_| {
            let number = self.0.random_range(0..keys);
            let key = format!("{}{}", ["a", "b", "c", "a key too long to be inlined"][number as usize % 4], number / 4);
            let [g, v] = [self.0.random_range(0..keys), self.0.random_range(-5..9)].map(|number| number.to_string());
            let [f, d] = [(); 2].map(|()| (f64::from(self.0.random_range(-6..6)) / 4.0).to_string());
            [key, g, v, f, d].map(|value| if self.0.random_bool(0.15) { String::new() } else { value }).join(",") + "\n"
        };
        "k,g,v,f,d\n".to_owned() + &(0..count).map(row).collect::<String>()
    }
}

fn compare(seed: u64, queries: &[String], batches: usize, sizes: &[usize], keys: i64) {
    let mut maker = Maker(ChaCha8Rng::seed_from_u64(seed));
    let mut mills = [true, false].map(|incremental| {
        let (mut mill, _) = Mill::simulated(seed);
        mill.config.incremental = incremental;
        mill.restart();
        mill.sql(STREAMS);
        for (number, query) in queries.iter().enumerate() {
            mill.sql(&format!("CREATE QUERY q{number} AS {query}"));
            let is_incremental = |line: &String| line.contains("Aggregate") && line.contains(" incremental ");
            assert_eq!(
                mill.sql(&format!("EXPLAIN QUERY q{number}")).iter().any(is_incremental),
                incremental,
                "{query}"
            );
        }
        mill
    });
    for _ in 0..batches {
        for stream in ["a", "b"] {
            let count = *sizes.choose(&mut maker.0).unwrap();
            let rows = maker.rows(count, keys);
            mills.iter().for_each(|mill| _ = mill.post(stream, &rows, None).unwrap());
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
}

#[test]
fn random_queries_agree() {
    for seed in 0..30 {
        let mut maker = Maker(ChaCha8Rng::seed_from_u64(seed));
        let queries: Vec<String> = (0..6).map(|_| maker.query()).collect();
        compare(seed, &queries, 14, &[0, 0, 1, 2, 7], 4);
    }
}

#[test]
fn batches_large_enough_for_every_thread_agree() {
    let queries = [
        "SELECT count(*), sum(n * n), sum(low), min(k) FROM (SELECT k, count(*) AS n, min(f) AS low FROM SLIDING(a, '2s') GROUP BY k)",
        "SELECT _op, count(*), sum(g * total) FROM CHANGES((SELECT g, sum(v) AS total FROM RUNNING(b) GROUP BY g)) GROUP BY _op",
    ];
    compare(1, &queries.map(str::to_owned), 6, &[40_000, 20_000, 0], 60_000);
}
