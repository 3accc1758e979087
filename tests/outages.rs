//! The wall clock across outages, with a clock that the test sets, and what a restart may change.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use tidemill_engine::Clock;
use tidemill_sql::ObjectKind;

use crate::support::{Harness, eventually, files_under, write};

struct Wall {
    harness: Harness,
    now: Arc<AtomicI64>,
}

impl Wall {
    fn new(script: &str) -> Self {
        let now = Arc::new(AtomicI64::new(100_000));
        let clock = Arc::clone(&now);
        let harness =
            Harness::with(|config| config.clock = Clock::Wall(Arc::new(move || clock.load(Ordering::SeqCst))));
        harness.sql(script);
        Self { harness, now }
    }

    /// Starts again at `time`, and waits for the batch at `last`.
    fn restart_at(&mut self, time: i64, last: i64) {
        self.harness.kill();
        self.now.store(time, Ordering::SeqCst);
        self.harness.restart();
        self.harness.engine().start().unwrap();
        eventually("the clock catches up", || self.harness.engine().time() >= last);
        assert_eq!(self.harness.engine().settle().unwrap(), last);
    }

    fn file(&self, time: i64, lines: usize) {
        let path = self.harness.path(&format!("in/{time}.txt"));
        write(&path, "x\n".repeat(lines));
        std::fs::File::open(path).unwrap().set_modified(UNIX_EPOCH + Duration::from_millis(time as u64)).unwrap();
    }
}

const COUNT_LINES: &str = "CREATE STREAM s (line VARCHAR) WITH (connector = 'files', path = 'in', format = 'text');
                           CREATE QUERY q AS SELECT count(*) AS n FROM s HAVING count(*) > 0";

fn with_rows(batches: Vec<String>) -> Vec<String> {
    batches.into_iter().filter(|line| !line.ends_with("(empty)")).collect()
}

#[test]
fn files_that_came_one_to_a_batch_stay_so() {
    let mut wall = Wall::new(COUNT_LINES);
    for second in 0..4 {
        wall.file(100_300 + second * 1000, 10 * (second as usize + 1));
        wall.restart_at(101_000 + second * 1000, 101_000 + second * 1000);
    }
    assert_eq!(with_rows(wall.harness.batches("q", 0)), ["102000 10", "103000 20", "104000 30"]);
    wall.harness.kill();
    (4..7).for_each(|second| wall.file(100_300 + second * 1000, 10 * (second as usize + 1)));
    wall.restart_at(108_100, 108_000);
    assert_eq!(wall.harness.batches("q", 104_000), ["105000 40", "106000 50", "107000 60", "108000 70"]);
}

#[test]
fn an_outage_is_skipped_only_after_rows_have_expired_and_idle_windows_have_closed() {
    let mut wall = Wall::new(
        "CREATE TABLE t (k BIGINT PRIMARY KEY) WITH (ttl = '5s'); INSERT INTO t VALUES (1);
         CREATE STREAM s (ts TIMESTAMP, WATERMARK FOR ts AS ts - INTERVAL '2s') WITH (idle_timeout = '3s');
         INSERT INTO s VALUES ('2026-01-01T00:00:00');
         CREATE QUERY gone WITH (remember = '1 day') AS SELECT * FROM CHANGES(t);
         CREATE QUERY closed WITH (remember = '1 day') AS SELECT count(*) FROM TUMBLE(s, ts, '10s') GROUP BY window_start",
    );
    wall.restart_at(20_000_000, 20_000_000);
    assert_eq!(with_rows(wall.harness.batches("gone", 0)), ["101000 1 insert", "106000 1 expire"]);
    assert_eq!(with_rows(wall.harness.batches("closed", 0)), ["116000 1"]);
    assert_eq!(wall.harness.engine().batches("closed", None).unwrap().gaps.len(), 1);
}

#[test]
fn a_long_quiet_stretch_is_skipped_and_a_file_lands_in_its_batch() {
    let mut wall = Wall::new(&format!(
        "{COUNT_LINES}; CREATE QUERY w WITH (remember = '1 day') AS SELECT count(*) AS n FROM SLIDING(s, '3s') HAVING count(*) > 0"
    ));
    wall.file(7_200_500, 2);
    wall.restart_at(20_000_000, 20_000_000);
    assert_eq!(with_rows(wall.harness.batches("w", 0)), ["7201000 2", "7202000 2", "7203000 2"]);
    let found = wall.harness.engine().batches("w", None).unwrap();
    assert_eq!(found.gaps, [(100_000, 7_201_000), (7_204_000, 20_000_000)]);
    assert_eq!(found.batches.len(), 5);
}

