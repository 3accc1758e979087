//! State that is many times the memory for it gives the answers of state that fits, and a checkpoint costs what changed.

use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tidemill_common::Kind;
use tidemill_sql::ObjectKind;

use crate::support::{Harness, Server, files_under, lines, write};

const CACHE_BYTES: usize = 256 << 10;

/// Each query reduces the changes of a large state to one row.
const QUERIES: [(&str, &str); 10] = [
    ("totals", "SELECT k, sum(v) AS v FROM RUNNING(s) GROUP BY k"),
    ("panes", "SELECT k, max(v) + CAST(sum(v * 0.5e0) AS BIGINT) AS v FROM SLIDING(s, '9s', '2s') GROUP BY k"),
    ("retracted", "SELECT k % 20000 AS k, min(total) AS v FROM t GROUP BY k % 20000"),
    ("distinct_keys", "SELECT 0 AS k, count(DISTINCT k) AS v FROM RUNNING(s)"),
    ("joined", "SELECT a.k, b.v FROM RUNNING(s) a LEFT JOIN SLIDING(s, '5s') b ON a.k = b.k + 1"),
    ("middle", "SELECT k, CAST(median(v) AS BIGINT) AS v FROM RUNNING(s) GROUP BY k"),
    (
        "best",
        "SELECT k, v FROM (SELECT *, row_number() OVER (PARTITION BY k ORDER BY v) AS n FROM RUNNING(s)) WHERE n < 3",
    ),
    ("looked_up", "SELECT s.k, t.total AS v FROM s JOIN t ON t.k - 1 = s.k"),
    ("visits", "SELECT k, count(*) AS v FROM SESSION(s, ts, '6s', k) GROUP BY k, window_start"),
    (
        "nearby",
        "SELECT a.k, b.v FROM RUNNING(ON_TIME(s)) a JOIN RUNNING(ON_TIME(s)) b \
         ON a.k = b.k AND b.ts BETWEEN a.ts - INTERVAL '7 seconds' AND a.ts",
    ),
];

const SETUP: &str = "
    CREATE STREAM s (k BIGINT, v BIGINT, ts TIMESTAMP, WATERMARK FOR ts AS ts - INTERVAL '1 second');
    CREATE TABLE t (k BIGINT PRIMARY KEY, total BIGINT) WITH (ttl = '8s');
    CREATE QUERY writer AS MERGE INTO t USING s ON t.k = s.k
        WHEN MATCHED AND v = 0 THEN DELETE WHEN MATCHED THEN UPDATE SET total = total + v
        WHEN NOT MATCHED THEN INSERT VALUES (k, v);
    CREATE QUERY keyed AS SELECT k, count(*) AS n, sum(v) AS total FROM RUNNING(s) GROUP BY k;
    CREATE QUERY unkeyed AS SELECT k / 2 AS half, n FROM keyed;
    CREATE QUERY rare AS SELECT k FROM RUNNING(s) GROUP BY k HAVING count(*) > 4";

fn with_little_memory() -> Harness {
    Harness::with(|config| config.state_cache_bytes = Some(CACHE_BYTES))
}

/// Sends 3,000 rows on keys below 30,000, and runs their batch.
fn feed(harness: &Harness, batch: i64) {
    harness.sql(&format!(
        "INSERT INTO s SELECT (value * value + {batch} * value * 7919) % 29989, value % 17, to_timestamp({batch}) FROM range(3000)"
    ));
    harness.tick(1);
}

fn bytes_of(status: &Value, field: &str) -> usize {
    status[field].as_u64().unwrap() as usize
}

