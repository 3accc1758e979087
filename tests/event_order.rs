//! However events are shuffled within the watermark's delay and cut into batches, the closed windows
//! are those that a one-shot query finds in all the events.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tidemill_sql::ObjectKind;

use crate::support::{Harness, seeds};

const DELAY: i64 = 4000;
const VALUES: &str = "count(*), sum(v), max(v), count(DISTINCT v), approx_distinct(v), last_value(v ORDER BY ts, v)";
const HOPS: &str = "(SELECT *, to_timestamp_millis((ms / 2000 - back) * 2000) AS window_start FROM everything, (VALUES (0), (1), (2)) hops (back)
                     WHERE ms < (ms / 2000 - back) * 2000 + 5000)";
const SESSIONS: &str = "(SELECT *, min(ts) OVER (PARTITION BY k, visit) AS window_start FROM (
                           SELECT *, sum(is_first) OVER (PARTITION BY k ORDER BY ts) AS visit FROM (
                             SELECT *, CASE WHEN ms - lag(ms) OVER (PARTITION BY k ORDER BY ts) < 1500 THEN 0 ELSE 1 END AS is_first FROM everything)))";
const TUMBLES: &str = "(SELECT *, date_bin('3 seconds', ts) AS window_start FROM everything)";

/// Each continuous query, with the one-shot query that has its answer.
fn queries() -> Vec<(String, String)> {
    let mut pairs = Vec::new();
    for (window, plain) in
        [("TUMBLE(e, ts, '3s')", TUMBLES), ("HOP(e, ts, '2s', '5s')", HOPS), ("SESSION(e, ts, '1500ms', k)", SESSIONS)]
    {
        for select in [
            format!("SELECT window_start, k, {VALUES} FROM @ GROUP BY window_start, k"),
            "SELECT window_start, k, count(*) FROM @ WHERE v > 2 GROUP BY window_start, k".to_owned(),
            "SELECT window_start, k, ts, v FROM @".to_owned(),
        ] {
            pairs.push((select.replace('@', window), select.replace('@', plain)));
        }
        let counts =
            |from: &str| format!("(SELECT window_start AS ts, k, count(*) AS n FROM {from} GROUP BY window_start, k)");
        pairs.push((
            format!(
                "SELECT window_start, max(n), sum(n) FROM TUMBLE({}, ts, '7s') GROUP BY window_start",
                counts(window)
            ),
            format!("SELECT date_bin('7 seconds', ts), max(n), sum(n) FROM {} GROUP BY 1", counts(plain)),
        ));
    }
    let near = "SELECT x.ts, x.v, y.ts AS later FROM @ x JOIN @ y ON x.k = y.k AND y.ts BETWEEN x.ts AND x.ts + INTERVAL '1 second'";
    pairs.push((
        format!("SELECT ts, v, later FROM CHANGES(({}))", near.replace('@', "RUNNING(ON_TIME(e))")),
        near.replace('@', "everything"),
    ));
    pairs
}

fn compare(seed: u64, incremental: bool) {
    let (mut random, queries) = (ChaCha8Rng::seed_from_u64(seed), queries());
    let mut harness = Harness::simulated(seed).0;
    harness.config.incremental = incremental;
    harness.restart();
    harness.sql(&format!(
        "CREATE STREAM e (k BIGINT, v BIGINT, ms BIGINT, ts TIMESTAMP, WATERMARK FOR ts AS ts - INTERVAL '{DELAY} ms');
         CREATE VIEW everything AS SELECT * FROM RUNNING(e) WHERE k >= 0"
    ));
    queries
        .iter()
        .enumerate()
        .for_each(|(number, (query, _))| _ = harness.sql(&format!("CREATE QUERY q{number} AS {query}")));
    let row = |k: i64, v: i64, ms: i64| {
        format!("{k},{v},{ms},1970-01-01T00:{:02}:{:02}.{:03}Z\n", ms / 60_000, ms / 1000 % 60, ms % 1000)
    };
    let mut events: Vec<(i64, String)> = (0..120)
        .map(|_| {
            // Quarter seconds, so that rows often fall on a window's edge.
            let ms = random.random_range(40..200) * 250;
            (ms + random.random_range(0..=DELAY), row(random.random_range(0..3), random.random_range(0..6), ms))
        })
        .collect();
    events.sort();
    let mut rest: Vec<String> = events.into_iter().map(|event| event.1).collect();
    while !rest.is_empty() {
        let count = random.random_range(0..[4, 30][seed as usize % 2]).min(rest.len());
        harness.post("e", "k,v,ms,ts\n".to_owned() + &rest.drain(..count).collect::<String>(), None).unwrap();
        match random.random_range(0..12) {
            0 | 1 => _ = harness.sql("CHECKPOINT"),
            2 => harness.restart(),
            _ => {}
        }
        harness.tick(1);
    }
    // The windows of this last row stay open.
    harness.batch("e", &("k,v,ms,ts\n".to_owned() + &row(-1, 0, 600_000)));
    for (number, (query, plain)) in queries.iter().enumerate() {
        let name = format!("q{number}");
        let mut got = harness.sql(&format!("SELECT * FROM RUNNING({name})"));
        got.retain(|row| !row.starts_with("1970-01-01T00:10"));
        let mut wanted = harness.sql(plain);
        [&mut got, &mut wanted].into_iter().for_each(|rows| rows.sort());
        assert!(got == wanted && !got.is_empty(), "seed {seed}: {query}\n{got:?}\n{wanted:?}");
        let status = harness.status(ObjectKind::Query, &name);
        assert_eq!(status["late_rows"], 0, "seed {seed}: {query}");
        assert!(!incremental || status["state_keys"].as_u64() < Some(5), "seed {seed}: {query} keeps closed windows");
    }
}

#[test]
fn arrival_does_not_change_closed_windows() {
    seeds(8).for_each(|seed| compare(seed, seed % 4 != 3));
}
