//! Getting a result again after the query has moved on: by its time, in its own columns, or from a reply.

use serde_json::json;

use crate::support::Server;

fn csv(server: &Server, call: &str, body: &str) -> String {
    let mut reply = server.open(call, &[("accept", "text/csv")], body);
    let text = reply.body_mut().read_to_string().unwrap();
    assert_eq!(reply.status(), 200, "{text}");
    text
}

#[test]
fn a_result_is_found_by_its_time_and_in_the_columns_that_it_had() {
    let server = Server::new("serve --clock manual");
    let query = |name: &str| {
        format!("CREATE OR REPLACE QUERY q WITH (remember = '5 seconds') AS SELECT sum(n) AS {name} FROM RUNNING(s)")
    };
    server.sql(&format!("CREATE STREAM s (n BIGINT); {}; INSERT INTO s VALUES (3)", query("total")));
    server.tick();
    server.sql(&format!("{}; INSERT INTO s VALUES (4)", query("renamed")));
    assert_eq!(server.call("GET /v1/queries/q/result?columns=original", "")["rows"], json!([{"total": 3}]));
    server.tick();

    assert_eq!(csv(&server, "GET /v1/queries/q/result?at=1000&columns=original", ""), "total\n3\n");
    assert_eq!(server.call("GET /v1/queries/q/result?at=1000", "")["rows"], json!([{"renamed": null}]));
    let batches = server.call("GET /v1/queries/q/batches?columns=original", "")["batches"].take();
    assert_eq!([&batches[0]["rows"], &batches[1]["rows"]], [&json!([{"total": 3}]), &json!([{"renamed": 7}])]);
    assert_eq!(batches[0]["columns"], json!([{"name": "total", "type": "BIGINT"}]));

    server.call("POST /v1/clock/tick?count=10", "");
    for (parameters, code) in [("at=1000", 410), ("at=11500", 404), ("at=99000", 404), ("at=12000&nonempty=true", 400)]
    {
        assert_eq!(server.request(&format!("GET /v1/queries/q/result?{parameters}"), &[], "").0, code, "{parameters}");
    }
}

#[test]
fn a_reply_converts_to_the_file_that_its_select_gives() {
    let server = Server::new("serve --clock manual");
    let select = r#"SELECT 9223372036854775807 AS "N", -1 AS n, 12345678901234567890.123456789 AS d, 0.1::DOUBLE AS f,
            'NaN'::DOUBLE AS nan, '=1+1' AS formula, '' AS empty, ' null ' AS "a.b c", NULL AS nothing, true AS truth,
            TIMESTAMP '2026-01-01 00:00:00.123456' AS ts, TIMESTAMPTZ '2026-01-01 00:00:00+02' AS zoned,
            DATE '2026-02-03' AS day, TIME '01:02:03.5' AS clock, INTERVAL '1 month 2 days 3 seconds' AS span,
            'xy'::BYTEA AS bytes, [1, NULL] AS list, named_struct('a', 1, 'b', ['x']) AS nested, MAP {'k': 1} AS map"#;
    let reply = server.open("POST /v1/sql", &[], select).body_mut().read_to_string().unwrap();
    assert_eq!(csv(&server, "POST /v1/convert", &reply), csv(&server, "POST /v1/sql", select));

    let types = |reply: serde_json::Value| -> Vec<String> {
        let columns = reply["columns"].as_array().unwrap().iter();
        columns
            .map(|column| column["type"].as_str().unwrap().replace("MAP", "VARCHAR").replace("NULL", "VARCHAR"))
            .collect()
    };
    assert_eq!(types(server.call("POST /v1/convert", &reply)), types(server.call("POST /v1/sql", select)));

    let column = r#"{"name": "a", "type": "BIGINT"}"#;
    assert_eq!(csv(&server, "POST /v1/convert", &format!(r#"{{"columns": [{column}], "rows": []}}"#)), "a\n");
    for body in [
        "[]".to_owned(),
        r#"{"columns": [], "rows": []}"#.to_owned(),
        format!(r#"{{"columns": [{column}, {column}], "rows": []}}"#),
        format!(r#"{{"columns": [{column}], "rows": 1}}"#),
        format!(r#"{{"columns": [{column}], "rows": [1]}}"#),
    ] {
        assert_eq!(server.request("POST /v1/convert", &[], &body).0, 400, "{body}");
    }
}