#[test]
fn every_operator_gives_the_same_answers_with_little_memory() {
    let mut both = [with_little_memory(), Harness::new()];
    for harness in &both {
        harness.sql(SETUP);
        for (name, query) in QUERIES {
            let digest = "count(*), sum(k * (coalesce(v, 0) + 1)), sum(length(_op) * k)";
            harness.sql(&format!("CREATE QUERY {name} AS SELECT {digest} FROM CHANGES(({query}))"));
        }
    }
    for batch in 1..=16 {
        for harness in &mut both {
            feed(harness, batch);
            match batch {
                5 | 11 => drop(harness.sql("CHECKPOINT")),
                7 | 12 => harness.restart(),
                9 => drop(harness.sql("UPDATE t SET total = -total WHERE k % 5 = 0; DELETE FROM t WHERE k < 900")),
                // These start from all the rows of a table and of a result.
                10 => drop(harness.sql(
                    "CREATE QUERY late_sum AS SELECT sum(total), count(*) FROM t;
                     CREATE QUERY late_join AS SELECT sum(n) FROM s JOIN keyed USING (k);
                     CREATE QUERY late_top AS SELECT k FROM t ORDER BY total, k LIMIT 5",
                )),
                _ => {}
            }
        }
    }

    let [little, plenty] = &both;
    let late = ["late_sum", "late_join", "late_top", "rare"];
    for name in QUERIES.iter().map(|(name, _)| *name).chain(late) {
        assert_eq!(little.batches(name, 10_000), plenty.batches(name, 10_000), "{name}");
        let [small, large] = both.each_ref().map(|harness| harness.status(ObjectKind::Query, name));
        assert_eq!(small["error"], Value::Null, "{name}");
        assert!(name == "late_top" || small["state_keys"] == large["state_keys"], "{small} {large}");
        assert_eq!(small["open_windows"], large["open_windows"], "{name}");
    }
    for (name, _) in QUERIES {
        assert!(bytes_of(&little.status(ObjectKind::Query, name), "stored_bytes") > 0, "{name}");
    }
    let totals = both.each_ref().map(|harness| bytes_of(&harness.status(ObjectKind::Query, "totals"), "state_bytes"));
    let tables = both.each_ref().map(|harness| bytes_of(&harness.status(ObjectKind::Table, "t"), "bytes"));
    for [small, large] in [totals, tables] {
        assert!(small <= CACHE_BYTES && large > 2 * CACHE_BYTES, "{small} and {large} bytes");
    }
    for select in [
        "SELECT count(*), sum(k * total) FROM t",
        "SELECT count(*), sum(k * n), sum(total) FROM keyed",
        "SELECT count(*), count(DISTINCT half), sum(half * n) FROM unkeyed",
        "SELECT * FROM t WHERE k IN (1, 1000, 2002, 20000, 29000, 40000) ORDER BY k",
        "SELECT * FROM keyed WHERE k = 0",
    ] {
        assert_eq!(little.sql(select), plenty.sql(select), "{select}");
    }
}

#[test]
fn the_pages_of_a_stored_result_add_up() {
    let harness = with_little_memory();
    harness.sql(SETUP);
    (1..=15).for_each(|batch| feed(&harness, batch));
    for query in ["keyed", "unkeyed"] {
        let result = harness.engine().result(query, tidemill_engine::Which::Latest).unwrap();
        let whole = lines(&result.rows(0, usize::MAX).unwrap());
        let pages = (0..3).flat_map(|page| lines(&result.rows(page * 9000, 9000).unwrap()));
        assert!(whole.len() == result.total_rows() && whole.len() > 18_000, "{}", whole.len());
        assert!(pages.eq(whole));
    }
}

#[test]
fn a_busy_query_with_large_state_does_not_wait_for_the_checkpoint_interval() {
    let interval = Duration::from_secs(60);
    let start = Instant::now();
    let harness = Harness::with(|config| {
        config.state_cache_bytes = Some(CACHE_BYTES);
        config.checkpoint_interval = interval;
    });
    harness.sql(SETUP);
    let mut batch = 0;
    while bytes_in(&harness, "manifest") == 0 {
        assert!(start.elapsed() < interval, "only the regular checkpoint has come");
        batch += 1;
        feed(&harness, batch);
    }
}

fn bytes_in(harness: &Harness, extension: &str) -> u64 {
    let files = files_under(&harness.path(".data"));
    let named = files.iter().filter(|file| file.extension().is_some_and(|own| own == extension));
    named.filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum()
}

