//! The build with no features, which the README's first command makes. `TIDEMILL_TEST_SMALLEST` names it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde_json::json;

use crate::connectors::services::{Service, nowhere, with_aws};
use crate::support::{Server, command_of, files_under};

fn smallest() -> PathBuf {
    std::env::var("TIDEMILL_TEST_SMALLEST").expect("tests/run sets TIDEMILL_TEST_SMALLEST").into()
}

fn start_smallest(arguments: &str) -> Server {
    let mut server = Server::stopped(arguments);
    server.program = smallest();
    server.restart();
    server
}

/// What the smallest build says when it refuses to start.
#[track_caller]
fn refusal(folder: &Path, arguments: &str) -> String {
    let output = command_of(&smallest(), folder).args(arguments.split(' ')).output().unwrap();
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.code() == Some(1) && error.lines().count() == 1, "{arguments}: {error}");
    error
}

fn names_feature(error: &str, feature: &str) -> bool {
    error.contains(&format!("needs the feature {feature},")) && error.contains(&format!("--features {feature}"))
}

fn contents(folder: &Path) -> BTreeMap<PathBuf, (Vec<u8>, SystemTime)> {
    let mut found = BTreeMap::new();
    for file in files_under(folder) {
        let modified = file.metadata().unwrap().modified().unwrap();
        found.insert(file.clone(), (std::fs::read(file).unwrap(), modified));
    }
    found
}

#[test]
#[ignore = "needs the smallest build"]
fn it_runs_the_demo() {
    let server = start_smallest("demo");
    let batches = server.call("GET /v1/queries/top_pages/batches?wait=60s", "");
    assert_eq!(batches["batches"][0]["rows"][0]["url"], "/item/0");
    assert_eq!(server.open("GET /", &[], "").status(), 200);
}

#[test]
#[ignore = "needs the smallest build"]
fn it_does_the_main_job_through_a_crash() {
    let mut server = start_smallest("serve --clock manual");
    server.sql(
        "CREATE STREAM s (v BIGINT); CREATE QUERY q AS SELECT sum(v) AS total FROM RUNNING(s);
         CREATE SINK k FROM q WITH (format = 'parquet', path = 'out')",
    );
    for value in [3, 4] {
        server.call("POST /v1/streams/s", json!({"v": value}).to_string());
        server.restart();
        server.tick();
    }
    assert_eq!(server.call("GET /v1/queries/q/result", "")["rows"], json!([{"total": 7}]));
    server.sql("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 'out/'");
    assert_eq!(server.sql("SELECT total FROM t ORDER BY _batch_time"), json!([{"total": 3}, {"total": 7}]));
}

#[test]
#[ignore = "needs the smallest build"]
fn a_statement_is_told_which_feature_it_lacks() {
    let server = start_smallest("serve --clock manual");
    server.sql("CREATE STREAM s (v BIGINT); CREATE QUERY q AS SELECT v FROM s");
    let stream = |options: &str| format!("CREATE STREAM t (v BIGINT) WITH ({options})");
    let sink = |options: &str| format!("CREATE SINK k FROM q WITH ({options})");
    let cases = [
        (stream("connector = 'KAFKA', brokers = '127.0.0.1:1', topics = 't'"), "kafka"),
        (stream("connector = 'kinesis', stream = 't'"), "kinesis"),
        (stream("connector = 'flume', listen = '127.0.0.1:1'"), "flume"),
        (stream("connector = 'files', path = 's3://lake/in/*.json'"), "s3"),
        (stream("connector = 'files', path = 'hdfs://127.0.0.1:1/in'"), "hdfs"),
        ("CREATE STREAM t WITH (connector = 'files', path = 's3://lake/in')".to_owned(), "s3"),
        (sink("connector = 'kafka', brokers = '127.0.0.1:1', topic = 't'"), "kafka"),
        (sink("connector = 'postgres', url = 'postgres://127.0.0.1:1/d', table = 't'"), "postgres"),
        (sink("path = 's3://lake/out'"), "s3"),
        ("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 'hdfs://127.0.0.1:1/t'".to_owned(), "hdfs"),
    ];
    for (sql, feature) in cases {
        let (_, reply) = server.request("POST /v1/sql", &[], &sql);
        assert!(
            reply["error"]["code"] == "unsupported" && names_feature(&reply.to_string(), feature),
            "{sql}: {reply}"
        );
    }
}

#[test]
#[ignore = "needs the smallest build"]
fn a_flag_is_told_which_feature_it_lacks_before_anything_is_written() {
    let folder = tempfile::tempdir().unwrap();
    let cases = [
        ("serve --listen 127.0.0.1:0 --pg-listen 127.0.0.1:0", "postgres-port"),
        ("serve --listen 127.0.0.1:0 --cluster-listen 127.0.0.1:0", "cluster"),
        ("executor --scheduler 127.0.0.1:1", "cluster"),
        ("serve --listen 127.0.0.1:0 --data s3://lake/data", "s3"),
        ("serve --listen 127.0.0.1:0 --data hdfs://127.0.0.1:1/data", "hdfs"),
    ];
    for (arguments, feature) in cases {
        let error = refusal(folder.path(), arguments);
        assert!(names_feature(&error, feature), "{arguments}: {error}");
    }
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
}

/// `server` is the full build, and `create` makes `object`, which needs `feature`.
fn is_refused_until_dropped(mut server: Server, create: &str, object: &str, feature: &str) {
    server.restart();
    server.sql("CREATE STREAM s (v BIGINT); CREATE QUERY q AS SELECT sum(v) AS total FROM RUNNING(s)");
    server.sql(create);
    server.call("POST /v1/streams/s", r#"{"v": 5}"#);
    server.tick();

    // The definition is only in the log after a crash, and in a checkpoint after an orderly stop.
    for signal in ["KILL", "TERM"] {
        server.signal(signal);
        server.exit_status();
        let before = contents(&server.path("tidemill-data"));
        let error = refusal(&server.path(""), "serve --listen 127.0.0.1:0");
        assert!(error.contains(&format!("the {object}")) && names_feature(&error, feature), "{error}");
        assert!(contents(&server.path("tidemill-data")) == before, "the folder has changed");
        server.restart();
    }

    // The last checkpoint still has the definition, and only the log says that it is gone.
    server.sql(&format!("DROP {object}"));
    server.program = smallest();
    server.restart();
    server.call("POST /v1/streams/s", r#"{"v": 2}"#);
    server.tick();
    assert_eq!(server.sql("SELECT * FROM q"), json!([{"total": 7}]));
}

#[test]
#[ignore = "needs the smallest build"]
fn a_folder_with_a_missing_source_is_refused_untouched() {
    // A leader's folder has a lease, which opening would take over.
    let server = Server::stopped("serve --clock manual");
    let leader =
        format!("serve --clock manual --cluster-listen 127.0.0.1:0 --data {}", server.path("tidemill-data").display());
    drop(Server::new(&leader));
    let create =
        format!("CREATE STREAM f (line VARCHAR) WITH (connector = 'flume', format = 'text', listen = '{}')", nowhere());
    is_refused_until_dropped(server, &create, "stream f", "flume");
}

#[test]
#[ignore = "needs the smallest build and S3"]
fn a_folder_with_a_missing_store_is_refused_untouched() {
    let s3 = Service::s3();
    let server = with_aws("serve --clock manual --allow-path s3://lake", &s3.address);
    is_refused_until_dropped(server, "CREATE SINK k FROM q WITH (path = 's3://lake/out')", "sink k", "s3");
}
