//! What statuses and metrics say about rates, lag, who is slow, and windows that stay open.

use serde_json::{Value, json};

use crate::support::{Server, eventually, write};

fn status(server: &Server, path: &str) -> Value {
    server.call(&format!("GET /v1/{path}"), "")
}

fn metric(server: &Server, series: &str) -> Option<f64> {
    let text = server.open("GET /metrics", &[], "").body_mut().read_to_string().unwrap();
    text.lines().find_map(|line| line.strip_prefix(series)?.trim().parse().ok())
}

fn warnings(server: &Server, sql: &str) -> String {
    server.call("POST /v1/sql", sql)["warnings"].to_string()
}

#[test]
fn batches_between_results_count_as_input() {
    let server = Server::new("serve --clock manual");
    server.sql(
        "CREATE STREAM s (id BIGINT) WITH (connector = 'generator', rate = 100);
         CREATE QUERY q AS SELECT count(*) AS n FROM SLIDING(s, '1 minute', '5 seconds')",
    );
    for _ in 0..17 {
        server.tick();
    }
    let query = status(&server, "queries/q");
    assert_eq!(query["input_rows_per_second"], 100.0);
    assert_eq!(query["latest_batch"]["input_rows"], 500);
    assert_eq!([&query["totals"]["batches"], &query["totals"]["input_rows"]], [3, 1700]);
    assert_eq!(metric(&server, "tidemill_query_input_rows_total{query=\"q\"}"), Some(1700.0));
    assert_eq!(server.sql("SELECT sum(input_rows) AS n FROM system.batches"), json!([{"n": 1500}]));
}

#[test]
fn a_files_stream_tells_what_is_left_in_its_folder() {
    let server = Server::new("serve --clock manual");
    for name in ["a", "b", "c"] {
        write(&server.path(&format!("in/{name}.csv")), "n\n1\n");
    }
    server.sql("CREATE STREAM s (n BIGINT) WITH (connector = 'files', path = 'in', max_files_per_batch = 1)");
    assert_eq!(status(&server, "streams/s")["source_lag_bytes"], Value::Null);
    server.sql("CREATE QUERY q AS SELECT * FROM s");
    for left in [8, 4, 0] {
        server.tick();
        let stream = status(&server, "streams/s");
        assert_eq!([&stream["source_lag_bytes"], &stream["is_backpressured"]], [&json!(left), &json!(false)]);
        assert_eq!(metric(&server, "tidemill_stream_source_lag_bytes{stream=\"s\"}"), Some(f64::from(left)));
    }
}

#[test]
fn under_backpressure_only_the_slow_query_is_blamed() {
    let server = Server::new("serve --batch-interval 100ms");
    server.sql(
        "CREATE STREAM s (id BIGINT) WITH (connector = 'generator', rate = 2000);
         CREATE QUERY slow AS SELECT max(md5((value + id)::VARCHAR)) AS m FROM s, range(2000);
         CREATE QUERY beside AS SELECT count(*) AS n FROM s;
         CREATE QUERY after AS SELECT * FROM slow",
    );
    eventually("the slow query is named", || {
        let slow = status(&server, "queries/slow");
        let is_blamed = slow["keeps_up"] == false && slow["backpressured_streams"] == json!(["s"]);
        let others = ["queries/beside", "queries/after"].map(|path| status(&server, path));
        is_blamed && others.iter().all(|other| other["slowed_by"] == "slow" && other["keeps_up"].is_null())
    });
    let batch = || status(&server, "queries/slow")["latest_batch"]["time_ms"].as_i64();
    eventually("it has had a result", || batch().is_some());
    let first = batch().unwrap();
    eventually("it stays blamed through the next batches", || {
        assert_eq!(status(&server, "queries/slow")["keeps_up"], false);
        batch() > Some(first + 2000)
    });
    assert!(status(&server, "streams/s")["source_lag_rows"].as_u64() > Some(0));
    assert_eq!(metric(&server, "tidemill_stream_backpressured{stream=\"s\"}"), Some(1.0));
    server.sql("DROP QUERY slow CASCADE");
    eventually("the other keeps up", || {
        status(&server, "queries/beside")["keeps_up"] == true && status(&server, "streams/s")["source_lag_rows"] == 0
    });
}