#[test]
fn a_replacement_keeps_large_state_and_logs_only_where_it_is() {
    let mut both = [with_little_memory(), Harness::new()];
    for harness in &mut both {
        harness.sql(SETUP);
        (1..=12).for_each(|batch| feed(harness, batch));
        harness.sql("CHECKPOINT");
    }
    let replace = "CREATE OR REPLACE QUERY rare AS SELECT k FROM RUNNING(s) GROUP BY k HAVING count(*) > 5;
        DROP QUERY unkeyed; CREATE OR REPLACE QUERY keyed AS SELECT k, sum(v) + 1 AS total FROM RUNNING(s) GROUP BY k";
    for harness in &both {
        harness.sql(replace);
    }
    let logged = both.each_ref().map(|harness| bytes_in(harness, "log"));
    assert!(logged[0] < logged[1] / 4, "{logged:?}");
    for harness in &mut both {
        for batch in 13..=15 {
            harness.restart();
            feed(harness, batch);
        }
    }
    let [little, plenty] =
        both.map(|harness| harness.sql("SELECT count(*), sum(k * total) FROM keyed JOIN rare USING (k)"));
    assert_eq!(little, plenty);
}

#[test]
fn rows_pile_up_under_one_key_without_being_read() {
    let harness = with_little_memory();
    harness.sql(
        "CREATE STREAM a (k BIGINT, v BIGINT); CREATE STREAM b (k BIGINT);
         CREATE QUERY q AS SELECT count(*), sum(v) FROM RUNNING(a) JOIN RUNNING(b) USING (k)",
    );
    for _ in 0..12 {
        harness.sql("INSERT INTO a SELECT 1, value FROM range(5000)");
        harness.tick(1);
    }
    let status = harness.status(ObjectKind::Query, "q");
    assert!(status["state_keys"] == 60_001 && bytes_of(&status, "state_bytes") < CACHE_BYTES, "{status}");
    harness.batch("b", "k\n1");
    assert_eq!(harness.sql("SELECT * FROM q"), [format!("60000 {}", 12 * 4999 * 2500)]);
}

#[test]
fn an_outer_join_holds_more_rows_with_null_keys_than_fit_in_memory() {
    let server = Server::new("serve --clock manual --memory-limit 16MB");
    server.sql(
        "CREATE STREAM a (k BIGINT, v BIGINT); CREATE STREAM b (k BIGINT);
         CREATE QUERY q AS SELECT count(*) AS n, sum(length(text)) AS bytes, count(b.k) AS right_keys
         FROM RUNNING((SELECT k, lpad(CAST(v AS VARCHAR), 200, 'x') AS text FROM a)) a FULL JOIN RUNNING(b) ON a.k = b.k",
    );
    for _ in 0..20 {
        server.sql("INSERT INTO a SELECT NULL, value FROM range(5000)");
        server.tick();
    }
    server.sql("INSERT INTO a VALUES (NULL, 1), (7, 1); INSERT INTO b VALUES (NULL), (7), (8)");
    server.tick();
    assert_eq!(server.sql("SELECT * FROM q"), json!([{"n": 100_004, "bytes": 20_000_400, "right_keys": 2}]));
}

#[test]
fn a_join_that_a_replacement_lets_forget_forgets_its_stored_rows() {
    let harness = with_little_memory();
    let (_, nearby) = QUERIES[9];
    harness.sql(SETUP);
    harness.sql(&format!("CREATE QUERY q AS {nearby}"));
    (1..=5).for_each(|batch| feed(&harness, batch));
    harness.sql(&format!("CREATE OR REPLACE QUERY q AS SELECT k, v FROM CHANGES(({nearby}))"));
    for _ in 0..2 {
        harness.batch("s", "k,v,ts\n1,1,1970-01-01T01:00:00");
    }
    assert_eq!(harness.status(ObjectKind::Query, "q")["state_keys"], 4);
}

#[test]
fn more_sessions_close_in_one_batch_than_fit_in_memory() {
    let server = Server::new("serve --clock manual --memory-limit 48MB");
    server.sql(
        "CREATE STREAM s (k BIGINT, ts TIMESTAMP, WATERMARK FOR ts AS ts);
         CREATE QUERY q AS SELECT count(*) AS sessions, sum(n) AS n FROM (
             SELECT count(*) AS n FROM SESSION(s, ts, '1 hour', k) GROUP BY k, window_start)",
    );
    for batch in 0..12 {
        server.sql(&format!("INSERT INTO s SELECT value + {batch} * 25000, to_timestamp({batch}) FROM range(25000)"));
        server.tick();
    }
    server.sql("INSERT INTO s VALUES (1, to_timestamp(86400))");
    server.tick();
    assert_eq!(server.sql("SELECT * FROM q"), json!([{"sessions": 300_000, "n": 300_000}]));
    assert_eq!(server.call("GET /v1/queries/q", "")["open_windows"], 1);
}

