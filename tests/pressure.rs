//! Stopped queries, stuck sinks, backlogs and full disks hold up only what they must, and lose nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};

use tidemill_common::Kind;
use tidemill_engine::Clock;
use tidemill_sql::ObjectKind;

use crate::support::{Faults, Mill, eventually, files_under, write};

fn numbers(count: usize) -> String {
    (0..count).map(|v| format!("{{\"v\": {v}}}\n")).collect()
}

#[test]
fn a_full_disk_refuses_rows_and_clears_by_itself() {
    let (mut mill, disk) = Mill::simulated(0);
    mill.restart();
    mill.sql("CREATE STREAM s (v BIGINT); CREATE QUERY q AS SELECT sum(v) FROM RUNNING(s)");
    mill.post("s", "v\n1", None).unwrap();
    disk.set(Faults { is_full: true, ..Faults::default() });
    assert_eq!(mill.post("s", "v\n10", None).unwrap_err().kind, Kind::DiskFull);
    assert_eq!(mill.engine().tick(1).unwrap_err().kind, Kind::DiskFull);
    mill.restart();
    disk.set(Faults::default());
    mill.batch("s", "v\n100");
    mill.restart();
    assert_eq!(mill.batches("q", 0), ["1000 101"]);
}

#[test]
fn only_running_queries_count_towards_the_backlog() {
    let mill = Mill::new();
    mill.sql("CREATE STREAM s (v BIGINT) WITH (max_backlog = '10KB', max_retained = '40KB');
              CREATE QUERY fast AS SELECT count(*) FROM RUNNING(s); CREATE QUERY slow AS SELECT count(*) FROM RUNNING(s);
              ALTER QUERY slow PAUSE");
    mill.post("s", numbers(2000), None).unwrap();
    let refusal = mill.post("s", numbers(2000), None).unwrap_err();
    assert!(refusal.kind == Kind::Backlog && refusal.message.contains("fast is too far behind"), "{refusal}");
    mill.tick(1);
    mill.batch("s", &numbers(2000));
    mill.batch("s", &numbers(2000));
    let refusal = mill.post("s", numbers(1), None).unwrap_err();
    assert!(refusal.kind == Kind::Backlog && refusal.message.contains("slow is stopped"), "{refusal}");
    mill.sql("ALTER QUERY slow RESUME");
    mill.tick(0);
    mill.batch("s", &numbers(1));
    assert_eq!(mill.batches("slow", 0), ["1000 2000", "2000 4000", "3000 6000", "4000 6001"]);
}

#[test]
fn max_rate_spreads_pushed_rows_over_batches() {
    let mut mill = Mill::with(|config| config.batch_interval = 500);
    mill.sql("CREATE STREAM s (v BIGINT) WITH (max_rate = 3); CREATE QUERY q AS SELECT v FROM s");
    mill.batch("s", &numbers(5));
    mill.sql("CHECKPOINT");
    mill.restart();
    mill.tick(3);
    assert_eq!(mill.batches("q", 0), ["500 0", "1000 1", "1000 2", "1500 3", "2000 4"]);
}

#[test]
fn a_stuck_sink_retries_and_holds_up_nothing() {
    let mill = Mill::new();
    mill.sql("CREATE STREAM s (v BIGINT); CREATE QUERY q AS SELECT v FROM s; CREATE SINK k FROM q WITH (format = 'text', path = 'out')");
    mill.tick(0);
    std::fs::remove_dir(mill.path("out")).unwrap();
    write(&mill.path("out"), "a file in the folder's place");
    mill.batch("s", "v\n1");
    mill.batch("s", "v\n2");
    assert_eq!(mill.status(ObjectKind::Sink, "k")["state"], "retrying");
    assert_eq!(mill.batches("q", 0), ["1000 1", "2000 2"]);
    std::fs::remove_file(mill.path("out")).unwrap();
    eventually("the sink recovers", || mill.status(ObjectKind::Sink, "k")["state"] == "running");
    mill.tick(0);
    assert_eq!(files_under(&mill.path("out")), [mill.path("out/q-1000.txt"), mill.path("out/q-2000.txt")]);
}

#[test]
fn an_absurd_row_fails_one_query_alone() {
    let mill = Mill::new();
    mill.sql(
        "CREATE STREAM s (v BIGINT); CREATE QUERY fine AS SELECT v FROM s;
              CREATE QUERY bad AS SELECT array_repeat(v, v) FROM s",
    );
    mill.batch("s", "v\n9223372036854775807");
    assert_eq!(mill.status(ObjectKind::Query, "bad")["state"], "failed");
    mill.sql("ALTER QUERY bad RESUME SKIP BATCH");
    mill.batch("s", "v\n1");
    assert_eq!(mill.batches("bad", 0), ["1000 (empty)", "2000 [1]"]);
    assert_eq!(mill.batches("fine", 0), ["1000 9223372036854775807", "2000 1"]);
}

#[test]
fn results_for_a_reader_that_waits_on_a_paused_query_are_bounded() {
    let mill = Mill::new();
    mill.sql("CREATE STREAM s (v BIGINT); CREATE QUERY a AS SELECT * FROM s; CREATE QUERY b WITH (max_retained = '1KB') AS SELECT * FROM s;
              CREATE QUERY c AS SELECT count(*) FROM a JOIN b USING (v); ALTER QUERY a PAUSE");
    (0..2).for_each(|_| mill.batch("s", &numbers(500)));
    let status = mill.status(ObjectKind::Query, "b");
    assert!(status["waiting_for"] == "a" && status["lag_ms"] == 1000, "{status}");
    mill.sql("ALTER QUERY a RESUME");
    mill.tick(0);
    assert_eq!(mill.batches("c", 0), ["1000 500", "2000 500"]);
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
    let mill = Mill::with(|config| config.clock = Clock::Wall(Arc::new(clock)));
    mill.sql(
        "CREATE STREAM s (v BIGINT); INSERT INTO s VALUES (5);
              CREATE QUERY a AS SELECT sum(v) FROM RUNNING(s); CREATE QUERY b AS SELECT sum(v) FROM RUNNING(s)",
    );
    now.store(1999, Ordering::SeqCst);
    mill.engine().start().unwrap();
    eventually("the batch runs", || mill.engine().settle().unwrap() == 1000);
    let failed: Vec<_> =
        mill.engine().statuses(ObjectKind::Query).into_iter().filter(|query| query["state"] == "failed").collect();
    assert!(failed.len() == 1 && failed[0]["error"].as_str().unwrap().contains("planted"), "{failed:?}");
    mill.sql("ALTER QUERY a RESUME; ALTER QUERY b RESUME");
    mill.engine().settle().unwrap();
    assert_eq!([mill.batches("a", 0), mill.batches("b", 0)], [["1000 5"], ["1000 5"]]);
}

#[test]
fn a_pulled_source_slows_down_for_a_query_that_is_behind() {
    let now = Arc::new(AtomicI64::new(999));
    let read = Arc::clone(&now);
    let mill = Mill::with(|config| {
        (config.clock, config.memory_limit) = (Clock::Wall(Arc::new(move || read.load(Ordering::SeqCst))), 160_000_000);
    });
    mill.sql(
        "CREATE STREAM g (id BIGINT) WITH (connector = 'generator', rate = 1000000000);
              CREATE QUERY endless AS SELECT max(value % 7) FROM range(1000000000000000) UNION ALL SELECT id FROM g",
    );
    mill.engine().start().unwrap();
    for time in [1000, 2000, 3000] {
        now.store(time + 999, Ordering::SeqCst);
        eventually("the batch is cut", || mill.engine().time() == time);
        assert_eq!(
            mill.status(ObjectKind::Stream, "g")["backlog_bytes"],
            10_000_000,
            "a sixteenth of the memory limit"
        );
    }
}

#[test]
fn a_disk_that_is_full_of_backlog_can_be_freed_by_a_drop() {
    use tidemill_storage::Disk;
    const CAPACITY: u64 = 2 << 20;
    let (mut mill, disk) = Mill::simulated(0);
    disk.set_capacity(CAPACITY);
    mill.restart();
    mill.sql(
        "CREATE STREAM unread (v BIGINT); CREATE STREAM s (v BIGINT); CREATE QUERY q AS SELECT sum(v) FROM RUNNING(s)",
    );
    mill.batch("s", "v\n1");
    for rows in [5000, 1] {
        let refusal =
            std::iter::repeat_with(|| mill.post("unread", numbers(rows), None)).find_map(Result::err).unwrap();
        assert_eq!(refusal.kind, Kind::DiskFull, "{refusal}");
    }
    // Batches still run, and then something else takes the last bytes.
    mill.tick(1);
    let free = || disk.space(&mill.path("")).unwrap().free;
    disk.allocate(&mill.path("other"), free()).unwrap();
    mill.restart();
    assert_eq!(mill.execute("DROP STREAM unread").unwrap().warnings, [""; 0]);
    assert!(disk.space(&mill.path("")).unwrap().free > CAPACITY / 2);
    mill.batch("s", "v\n2");
    assert_eq!(mill.batches("q", 0), ["1000 1", "2000 1", "3000 3"]);
}