#[test]
fn a_clock_that_steps_back_repeats_no_batch() {
    let mut wall = Wall::new("CREATE STREAM s (v BIGINT); CREATE QUERY q AS SELECT v FROM s");
    wall.restart_at(103_000, 103_000);
    wall.restart_at(101_000, 103_000);
    wall.harness.post("s", "v\n7", None).unwrap();
    wall.now.store(104_000, Ordering::SeqCst);
    eventually("the clock passes its last batch", || wall.harness.engine().settle().unwrap() == 104_000);
    assert_eq!(wall.harness.batches("q", 0), ["101000 (empty)", "102000 (empty)", "103000 (empty)", "104000 7"]);
}

#[test]
fn a_new_interval_must_divide_every_window() {
    let mut harness = Harness::new();
    harness.sql("CREATE STREAM s (v BIGINT); CREATE QUERY q AS SELECT sum(v) AS total FROM SLIDING(s, '3s')");
    harness.batch("s", "v\n1");
    harness.batch("s", "v\n10");
    harness.config.batch_interval = 2000;
    assert!(harness.open().unwrap_err().message.contains("does not suit the query q"));
    harness.config.batch_interval = 500;
    harness.restart();
    harness.tick(5);
    assert_eq!(harness.batches("q", 1000), ["2000 11", "2500 11", "3000 11", "3500 11", "4000 10", "4500 10"]);
}

#[test]
fn an_idempotency_key_holds_across_restarts() {
    let mut harness = Harness::new();
    harness.sql("CREATE STREAM s (v BIGINT); CREATE QUERY q AS SELECT count(*) FROM RUNNING(s)");
    for checkpoints in [false, true, false] {
        assert_eq!(harness.post("s", "v\n1\n2", Some("key")).unwrap(), 2);
        checkpoints.then(|| harness.sql("CHECKPOINT"));
        harness.restart();
        harness.tick(1);
    }
    assert_eq!(harness.batches("q", 0), ["1000 2", "2000 2", "3000 2"]);
}

#[test]
fn a_file_that_is_missing_on_replay_is_named() {
    let mut harness = Harness::new();
    harness.sql("CREATE STREAM s (line VARCHAR) WITH (connector = 'files', path = 'in'); CREATE QUERY q AS SELECT count(*) FROM RUNNING(s)");
    write(&harness.path("in/a.txt"), "x\n");
    harness.tick(1);
    assert_eq!(harness.status(ObjectKind::Stream, "s")["unreleased_files"][0], "in/a.txt");
    std::fs::remove_file(harness.path("in/a.txt")).unwrap();
    harness.restart();
    let status = harness.status(ObjectKind::Query, "q");
    assert!(status["state"] == "failed" && status["error"].as_str().unwrap().contains("a.txt"), "{status}");
    write(&harness.path("in/a.txt"), "x\n");
    harness.sql("ALTER QUERY q RESUME");
    harness.tick(1);
    assert_eq!(harness.batches("q", 0), ["1000 1", "2000 1"]);
}

#[test]
fn released_files_are_archived_and_forgotten() {
    let mut harness = Harness::new();
    harness.sql(
        "CREATE STREAM s (line VARCHAR) WITH (connector = 'files', path = 'in', archive_path = 'done');
              CREATE QUERY q AS SELECT count(*) FROM RUNNING(s)",
    );
    for _ in 0..2 {
        write(&harness.path("in/a.txt"), "x\n");
        harness.tick(1);
        assert!(harness.path("in/a.txt").exists());
        harness.sql("CHECKPOINT");
        assert!(!harness.path("in/a.txt").exists());
        harness.restart();
    }
    assert_eq!(files_under(&harness.path("done")), [harness.path("done/a.txt"), harness.path("done/a.txt.1")]);
    assert_eq!(harness.batches("q", 0), ["1000 1", "2000 2"]);
}