#[test]
fn a_batch_that_does_not_end_counts_against_its_query_alone() {
    let server = Server::new("serve --batch-interval 100ms");
    server.sql(
        "CREATE STREAM s (n BIGINT);
         CREATE QUERY stuck AS SELECT max(value + n) AS m FROM s, range(1000000000000);
         CREATE QUERY after AS SELECT * FROM stuck;
         INSERT INTO s VALUES (1)",
    );
    eventually("the batch has run for long", || {
        let stuck = status(&server, "queries/stuck");
        stuck["current_batch"]["running_ms"].as_f64() > Some(1000.0) && stuck["keeps_up"] == false
    });
    eventually("its reader names it", || status(&server, "queries/after")["slowed_by"] == "stuck");
    assert_eq!(status(&server, "queries/after")["slowest_operator"], Value::Null);
}

#[test]
fn a_sink_behind_a_failed_query_has_its_lag_and_a_skip_names_its_batch() {
    let server = Server::new("serve --clock manual");
    server.sql(
        "CREATE STREAM s (n BIGINT); CREATE QUERY q AS SELECT 1 / n AS r FROM s; CREATE SINK o FROM q WITH (path = 'out')",
    );
    for rows in ["(0), (1), (2)", "(0)", "(1)"] {
        server.sql(&format!("INSERT INTO s VALUES {rows}"));
        server.tick();
    }
    let sink = status(&server, "sinks/o");
    assert_eq!([&sink["lag_ms"], &sink["total_lag_ms"], &sink["waiting_for"]], [&json!(0), &json!(3000), &json!("q")]);
    let query = status(&server, "queries/q");
    assert_eq!([&query["failed_at_ms"], &query["failed_batch_rows"]], [1000, 3]);

    let skip = "ALTER QUERY q RESUME SKIP BATCH AT 1000";
    server.sql(skip);
    server.call("POST /v1/clock/tick?count=0", "");
    let (code, reply) = server.request("POST /v1/sql", &[], skip);
    assert_eq!(code, 409);
    assert_eq!(reply["error"]["message"], "the query q has failed at the batch of 2000 ms, not at 1000 ms");
    assert_eq!(server.request("POST /v1/queries/q/resume?skip=true&at=1000", &[], "").0, 409);
    assert_eq!(server.request("POST /v1/queries/q/resume?at=2000", &[], "").0, 400);
    assert_eq!(server.request("POST /v1/sql", &[], "ALTER QUERY q RESUME SKIP ROWS AT noon").0, 400);
    server.call("POST /v1/queries/q/resume?skip=true&at=2000", "");
    server.call("POST /v1/clock/tick?count=0", "");
    assert_eq!(status(&server, "sinks/o")["total_lag_ms"], 0);
}

#[test]
fn an_open_window_names_the_stream_that_holds_it_back() {
    let server = Server::new("serve --clock manual");
    server.sql(
        "CREATE STREAM a (ts TIMESTAMP, WATERMARK FOR ts AS ts - INTERVAL '1 second');
         CREATE STREAM b (ts TIMESTAMP, WATERMARK FOR ts AS ts - INTERVAL '5 seconds');
         CREATE QUERY both_streams AS SELECT ts FROM a UNION ALL SELECT ts FROM b;
         CREATE QUERY q AS SELECT window_end, count(*) AS n FROM TUMBLE(both_streams, ts, '1 minute') GROUP BY 1",
    );
    let holder_after = |stream: &str, time: &str| {
        server.sql(&format!("INSERT INTO {stream} VALUES ('2026-01-01T00:{time}Z')"));
        server.tick();
        status(&server, "queries/q")["watermark_held_by"].take()
    };
    let expected = |stream: &str, latest: Option<&str>, needed: &str, silent_ms: i64| {
        json!({
            "stream": stream,
            "partition": null,
            "latest_event_time": latest.map(|time| format!("2026-01-01T00:{time}Z")),
            "needed_event_time": format!("2026-01-01T00:{needed}Z"),
            "silent_ms": silent_ms,
        })
    };
    assert_eq!(holder_after("a", "00:10"), expected("b", None, "01:05", 1000));
    assert_eq!(holder_after("b", "00:30"), expected("a", Some("00:10"), "01:01", 1000));
    let explained = warnings(&server, "EXPLAIN ANALYZE QUERY q");
    assert!(explained.contains("until the stream a has a later row, with an event time of at least"), "{explained}");
    assert_eq!(holder_after("a", "01:01"), expected("b", Some("00:30"), "01:05", 1000));
    holder_after("b", "01:05");
    assert_eq!(server.sql("SELECT n FROM q"), json!([{"n": 2}]));
}

