//! Ordinary use keeps the process near `--memory-limit`, and work that cannot fit fails by itself.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use super::isolation::PendingRequest;
use crate::support::{Server, eventually, files_under};

const MEGABYTE: u64 = 1 << 20;

fn server(memory_limit: &str) -> Server {
    let mut server = Server::stopped(&format!("serve --clock manual --parallelism 2 --memory-limit {memory_limit}"));
    // The allocator keeps freed memory for a moment, which would make the peak depend on how fast the requests come.
    server.variables.push(("MIMALLOC_PURGE_DELAY", "0".to_owned()));
    server.restart();
    server
}

#[track_caller]
fn assert_grew_less(server: &Server, before: u64, megabytes: u64) {
    let grown = (server.peak_bytes() - before) / MEGABYTE;
    assert!(grown < megabytes, "the peak has grown by {grown} MB");
}

#[track_caller]
fn error_of(server: &Server, sql: &str) -> (String, String) {
    let (_, reply) = server.request("POST /v1/sql", &[], sql);
    let text = |field: &str| reply["error"][field].as_str().unwrap_or_default().to_owned();
    (text("code"), text("message"))
}

#[test]
fn a_function_whose_result_cannot_fit_fails_before_it_is_built() {
    let server = server("128MB");
    let before = server.peak_bytes();
    let layers = |step: &str| (1..40).map(|n| format!(", t{n} AS (SELECT {step} AS x FROM t{})", n - 1)).collect();
    let doubling = |first: &str, step: &str| {
        let layers: String = layers(step);
        format!("WITH t0 AS (SELECT {first} AS x FROM range(1)){layers} SELECT x FROM t39")
    };
    let text = "CAST(value AS VARCHAR)";
    let cases = [
        ("SELECT replace(repeat('a', 100000), 'a', repeat('b', 100000))".to_owned(), "too_large", "replace()"),
        ("SELECT replace(repeat('a', 10000), 'a', repeat('b', 50000))".to_owned(), "memory_limit", "replace()"),
        ("SELECT regexp_replace(repeat('a', 50000), 'a', repeat('b', 50000), 'g')".to_owned(), "too_large", "regexp"),
        ("SELECT array_to_string(range(100000), repeat('b', 100000))".to_owned(), "too_large", "array_to_string()"),
        ("SELECT length(repeat('x', 900000000))".to_owned(), "memory_limit", "repeat()"),
        (doubling(text, "x || x"), "memory_limit", "||"),
        (doubling(text, "concat(x, '-', '-', x)"), "memory_limit", "concat()"),
        (doubling(text, "concat_ws(x, x, x)"), "memory_limit", "concat_ws()"),
        (doubling(text, "concat_ws('', x, x)"), "memory_limit", "concat()"),
        (doubling("[value]", "array_concat(x, x)"), "memory_limit", "array_concat()"),
        ("SELECT repeat('x', 1000000) FROM range(100000)".to_owned(), "memory_limit", ""),
    ];
    for (sql, code, words) in cases {
        let error = error_of(&server, &sql);
        assert!(error.0 == code && error.1.contains(words), "{sql:.100}: {error:?}");
    }
    assert_grew_less(&server, before, 300);

    // These could be huge for all that their arguments' sizes say, and are not.
    let long = "repeat('a', 100000) || '{}'";
    let sql = format!(
        "SELECT length(replace({long}, '{{}}', {long})) AS a, length(regexp_replace({long}, '[{{]}}', {long}, 'g')) AS b"
    );
    assert_eq!(server.sql(&sql), json!([{"a": 200_002, "b": 200_002}]));
}

#[test]
fn the_keys_of_many_grouping_sets_are_made_a_few_rows_at_a_time() {
    let server = server("128MB");
    let before = server.peak_bytes();
    let keys: Vec<String> = (1..=10).map(|key| format!("value / 8192 + {key}")).collect();
    let sql = format!("SELECT count(*) AS n FROM range(1000000000) GROUP BY CUBE({})", keys.join(", "));
    let idle_ticks = server.cpu_ticks();
    let _select = PendingRequest::send(&server, "POST /v1/sql", &sql);
    eventually("the SELECT is at work", || server.cpu_ticks() > idle_ticks + 300);
    assert_grew_less(&server, before, 200);
}

