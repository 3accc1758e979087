//! State gives back the memory of keys that have left, and goes on as before.

use tidemill_sql::ObjectKind;

use crate::support::Harness;

#[test]
fn memory_comes_back_after_a_burst_of_keys() {
    let mut harness = Harness::new();
    let window = "SLIDING(s, '2 seconds')";
    harness.sql(&format!(
        "CREATE STREAM s (k BIGINT);
         CREATE QUERY panes AS SELECT k, count(*) FROM {window} GROUP BY k;
         CREATE QUERY retractable AS SELECT k, count(DISTINCT k) FROM {window} GROUP BY k;
         CREATE QUERY joined AS SELECT count(*) FROM {window} a JOIN {window} b USING (k);
         CREATE TABLE t (k BIGINT PRIMARY KEY) WITH (ttl = '2 seconds');
         CREATE QUERY writer AS MERGE INTO t USING s ON t.k = s.k
             WHEN MATCHED THEN UPDATE SET k = s.k WHEN NOT MATCHED THEN INSERT VALUES (s.k);
         INSERT INTO s SELECT * FROM range(60000)"
    ));
    let sizes = |harness: &Harness| {
        ["panes", "retractable", "joined", "writer"].map(|name| {
            let status = harness.status(ObjectKind::Query, name);
            let table = harness.status(ObjectKind::Table, "t");
            if name == "writer" { table["bytes"].as_u64().unwrap() } else { status["state_bytes"].as_u64().unwrap() }
        })
    };
    harness.tick(1);
    let at_peak = sizes(&harness);
    assert!(at_peak.iter().all(|bytes| *bytes > 1 << 20), "{at_peak:?}");
    for _ in 0..40 {
        harness.batch("s", r#"{"k": 7}"#);
    }
    let afterwards = sizes(&harness);
    assert!(afterwards.iter().all(|bytes| *bytes < 100 << 10), "{afterwards:?}");

    harness.restart();
    let time = harness.tick(1);
    assert_eq!(harness.batches("panes", time - 2000), ["41000 7 2", "42000 7 1"]);
    assert_eq!(harness.batches("retractable", time - 2000), ["41000 7 1", "42000 7 1"]);
    assert_eq!(harness.batches("joined", time - 2000), ["41000 4", "42000 1"]);
    assert_eq!(harness.sql("SELECT k FROM t"), ["7"]);
}

#[test]
fn giving_memory_back_rejects_no_pair_a_second_time() {
    let harness = Harness::new();
    harness.sql(
        "CREATE STREAM burst (k BIGINT, x BIGINT); CREATE STREAM b (k BIGINT, y BIGINT); CREATE STREAM lasting (k BIGINT, x BIGINT);
         CREATE QUERY q WITH (on_error = 'reject') AS SELECT count(*)
         FROM (SELECT * FROM SLIDING(burst, '2 seconds') UNION ALL SELECT * FROM SLIDING(lasting, '1 hour')) a
         LEFT JOIN SLIDING(b, '1 hour') b ON a.k = b.k AND a.x / b.y > 1;
         INSERT INTO burst SELECT value, 1 FROM range(40000)",
    );
    harness.tick(4);
    harness.sql("CHECKPOINT");
    harness.sql("INSERT INTO lasting VALUES (1, 1); INSERT INTO b VALUES (1, 0)");
    harness.tick(40);
    let status = harness.status(ObjectKind::Query, "q");
    assert!(status["state_bytes"].as_u64() < Some(100 << 10), "{status}");
    assert_eq!(status["failed_rows"], 1);
}
