//! A join on a table's key reads the table's own index, as of its batch, however far behind the table it is.

use tidemill_engine::{ClusterPort, Placement};
use tidemill_sql::ObjectKind;

use crate::cluster::{Executor, free_address};
use crate::support::{Harness, eventually};

const SETUP: &str = "
    CREATE STREAM writes (k BIGINT, part VARCHAR, v INT);
    CREATE STREAM s (k BIGINT, part VARCHAR, v INT);
    CREATE TABLE t (part VARCHAR, total INT, k BIGINT, note VARCHAR, PRIMARY KEY (k, part)) WITH (ttl = '6s');
    CREATE QUERY writer AS MERGE INTO t USING writes w ON t.k = w.k AND t.part = w.part
        WHEN MATCHED AND v = 0 THEN DELETE WHEN MATCHED THEN UPDATE SET total = total + v
        WHEN NOT MATCHED THEN INSERT VALUES (part, nullif(v, 3), k, 'a note that is not short ' || v)";

const ON: &str = "t.part = s.part AND t.k = s.k";

/// Each with whether it can do without a copy of the table.
fn queries() -> Vec<(String, bool)> {
    vec![
        (format!("SELECT s.k, t.note, t.total FROM s JOIN t ON {ON}"), true),
        (format!("SELECT s.k, t.* FROM t RIGHT JOIN s ON {ON} AND t.total > s.v"), true),
        (format!("SELECT s.k FROM s JOIN t ON {ON} WHERE t.total BETWEEN 2 AND 9 AND t.part IN ('p0', 'x')"), true),
        (format!("SELECT s.k, t.k FROM s LEFT JOIN (SELECT k, part FROM t WHERE total IS NULL) t ON {ON}"), true),
        (format!("SELECT k FROM s WHERE EXISTS (SELECT 1 FROM t WHERE {ON})"), true),
        (format!("SELECT k FROM s WHERE NOT EXISTS (SELECT 1 FROM t WHERE {ON} AND t.total <> s.v)"), true),
        (format!("SELECT count(*), sum(total) FROM RUNNING((SELECT total FROM s JOIN t ON {ON}))"), true),
        ("SELECT s.k, t.total FROM s JOIN t ON t.k = s.k".to_owned(), false),
        (format!("SELECT s.k FROM s JOIN t ON {ON} WHERE 100 / (t.total + 1) > 20"), false),
    ]
}

fn create(harness: &Harness) {
    harness.sql(SETUP);
    for (number, (query, _)) in queries().iter().enumerate() {
        harness.sql(&format!("CREATE QUERY q{number} AS {query}"));
    }
}

fn for_each_query(harness: &Harness, action: &str) {
    for number in 0..queries().len() {
        harness.sql(&format!("ALTER QUERY q{number} {action}"));
    }
}

/// Writes `writes` rows, and looks 40 keys up, some of which are NULL.
fn feed(harness: &Harness, batch: i64, writes: i64) {
    harness.sql(&format!(
        "INSERT INTO writes SELECT (value * value + {batch} * 7) % 301, 'p' || (value % 2), (value + {batch}) % 5 FROM range({writes});
         INSERT INTO s SELECT nullif((value * 13 + {batch}) % 310, 27), 'p' || (value % 2), value % 7 FROM range(40)"
    ));
    harness.tick(1);
}

fn assert_same(harness: &Harness, plain: &Harness) {
    harness.engine().settle().unwrap();
    for (number, (query, _)) in queries().iter().enumerate() {
        let name = format!("q{number}");
        let expected = plain.batches(&name, 0);
        assert!(expected.iter().filter(|line| !line.ends_with("(empty)")).count() > 5, "{query}");
        assert_eq!(harness.batches(&name, 0), expected, "{query}");
    }
}

#[test]
fn a_join_that_is_behind_its_table_sees_it_as_of_each_batch() {
    let plain = Harness::with(|config| config.incremental = false);
    let mut harnesses = [plain, Harness::new(), Harness::with(|config| config.state_cache_bytes = Some(0))];
    for harness in &mut harnesses {
        create(harness);
        for batch in 1..=30 {
            feed(harness, batch, if batch % 9 < 2 { 400 } else { 12 });
            match batch {
                // The first backlog is short enough to be undone, and the second is not.
                3 | 8 => for_each_query(harness, "PAUSE"),
                6 | 22 => for_each_query(harness, "RESUME"),
                4 | 12 => {
                    drop(harness.sql("UPDATE t SET total = total + 50 WHERE k % 3 = 0; DELETE FROM t WHERE k < 40"))
                }
                15 => drop(harness.sql("CHECKPOINT")),
                17 | 27 => harness.restart(),
                _ => {}
            }
        }
    }
    let [plain, in_memory, evicted] = &harnesses;
    assert_same(in_memory, plain);
    assert_same(evicted, plain);
}

#[test]
fn only_a_join_on_the_whole_key_that_cannot_fail_keeps_no_copy() {
    let harness = Harness::new();
    create(&harness);
    feed(&harness, 1, 400);
    for (number, (query, reads_table)) in queries().iter().enumerate() {
        let plan = harness.sql(&format!("EXPLAIN QUERY q{number}")).join("\n");
        assert_eq!(plan.contains("the table's own index"), *reads_table, "{query}\n{plan}");
        let keys = harness.status(ObjectKind::Query, &format!("q{number}"))["state_keys"].as_u64().unwrap();
        assert_eq!(keys <= 1, *reads_table, "{query} has {keys} keys");
    }
}

#[test]
fn a_replacement_can_join_a_table_that_its_request_creates() {
    let harness = Harness::new();
    harness.sql("CREATE STREAM s (k BIGINT); CREATE QUERY q AS SELECT count(*) FROM SLIDING(s, '5s')");
    harness.batch("s", "k\n1\n2");
    harness.sql(
        "CREATE TABLE t (k BIGINT PRIMARY KEY);
         CREATE OR REPLACE QUERY q AS SELECT count(*), count(k) FROM SLIDING((SELECT t.k FROM s LEFT JOIN t ON s.k = t.k), '5s')",
    );
    harness.sql("INSERT INTO t VALUES (1)");
    harness.batch("s", "k\n1");
    assert_eq!(harness.batches("q", 1000), ["2000 3 1"]);
}

#[test]
fn a_join_goes_on_when_it_is_replaced_and_on_a_cluster_and_back() {
    let scheduler = free_address();
    let _executor = Executor::start(&scheduler, &[]);
    let plain = Harness::with(|config| config.incremental = false);
    let mut harness = Harness::new();
    create(&plain);
    create(&harness);
    for batch in 1..=12 {
        for harness in [&plain, &harness] {
            feed(harness, batch, 200);
            if batch == 2 {
                harness.sql(&format!(
                    "CREATE OR REPLACE QUERY q0 AS SELECT s.k, t.note, t.total FROM s JOIN t ON t.k = s.k;
                     CREATE OR REPLACE QUERY q7 AS SELECT s.k, t.total FROM s JOIN t ON {ON}"
                ));
            }
        }
        if batch % 4 == 3 {
            harness.sql("CHECKPOINT");
        }
        if batch == 4 || batch == 8 {
            let port = ClusterPort { listen: scheduler.clone(), token: None };
            harness.config.cluster = if batch == 4 { Some(port) } else { None };
            harness.config.placement = Placement::Cluster;
            harness.kill();
            harness.open().unwrap();
            eventually("the executor joins", || harness.engine().executors().len() == usize::from(batch == 4));
            harness.engine().settle().unwrap();
        }
    }
    assert_same(&harness, &plain);
}