#[test]
fn a_row_that_would_grow_past_every_limit_is_rejected() {
    let server = server("128MB");
    server.sql(
        "CREATE STREAM mail (template VARCHAR, name VARCHAR);
         CREATE QUERY filled WITH (on_error = 'reject') AS SELECT length(replace(template, '{}', name)) AS n FROM mail",
    );
    let rows =
        json!([{"template": "{}".repeat(100_000), "name": "x".repeat(100_000)}, {"template": "{}!", "name": "Jo"}]);
    server.call("POST /v1/streams/mail", rows.to_string());
    server.tick();
    assert_eq!(server.call("GET /v1/queries/filled/result", "")["rows"], json!([{"n": 3}]));
    assert_eq!(server.call("GET /v1/queries/filled", "")["failed_rows"], 1);
}

#[test]
fn an_insert_that_is_too_large_is_refused_and_writes_nothing() {
    let server = server("256MB");
    server.sql("CREATE STREAM s (n BIGINT); CREATE TABLE t (n BIGINT PRIMARY KEY)");
    for target in ["s", "t"] {
        let (code, message) = error_of(&server, &format!("INSERT INTO {target} SELECT * FROM range(1000000000)"));
        assert!(code == "memory_limit" && message.contains("writes more than 64"), "{message}");
        let values = format!("INSERT INTO {target} VALUES (0){}", ",(1)".repeat(1_000_000));
        for body in [json!({"sql": values}).to_string(), values] {
            let (code, message) = error_of(&server, &body);
            assert!(code == "memory_limit" && message.contains("to plan"), "{message}");
        }
        assert_eq!(server.sql(&format!("SELECT count(*) AS n FROM {target}")), json!([{"n": 0}]));
    }
}

#[test]
fn slow_readers_of_a_large_result_take_little_memory_and_get_all_of_it() {
    const ROWS: usize = 100_000;
    let server = server("512MB");
    // The rows are small, and their JSON is 30 MB.
    let name = "n".repeat(100);
    server.sql(&format!(
        "CREATE STREAM s (n BIGINT); CREATE QUERY q AS SELECT n AS a{name}, n AS b{name}, n AS c{name} FROM s;
         INSERT INTO s SELECT * FROM range({ROWS})"
    ));
    server.tick();
    let before = server.peak_bytes();
    let mut readers: Vec<TcpStream> = Vec::new();
    for route in ["events", "result", "batches"].repeat(7) {
        let mut reader = PendingRequest::send(&server, &format!("GET /v1/queries/q/{route}"), "").into_connection();
        reader.read_exact(&mut [0; 4096]).unwrap();
        readers.push(reader);
    }
    assert_grew_less(&server, before, 150);

    let mut reply = server.open("GET /v1/queries/q/result", &[], "");
    let result: Value = serde_json::from_reader(std::io::BufReader::new(reply.body_mut().as_reader())).unwrap();
    let values = result["rows"].as_array().unwrap().iter().map(|row| row[format!("c{name}")].as_u64().unwrap());
    assert!(values.eq(0..ROWS as u64));

    let mut old_client = TcpStream::connect(&server.address).unwrap();
    old_client.write_all(b"GET /v1/queries/q/result HTTP/1.0\r\nHost: localhost\r\n\r\n").unwrap();
    let mut reply = String::new();
    old_client.read_to_string(&mut reply).unwrap();
    let (head, body) = reply.split_once("\r\n\r\n").unwrap();
    assert!(head.contains(&format!("content-length: {}", body.len())), "{head}");
}

