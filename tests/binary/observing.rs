//! Previews, metrics, the built-in stream and the log.

use std::io::{BufRead, BufReader};

use serde_json::{Value, json};

use crate::support::{Server, eventually, files_under, write};

/// The data of each event.
fn preview(server: &Server, select: &str) -> impl Iterator<Item = Value> + use<> {
    let reply = server.open("POST /v1/previews", &[], select);
    assert_eq!(reply.status(), 200, "{select}");
    let lines = BufReader::new(reply.into_body().into_reader()).lines().map(Result::unwrap);
    lines.filter_map(|line| serde_json::from_str(line.strip_prefix("data: ")?).ok())
}

#[test]
fn a_preview_gives_what_the_query_then_does_and_takes_nothing() {
    let server = Server::new("serve --clock manual");
    write(&server.path("in/a.csv"), "n\n10\n");
    server.sql(
        "CREATE STREAM s (n BIGINT); CREATE STREAM g (id BIGINT) WITH (connector = 'generator', rate = 2, limit = 3);
         CREATE STREAM f (n BIGINT) WITH (connector = 'files', path = 'in', on_release = 'delete');
         INSERT INTO s VALUES (100)",
    );
    let select = "SELECT count(*) AS rows, sum(n) AS total FROM RUNNING((SELECT * FROM s UNION ALL SELECT * FROM f UNION ALL SELECT * FROM g))";
    let mut events = preview(&server, select);
    let download = format!("GET /v1/previews/{}/result", events.next().unwrap()["id"].as_str().unwrap());
    server.tick();
    assert_eq!(events.next().unwrap()["rows"], json!([{"rows": 4, "total": 111}]));
    server.sql("INSERT INTO s VALUES (1000)");
    server.tick();
    let last = events.next().unwrap()["rows"].take();
    assert_eq!(last, json!([{"rows": 6, "total": 1113}]));
    assert_eq!(
        server.open(&download, &[("accept", "text/csv")], "").body_mut().read_to_string().unwrap(),
        "rows,total\n6,1113\n"
    );
    drop(events);
    eventually("the preview ends", || server.request(&download, &[], "").0 == 404);
    server.sql("CHECKPOINT");
    assert_eq!((server.sql("SHOW QUERIES"), files_under(&server.path("in")).len()), (json!([]), 1));
    server.sql(&format!("CREATE QUERY q AS {select}"));
    server.call("POST /v1/clock/tick?count=2", "");
    assert_eq!(server.sql("SELECT * FROM q"), last);
}

#[test]
fn a_preview_counts_each_row_once_while_queries_on_its_streams_come_and_go() {
    let server = Server::new("serve --clock manual");
    write(&server.path("in/a.csv"), "n\n1\n2\n");
    server.sql(
        "CREATE STREAM s (n BIGINT) WITH (max_rate = 2);
         CREATE STREAM f (n BIGINT) WITH (connector = 'files', path = 'in');
         INSERT INTO s VALUES (1), (2), (3)",
    );
    let mut previews =
        ["s", "f"].map(|stream| preview(&server, &format!("SELECT sum(n) AS total FROM RUNNING({stream})")).skip(1));
    let mut totals_after = |sql: &str| {
        server.sql(sql);
        server.tick();
        previews.each_mut().map(|events| events.next().unwrap()["rows"][0]["total"].take())
    };
    assert_eq!(totals_after("SELECT 1"), [6, 3]);
    assert_eq!(totals_after("CREATE QUERY q AS SELECT * FROM s UNION ALL SELECT * FROM f"), [6, 3]);
    write(&server.path("in/b.csv"), "n\n10\n");
    assert_eq!(totals_after("INSERT INTO s VALUES (10), (100)"), [16, 13]);
    assert_eq!(totals_after("DROP QUERY q"), [116, 13]);
    assert_eq!(totals_after("CREATE QUERY q AS SELECT * FROM s"), [116, 13]);
}