#[test]
fn work_that_needs_all_of_a_large_table_at_once_is_refused_alone() {
    let harness = Harness::with(|config| config.memory_limit = 16 << 20);
    harness.sql(
        "CREATE STREAM s (id BIGINT) WITH (connector = 'generator', rate = 5000, limit = 100000);
         CREATE TABLE t (k BIGINT PRIMARY KEY, text VARCHAR);
         CREATE QUERY writer AS MERGE INTO t USING s ON k = id WHEN NOT MATCHED THEN INSERT VALUES (id, repeat('x', 200))",
    );
    harness.tick(21);
    assert_eq!(harness.sql("SELECT count(*), sum(length(text)) FROM t"), ["100000 20000000"]);
    assert_eq!(harness.try_sql("SELECT * FROM t").unwrap_err().kind, Kind::Memory);
    harness.sql(
        "DROP QUERY writer; CREATE QUERY next_writer AS MERGE INTO t USING s ON k = id WHEN MATCHED THEN DELETE;
         CREATE QUERY copy AS SELECT * FROM CHANGES(t); CREATE QUERY total AS SELECT count(*), sum(k) FROM copy;
         CREATE SINK out FROM copy WITH (connector = 'files', path = 'out')",
    );
    harness.tick(1);
    assert_eq!(harness.status(ObjectKind::Query, "next_writer")["error"], Value::Null);
    assert_eq!(harness.sql("SELECT * FROM total"), ["100000 4999950000"]);
    assert!(harness.status(ObjectKind::Sink, "out")["error"].as_str().unwrap().contains("memory limit"));
    assert_eq!(harness.sql("SELECT length(text) FROM t WHERE k = 99999"), ["200"]);
}

#[test]
fn state_that_is_rewritten_takes_no_more_disk() {
    let harness = with_little_memory();
    harness.sql(
        "CREATE STREAM s (k BIGINT) WITH (remember = '1s');
         CREATE QUERY q WITH (remember = '1s') AS SELECT count(*) FROM CHANGES((SELECT k, count(*) FROM RUNNING(s) GROUP BY k))",
    );
    let mut sizes = Vec::new();
    for batch in 0..40 {
        harness.sql(&format!("INSERT INTO s SELECT value + {} FROM range(10000)", batch % 2 * 10_000));
        harness.tick(1);
        sizes.push(bytes_in(&harness, "chunks"));
    }
    // No checkpoint has come to sweep the folder, and each batch has written half of the state.
    assert!(sizes[39] < 8 * sizes[1], "{sizes:?}");
}

#[test]
fn a_checkpoint_does_not_list_each_batch_of_a_window_or_each_file_of_a_stream() {
    let mut harness = Harness::new();
    for number in 0..1500 {
        write(&harness.path(&format!("in/{number}.csv")), "v\n1\n");
    }
    harness.sql(
        "CREATE STREAM g (id BIGINT) WITH (connector = 'generator', rate = 3, remember = '1s');
         CREATE STREAM f (v BIGINT) WITH (connector = 'files', path = 'in', remember = '1s');
         CREATE QUERY panes WITH (remember = '1s') AS SELECT id % 2, sum(id) FROM SLIDING(g, '20 minutes') GROUP BY 1;
         CREATE QUERY kept WITH (remember = '1s') AS SELECT count(DISTINCT id % 5), min(id) FROM SLIDING(g, '20 minutes');
         CREATE QUERY files WITH (remember = '1s') AS SELECT sum(v) FROM RUNNING(f)",
    );
    harness.tick(1200);
    harness.sql("CHECKPOINT");
    harness.tick(10);
    harness.sql("CHECKPOINT");
    assert!(bytes_in(&harness, "manifest") < 2 * 12_000, "{}", bytes_in(&harness, "manifest"));
    harness.restart();
    harness.tick(1);
    assert_eq!(harness.sql("SELECT * FROM kept, files"), ["5 33 1500"]);
    assert_eq!(harness.sql("SELECT * FROM panes ORDER BY 1"), ["0 3299400", "1 3297600"]);
}