#[test]
fn open_parquet_files_with_few_rows_take_little_memory() {
    let server = server("512MB");
    let columns: Vec<String> = (0..30).map(|column| format!("n AS c{column}")).collect();
    server.sql(&format!(
        "CREATE STREAM s (n BIGINT); CREATE QUERY q AS SELECT n, {} FROM s;
         CREATE SINK k FROM q WITH (path = 'out', partition_by = 'n', roll_interval = '5 seconds', integer_encoding = 'delta')",
        columns.join(", ")
    ));
    let before = server.peak_bytes();
    for _ in 0..5 {
        server.sql("INSERT INTO s SELECT * FROM range(100)");
        server.tick();
    }
    assert_grew_less(&server, before, 200);
    assert_eq!(files_under(&server.path("out")).len(), 100);
    server.sql("CREATE EXTERNAL TABLE written STORED AS PARQUET LOCATION 'out'");
    assert_eq!(
        server.sql("SELECT count(*) AS n, sum(c29) AS total FROM written"),
        json!([{"n": 500, "total": 24_750}])
    );
}

fn rows_of(server: &Server, query: &str) -> Value {
    assert_eq!(server.call(&format!("GET /v1/queries/{query}"), "")["error"], Value::Null);
    server.sql(&format!("SELECT * FROM {query} ORDER BY 1"))
}

#[test]
fn the_pairs_of_a_hot_key_pass_to_an_aggregate_in_parts() {
    // The pairs of 1,000 rows on each side take more than this.
    let server = server("16MB");
    server.sql(
        "CREATE STREAM a (k BIGINT, v BIGINT); CREATE STREAM b (k BIGINT, w BIGINT);
         CREATE QUERY lasting AS SELECT count(*) AS n, sum(v * w) AS t FROM RUNNING(a) x JOIN RUNNING(b) y USING (k);
         CREATE QUERY passing AS SELECT v % 2 AS odd, count(*) AS n, count(w) AS pairs, max(w) AS w
             FROM SLIDING(a, '3 seconds') x LEFT JOIN SLIDING(b, '1 second') y ON x.k = y.k AND v < w GROUP BY 1;
         INSERT INTO a SELECT 1, value FROM generate_series(1, 1000)",
    );
    let alone = json!([{"odd": 0, "n": 500, "pairs": 0, "w": null}, {"odd": 1, "n": 500, "pairs": 0, "w": null}]);
    server.tick();
    assert_eq!(rows_of(&server, "passing"), alone);

    server.sql("INSERT INTO b SELECT 1, value FROM generate_series(1, 1000)");
    server.tick();
    assert_eq!(rows_of(&server, "lasting"), json!([{"n": 1_000_000, "t": 500_500_i64 * 500_500}]));
    // Each `v` pairs with the greater `w`, so the greatest has no partner.
    let paired = json!([
        {"odd": 0, "n": 249_501, "pairs": 249_500, "w": 1000},
        {"odd": 1, "n": 250_000, "pairs": 250_000, "w": 1000},
    ]);
    assert_eq!(rows_of(&server, "passing"), paired);

    server.tick();
    assert_eq!(rows_of(&server, "passing"), alone);
}

#[test]
fn the_extremes_of_structs_take_memory_in_proportion_to_their_keys() {
    let server = server("16MB");
    server.sql(
        "CREATE STREAM s (id BIGINT, u STRUCT<p BIGINT, q VARCHAR>);
         CREATE QUERY q AS SELECT count(*) AS n, sum(m['p']) AS t FROM (SELECT id, max(u) AS m FROM RUNNING(s) GROUP BY id);
         INSERT INTO s SELECT value / 2, {p: value, q: CAST('a text that does not fit its view' AS VARCHAR)} FROM range(3000)",
    );
    server.tick();
    assert_eq!(rows_of(&server, "q"), json!([{"n": 1500, "t": 2_250_000}]));
    let tied =
        "SELECT max(struct(n, [CAST('a' AS VARCHAR)])) AS m FROM (VALUES (1, 5), (1, 5), (1, 4)) t (k, n) GROUP BY k";
    assert_eq!(server.sql(tied), json!([{"m": {"c0": 5, "c1": ["a"]}}]));
}
