//! Stopped queries, stuck sinks, backlogs and full disks hold up only what they must, and lose nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};

use tidemill_common::Kind;
use tidemill_engine::Clock;
use tidemill_sql::ObjectKind;

use crate::support::{Faults, Harness, eventually, files_under, write};

fn numbers(count: usize) -> String {
    (0..count).map(|v| format!("{{\"v\": {v}}}\n")).collect()
}

#[test]
fn a_full_disk_refuses_rows_and_clears_by_itself() {
    let (mut harness, disk) = Harness::simulated(0);
    harness.restart();
    harness.sql("CREATE STREAM s (v BIGINT); CREATE QUERY q AS SELECT sum(v) FROM RUNNING(s)");
    harness.post("s", "v\n1", None).unwrap();
    disk.set(Faults { is_full: true, ..Faults::default() });
    assert_eq!(harness.post("s", "v\n10", None).unwrap_err().kind, Kind::DiskFull);
    assert_eq!(harness.engine().tick(1).unwrap_err().kind, Kind::DiskFull);
    harness.restart();
    disk.set(Faults::default());
    harness.batch("s", "v\n100");
    harness.restart();
    assert_eq!(harness.batches("q", 0), ["1000 101"]);
}

#[test]
fn only_running_queries_count_towards_the_backlog() {
    let harness = Harness::new();
    harness.sql("CREATE STREAM s (v BIGINT) WITH (max_backlog = '10KB', max_retained = '40KB');
              CREATE QUERY fast AS SELECT count(*) FROM RUNNING(s); CREATE QUERY slow AS SELECT count(*) FROM RUNNING(s);
              ALTER QUERY slow PAUSE");
    harness.post("s", numbers(2000), None).unwrap();
    let refusal = harness.post("s", numbers(2000), None).unwrap_err();
    assert!(refusal.kind == Kind::Backlog && refusal.message.contains("fast is too far behind"), "{refusal}");
    harness.tick(1);
    harness.batch("s", &numbers(2000));
    harness.batch("s", &numbers(2000));
    let refusal = harness.post("s", numbers(1), None).unwrap_err();
    assert!(refusal.kind == Kind::Backlog && refusal.message.contains("slow is stopped"), "{refusal}");
    harness.sql("ALTER QUERY slow RESUME");
    harness.tick(0);
    harness.batch("s", &numbers(1));
    assert_eq!(harness.batches("slow", 0), ["1000 2000", "2000 4000", "3000 6000", "4000 6001"]);
}

#[test]
fn max_rate_spreads_pushed_rows_over_batches() {
    let mut harness = Harness::with(|config| config.batch_interval = 500);
    harness.sql("CREATE STREAM s (v BIGINT) WITH (max_rate = 3); CREATE QUERY q AS SELECT v FROM s");
    harness.batch("s", &numbers(5));
    harness.sql("CHECKPOINT");
    harness.restart();
    harness.tick(3);
    assert_eq!(harness.batches("q", 0), ["500 0", "1000 1", "1000 2", "1500 3", "2000 4"]);
}

#[test]
fn a_stuck_sink_retries_and_holds_up_nothing() {
    let harness = Harness::new();
    harness.sql("CREATE STREAM s (v BIGINT); CREATE QUERY q AS SELECT v FROM s; CREATE SINK k FROM q WITH (format = 'text', path = 'out')");
    harness.tick(0);
    std::fs::remove_dir(harness.path("out")).unwrap();
    write(&harness.path("out"), "a file in the folder's place");
    harness.batch("s", "v\n1");
    harness.batch("s", "v\n2");
    assert_eq!(harness.status(ObjectKind::Sink, "k")["state"], "retrying");
    assert_eq!(harness.batches("q", 0), ["1000 1", "2000 2"]);
    std::fs::remove_file(harness.path("out")).unwrap();
    eventually("the sink recovers", || harness.status(ObjectKind::Sink, "k")["state"] == "running");
    harness.tick(0);
    assert_eq!(files_under(&harness.path("out")), [harness.path("out/q-1000.txt"), harness.path("out/q-2000.txt")]);
}

#[test]
fn an_absurd_row_fails_one_query_alone() {
    let harness = Harness::new();
    harness.sql(
        "CREATE STREAM s (v BIGINT); CREATE QUERY fine AS SELECT v FROM s;
              CREATE QUERY bad AS SELECT array_repeat(v, v) FROM s",
    );
    harness.batch("s", "v\n9223372036854775807");
    assert_eq!(harness.status(ObjectKind::Query, "bad")["state"], "failed");
    harness.sql("ALTER QUERY bad RESUME SKIP BATCH");
    harness.batch("s", "v\n1");
    assert_eq!(harness.batches("bad", 0), ["1000 (empty)", "2000 [1]"]);
    assert_eq!(harness.batches("fine", 0), ["1000 9223372036854775807", "2000 1"]);
}

#[test]
fn results_for_a_reader_that_waits_on_a_paused_query_are_bounded() {
    let harness = Harness::new();
    harness.sql("CREATE STREAM s (v BIGINT); CREATE QUERY a AS SELECT * FROM s; CREATE QUERY b WITH (max_retained = '1KB') AS SELECT * FROM s;
              CREATE QUERY c AS SELECT count(*) FROM a JOIN b USING (v); ALTER QUERY a PAUSE");
    (0..2).for_each(|_| harness.batch("s", &numbers(500)));
    let status = harness.status(ObjectKind::Query, "b");
    assert!(status["waiting_for"] == "a" && status["lag_ms"] == 1000, "{status}");
    harness.sql("ALTER QUERY a RESUME");
    harness.tick(0);
    assert_eq!(harness.batches("c", 0), ["1000 500", "2000 500"]);
}

#[test]
fn a_panic_fails_one_query_alone() {
    // A query reads the clock at the end of a batch, which lets the test panic inside one.
    let (now, is_armed) = (Arc::new(AtomicI64::new(999)), AtomicBool::new(true));
    let read = Arc::clone(&now);
    let clock = move || {
        assert!(std::thread::current().name() != Some("query") || !is_armed.swap(false, Ordering::SeqCst), "planted");
        read.load(Ordering::SeqCst)
    };
    let harness = Harness::with(|config| config.clock = Clock::Wall(Arc::new(clock)));
    harness.sql(
        "CREATE STREAM s (v BIGINT); INSERT INTO s VALUES (5);
              CREATE QUERY a AS SELECT sum(v) FROM RUNNING(s); CREATE QUERY b AS SELECT sum(v) FROM RUNNING(s)",
    );
    now.store(1999, Ordering::SeqCst);
    harness.engine().start().unwrap();
    eventually("the batch runs", || harness.engine().settle().unwrap() == 1000);
    let failed: Vec<_> =
        harness.engine().statuses(ObjectKind::Query).into_iter().filter(|query| query["state"] == "failed").collect();
    assert!(failed.len() == 1 && failed[0]["error"].as_str().unwrap().contains("planted"), "{failed:?}");
    harness.sql("ALTER QUERY a RESUME; ALTER QUERY b RESUME");
    harness.engine().settle().unwrap();
    assert_eq!([harness.batches("a", 0), harness.batches("b", 0)], [["1000 5"], ["1000 5"]]);
}

#[test]
fn a_pulled_source_slows_down_for_a_query_that_is_behind() {
    let now = Arc::new(AtomicI64::new(999));
    let read = Arc::clone(&now);
    let harness = Harness::with(|config| {
        (config.clock, config.memory_limit) = (Clock::Wall(Arc::new(move || read.load(Ordering::SeqCst))), 160_000_000);
    });
    harness.sql(
        "CREATE STREAM g (id BIGINT) WITH (connector = 'generator', rate = 1000000000);
              CREATE QUERY endless AS SELECT max(value % 7) FROM range(1000000000000000) UNION ALL SELECT id FROM g",
    );
    harness.engine().start().unwrap();
    for time in [1000, 2000, 3000] {
        now.store(time + 999, Ordering::SeqCst);
        eventually("the batch is cut", || harness.engine().time() == time);
        assert_eq!(
            harness.status(ObjectKind::Stream, "g")["backlog_bytes"],
            10_000_000,
            "a sixteenth of the memory limit"
        );
    }
}

#[test]
fn a_disk_that_is_full_of_backlog_can_be_freed_by_a_drop() {
    use tidemill_storage::Disk;
    const CAPACITY: u64 = 2 << 20;
    let (mut harness, disk) = Harness::simulated(0);
    disk.set_capacity(CAPACITY);
    harness.restart();
    harness.sql(
        "CREATE STREAM unread (v BIGINT); CREATE STREAM s (v BIGINT); CREATE QUERY q AS SELECT sum(v) FROM RUNNING(s)",
    );
    harness.batch("s", "v\n1");
    for rows in [5000, 1] {
        let refusal =
            std::iter::repeat_with(|| harness.post("unread", numbers(rows), None)).find_map(Result::err).unwrap();
        assert_eq!(refusal.kind, Kind::DiskFull, "{refusal}");
    }
    // Batches still run, and then something else takes the last bytes.
    harness.tick(1);
    let free = || disk.space(&harness.path("")).unwrap().free;
    disk.allocate(&harness.path("other"), free()).unwrap();
    harness.restart();
    assert_eq!(harness.execute("DROP STREAM unread").unwrap().warnings, [""; 0]);
    assert!(disk.space(&harness.path("")).unwrap().free > CAPACITY / 2);
    harness.batch("s", "v\n2");
    assert_eq!(harness.batches("q", 0), ["1000 1", "2000 1", "3000 3"]);
}
