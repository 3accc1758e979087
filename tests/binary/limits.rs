//! Input past a limit gets a 4xx, takes little memory, and leaves the server working.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;

use crate::support::{Server, eventually, gzip};

#[track_caller]
fn assert_refused(server: &Server, call: &str, body: impl AsRef<[u8]>, status: u16, words: &str) {
    let (found, reply) = server.request(call, &[], body);
    assert!(found == status && reply["error"]["message"].to_string().contains(words), "{found}: {reply}");
    assert_eq!(server.sql("SELECT 1 AS n"), json!([{"n": 1}]));
}

/// A connection that has sent `text`.
fn sent(server: &Server, text: &str) -> TcpStream {
    let mut connection = TcpStream::connect(&server.address).unwrap();
    connection.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    connection.write_all(text.as_bytes()).unwrap();
    connection
}

fn rest(mut connection: TcpStream) -> String {
    let mut bytes = Vec::new();
    connection.read_to_end(&mut bytes).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

fn head(path: &str, length: usize) -> String {
    format!("POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n")
}

#[test]
fn absurd_data_is_refused_within_the_memory_limit() {
    let mut server = Server::stopped("serve --clock manual --memory-limit 128MB");
    // The allocator keeps freed memory for a moment, which would make the peak depend on how fast the requests come.
    server.variables.push(("MIMALLOC_PURGE_DELAY", "0".to_owned()));
    server.restart();
    let wide: Vec<String> = (0..500).map(|column| format!("c{column} BIGINT")).collect();
    server.sql(&format!("CREATE STREAM s (v VARCHAR); CREATE STREAM wide ({})", wide.join(", ")));
    let post = "POST /v1/streams/s";
    assert_refused(&server, post, gzip(vec![b'x'; 1 << 20]).repeat(10_000), 413, "expands to more than 32");
    let frame = zstd::encode_all(&vec![b'x'; 1 << 20][..], 1).unwrap();
    assert_refused(&server, post, frame.repeat(100_000), 413, "expands to more than 32");
    assert_refused(&server, post, "\n".repeat(8 << 20), 413, "of memory");
    assert_refused(&server, "POST /v1/streams/wide", "{\"c0\":1}\n".repeat(100_000), 413, "of memory");
    let nested = |depth: usize| format!("{{\"v\":{}{}}}", "[".repeat(depth), "]".repeat(depth));
    assert_refused(&server, post, nested(100_000), 413, "nested more than 512");
    server.call(post, nested(500));
    assert_refused(&server, "POST /v1/streams/wide", format!("c0\n1{}", ",".repeat(200_000)), 413, "100000 fields");
    assert_refused(&server, post, b"PK\x03\x04 a workbook", 400, "Excel");
    assert!(rest(sent(&server, &head("/v1/streams/s", 1 << 30))).starts_with("HTTP/1.1 413"));
    assert!(server.peak_bytes() < 500 << 20, "{}", server.peak_bytes());
    assert_refused(&server, post, "x".repeat(65 << 20), 413, "longer than 64");
}

#[test]
fn absurd_statements_are_refused() {
    let server = Server::new("serve --clock manual --max-select-rows 1000 --select-timeout 3s");
    let doubled: String =
        (1..40).map(|n| format!(", t{n} AS (SELECT * FROM t{0} UNION ALL SELECT * FROM t{0})", n - 1)).collect();
    let cases = [
        (format!("SELECT '{}'", "x".repeat(17 << 20)), 413, "larger than 16"),
        (format!("SELECT {}1{}", "(".repeat(100_000), ")".repeat(100_000)), 413, "too complex"),
        (format!("SELECT {}1{}", "(".repeat(300), ")".repeat(300)), 400, "nest"),
        (format!("SELECT 1{}", " + 1".repeat(100_000)), 413, "too complex"),
        (format!("SELECT {}1 1", "CAST(".repeat(40)), 400, "nested expressions"),
        (format!("CREATE FUNCTION f() RETURNS INT RETURN {}1 1", "ARRAY[".repeat(40)), 400, "nested expressions"),
        (format!("WITH t0 AS (SELECT 1 AS n){doubled} SELECT * FROM t39"), 413, "10000 steps"),
        ("SELECT * FROM range(1000000000000)".to_owned(), 413, "more than 1000 rows"),
        ("SELECT sum(value) FROM range(1000000000000)".to_owned(), 400, "more than 3"),
    ];
    for (sql, status, words) in cases {
        assert_refused(&server, "POST /v1/sql", sql, status, words);
    }
    for call in
        ["repeat('ab', 900000000)", "lpad('a', 2000000000)", "range(10000000000)", "array_repeat(1, 2000000000)"]
    {
        assert_refused(&server, "POST /v1/sql", format!("SELECT {call}"), 413, "at once");
    }
    assert_eq!(server.sql("SELECT * FROM range(1000)").as_array().unwrap().len(), 1000);
    assert_eq!(server.sql(&format!("SELECT {}1{} AS n", "CAST(".repeat(30), " AS INT)".repeat(30))), json!([{"n": 1}]));
    assert_eq!(
        server.sql(&format!("{}SELECT 1 AS n{}", "SELECT * FROM (".repeat(90), ")".repeat(90))),
        json!([{"n": 1}])
    );
    assert_eq!(server.sql("SELECT count(*) AS n FROM range(5000)"), json!([{"n": 5000}]));
}

/// `form` within itself, `depth` times. Each `@` stands for the next one inside.
fn nested(form: &str, depth: usize, innermost: &str) -> String {
    (0..depth).fold(innermost.to_owned(), |inner, _| form.replace('@', &inner))
}

#[test]
fn statements_that_would_grow_exponentially_are_refused() {
    let server = Server::new("serve --clock manual");
    server.sql(
        "CREATE STREAM s (x BIGINT, b BOOLEAN, i INTERVAL, l BIGINT[]); CREATE TABLE t (k BIGINT PRIMARY KEY, x BIGINT);
         CREATE FUNCTION f0(x BIGINT) RETURNS BIGINT RETURN x + x",
    );
    let function =
        |n: usize| format!("CREATE FUNCTION f{n}(x BIGINT) RETURNS BIGINT RETURN f{0}(x) + f{0}(x + 1);", n - 1);
    let calls = nested("f0(@)", 40, "x");
    let layers: String = (1..40).map(|n| format!(", t{n} AS (SELECT x + x AS x FROM t{})", n - 1)).collect();
    let keys: Vec<String> = (0..40).map(|n| format!("x + {n}")).collect();
    let select = |form: &str, innermost: &str| format!("SELECT {} FROM s", nested(form, 30, innermost));
    for sql in [
        (1..40).map(function).collect(),
        format!("CREATE QUERY q AS SELECT {calls} FROM s"),
        format!("CREATE VIEW v AS SELECT {calls} FROM s"),
        format!("UPDATE t SET x = {calls}"),
        format!("DELETE FROM t WHERE {calls} > 0"),
        format!("INSERT INTO s (x) VALUES ({})", nested("f0(@)", 40, "CAST(random() AS BIGINT)")),
        format!("INSERT INTO t VALUES (1, 1) ON CONFLICT (k) DO UPDATE SET x = {calls}"),
        format!("MERGE INTO t USING (SELECT 1 AS n) ON k = n WHEN MATCHED THEN UPDATE SET x = {calls}"),
        format!("WITH t0 AS (SELECT x FROM s){layers} SELECT * FROM t39 WHERE x > 0"),
        format!("SELECT count(*) FROM s GROUP BY CUBE({})", keys.join(", ")),
        select("coalesce(@, x)", "x"),
        select("(@ BETWEEN b AND b)", "b"),
        select("CASE WHEN @ THEN b END", "b"),
        select("greatest(@, i)", "i"),
        select("(@ = ALL([b]))", "b"),
        select("transform(@, item -> item + 1)", "l"),
        nested("SELECT x FROM s WHERE x > ANY (@)", 20, "SELECT x FROM s"),
        nested("SELECT b FROM s WHERE NOT (b IN (@) OR b)", 12, "SELECT b FROM s"),
    ] {
        assert_refused(&server, "POST /v1/sql", sql, 413, "250000 terms");
    }
    let structs: String = (1..40).map(|n| format!(", t{n} AS (SELECT struct(x, x) AS x FROM t{})", n - 1)).collect();
    for sql in [
        format!("WITH t0 AS (SELECT x FROM s){structs} SELECT 1 FROM t39"),
        nested("SELECT struct(x, x, x, x) AS x FROM (@)", 20, "SELECT x FROM s"),
    ] {
        assert_refused(&server, "POST /v1/sql", sql, 413, "250000 nested fields");
    }
    let sql = format!("SELECT {} AS n FROM range(1, 2)", nested("f0(@)", 8, "value"));
    assert_eq!(server.sql(&sql), json!([{"n": 256}]));
    let chain: String =
        (1..30).map(|n| format!("CREATE FUNCTION g{n}(x BIGINT) RETURNS BIGINT RETURN g{}(x) + 1;", n - 1)).collect();
    server.sql(&format!("CREATE FUNCTION g0(x BIGINT) RETURNS BIGINT RETURN x; {chain}"));
    assert_eq!(server.sql("SELECT g29(value) AS n FROM range(1, 2)"), json!([{"n": 30}]));
    let sql = format!("SELECT {} AS n FROM range(1, 2)", nested("coalesce(NULL, @)", 40, "value"));
    assert_eq!(server.sql(&sql), json!([{"n": 1}]));
    // Each key is a `coalesce` of the one before, but no condition is pushed through them.
    let joins: String = (0..20).map(|n| format!(" FULL JOIN t t{n} USING (k)")).collect();
    server.sql(&format!("CREATE VIEW joined AS SELECT k FROM t{joins}"));
}

#[test]
fn slow_calls_end_at_the_time_limit() {
    let server = Server::new("serve --clock manual --select-timeout 500ms");
    server.sql("CREATE TABLE t (k BIGINT PRIMARY KEY)");
    for sql in [
        "SELECT levenshtein(repeat('a', 3000000), repeat('b', 3000000))",
        "SELECT * FROM t WHERE k = levenshtein(repeat('a', 3000000), repeat('b', 3000000))",
        "SELECT sum(levenshtein(repeat('a', 8000) || value, repeat('b', 8000))) FROM range(8000)",
        "SELECT cardinality(regexp_extract_all(repeat('A', 3000000), '.*[^A-Z]|[A-Z]', 0))",
        "SELECT regexp_count(repeat('A', 3000000), '.*[^A-Z]|[A-Z]')",
        "SELECT length(regexp_replace(repeat('A', 3000000), '.*[^A-Z]|[A-Z]', '', 'g'))",
        r"SELECT count(*) FROM range(8000) WHERE 'abc' ~ ('\w{20}' || value)",
        "SELECT count(*) FROM range(8000) WHERE repeat('a', 2000) LIKE '%' || repeat('a_', 500) || value || '%'",
    ] {
        assert_refused(&server, "POST /v1/sql", sql, 400, "ran for more than");
        eventually("it stops", || server.running_threads() == 0);
    }
}

#[test]
fn large_values_are_compared_in_linear_time() {
    let server = Server::new("serve --clock manual");
    let sql = "SELECT range(300000) @> array_reverse(range(300000)) AS has_all,
                      btrim(repeat('a', 1000000) || 'x', repeat('b', 1000000) || 'a') AS trimmed";
    assert_eq!(server.sql(sql), json!([{"has_all": true, "trimmed": "x"}]));
}

#[test]
fn a_select_stops_when_its_client_goes_away() {
    let server = Server::new("serve --clock manual");
    for sql in [
        "SELECT sum(value) FROM range(1000000000000)",
        "SELECT max(a.value + b.value) FROM range(1000000) a, range(1000000) b",
        // These are computed while the statement is planned.
        "SELECT levenshtein(repeat('a', 3000000), repeat('b', 3000000))",
        "SELECT * FROM range(levenshtein(repeat('a', 3000000), repeat('b', 3000000)))",
    ] {
        let (before, connection) = (server.cpu_ticks(), sent(&server, &(head("/v1/sql", sql.len()) + sql)));
        eventually("it runs", || server.cpu_ticks() > before + 30);
        drop(connection);
        eventually("it stops", || server.running_threads() == 0);
    }
}

#[test]
fn connections_are_bounded() {
    let server = Server::new("serve --clock manual --max-connections 2");
    let held = [sent(&server, ""), sent(&server, "")];
    let (status, reply) = server.request("GET /v1/queries", &[], "");
    assert!(status == 429 && reply.to_string().contains("--max-connections"), "{reply}");
    drop(held);
    eventually("there is room again", || server.request("GET /v1/queries", &[], "").0 == 200);
}

#[test]
fn a_client_that_stalls_loses_its_connection() {
    let server = Server::new("serve --clock manual --client-timeout 1s --max-connections 4");
    let (silent, half_head) = (sent(&server, ""), sent(&server, "GET /healthz HTTP/1.1\r\nHo"));
    assert!(rest(sent(&server, &(head("/v1/sql", 100) + "SELECT"))).starts_with("HTTP/1.1 408"));
    assert_eq!([rest(silent), rest(half_head)], ["", ""]);

    // These never read their answers, and would otherwise keep all four places.
    let sql = "SELECT repeat('x', 10000000) AS a, repeat('y', 10000000) AS b";
    let deaf = [(); 4].map(|()| sent(&server, &(head("/v1/sql", sql.len()) + sql)));
    deaf.iter().for_each(|connection| assert!(connection.peek(&mut [0]).unwrap() > 0));
    let is_cut_off = |connection: &TcpStream| (&mut &*connection).write_all(b"\r\n").is_err();
    eventually("they are cut off", || deaf.iter().all(is_cut_off));
    assert_eq!(server.sql("SELECT 1 AS n"), json!([{"n": 1}]));
}
