//! The chaos test of every connector: Tidemill is killed mid-flow, and then its service is cut off.
//! This takes the wall clock, so that the kills land wherever the work happens to be.

use std::ops::Range;

use serde_json::{Value, json};

use super::fault_proxy::FaultProxy;
use crate::support::{Server, eventually, files_under};

pub const SERVE: &str = "serve --batch-interval 50ms --checkpoint-interval 700ms";
/// In a debug build, a cluster needs longer than that for a batch.
pub fn serve(executors: usize) -> String {
    if executors == 0 { SERVE.to_owned() } else { SERVE.replace("50ms", "1s") }
}
/// So that a round's rows take several batches.
pub const PACE: &str = "max_rate = 1000";
pub const ROWS: u64 = ROUND * (KILLS + 2);
const ROUND: u64 = 400;
const KILLS: u64 = 4;

/// The queries on the stream `s`, of which `q` goes to local files.
pub const READERS: &str =
    "CREATE QUERY q AS SELECT id FROM s; CREATE QUERY total AS SELECT count(*) AS n FROM RUNNING(s);
                           CREATE SINK out FROM q WITH (path = 'out', format = 'json')";

pub fn row(id: u64) -> String {
    json!({"id": id}).to_string()
}

pub fn rows(ids: Range<u64>) -> String {
    ids.map(|id| row(id) + "\n").collect()
}

pub fn id_of(row: &Value) -> u64 {
    row["id"].as_u64().unwrap()
}

/// What the sink of [`READERS`] has published.
pub fn written(server: &Server) -> Vec<u64> {
    let is_visible = |file: &std::path::PathBuf| !file.file_name().unwrap().to_str().unwrap().starts_with(['.', '_']);
    let files = files_under(&server.path("out")).into_iter().filter(is_visible);
    let text: String = files.map(|file| std::fs::read_to_string(file).unwrap()).collect();
    text.lines().map(|line| id_of(&serde_json::from_str(line).unwrap())).collect()
}

/// Makes the http stream `s` and the query `q`, for a sink to read.
pub fn create_posted(server: &Server) {
    server.sql(&format!("CREATE STREAM s (id BIGINT) WITH ({PACE}); CREATE QUERY q AS SELECT id FROM s"));
}

pub fn post(server: &Server, ids: Range<u64>) {
    server.call("POST /v1/streams/s", rows(ids));
}

/// The message of a statement that must be refused as a mistake.
#[track_caller]
pub fn refusal(server: &Server, sql: &str) -> String {
    let (status, reply) = server.request("POST /v1/sql", &[], sql);
    assert!((400..500).contains(&status), "{sql} answered {status}: {reply}");
    ["message", "hint"].map(|field| reply["error"][field].as_str().unwrap_or_default()).join("; ")
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "{text:?} lacks one of {parts:?}");
}

/// What the status at `path` says is wrong.
pub fn trouble(server: &Server, path: &str) -> Option<String> {
    let status = server.call(&format!("GET /v1/{path}"), "");
    ["error", "warning"].iter().find(|field| !status[**field].is_null()).map(|field| status[*field].to_string())
}

/// Returns the ids that arrived, in order. `watched` is the path of the status that must show the outage.
pub fn chaos_test(
    server: &mut Server,
    (proxy, watched): (&FaultProxy, &str),
    feed: impl Fn(&Server, Range<u64>),
    arrived: impl Fn(&Server) -> Vec<u64>,
) -> Vec<u64> {
    server.sql("CREATE STREAM other (id BIGINT); CREATE QUERY unrelated AS SELECT count(*) AS n FROM RUNNING(other)");
    let mut rounds = (0..).map(|round| round * ROUND..(round + 1) * ROUND);
    for ids in rounds.by_ref().take(KILLS as usize) {
        feed(server, ids.clone());
        eventually("a round begins to arrive", || arrived(server).iter().any(|id| ids.contains(id)));
        server.restart();
    }
    eventually("it is sound before the outage", || trouble(server, watched).is_none());
    proxy.cut();
    feed(server, rounds.next().unwrap());
    eventually("the status shows the outage", || trouble(server, watched).is_some());
    server.call("POST /v1/streams/other?wait=true", rows(0..3));
    assert_eq!(server.sql("SELECT n FROM unrelated"), json!([{"n": 3}]));
    proxy.mend();
    feed(server, rounds.next().unwrap());
    eventually("every row arrives", || {
        arrived(server).into_iter().collect::<std::collections::BTreeSet<_>>().len() as u64 >= ROWS
    });
    eventually("the status is sound again", || trouble(server, watched).is_none());
    server.terminate();
    assert!(server.exit_status().success(), "{}", server.output());
    server.restart();
    let mut ids = arrived(server);
    ids.sort_unstable();
    ids
}

#[track_caller]
pub fn assert_each_once(ids: &[u64], count: u64) {
    let repeated: Vec<_> = ids.windows(2).filter(|pair| pair[0] == pair[1]).map(|pair| pair[0]).collect();
    assert!(ids.iter().copied().eq(0..count), "{} of {count} rows, with {repeated:?} repeated", ids.len());
}

/// For a stream `s` that has [`READERS`].
pub fn chaos_test_source(server: &mut Server, proxy: &FaultProxy, feed: impl Fn(Range<u64>)) {
    assert_each_once(&chaos_test(server, (proxy, "streams/s"), |_, ids| feed(ids), written), ROWS);
    eventually("the running count is right", || server.sql("SELECT n FROM total") == json!([{"n": ROWS}]));
}

/// For a stream `s` that has [`READERS`], on two executors, of which one dies. The leader's requests are marked.
pub fn pass_the_leader_by(server: &mut Server, proxy: &FaultProxy, feed: impl Fn(&[String])) {
    const PADDING: usize = 2000;
    for round in 0..4 {
        let ids = round * ROUND..(round + 1) * ROUND;
        feed(&ids.map(|id| json!({"id": id, "padding": "x".repeat(PADDING)}).to_string()).collect::<Vec<_>>());
        server.executors.truncate(if round == 2 { 1 } else { 2 });
        eventually("a round arrives", || (server.tick(), written(server).len() as u64).1 >= (round + 1) * ROUND);
    }
    let mut ids = written(server);
    ids.sort_unstable();
    assert_each_once(&ids, 4 * ROUND);
    assert!((1..ROUND as usize * PADDING / 4).contains(&proxy.marked_bytes()), "{}", server.output());
}

/// Ticks until a query has given `count` rows, and returns them.
pub fn tick_for(server: &Server, query: &str, count: usize) -> Vec<Value> {
    let mut rows = Vec::new();
    eventually("the rows arrive", || {
        server.tick();
        let batches = server.call(&format!("GET /v1/queries/{query}/batches"), "")["batches"].take();
        rows = batches.as_array().unwrap().iter().flat_map(|batch| batch["rows"].as_array().unwrap().clone()).collect();
        rows.len() >= count
    });
    rows
}
