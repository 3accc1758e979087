//! One query or statement that takes all it can get does not stall the others, and can itself be stopped.

use serde_json::json;

use super::isolation::{PendingRequest, assert_answers};
use crate::support::{Server, eventually};

const COUNT: &str = "CREATE STREAM other (n BIGINT); CREATE QUERY total AS SELECT count(*) AS n FROM RUNNING(other)";
/// Its batch ends only if it has no rows.
const ENDLESS: &str = "CREATE STREAM s (n BIGINT); CREATE QUERY endless AS \
    WITH RECURSIVE r AS (SELECT n FROM s UNION ALL SELECT n + 1 FROM r) SELECT count(*) AS n FROM r";

fn await_batch_of(server: &Server, query: &str) {
    eventually("the query is in its batch", || {
        server.call(&format!("GET /v1/queries/{query}"), "")["current_batch"]["running_ms"].as_f64() > Some(500.0)
    });
}

/// Cuts a batch, without waiting for the queries to finish it.
fn start_tick(server: &Server) -> PendingRequest {
    PendingRequest::send(server, "POST /v1/clock/tick", "")
}

fn await_total(server: &Server, rows: usize) {
    eventually("the other query has its rows", || {
        server.request("GET /v1/queries/total/result", &[], "").1["rows"] == json!([{"n": rows}])
    });
}

fn server_in_an_endless_batch() -> Server {
    let server = Server::new("serve --clock manual --parallelism 1");
    server.sql(&format!("{COUNT}; {ENDLESS}; INSERT INTO s VALUES (1); INSERT INTO other VALUES (1)"));
    let _tick = start_tick(&server);
    await_batch_of(&server, "endless");
    await_total(&server, 1);
    server
}

#[test]
fn an_endless_batch_can_be_paused_and_runs_again_when_resumed() {
    let mut server = server_in_an_endless_batch();
    for _ in 0..2 {
        server.sql("ALTER QUERY endless PAUSE");
        let status = server.call("GET /v1/queries/endless", "");
        assert_eq!((&status["state"], &status["current_batch"]), (&json!("paused"), &json!(null)));
        eventually("the server is ready", || server.request("GET /readyz", &[], "").0 == 200);
        server.tick();
        server.sql("ALTER QUERY endless RESUME");
        await_batch_of(&server, "endless");
        // The second time, the batch is one from before a restart.
        server.restart();
    }
}

#[test]
fn an_endless_batch_holds_up_neither_a_stop_nor_the_next_start() {
    let mut server = server_in_an_endless_batch();
    server.terminate();
    assert!(server.exit_status().success(), "{}", server.output());
    server.restart();
    await_batch_of(&server, "endless");
    eventually("the server is ready", || server.request("GET /readyz", &[], "").0 == 200);
    await_total(&server, 1);
}

#[test]
fn a_join_on_one_hot_key_keeps_no_large_post_waiting() {
    let server = Server::new("serve --clock manual --parallelism 2");
    server.sql(&format!(
        "{COUNT}; CREATE STREAM l (k BIGINT, v BIGINT); CREATE STREAM r (k BIGINT, v BIGINT);
         CREATE QUERY hot AS SELECT count(*) AS n FROM RUNNING(l) l JOIN RUNNING(r) r ON l.k = r.k AND l.v < r.v;
         INSERT INTO r SELECT 0, 0 FROM range(500000)"
    ));
    server.tick();
    server.sql("INSERT INTO l SELECT 0, 1 FROM range(500000)");
    let _hot_tick = start_tick(&server);
    await_batch_of(&server, "hot");
    assert_answers(&server, "POST /v1/streams/other", &"{\"n\":1234567890}\n".repeat(200_000));
    let _tick = start_tick(&server);
    await_total(&server, 200_000);
    assert_answers(&server, "POST /v1/sql", "DROP QUERY hot");
}

#[test]
fn a_create_that_is_slow_to_plan_blocks_no_other_statement() {
    let server = Server::new("serve --clock manual");
    server.sql(COUNT);
    let idle_ticks = server.cpu_ticks();
    let slow =
        "CREATE QUERY slow AS SELECT n + levenshtein(repeat('a', 5000000), repeat('b', 5000000)) AS n FROM other";
    let create = PendingRequest::send(&server, "POST /v1/sql", slow);
    eventually("the statement is being planned", || server.cpu_ticks() > idle_ticks + 50);
    for statement in ["ALTER QUERY total PAUSE", "CREATE QUERY quick AS SELECT n FROM other", "DROP QUERY total"] {
        assert_answers(&server, "POST /v1/sql", statement);
    }
    drop(create);
    eventually("planning ends when its client leaves", || server.running_threads() == 0);
    assert_eq!(server.request("GET /v1/queries/slow", &[], "").0, 404);
}