#[test]
fn a_files_sink_on_a_result_that_restates_itself_gets_a_warning() {
    for flags in ["", "--no-incremental"] {
        let server = Server::new(format!("serve --clock manual {flags}").trim());
        server.sql(
            "CREATE STREAM s (k BIGINT, ts TIMESTAMP, WATERMARK FOR ts AS ts); CREATE TABLE t (k BIGINT PRIMARY KEY);
             CREATE QUERY totals AS SELECT k, count(*) AS n FROM RUNNING(s) GROUP BY k",
        );
        let cases = [
            ("SELECT count(*) AS n FROM RUNNING(s)", true),
            ("SELECT k FROM SLIDING(s, '2 seconds')", true),
            ("SELECT k, count(*) AS n FROM SLIDING(s, '10 seconds', '5 seconds') GROUP BY k ORDER BY n LIMIT 3", true),
            ("SELECT * FROM totals WHERE n > 1", true),
            ("SELECT * FROM t", true),
            ("SELECT k, count(*) AS n FROM s GROUP BY k", false),
            ("SELECT k, count(*) AS n FROM SLIDING(s, '5 seconds', '5 seconds') GROUP BY k", false),
            ("SELECT k FROM SLIDING(s, '1 second')", false),
            ("SELECT window_end, count(*) AS n FROM TUMBLE(s, ts, '1 minute') GROUP BY 1", false),
            ("SELECT * FROM CHANGES(totals)", false),
            ("SELECT s.k, n FROM s JOIN totals USING (k) JOIN t USING (k)", false),
        ];
        for (number, (select, restates)) in cases.into_iter().enumerate() {
            server.sql(&format!("CREATE QUERY q{number} AS {select}"));
            assert_eq!(status(&server, &format!("queries/q{number}"))["restates"], restates, "{select} {flags}");
            let warned =
                warnings(&server, &format!("CREATE SINK o{number} FROM q{number} WITH (path = 'out/{number}')"));
            assert_eq!(warned.contains("do not add up"), restates, "{select} {flags}");
        }
        assert_eq!(warnings(&server, "CREATE SINK shown FROM totals WITH (connector = 'console')"), "null");
    }
}

#[test]
fn dependents_are_all_that_a_cascade_drops_in_an_order_that_works() {
    let server = Server::new("serve --clock manual");
    server.sql(
        "CREATE STREAM s (k BIGINT); CREATE STREAM other (k BIGINT); CREATE TABLE t (k BIGINT PRIMARY KEY);
         CREATE VIEW v AS SELECT * FROM s; CREATE QUERY a AS SELECT * FROM v;
         CREATE QUERY b AS SELECT * FROM a UNION ALL SELECT * FROM s; CREATE SINK b FROM b WITH (path = 'out');
         CREATE QUERY w AS MERGE INTO t USING a ON t.k = a.k WHEN NOT MATCHED THEN INSERT (k) VALUES (a.k);
         CREATE QUERY stays AS SELECT * FROM other JOIN t USING (k)",
    );
    let dependents = status(&server, "streams/s/dependents");
    let mut script = String::new();
    for dependent in dependents.as_array().unwrap() {
        script += &format!("DROP {} {};", dependent["kind"].as_str().unwrap(), dependent["name"].as_str().unwrap());
    }
    assert_eq!(dependents.as_array().unwrap().len(), 5, "{dependents}");
    server.sql(&format!("{script} DROP STREAM s"));
    assert_eq!(status(&server, "tables/t/dependents"), json!([{"kind": "query", "name": "stays"}]));
    assert_eq!(server.request("GET /v1/streams/s/dependents", &[], "").0, 404);
}
