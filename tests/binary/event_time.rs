//! How the last event-time windows close: at the end of `tidemill run`, and by `idle_timeout` on a server.

use std::path::Path;

use super::commands::run;
use crate::support::{Server, eventually, files_under, write};

const ONCE: &str = "run job.sql --start 1970-01-01";
const RESUMABLE: &str = "run job.sql --start 1970-01-01 --data data";
const FINAL: &str = "run job.sql --start 1970-01-01 --data data --final";

/// A query that writes each window's start and sum to `out`.
fn sums(windows: &str) -> String {
    format!(
        "CREATE QUERY q AS SELECT concat(to_unixtime(window_start), ' ', sum(v)) FROM {windows}
         GROUP BY window_start ORDER BY window_start;
         CREATE SINK q FROM q WITH (format = 'text', path = 'out')"
    )
}

/// A folder whose `job.sql` runs `statements` on the stream `s`, which reads one file in each batch.
fn job(statements: &str) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let stream = "CREATE STREAM s (ts TIMESTAMP, v BIGINT, WATERMARK FOR ts AS ts - INTERVAL '5 seconds')
                  WITH (connector = 'files', format = 'csv', path = 'in', max_files_per_batch = 1)";
    write(&folder.path().join("job.sql"), format!("{stream}; {statements}"));
    folder
}

/// Adds a file of rows, each a second and a value.
fn add(folder: &Path, rows: &[(u32, u32)]) {
    let lines: Vec<String> = rows.iter().map(|(second, v)| format!("1970-01-01T00:00:{second:02}Z,{v}")).collect();
    let number = files_under(&folder.join("in")).len();
    write(&folder.join(format!("in/{number}.csv")), format!("ts,v\n{}\n", lines.join("\n")));
}

/// The lines of the finished files in `out`, with commas between them.
fn written(out: &Path) -> String {
    let mut files = files_under(out);
    files.retain(|file| file.file_name().unwrap().to_string_lossy().starts_with("q-"));
    let text: String = files.iter().map(|file| std::fs::read_to_string(file).unwrap()).collect();
    text.lines().collect::<Vec<_>>().join(", ")
}

/// Checks all that has been written once the run has ended, and returns its warnings.
#[track_caller]
fn check(folder: &Path, arguments: &str, wanted: &str) -> String {
    let (succeeded, _, warnings) = run(folder, arguments);
    assert!(succeeded, "{warnings}");
    assert_eq!(written(&folder.join("out")), wanted);
    warnings
}

#[test]
fn a_run_closes_every_window_and_warns_of_late_rows() {
    let folder = job(&sums("TUMBLE(s, ts, '10s')"));
    add(folder.path(), &[(1, 1), (16, 2)]);
    add(folder.path(), &[(2, 4), (17, 8)]);
    let warnings = check(folder.path(), ONCE, "0 1, 10 10");
    assert!(warnings.contains("late"), "{warnings}");
}

#[test]
fn the_end_of_a_run_reaches_the_windows_of_a_later_query() {
    let tens = "CREATE QUERY tens AS SELECT window_start AS t, sum(v) AS v FROM TUMBLE(s, ts, '10s') GROUP BY 1";
    let folder = job(&format!("{tens}; {}", sums("TUMBLE(tens, t, '1 minute')")));
    add(folder.path(), &[(1, 1), (16, 2)]);
    check(folder.path(), ONCE, "0 3");
}

#[test]
fn a_run_does_not_wait_for_a_stream_that_has_no_rows() {
    let unfed = "CREATE STREAM unfed (ts TIMESTAMP, v BIGINT, WATERMARK FOR ts AS ts)";
    let folder =
        job(&format!("{unfed}; {}", sums("TUMBLE((SELECT * FROM s UNION ALL SELECT * FROM unfed), ts, '10s')")));
    add(folder.path(), &[(1, 1), (16, 2)]);
    check(folder.path(), ONCE, "0 1, 10 2");
}

#[test]
fn with_a_data_folder_windows_stay_open_until_final() {
    // All that is written by the watermark alone, after `--final`, and after more rows and another `--final`.
    let cases = [
        ("TUMBLE(s, ts, '10s')", "0 1", "0 1, 10 6", "0 1, 10 6, 30 16, 40 32"),
        ("HOP(s, ts, '10s', '20s')", "-10 1", "-10 1, 0 7, 10 6", "-10 1, 0 7, 10 6, 20 16, 30 48, 40 32"),
        ("SESSION(s, ts, '10s')", "1 1", "1 1, 12 6", "1 1, 12 6, 31 16, 45 32"),
        ("TUMBLE(TUMBLE(s, ts, '10s'), window_start, '20s')", "", "0 7", "0 7, 20 16, 40 32"),
    ];
    for (windows, open, closed, resumed) in cases {
        let folder = job(&sums(windows));
        add(folder.path(), &[(1, 1), (16, 2)]);
        check(folder.path(), RESUMABLE, open);
        add(folder.path(), &[(12, 4)]);
        check(folder.path(), RESUMABLE, open);
        check(folder.path(), FINAL, closed);
        check(folder.path(), FINAL, closed);
        // A window that `--final` closed does not open again for the row at 18.
        add(folder.path(), &[(18, 8), (31, 16), (45, 32)]);
        let warnings = check(folder.path(), FINAL, resumed);
        assert!(warnings.contains("late"), "{windows}: {warnings}");
    }
}

#[test]
fn an_idle_stream_closes_its_last_window_once_across_kills() {
    let mut server = Server::new("serve --batch-interval 50ms");
    let stream = "CREATE STREAM s (ts TIMESTAMP, v BIGINT, WATERMARK FOR ts AS ts) WITH (idle_timeout = '100ms')";
    server.sql(&format!("{stream}; {}", sums("TUMBLE(s, ts, '1s')")));
    for (row, wanted) in [
        (r#"{"ts": "2001-01-01T00:00:00.5Z", "v": 1}"#, "978307200 1"),
        (r#"{"ts": "2001-01-02T00:00:00.5Z", "v": 2}"#, "978307200 1, 978393600 2"),
    ] {
        server.call("POST /v1/streams/s?wait=true", row);
        server.restart();
        eventually("the window is written", || written(&server.path("out")) == wanted);
    }
}
