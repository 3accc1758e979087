//! Starting, stopping and `tidemill run`.

use std::net::TcpListener;
use std::path::Path;

use serde_json::json;

use crate::support::{Server, command, eventually, files_under, write};

/// Whether it succeeded, its standard output, and its standard error.
pub fn run(folder: &Path, arguments: &str) -> (bool, String, String) {
    let output = command(folder).args(arguments.split(' ')).output().unwrap();
    (output.status.success(), String::from_utf8(output.stdout).unwrap(), String::from_utf8(output.stderr).unwrap())
}

#[test]
fn a_bad_start_is_one_line_and_a_failure() {
    let (folder, taken) = (tempfile::tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    write(&folder.path().join("bad.sql"), "CREATE STREAM s (v BIGINT);\nCREATE QUERY q AS SELECT w FROM s");
    let cases = [
        (format!("serve --listen {}", taken.local_addr().unwrap()), "cannot listen on"),
        ("serve --listen 127.0.0.1:0 --data bad.sql/data".to_owned(), "bad.sql/data"),
        ("serve --batch-interval 1ms".to_owned(), "at least 10ms"),
        ("serve --lisen x".to_owned(), "--listen"),
        ("run missing.sql".to_owned(), "cannot read missing.sql"),
        ("run bad.sql".to_owned(), "bad.sql, line 2, column 26: there is no column w"),
    ];
    for (arguments, wanted) in cases {
        let (succeeded, _, error) = run(folder.path(), &arguments);
        assert!(!succeeded && error.lines().count() == 1 && error.contains(wanted), "{arguments}: {error}");
    }
}

#[test]
fn run_ends_when_every_query_was_due_and_resumes() {
    let folder = tempfile::tempdir().unwrap();
    let script = "CREATE STREAM s (v BIGINT) WITH (connector = 'files', path = 'in', max_files_per_batch = 1);
                  CREATE QUERY q AS SELECT sum(v) FROM RUNNING(SLIDING(s, '3s', '3s'));
                  CREATE SINK q FROM q WITH (format = 'text', path = 'out')";
    write(&folder.path().join("job.sql"), script);
    for (files, wanted) in [(1..5, &["6\n", "10\n"][..]), (5..5, &["6\n", "10\n"]), (5..6, &["6\n", "10\n", "15\n"])] {
        files.for_each(|n| write(&folder.path().join(format!("in/{n}.csv")), format!("v\n{n}")));
        let (succeeded, _, error) = run(folder.path(), "run job.sql --data data --start 1970-01-01");
        let written: Vec<_> =
            files_under(&folder.path().join("out")).iter().map(|file| std::fs::read_to_string(file).unwrap()).collect();
        assert!(succeeded && written == wanted, "{written:?} {error}");
    }
}

#[test]
fn run_says_where_and_why_the_first_record_was_rejected() {
    let folder = tempfile::tempdir().unwrap();
    write(&folder.path().join("in/a.csv"), "v\n1\nx\ny\n");
    let script =
        "CREATE STREAM s (v BIGINT) WITH (connector = 'files', path = 'in'); CREATE QUERY q AS SELECT v FROM s";
    write(&folder.path().join("job.sql"), script);
    let (succeeded, _, error) = run(folder.path(), "run job.sql");
    let wanted = "s rejected 2 of its records, the first at in/a.csv, line 3: column v: x is not a number";
    assert!(succeeded && error.contains(wanted), "{error}");
}

#[test]
fn a_reset_in_a_script_acts_only_with_a_change() {
    let folder = tempfile::tempdir().unwrap();
    let script = "CREATE STREAM s (v BIGINT) WITH (connector = 'files', path = 'in');
                  CREATE OR REPLACE QUERY q WITH (state = 'reset') AS SELECT sum(v) AS total FROM RUNNING(s);
                  SELECT * FROM q";
    write(&folder.path().join("job.sql"), script);
    for (value, total) in [(100, "100"), (20, "120")] {
        write(&folder.path().join(format!("in/{value}.csv")), format!("v\n{value}"));
        let (_, output, error) = run(folder.path(), "run job.sql --data data --start 1970-01-01");
        assert!(output.contains(total), "{output} {error}");
    }
}

#[test]
fn run_fails_with_its_query() {
    let folder = tempfile::tempdir().unwrap();
    write(
        &folder.path().join("job.sql"),
        "CREATE STREAM s (v BIGINT); CREATE QUERY q AS SELECT 1 / v FROM s; INSERT INTO s VALUES (0)",
    );
    let (succeeded, _, error) = run(folder.path(), "run job.sql");
    assert!(!succeeded && error.contains("error: the query q: Divide by zero"), "{error}");
}

#[test]
fn sigterm_finishes_what_was_received_and_a_script_inserts_once() {
    let mut server = Server::stopped("serve --batch-interval 1h --file job.sql");
    let script = "CREATE STREAM s (v BIGINT); INSERT INTO s VALUES (1); CREATE QUERY q AS SELECT v FROM s;
                  CREATE SINK q FROM q WITH (format = 'text', path = 'out', roll_interval = '1w')";
    write(&server.path("job.sql"), script);
    for row in [2, 3] {
        server.restart();
        server.call("POST /v1/streams/s", json!({"v": row}).to_string());
        server.terminate();
        assert!(server.exit_status().success());
    }
    let written: Vec<_> =
        files_under(&server.path("out")).iter().map(|file| std::fs::read_to_string(file).unwrap()).collect();
    assert_eq!(written, ["1\n2\n", "3\n"]);
}

#[test]
fn a_second_signal_exits_at_once() {
    let mut server = Server::new("serve --batch-interval 10ms");
    server.sql("CREATE QUERY endless AS SELECT max(value % 7) FROM range(1000000000000000)");
    eventually("the query is in its batch", || server.call("GET /v1/queries/endless", "")["lag_ms"] != 0);
    server.terminate();
    eventually("the server is stopping", || server.output().contains("Stopping"));
    server.terminate();
    assert_eq!(server.exit_status().code(), Some(143));
}