#[test]
fn a_preview_closes_windows_and_follows_tables_and_queries_as_a_query_does() {
    let server = Server::new("serve --clock manual");
    server.sql(
        "CREATE STREAM s (k VARCHAR, ts TIMESTAMP, WATERMARK FOR ts AS ts); CREATE TABLE t (k VARCHAR PRIMARY KEY, label VARCHAR);
         CREATE QUERY totals AS SELECT k, count(*) AS n FROM RUNNING(s) GROUP BY k; INSERT INTO t VALUES ('a', 'first')",
    );
    let selects = [
        "SELECT window_start, count(*) AS n FROM TUMBLE(s, ts, '10 seconds') GROUP BY window_start ORDER BY 1",
        "SELECT label, n FROM totals JOIN t USING (k) ORDER BY 1",
        "SELECT count(*) AS n FROM LATE(s)",
    ];
    let mut previews = selects.map(|select| preview(&server, select).skip(1));
    (0..).zip(selects).for_each(|(number, select)| drop(server.sql(&format!("CREATE QUERY q{number} AS {select}"))));
    for (batch, second) in [1, 12, 3, 25].into_iter().enumerate() {
        server.sql(&format!(
            "INSERT INTO s VALUES ('a', '2026-01-01T00:00:{second:02}Z'); UPDATE t SET label = 'at {batch}'"
        ));
        server.tick();
        for (number, events) in previews.iter_mut().enumerate() {
            assert_eq!(
                events.next().unwrap()["rows"],
                server.sql(&format!("SELECT * FROM q{number}")),
                "{number} in {batch}"
            );
        }
    }
    server.sql("DROP STREAM s CASCADE");
    assert_eq!(previews[0].next().unwrap()["error"]["message"], "s was dropped");
    assert_eq!(preview(&server, "SELECT label FROM t").nth(1).unwrap()["rows"], json!([{"label": "at 3"}]));
    assert_eq!(server.request("POST /v1/previews", &[], "SHOW TABLES").1["error"]["code"], "unsupported");
}

#[test]
fn a_check_finds_mistakes_and_changes_nothing() {
    let server = Server::new("serve --clock manual");
    server.sql("CREATE TABLE t (n BIGINT PRIMARY KEY); INSERT INTO t VALUES (1)");
    let script =
        "CREATE STREAM s (n BIGINT); CREATE QUERY q AS SELECT n FROM s; CREATE SINK o FROM q WITH (path = 'out');
        INSERT INTO s VALUES (1); DELETE FROM t; DROP TABLE t;\nSELECT sum(value) FROM range(1000000000000), q";
    server.call("POST /v1/sql?check=true", script);
    let (status, reply) = server.request("POST /v1/sql?check=true", &[], script.replace("sum(value)", "valeu"));
    assert_eq!((status, &reply["error"]["line"], &reply["error"]["column"]), (400, &json!(3), &json!(8)));
    assert_eq!([server.sql("SHOW STREAMS"), server.sql("SELECT * FROM t")], [json!([]), json!([{"n": 1}])]);
    assert!(!server.path("out").exists());
}

#[test]
fn batch_metrics_are_a_stream_that_survives_a_kill() {
    let mut server = Server::new("serve --clock manual");
    server.sql(
        "CREATE STREAM s (n BIGINT); CREATE QUERY q AS SELECT * FROM s WHERE n > 1; INSERT INTO s VALUES (1), (2), (3)",
    );
    server.tick();
    let metrics = "SELECT batch_time, input_rows, output_rows FROM system.batches WHERE query = 'q'";
    assert_eq!(server.sql(metrics), json!([{"batch_time": "1970-01-01T00:00:01Z", "input_rows": 3, "output_rows": 2}]));
    server.sql("CREATE QUERY seen AS SELECT sum(input_rows) AS n FROM RUNNING(system.batches) WHERE query = 'q'; INSERT INTO s VALUES (4)");
    server.tick();
    server.tick();
    assert_eq!(server.sql("SELECT * FROM seen"), json!([{"n": 1}]));
    server.restart();
    server.tick();
    assert_eq!(server.sql("SELECT * FROM seen"), json!([{"n": 1}]));
    assert_eq!(server.sql("SHOW STREAMS").as_array().unwrap().len(), 1);
    assert_eq!(server.call("GET /v1/queries/seen", "")["inputs"], json!(["system.batches"]));
}

