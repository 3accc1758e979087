//! Each way of sharing work among executors gives the files that one process writes.

use serde_json::{Value, json};

use super::site::{Site, leading};
use super::{Executor, await_executors, free_address};
use crate::support::{Server, write};

/// Six batches, through the loss of an executor and of the leader. All but the `plain` queries have work by key.
fn chaos_test(queries: &'static [(&str, &str)]) {
    let (mut site, scheduler) = (Site::new(queries), free_address());
    let mut leader = site.start(&leading(&scheduler));
    let mut executors: Vec<_> = (0..3).map(|_| Executor::start(&scheduler, &[])).collect();
    await_executors(&leader, 3);
    site.define(&leader);
    for batch in 1..=6 {
        site.feed(&leader);
        match batch {
            1 | 3 => _ = leader.sql("CHECKPOINT"),
            2 => executors.truncate(2),
            4 => (leader.restart(), await_executors(&leader, 2)).1,
            _ => {}
        }
    }
    site.check(&leader);
    for (name, _) in queries.iter().filter(|(name, _)| !name.starts_with("plain")) {
        let plan = leader.sql(&format!("EXPLAIN QUERY {name}"));
        assert!(plan.as_array().unwrap().iter().any(|line| line["runs_on"] == "executors, by key"), "{plan}");
    }
}

#[test]
fn a_batch_is_grouped_and_joined_by_key() {
    chaos_test(&[
        (
            "grouped",
            "SELECT v % 9 AS g, count(*) AS n, avg(v) AS mean, max(k) AS k FROM s GROUP BY 1 HAVING min(v) < 99",
        ),
        ("whole", "SELECT count(*) AS n, sum(v) FILTER (WHERE v < 0) AS nothing FROM s WHERE v > 5"),
        ("sorted", "SELECT k, median(v) AS v, count(DISTINCT ts) AS n FROM s GROUP BY k ORDER BY 2 DESC, 1 LIMIT 50"),
        ("ranked", "SELECT * FROM (SELECT v, rank() OVER (PARTITION BY v % 7 ORDER BY v) AS r FROM s) WHERE r < 4"),
        (
            "once",
            "SELECT DISTINCT v % 11 AS a, nullif(v % 3, 0) AS b FROM (SELECT v FROM s UNION ALL SELECT -v FROM s)",
        ),
        ("paired", "SELECT count(*) AS n, count(a.k) AS a, sum(b.v) AS b FROM s a FULL JOIN s b ON a.v = b.v + 7919"),
        ("spared", "SELECT a.v FROM s a JOIN s b ON 7919 / (a.v % 50) = b.v WHERE a.v % 50 = 7"),
        ("pruned", "SELECT g, median(v) AS v FROM (SELECT v % 3 AS g, v, CAST(k AS INT) AS unused FROM s) GROUP BY g"),
        ("plain_firsts", "SELECT * FROM (SELECT DISTINCT ON (k) k, v, v + 1 AS a, -v AS b FROM s ORDER BY k, v) WHERE v > 50000"),
        (
            "plain_modes",
            "SELECT * FROM (SELECT DISTINCT ON (g) g, h FROM (SELECT v % 90 AS g, v % 7 AS h, count(*) AS n FROM s GROUP BY 1, 2)
             ORDER BY g, n DESC, h) WHERE h > 3",
        ),
        ("rolled", "SELECT ts, count(*) AS n FROM s GROUP BY ts"),
        ("compared", "SELECT * FROM CHANGES((SELECT v % 19000 AS v FROM s))"),
    ]);
}

#[test]
fn event_time_windows_are_sharded() {
    chaos_test(&[
        ("tumbled", "SELECT window_end, v % 500 AS g, sum(v) AS v FROM TUMBLE(s, ts, '4s') GROUP BY 1, 2"),
        ("hopped", "SELECT window_end, median(v) AS v, count(*) AS n FROM HOP(s, ts, '2s', '6s') w GROUP BY 1"),
        ("visits", "SELECT k, window_start, window_end, count(*) AS n FROM SESSION(s, ts, '2s', k) GROUP BY 1, 2, 3"),
        (
            "chained",
            "SELECT window_end, sum(n) AS n FROM TUMBLE((SELECT window_start AS began, n FROM visits), began, '1s') GROUP BY 1, n",
        ),
        ("plain_late", "SELECT v FROM LATE(s)"),
    ]);
}

