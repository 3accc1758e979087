//! What operators do to a running sink: move its folder, alter it, swap it, and get it past a bad row.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use tidemill_sql::ObjectKind::Sink;

use crate::support::{Harness, files_under, write};

/// A time that Parquet's microseconds cannot hold.
const BAD_ROW: &str = "id,ms\n1,1790000000000\n2,1790000000000000000";

fn is_hidden(file: &Path) -> bool {
    file.file_name().unwrap().to_str().unwrap().starts_with('.')
}

/// The numbers in the visible text files below `folders`, in order.
fn numbers(harness: &Harness, folders: &[&str]) -> Vec<u64> {
    let files = folders.iter().flat_map(|folder| files_under(&harness.path(folder))).filter(|file| !is_hidden(file));
    let text: String = files.map(|file| std::fs::read_to_string(file).unwrap()).collect();
    let mut numbers: Vec<u64> = text.lines().map(|line| line.split('\t').next().unwrap().parse().unwrap()).collect();
    numbers.sort_unstable();
    numbers
}

fn with_text_sink(options: &str) -> Harness {
    let harness = Harness::new();
    harness.sql(&format!(
        "CREATE STREAM s (id BIGINT); CREATE QUERY q AS SELECT id, id / 3 AS p FROM s;
         CREATE SINK k FROM q WITH (path = 'out', format = 'text'{options})"
    ));
    harness
}

fn with_times(options: &str) -> Harness {
    let harness = Harness::new();
    harness.sql(&format!(
        "CREATE STREAM s (id BIGINT, ms BIGINT); CREATE QUERY q AS SELECT id, to_timestamp_millis(ms) AS ts FROM s;
         CREATE SINK k FROM q WITH (path = 'out'{options})"
    ));
    harness
}

fn parquet_ids(harness: &Harness) -> Vec<String> {
    harness.sql("CREATE OR REPLACE EXTERNAL TABLE t STORED AS PARQUET LOCATION 'out'; SELECT id FROM t ORDER BY id")
}

#[test]
fn the_rows_of_an_open_file_are_written_again_if_its_folder_goes() {
    for options in [", roll_interval = '4s'", ", roll_interval = '4s', partition_by = 'p'"] {
        let harness = with_text_sink(options);
        for id in 0..12 {
            match id {
                6 => std::fs::rename(harness.path("out"), harness.path("old")).unwrap(),
                7 => std::fs::create_dir_all(harness.path("out")).unwrap(),
                10 => {
                    let hidden = files_under(&harness.path("out")).into_iter().filter(|file| is_hidden(file));
                    assert!(hidden.map(|file| std::fs::remove_file(file).unwrap()).count() > 0);
                }
                _ => {}
            }
            harness.batch("s", &format!("id\n{id}"));
        }
        assert_eq!(numbers(&harness, &["out", "old"]), Vec::from_iter(0..12), "{options}");
        assert_eq!(harness.status(Sink, "k")["rows"], 12);
    }
}

#[test]
fn a_sink_that_is_swapped_under_load_delivers_each_row_once() {
    let harness = with_text_sink(", start = 'latest', roll_interval = '1h'");
    let is_done = AtomicBool::new(false);
    let sent = std::thread::scope(|scope| {
        let producer = scope.spawn(|| {
            let ids = (0..).take_while(|_| !is_done.load(Ordering::Relaxed));
            ids.map(|id| harness.batch("s", &format!("id\n{id}"))).count() as u64
        });
        while harness.engine().time() < 200_000 {
            harness.sql("DROP SINK k; CREATE SINK k FROM q WITH (path = 'out', format = 'text', start = 'latest', roll_interval = '1h')");
        }
        is_done.store(true, Ordering::Relaxed);
        producer.join().unwrap()
    });
    harness.sql("DROP SINK k");
    assert_eq!(numbers(&harness, &["out"]), Vec::from_iter(0..sent));
    assert!(!files_under(&harness.path("out")).iter().any(|file| is_hidden(file)));
}

