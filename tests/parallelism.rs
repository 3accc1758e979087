//! Joins, retractable aggregates and tables give the same results on any number of threads, and when that changes.

use tidemill_sql::ObjectKind;

use crate::support::Harness;

const SETUP: &str = "
    CREATE STREAM s (k BIGINT, v BIGINT);
    CREATE TABLE t (k BIGINT PRIMARY KEY, total BIGINT) WITH (ttl = '2s');
    CREATE QUERY writer AS MERGE INTO t USING s ON t.k = s.k
        WHEN MATCHED AND v = 0 THEN DELETE WHEN MATCHED THEN UPDATE SET total = (total * 3 + v) % 1009
        WHEN NOT MATCHED THEN INSERT VALUES (k, v);
    CREATE QUERY written AS SELECT _op, count(*), sum(k * total) FROM CHANGES(t) GROUP BY _op;
    CREATE QUERY joined AS SELECT count(*), sum(a.v * total), count(t.k) FROM SLIDING(s, '2s') a FULL JOIN t USING (k);
    CREATE QUERY grouped AS SELECT count(*), sum(g * low), sum(kinds)
        FROM (SELECT k / 3 AS g, min(total) AS low, count(DISTINCT total) AS kinds FROM t GROUP BY k / 3)";

#[test]
fn results_do_not_depend_on_the_threads() {
    let mut harnesses = [1, 3].map(|threads| Harness::with(|config| config.parallelism = threads));
    for harness in &harnesses {
        harness.sql(SETUP);
    }
    for (batch, next_threads) in (1..).zip([3, 2, 2, 1, 5, 5]) {
        for harness in &harnesses {
            let rows =
                format!("SELECT (value * value + {batch} * value) % 15013, (value + {batch}) % 11 FROM range(17000)");
            let rows = harness.sql(&format!("{rows} ORDER BY value")).join("\n").replace(' ', ",");
            harness.batch("s", &format!("k,v\n{rows}"));
        }
        let changing = &mut harnesses[1];
        if changing.config.parallelism != next_threads {
            changing.sql("CHECKPOINT");
            changing.config.parallelism = next_threads;
            changing.restart();
        }
    }
    let [serial, parallel] = &harnesses;
    for name in ["written", "joined", "grouped"] {
        assert_eq!(parallel.batches(name, 0), serial.batches(name, 0), "{name}");
        let keys = harnesses.each_ref().map(|harness| harness.status(ObjectKind::Query, name)["state_keys"].clone());
        assert_eq!(keys[0], keys[1], "{name}");
    }
}

#[test]
fn a_join_that_gives_many_parts_fails_with_its_readers_error() {
    let harness = Harness::new();
    harness.sql(
        "CREATE STREAM s (k BIGINT, v BIGINT);
         CREATE QUERY sound AS SELECT count(*), sum(a.v - b.v + 1) FROM RUNNING(s) a JOIN RUNNING(s) b USING (k);
         CREATE QUERY failing AS SELECT sum(1 / (a.v - b.v)) FROM RUNNING(s) a JOIN RUNNING(s) b USING (k);
         INSERT INTO s SELECT value % 25, value FROM range(5000)",
    );
    harness.tick(1);
    assert_eq!(harness.batches("sound", 0), ["1000 1000000 1000000"]);
    let error = harness.status(ObjectKind::Query, "failing")["error"].to_string();
    assert!(error.to_lowercase().contains("divide by zero"), "{error}");
}

#[test]
fn pairs_that_fail_in_several_shards_are_rejected_once() {
    let harness = Harness::with(|config| config.parallelism = 4);
    harness.sql(
        "CREATE STREAM s (k BIGINT, v BIGINT);
         CREATE QUERY q WITH (on_error = 'reject') AS
         SELECT a.k FROM RUNNING(s) a JOIN RUNNING(s) b ON a.k = b.k AND 1 / (a.v * b.v) > 0 ORDER BY a.k;
         INSERT INTO s SELECT value, value % 2 FROM range(40)",
    );
    harness.tick(3);
    let status = harness.status(ObjectKind::Query, "q");
    assert_eq!(status["failed_rows"], 20, "{status}");
    assert_eq!(harness.sql("SELECT count(*) FROM q"), ["20"]);
}
