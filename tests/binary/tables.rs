//! State tables on a real server, where batches take time and memory is limited.

use serde_json::json;

use crate::support::{Server, eventually};

const UPSERT: &str = "ON t.k = s.k WHEN MATCHED THEN UPDATE SET v = s.v WHEN NOT MATCHED THEN INSERT VALUES (s.k, s.v)";

#[test]
fn lookups_and_dropping_do_not_wait_for_an_endless_batch() {
    let server = Server::new("serve --batch-interval 20ms");
    server.sql(&format!(
        "CREATE STREAM s (k BIGINT); CREATE TABLE t (k BIGINT PRIMARY KEY, v BIGINT); INSERT INTO t VALUES (1, 10), (2, 20);
         CREATE QUERY m AS MERGE INTO t USING (SELECT 1 AS k, max(value % 7) AS v FROM range(1000000000000000)) s {UPSERT}"
    ));
    eventually("the MERGE is in its batch", || server.call("GET /v1/queries/m", "")["lag_ms"].as_i64() > Some(100));
    assert_eq!(server.sql("SELECT v FROM t WHERE k = 1"), json!([{"v": 10}]));
    assert_eq!(server.sql("SELECT sum(v) AS v FROM t WHERE k IN (1, 2, 3)"), json!([{"v": 30}]));
    server.call("DELETE /v1/queries/m", "");
    server.sql("UPDATE t SET v = 11 WHERE k = 1");
    assert_eq!(server.sql("select V from T where K = 1;"), json!([{"v": 11}]));
}

#[test]
fn a_lookup_answers_as_the_planner_does() {
    let server = Server::new("serve --clock manual");
    server.sql(
        "CREATE STREAM s (k VARCHAR, g INT); CREATE TABLE t (k VARCHAR, g INT, n BIGINT, PRIMARY KEY (g, k));
         CREATE QUERY q AS SELECT k, g, count(*) AS n FROM RUNNING(s) GROUP BY k, g",
    );
    for round in 1..3 {
        server.sql("INSERT INTO s VALUES ('it''s', 1), ('b', 2); INSERT INTO t SELECT * FROM q ON CONFLICT DO UPDATE SET n = excluded.n");
        server.tick();
        assert_eq!(server.sql("SELECT n FROM q WHERE k = 'it''s' AND g = 1"), json!([{"n": round}]));
        for (from, columns) in [("t", "*"), ("q", "*"), ("q", "n, k")] {
            for condition in [
                "k = 'it''s' AND g = 1",
                "g = 2 AND k = 'b'",
                "g = 9 AND k = 'b'",
                "g = 4294967298 AND k = 'b'",
                "g = 2",
            ] {
                let [quick, planned] = ["", " LIMIT 9"].map(|end| {
                    server.call("POST /v1/sql", format!("SELECT {columns} FROM {from} WHERE {condition}{end}"))
                });
                assert_eq!(quick, planned, "{columns} {from} {condition}");
            }
        }
    }
}

#[test]
fn a_table_may_outgrow_the_memory_limit_but_a_batch_that_does_fails_its_writer() {
    let server = Server::new("serve --clock manual --memory-limit 8MB");
    server.sql(&format!(
        "CREATE STREAM g (id BIGINT) WITH (connector = 'generator', rate = 5000); CREATE TABLE t (k BIGINT PRIMARY KEY, v VARCHAR);
         CREATE QUERY m AS MERGE INTO t
         USING (SELECT id AS k, repeat('x', CASE WHEN id < 100000 THEN 100 ELSE 2000 END) AS v FROM g) s {UPSERT}"
    ));
    server.call("POST /v1/clock/tick?count=22", "");
    let writer = server.call("GET /v1/queries/m", "");
    assert!(writer["state"] == "failed" && writer["error"].as_str().unwrap().contains("--memory-limit"), "{writer}");
    assert_eq!(writer["failed_at_ms"], 21_000);
    assert_eq!(server.call("GET /v1/tables/t", "")["rows"], 100_000);
}