#[test]
fn an_altered_sink_goes_on_from_where_it_is() {
    let mut harness = with_text_sink(", roll_interval = '1h'");
    harness.batch("s", "id\n0");
    harness.sql("ALTER SINK k PAUSE");
    harness.batch("s", "id\n1");
    harness.restart();
    assert_eq!((numbers(&harness, &["out"]), &harness.status(Sink, "k")["state"]), (vec![0], &"paused".into()));
    harness.sql("ALTER SINK k SET (path = 'new'); ALTER SINK k RESET (roll_interval); ALTER SINK k RESUME");
    harness.batch("s", "id\n2");
    harness.restart();
    assert_eq!([numbers(&harness, &["out"]), numbers(&harness, &["new"])], [vec![0], vec![1, 2]]);
    assert_eq!(harness.status(Sink, "k")["sql"], "CREATE SINK k FROM q WITH (format = 'text', path = 'new')");
    for (change, why) in [
        ("SET (connector = 'console')", "cannot change"),
        ("SET (start = 'latest')", "cannot change"),
        ("SET (partition_by = 'nope')", "no column nope"),
        ("SET (path = '/elsewhere')", "option path"),
        ("RESET (path)", "needs the option path"),
        ("RESUME SKIP ROWS", "no failed batch"),
    ] {
        let error = harness.try_sql(&format!("ALTER SINK k {change}")).unwrap_err().to_string();
        assert!(error.contains(why), "{change}: {error}");
    }
    harness.batch("s", "id\n3");
    assert_eq!(numbers(&harness, &["new"]), [1, 2, 3]);
}

#[test]
fn a_value_that_cannot_be_written_is_shown_and_can_be_skipped() {
    for (skip, ids, rejected) in [("ROWS", &["0", "1", "3"][..], 1), ("BATCH", &["0", "3"], 0)] {
        let mut harness = with_times(", roll_interval = '4s'");
        harness.batch("s", "id,ms\n0,0");
        harness.batch("s", BAD_ROW);
        harness.batch("s", "id,ms\n3,0");
        harness.restart();
        let status = harness.status(Sink, "k");
        assert_eq!((&status["state"], &status["failed_at_ms"]), (&"retrying".into(), &2000.into()));
        assert!(status["error"].as_str().unwrap().contains(r#"for the row {"id":2,"ts":"#), "{status}");
        harness.sql("ALTER SINK k PAUSE");
        harness.sql(&format!("ALTER SINK k RESUME SKIP {skip}"));
        harness.tick(0);
        harness.restart();
        harness.tick(1);
        assert_eq!(parquet_ids(&harness), ids);
        assert_eq!(harness.sql("SELECT raw FROM REJECTED(k)").len(), rejected);
        harness.batch("s", BAD_ROW);
        assert_eq!(harness.status(Sink, "k")["failed_at_ms"], 5000);
    }
}

#[test]
fn a_sink_that_rejects_reports_each_row_once_however_often_it_writes_it() {
    let mut harness = with_times(", on_error = 'reject', roll_interval = '5s'");
    harness.sql("CREATE QUERY bad AS SELECT json_get_int(raw, 'id'), origin FROM REJECTED(k)");
    for _ in 0..2 {
        harness.batch("s", BAD_ROW);
        harness.restart();
    }
    harness.tick(3);
    assert_eq!(parquet_ids(&harness), ["1", "1"]);
    let reported = ["2000 2 the batch at 1000 ms", "3000 2 the batch at 2000 ms", "4000 (empty)", "5000 (empty)"];
    assert_eq!(harness.batches("bad", 1000), reported);
    assert_eq!(harness.status(Sink, "k")["rejected"], 2);

    // A query of the same name goes first, but not for what was planned before it.
    harness.sql("CREATE QUERY k AS SELECT 1");
    harness.restart();
    assert_eq!(harness.batches("bad", 1000), reported);
    assert_eq!(
        harness.sql(
            "SELECT count(*) FROM RUNNING(REJECTED(sink.k)) UNION ALL SELECT count(*) FROM REJECTED(k) ORDER BY 1"
        ),
        ["0", "2"]
    );
}

#[test]
fn any_number_of_partitions_get_one_file_in_an_interval() {
    let harness = Harness::new();
    harness.sql(
        "CREATE STREAM s (id BIGINT); CREATE QUERY q AS SELECT id, id % 300 AS p FROM s;
         CREATE SINK k FROM q WITH (path = 'out', format = 'text', roll_interval = '20s', partition_by = 'p')",
    );
    for batch in 0..20 {
        harness.batch("s", &(0..300).map(|p| format!("{{\"id\": {}}}\n", batch * 300 + p)).collect::<String>());
    }
    assert_eq!(files_under(&harness.path("out")).len(), 300);
    assert_eq!(numbers(&harness, &["out"]), Vec::from_iter(0..6000));
}

#[test]
fn a_swap_warns_of_rows_that_were_staged_and_never_published() {
    let harness = with_text_sink(", partition_by = 'p'");
    write(&harness.path("out/p=0"), "a file where the folder must go");
    harness.batch("s", "id\n1");
    assert_eq!(harness.status(Sink, "k")["state"], "retrying");
    let reply = harness.execute("DROP SINK k; CREATE SINK k FROM q WITH (path = 'new', start = 'latest')").unwrap();
    assert_eq!(reply.warnings, ["the sink k has not delivered its results after 0 ms, up to 1000 ms"]);
}
