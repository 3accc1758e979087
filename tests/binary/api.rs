//! The HTTP API, as a client sees it.

use std::io::{BufRead, BufReader};

use serde_json::{Value, json};

use crate::support::{Server, files_under};

fn with_query() -> Server {
    let server = Server::new("serve --clock manual");
    server.sql("CREATE STREAM s (k VARCHAR, v BIGINT)");
    let query = json!({"name": "q", "sql": "SELECT * FROM s", "options": {"remember": "3s"}, "sink": {"connector": "files", "path": "out"}});
    let (status, created) = server.request("POST /v1/queries", &[], query.to_string());
    assert_eq!(
        (status, &created["state"], &created["columns"][1]),
        (201, &json!("running"), &json!({"name": "v", "type": "BIGINT"}))
    );
    server
}

#[test]
fn the_main_job_survives_a_kill() {
    let mut server = with_query();
    assert_eq!(server.call("GET /v1/queries/q/result", "")["time_ms"], Value::Null);
    assert_eq!(
        server.call("POST /v1/streams/s", r#"[{"k": "a", "v": 9007199254740993}, {"v": 2}]"#),
        json!({"rows": 2})
    );
    server.restart();
    server.call("POST /v1/clock/tick?count=2", "");
    assert_eq!(server.call("GET /v1/queries/q/result", "")["rows"], json!([]));
    assert_eq!(
        server.call("GET /v1/queries/q/result?nonempty=true&offset=1&limit=5", "")["rows"],
        json!([{"k": null, "v": 2}])
    );
    let batches = server.call("GET /v1/queries/q/batches?after=0", "")["batches"].take();
    assert_eq!(
        (&batches[0]["rows"][0]["v"], &batches[1]),
        (&json!(9007199254740993i64), &json!({"time_ms": 2000, "rows": []}))
    );
    let mut csv =
        server.open("GET /v1/queries/q/result?nonempty=true", &[("accept", "application/json;q=0.5, text/csv")], "");
    assert_eq!(csv.body_mut().read_to_string().unwrap(), "k,v\na,9007199254740993\n,2\n");
    assert_eq!(files_under(&server.path("out")), [server.path("out/q-1000.parquet")]);
    assert_eq!(server.call("POST /v1/queries/q/pause", "")["state"], "paused");
    assert_eq!(server.call("POST /v1/queries/q/resume", "")["state"], "running");
    server.call("DELETE /v1/queries/q", "");
    assert_eq!(server.call("GET /v1/sinks", ""), json!([]));
}

#[test]
fn arrow_and_parquet_go_out_and_come_back() {
    let server = with_query();
    for media_type in ["application/vnd.apache.arrow.stream", "application/vnd.apache.parquet"] {
        let bytes = server
            .open("POST /v1/sql", &[("accept", media_type)], "SELECT 7 AS \"V\", 'x' AS k")
            .body_mut()
            .read_to_vec()
            .unwrap();
        assert_eq!(server.request("POST /v1/streams/s", &[("content-type", media_type)], bytes).0, 200);
        server.tick();
        assert_eq!(server.sql("SELECT * FROM q"), json!([{"k": "x", "v": 7}]));
    }
}

#[test]
fn mistakes_get_a_status_a_place_and_a_hint() {
    let server = with_query();
    let deep = format!("SELECT 1{}", " + 1".repeat(100_000));
    let cases = [
        ("POST /v1/sql", "SELECT k,\n  vv FROM s", 400, json!({"line": 2, "column": 3, "hint": "did you mean v?"})),
        (
            "POST /v1/queries",
            r#"{"name": "x", "sql": "SELECT * FROM ss"}"#,
            400,
            json!({"line": 1, "column": 15, "hint": "did you mean s?"}),
        ),
        ("POST /v1/queries", r#"{"name": "q", "sql": "SELECT k FROM s"}"#, 409, json!({"code": "conflict"})),
        ("POST /v1/sql", "CREATE SINK x FROM q WITH (path = 'out/../../x')", 403, json!({"line": 1, "column": 28})),
        ("POST /v1/sql", "CREATE SINK x FROM q WITH (path = 'tidemill-data/x')", 403, json!({"code": "forbidden"})),
        ("POST /v1/sql", "SELECT cuont(*) FROM s", 400, json!({"column": 8, "hint": "did you mean count?"})),
        ("POST /v1/sql", "CREATE QUERY x AS SELECT FROM s", 400, json!({"message": "the SELECT has no columns"})),
        ("POST /v1/sql", "COPY s TO 'x.csv'", 400, json!({"line": 1, "column": 1})),
        ("POST /v1/sql", &deep, 413, json!({"code": "too_large"})),
        (
            "POST /v1/streams/s",
            "{\"v\": 1}\n{\"v\": \"x\"}",
            400,
            json!({"code": "invalid_data", "line": 2, "column": 7}),
        ),
        ("POST /v1/streams/S", "{]", 400, json!({"code": "invalid_data"})),
        ("POST /v1/streams/st", "{}", 404, json!({"hint": "did you mean s?"})),
        ("POST /v1/streams/t", "{}", 404, json!({"hint": null})),
        ("GET /v1/queries/q/result?limt=1", "", 400, json!({"hint": "did you mean limit?"})),
        ("GET /v1/sql", "", 405, json!({"code": "wrong_method"})),
        ("GET /v2", "", 404, json!({"code": "not_found"})),
    ];
    for (call, body, wanted_status, wanted) in cases {
        let (status, reply) = server.request(call, &[], body);
        let has_all = wanted.as_object().unwrap().iter().all(|(name, value)| reply["error"][name] == *value);
        assert!(status == wanted_status && has_all, "{call} {body:.60}: {status} {reply}");
    }
    server.call("POST /v1/clock/tick?count=5", "");
    assert_eq!(server.call("GET /v1/streams/s", "")["rows"], 0);
    assert_eq!(server.request("GET /v1/queries/q/batches?after=1000", &[], "").0, 410);
    assert_eq!(server.call("GET /v1/queries/q/batches?after=2000", "")["batches"][0]["time_ms"], 3000);
}

#[test]
fn events_resume_and_long_polls_wake() {
    let server = with_query();
    server.call("POST /v1/clock/tick?count=2", "");
    let events = server.open("GET /v1/queries/q/events", &[("last-event-id", "1000")], "").into_body().into_reader();
    let mut lines = BufReader::new(events).lines().map(Result::unwrap).filter(|line| !line.is_empty());
    assert_eq!(lines.next().unwrap(), "id: 2000");
    server.call("POST /v1/streams/s", "k,v\na,1");
    std::thread::scope(|scope| {
        let poll = scope.spawn(|| server.call("GET /v1/queries/q/batches?after=2000&wait=60s", ""));
        server.tick();
        assert_eq!(poll.join().unwrap()["batches"][0]["time_ms"], 3000);
    });
    assert_eq!(lines.nth(1).unwrap(), "id: 3000");
    assert!(lines.next().unwrap().ends_with(r#""rows":[{"k":"a","v":1}]}"#));
}

#[test]
fn an_endless_batch_stalls_nothing_else() {
    let server = Server::new("serve --batch-interval 20ms");
    server.sql(
        "CREATE STREAM s (v BIGINT); CREATE QUERY quick AS SELECT sum(v) AS total FROM RUNNING(s);
                CREATE QUERY endless AS SELECT max(value % 7) FROM range(1000000000000000)",
    );
    server.call("POST /v1/streams/s?wait=true", "v\n5");
    assert_eq!(server.sql("SELECT * FROM quick"), json!([{"total": 5}]));
    assert_eq!(server.call("GET /v1/queries/endless", "")["latest_batch"], Value::Null);
    server.call("DELETE /v1/queries/endless", "");
}

#[test]
fn only_the_state_of_one_key_must_fit_in_memory_and_rows_spill() {
    let mut server = Server::new("serve --clock manual --memory-limit 8MB");
    server.sql("CREATE STREAM g (id BIGINT) WITH (connector = 'generator', rate = 5000);
                CREATE QUERY large AS SELECT count(*) AS n FROM (SELECT repeat('x', 100) || id, count(*) FROM RUNNING(g) GROUP BY 1);
                CREATE QUERY greedy AS SELECT cardinality(array_agg(repeat('x', 100) || id)) AS n FROM RUNNING(g);
                CREATE STREAM s (v BIGINT); CREATE QUERY held AS SELECT sum(v) AS total FROM RUNNING(s); ALTER QUERY held PAUSE");
    let rows = "v\n".to_owned() + &"1\n".repeat(50_000);
    for _ in 0..25 {
        crate::support::eventually("rows spill to make room", || {
            server.request("POST /v1/streams/s", &[], &rows).0 == 200
        });
        server.tick();
    }
    let greedy = server.call("GET /v1/queries/greedy", "");
    assert!(
        greedy["state"] == "failed" && greedy["error"].as_str().unwrap().contains("raise --memory-limit"),
        "{greedy}"
    );
    server.restart();
    server.sql("DROP QUERY greedy; ALTER QUERY held RESUME");
    server.tick();
    assert_eq!(server.sql("SELECT * FROM held, large"), json!([{"total": 1_250_000, "n": 130_000}]));
}