#[test]
fn statuses_have_rates_and_say_who_keeps_up() {
    let server = Server::new("serve --clock manual --batch-interval 100ms");
    server.sql(
        "CREATE STREAM s (id BIGINT) WITH (connector = 'generator', rate = 50); CREATE QUERY q AS SELECT * FROM s WHERE id % 5 = 0;
         CREATE SINK o FROM q WITH (path = 'out', roll_interval = '1 hour')",
    );
    (0..130).for_each(|_| server.tick());
    let [query, stream, sink, stats] = ["queries/q", "streams/s", "sinks/o", "queries/q/stats"]
        .map(|path| server.call(&format!("GET /v1/{path}"), ""));
    let rates = [
        &query["input_rows_per_second"],
        &query["output_rows_per_second"],
        &stream["rows_per_second"],
        &sink["rows_per_second"],
    ];
    assert_eq!(rates, [50.0, 10.0, 50.0, 10.0]);
    assert_eq!(
        [&query["keeps_up"], &sink["rows"], &stats["batches"][0]["time_ms"]],
        [&json!(true), &json!(130), &json!(1100)]
    );
    assert_eq!(server.call("GET /v1/streams/s/recent?limit=2", "")["rows"], json!([{"id": 648}, {"id": 649}]));

    let server = Server::new("serve --clock manual --batch-interval 10ms");
    server.sql("CREATE STREAM s (n BIGINT); CREATE QUERY slow AS SELECT max(md5((value + n)::VARCHAR)) AS m FROM s, range(300000); INSERT INTO s VALUES (1)");
    server.tick();
    let slow = server.call("GET /v1/queries/slow", "");
    assert!(slow["keeps_up"] == false && slow["slowest_operator"].to_string().contains("Aggregate"), "{slow}");
}

#[test]
fn a_row_with_a_wild_time_is_among_the_recent_rejected_ones() {
    let server = Server::new("serve --clock manual");
    server.sql("CREATE STREAM s (ts TIMESTAMP, WATERMARK FOR ts AS ts) WITH (max_time_jump = '1 hour'); CREATE QUERY q AS SELECT * FROM s");
    server.call("POST /v1/streams/s", "ts\n2026-01-01\n2026-01-01\n2099-01-01");
    server.tick();
    let [rows, rejected] = [false, true]
        .map(|rejected| server.call(&format!("GET /v1/streams/s/recent?rejected={rejected}"), "")["rows"].take());
    assert!(
        rows.as_array().unwrap().len() == 2 && rejected[0]["raw"].to_string().contains("2099"),
        "{rows} {rejected}"
    );
    assert_eq!(server.call("GET /v1/streams/s", "")["rows_per_second"], 3.0);
}

#[test]
fn the_log_is_quiet_by_default_and_can_be_json() {
    for (level, lines) in [("", 2), ("info", 4)] {
        let mut server = Server::stopped("serve --clock manual --log-format json");
        server.variables.push(("TIDEMILL_LOG", level.to_owned()));
        server.restart();
        server.sql("CREATE STREAM s (n BIGINT); CREATE QUERY q AS SELECT 1 / n AS r FROM s; INSERT INTO s VALUES (0)");
        server.tick();
        eventually("the failure is logged", || server.output().lines().count() == lines);
        let log: Vec<Value> = server.output().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        assert_eq!(["level", "kind", "name"].map(|field| &log[lines - 1][field]), ["WARN", "query", "q"]);
    }
}