#[test]
fn a_table_is_sharded_and_takes_edits() {
    chaos_test(&[
        (
            "merged",
            "MERGE INTO t USING s ON t.k = upper(s.k) WHEN MATCHED AND s.v % 13 = 0 THEN DELETE
             WHEN MATCHED THEN UPDATE SET total = total + v, last = v WHEN NOT MATCHED THEN INSERT VALUES (upper(s.k), v, v)",
        ),
        ("tallied", "SELECT last % 5 AS g, sum(total) AS total, count(*) AS n FROM t GROUP BY 1"),
        ("plain_scanned", "SELECT k, total FROM t WHERE last % 100 = 2 AND now() > '1970-01-01'"),
    ]);
}

/// A JSON file of 7 MB, with two bad records, and whatever `more` adds.
fn large_file(more: &[u8]) -> Vec<u8> {
    let line = |id: usize| match id {
        5 | 29_000 => "{\"id\": oops}\n".to_owned(),
        _ => format!("{{\"id\": {id}, \"padding\": \"{}\"}}\n", "x".repeat(200)),
    };
    [(0..30_000).map(line).collect::<String>().as_bytes(), more].concat()
}

#[test]
fn executors_share_one_file_and_a_generator_and_the_leader_reads_neither() {
    let results = [0, 2].map(|executors| {
        let server = Server::stopped("serve --clock manual --checkpoint-interval 1h").started_with(executors);
        server.sql(
            "CREATE STREAM s (id BIGINT, padding VARCHAR) WITH (connector = 'files', path = 'in', format = 'json');
             CREATE STREAM g (id BIGINT, ts TIMESTAMP, WATERMARK FOR ts AS ts) WITH (connector = 'generator', rate = 40000);
             CREATE QUERY good AS SELECT count(*) AS n, sum(id * length(padding)) AS total FROM s;
             CREATE QUERY bad AS SELECT * FROM REJECTED(s);
             CREATE QUERY made AS SELECT count(*) AS n, sum(id) AS total FROM TUMBLE(g, ts, '1s') GROUP BY window_end",
        );
        let (mut seen, before) = (Vec::<Value>::new(), server.bytes_read());
        for (name, more) in [("in/1", &b""[..]), ("in/2", b"{\"id\": 1, \"padding\": \"\xff\"}\n")] {
            write(&server.path(name), large_file(more));
            server.tick();
            seen.extend(["good", "bad", "made"].map(|query| server.sql(&format!("SELECT * FROM {query}"))));
        }
        assert_eq!(server.bytes_read() - before < 200_000, executors > 0, "{}", server.output());
        (seen, server.call("GET /v1/streams/g", "")["watermark"].take())
    });
    assert_eq!(results[0], results[1]);
    assert_eq!((&results[1].0[0][0]["n"], &results[1].0[5][0]["n"]), (&json!(29_998), &json!(40_000)));
    assert!(results[1].0[1].to_string().contains("line 29001"));
}

#[test]
fn a_result_that_gains_a_column_is_still_followed() {
    let leader = Server::stopped("serve --clock manual").started_with(2);
    let define = |more: &str| {
        leader.sql(&format!(
            "CREATE OR REPLACE QUERY up AS SELECT k, sum(k) AS total{more} FROM RUNNING(s) GROUP BY k;
             CREATE OR REPLACE QUERY down AS SELECT count(*) AS n, sum(total) AS total{more} FROM up"
        ))
    };
    leader.sql("CREATE STREAM s (k BIGINT)");
    for more in ["", ", max(k) AS most"] {
        define(more);
        leader.sql("INSERT INTO s SELECT * FROM range(20000)");
        leader.tick();
    }
    assert_eq!(leader.sql("SELECT * FROM down"), json!([{"n": 20_000, "total": 399_980_000, "most": 19_999}]));
}