#[test]
fn a_file_that_nobody_read_is_not_deleted() {
    let harness = Harness::new();
    harness.sql("CREATE STREAM s (line VARCHAR) WITH (connector = 'files', path = 'in', on_release = 'delete', remember = '1s');
              CREATE QUERY q AS SELECT * FROM s; ALTER QUERY q PAUSE");
    write(&harness.path("in/a.txt"), "x\n");
    harness.tick(3);
    harness.sql("DROP QUERY q; CHECKPOINT");
    assert!(
        harness.status(ObjectKind::Stream, "s")["released_through_ms"] == 1000 && harness.path("in/a.txt").exists()
    );
}

#[test]
fn a_folder_that_was_away_is_not_read_again() {
    let harness = Harness::new();
    harness.sql(COUNT_LINES);
    write(&harness.path("in/a.txt"), "x\n");
    for (from, to) in [("in", "away"), ("away", "in"), ("in", "away")] {
        harness.tick(1);
        std::fs::rename(harness.path(from), harness.path(to)).unwrap();
    }
    harness.tick(1);
    write(&harness.path("in/a.txt"), "another\nfile\n");
    harness.tick(1);
    assert_eq!(with_rows(harness.batches("q", 0)), ["1000 1", "5000 2"]);
}

#[test]
fn a_later_run_first_finishes_the_windows_that_are_owed() {
    let mut harness = Harness::new();
    harness.sql("CREATE STREAM s (v BIGINT); CREATE QUERY q AS SELECT v FROM SLIDING(s, '3s', '3s')");
    harness.batch("s", "v\n7");
    harness.config.clock = Clock::Backfill { start: 60_000, is_final: false };
    harness.restart();
    assert_eq!(harness.batches("q", 0), ["3000 7"]);
    harness.config.clock = Clock::Manual;
    harness.restart();
    harness.sql("ALTER QUERY q PAUSE");
    assert_eq!(harness.tick(1), 61_000);
}

const TIMED_FILES: &str = "
    CREATE STREAM s (ts TIMESTAMP, WATERMARK FOR ts AS ts)
    WITH (connector = 'files', format = 'text', path = 'in', on_release = 'delete', idle_timeout = '1h', remember = '1s');
    CREATE QUERY q AS SELECT count(*) FROM TUMBLE(s, ts, '10s') GROUP BY window_start";

#[test]
fn a_skipped_file_that_turns_up_does_not_move_the_watermark_on_replay() {
    let mut harness = Harness::new();
    harness.sql(&format!("{TIMED_FILES}; ALTER QUERY q PAUSE"));
    write(&harness.path("in/1"), "1970-01-01T00:01:00Z");
    harness.tick(1);
    std::fs::rename(harness.path("in/1"), harness.path("away")).unwrap();
    harness.sql("ALTER QUERY q RESUME");
    harness.tick(0);
    harness.sql("ALTER QUERY q RESUME SKIP BATCH");
    write(&harness.path("in/2"), "1970-01-01T00:00:01Z\n1970-01-01T00:00:10Z");
    harness.tick(1);
    std::fs::rename(harness.path("away"), harness.path("in/1")).unwrap();
    harness.restart();
    assert_eq!(harness.batches("q", 0), ["1000 (empty)", "2000 1"]);
}

#[test]
fn a_new_query_needs_no_file_that_a_dropped_one_left_unread() {
    let harness = Harness::new();
    harness.sql(&format!("{TIMED_FILES}; ALTER QUERY q PAUSE"));
    for name in ["in/1", "in/2"] {
        write(&harness.path(name), "1970-01-01T00:01:00Z");
        harness.tick(1);
        if name == "in/1" {
            assert_eq!(harness.sql("SELECT count(*) FROM s"), ["1"]);
        }
    }
    harness.sql("DROP QUERY q");
    std::fs::remove_file(harness.path("in/2")).unwrap();
    harness.sql("CREATE QUERY r AS SELECT count(*) FROM LATE(s)");
    harness.tick(3);
    harness.sql("CHECKPOINT");
    assert_eq!((harness.batches("r", 4000), harness.path("in/1").exists()), (vec!["5000 0".to_owned()], true));
}

#[test]
fn an_empty_mount_point_makes_a_stream_forget_no_file() {
    let mut harness = Harness::new();
    harness.sql(COUNT_LINES);
    write(&harness.path("in/a.txt"), "x\n");
    write(&harness.path("in/b.txt"), "x\n");
    harness.tick(1);
    std::fs::rename(harness.path("in"), harness.path("volume")).unwrap();
    std::fs::create_dir(harness.path("in")).unwrap();
    harness.tick(1);
    harness.sql("CHECKPOINT");
    harness.kill();
    std::fs::remove_dir(harness.path("in")).unwrap();
    std::fs::rename(harness.path("volume"), harness.path("in")).unwrap();
    write(&harness.path("in/b.txt"), "a new file\nof\nthat name\n");
    harness.restart();
    harness.tick(2);
    assert_eq!(with_rows(harness.batches("q", 0)), ["1000 2", "3000 3"]);
}

#[test]
fn a_row_that_comes_after_an_outage_is_in_no_batch_from_before_it() {
    // The window keeps the batches of the first hour from being skipped.
    let mut wall = Wall::new(
        "CREATE STREAM s (v BIGINT); CREATE QUERY q WITH (remember = '2d') AS SELECT v FROM s;
         CREATE QUERY hour AS SELECT count(*) FROM SLIDING(s, '1h', '1h'); INSERT INTO s VALUES (1)",
    );
    wall.harness.kill();
    wall.now.store(86_400_000, Ordering::SeqCst);
    wall.harness.restart();
    let unready = wall.harness.engine().check_ready().unwrap_err();
    assert!(unready.message.contains("catching up"), "{unready}");
    wall.harness.post("s", "v\n2", None).unwrap();
    wall.harness.engine().start().unwrap();
    eventually("it is ready", || {
        wall.harness.engine().time() == 86_400_000 && wall.harness.engine().check_ready().is_ok()
    });
    // A server that is ready has no stale results.
    assert_eq!(with_rows(wall.harness.batches("q", 0)), ["101000 1", "86400000 2"]);
}