#[test]
fn statements_that_race_take_effect_one_after_another() {
    let mut server = Server::new("serve --clock manual");
    server.sql("CREATE STREAM s (n BIGINT)");
    let mut own = Vec::new();
    let mut contested = Vec::new();
    for client in 0..20 {
        let select = format!("AS SELECT n + {client} AS n FROM s");
        own.push(PendingRequest::send(&server, "POST /v1/sql", &format!("CREATE QUERY q{client} {select}")));
        contested.push(PendingRequest::send(&server, "POST /v1/sql", &format!("CREATE QUERY contested {select}")));
    }
    assert!(own.into_iter().all(|create| create.status() == Some(200)));
    let statuses: Vec<_> = contested.into_iter().map(PendingRequest::status).collect();
    let winner = statuses.iter().position(|status| *status == Some(200)).unwrap();
    assert_eq!(statuses.iter().filter(|status| **status == Some(409)).count(), 19, "{statuses:?}");

    server.restart();
    server.sql("INSERT INTO s VALUES (0)");
    server.tick();
    let rows = |query: &str| server.call(&format!("GET /v1/queries/{query}/result"), "")["rows"].clone();
    assert_eq!(rows("contested"), json!([{"n": winner}]));
    for client in 0..20 {
        assert_eq!(rows(&format!("q{client}")), json!([{"n": client}]));
    }
}

#[test]
fn a_select_gives_up_the_memory_that_a_continuous_query_needs() {
    let server = Server::new("serve --clock manual --memory-limit 256MB --parallelism 1");
    server.sql(
        "CREATE STREAM s (n BIGINT);
         CREATE QUERY large AS SELECT max(a.value + s.n) AS n FROM range(10000000) a LEFT JOIN s ON a.value % 2 < s.n",
    );
    let idle_bytes = server.peak_bytes();
    let select = "SELECT max(a.value + b.value) FROM range(20000000) a CROSS JOIN range(1000000000000) b";
    std::thread::scope(|scope| {
        let reply = scope.spawn(|| server.request("POST /v1/sql", &[], select).1);
        eventually("the SELECT holds its rows", || server.peak_bytes() > idle_bytes + 150_000_000);
        server.sql("INSERT INTO s VALUES (2)");
        server.tick();
        assert_eq!(server.call("GET /v1/queries/large/result", "")["rows"], json!([{"n": 10_000_001}]));
        let reply = reply.join().unwrap().to_string();
        assert!(reply.contains("continuous queries needed its memory"), "{reply}");
    });
}

#[test]
fn hundreds_of_queries_share_a_few_threads() {
    let server = Server::new("serve --clock manual --parallelism 2");
    let queries: String = (0..400).map(|number| format!("CREATE QUERY q{number} AS SELECT n FROM s;")).collect();
    server.sql(&format!("CREATE STREAM s (n BIGINT); {queries} INSERT INTO s VALUES (1)"));
    server.tick();
    assert_eq!(server.call("GET /v1/queries/q399/result", "")["rows"], json!([{"n": 1}]));
    let threads = server.threads_named("query");
    assert!((1..100).contains(&threads), "{threads}");
}

/// Sends a statement that works for ever, and waits until it does.
fn start_endless(server: &Server, statement: &str) -> PendingRequest {
    let idle_ticks = server.cpu_ticks();
    let request = PendingRequest::send(server, "POST /v1/sql", statement);
    eventually("the statement is at work", || server.cpu_ticks() > idle_ticks + 50);
    request
}

#[track_caller]
fn assert_catalog_can_change(server: &Server) {
    for statement in [
        "ALTER QUERY total PAUSE",
        "CREATE TABLE quick (k BIGINT PRIMARY KEY)",
        "INSERT INTO quick VALUES (1)",
        "DROP TABLE quick",
        "ALTER QUERY total RESUME",
    ] {
        assert_answers(server, "POST /v1/sql", statement);
    }
}

#[test]
fn a_slow_edit_holds_up_only_its_own_table_and_no_stop() {
    let mut server = Server::new("serve --clock manual");
    server.sql(&format!("{COUNT}; CREATE TABLE t (k BIGINT PRIMARY KEY)"));
    let endless = "INSERT INTO t SELECT max(value % 7) FROM range(1000000000000000)";
    let edit = start_endless(&server, endless);
    let next_edit = PendingRequest::send(&server, "POST /v1/sql", "INSERT INTO t VALUES (1)");
    assert_catalog_can_change(&server);
    assert_eq!(server.sql("SELECT count(*) AS n FROM t"), json!([{"n": 0}]));
    drop(edit);
    assert_eq!(next_edit.status(), Some(200));

    let _edit = start_endless(&server, endless);
    let _tick = start_tick(&server);
    server.terminate();
    assert!(server.exit_status().success(), "{}", server.output());
    server.restart();
    assert_eq!(server.sql("SELECT k FROM t"), json!([{"k": 1}]));
}

#[test]
fn a_slow_rebuild_of_state_holds_up_only_its_own_query() {
    let server = Server::new("serve --clock manual");
    server.sql(&format!(
        "{COUNT}; CREATE STREAM s (n BIGINT); CREATE QUERY q AS SELECT max(n) AS n FROM SLIDING(s, '1 minute');
         INSERT INTO s VALUES (5000000)"
    ));
    server.tick();
    let slow = "SELECT max(levenshtein(repeat('a', n), repeat('b', n))) AS n FROM SLIDING(s, '1 minute')";
    let replace = start_endless(&server, &format!("CREATE OR REPLACE QUERY q AS {slow}"));
    assert_catalog_can_change(&server);
    drop(replace);
    server.tick();
    assert_eq!(server.call("GET /v1/queries/q/result", "")["rows"], json!([{"n": 5_000_000}]));
}

#[test]
fn a_new_sink_that_waits_for_its_target_holds_up_no_other_statement() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = silent.local_addr().unwrap();
    let server = Server::new(&format!("serve --clock manual --allow-host {address}"));
    server.sql(COUNT);
    let options =
        format!("connector = 'postgres', url = 'postgres://user@{address}/db', table = 't', timeout = '1 hour'");
    let _create = PendingRequest::send(&server, "POST /v1/sql", &format!("CREATE SINK k FROM total WITH ({options})"));
    silent.set_nonblocking(true).unwrap();
    let mut connection = None;
    eventually("the sink connects", || {
        connection = silent.accept().ok();
        connection.is_some()
    });
    assert_catalog_can_change(&server);
}

#[test]
fn edits_that_read_each_other_s_tables_take_effect_one_after_another() {
    const ROUNDS: usize = 15;
    let server = Server::new("serve --clock manual");
    server.sql(
        "CREATE TABLE a (k BIGINT PRIMARY KEY, n BIGINT); CREATE TABLE b (k BIGINT PRIMARY KEY, n BIGINT);
         INSERT INTO a VALUES (0, 0); INSERT INTO b VALUES (0, 0)",
    );
    // Each takes the next number, so two that saw the same state would take the same.
    let next = "SELECT max(k) + 1, 0 FROM (SELECT k FROM a UNION ALL SELECT k FROM b)";
    let mut requests = Vec::new();
    for round in 0..ROUNDS {
        for table in ["a", "b"] {
            requests.push(PendingRequest::send(&server, "POST /v1/sql", &format!("INSERT INTO {table} {next}")));
        }
        requests.push(PendingRequest::send(&server, "POST /v1/sql", &format!("CREATE VIEW v{round} AS SELECT 1 AS n")));
    }
    assert!(requests.into_iter().all(|request| request.status() == Some(200)));
    assert_eq!(
        server.sql("SELECT max(k) AS n FROM (SELECT k FROM a UNION ALL SELECT k FROM b)"),
        json!([{"n": 2 * ROUNDS}])
    );
}

#[test]
fn an_edit_that_has_waited_for_its_table_reads_the_objects_that_are_there_by_then() {
    let server = Server::new("serve --clock manual");
    server.sql(
        "CREATE TABLE t (k BIGINT PRIMARY KEY); INSERT INTO t VALUES (1), (2);
         CREATE STREAM wanted (k BIGINT); INSERT INTO wanted VALUES (1)",
    );
    let endless = start_endless(&server, "INSERT INTO t SELECT max(value % 7) FROM range(1000000000000000)");
    let delete = PendingRequest::send(&server, "POST /v1/sql", "DELETE FROM t WHERE k NOT IN (SELECT k FROM wanted)");
    let sent_ticks = server.cpu_ticks();
    eventually("the edit has had time to be planned", || server.cpu_ticks() > sent_ticks + 50);
    server.sql("DROP STREAM wanted; CREATE STREAM wanted (k BIGINT); INSERT INTO wanted VALUES (2)");
    drop(endless);
    assert_eq!(delete.status(), Some(200));
    assert_eq!(server.sql("SELECT k FROM t"), json!([{"k": 2}]));
}
