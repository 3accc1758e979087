//! A flood of one kind of request leaves the server able to answer the other kinds.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::Duration;

use rustix::process::{Resource, getrlimit, setrlimit};

use crate::support::{Server, eventually};

/// More requests than the server has blocking threads.
const FLOOD: usize = 600;
const ENDLESS_SELECT: &str = "SELECT max(value % 7) AS n FROM range(1000000000000000)";
/// The quotas of threads in `docs/security.md`.
const READ_THREADS: usize = 96;
const WRITE_THREADS: usize = 64;

/// A request whose reply has not been read. Dropping it disconnects, which cancels the request.
pub(super) struct PendingRequest(TcpStream);

impl PendingRequest {
    /// `call` is a method and a path.
    pub fn send(server: &Server, call: &str, body: &str) -> Self {
        let mut connection = TcpStream::connect(&server.address).unwrap();
        // A request that hangs must fail the test, and not hang it too.
        connection.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let request = format!("{call} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        connection.write_all(request.as_bytes()).unwrap();
        Self(connection)
    }

    pub fn into_connection(self) -> TcpStream {
        self.0
    }

    /// Waits for the reply. `None` means that none came.
    pub fn status(self) -> Option<u16> {
        let mut line = String::new();
        BufReader::new(self.0).read_line(&mut line).ok()?;
        line.split(' ').nth(1)?.parse().ok()
    }
}

fn flood(server: &Server, call: &str, body: &str) -> Vec<PendingRequest> {
    // A few floods at once need more than the usual limit of 1,024 open files.
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    setrlimit(Resource::Nofile, limit).ok();
    (0..FLOOD).map(|_| PendingRequest::send(server, call, body)).collect()
}

#[track_caller]
pub(super) fn assert_answers(server: &Server, call: &str, body: &str) {
    assert_eq!(PendingRequest::send(server, call, body).status(), Some(200), "{call} {body}");
}

/// A server with the streams `flooded` and `other`, each of which has a query.
fn server_with_two_streams() -> Server {
    let server = Server::new("serve --clock manual --parallelism 1");
    server.sql("CREATE STREAM flooded (n BIGINT); CREATE QUERY reader AS SELECT n FROM flooded");
    server.sql("CREATE STREAM other (n BIGINT); CREATE QUERY bystander AS SELECT n FROM other");
    server
}

#[track_caller]
fn assert_other_requests_are_answered(server: &Server) {
    for call in ["GET /readyz", "GET /metrics", "GET /v1/queries", "GET /v1/queries/bystander/result"] {
        assert_answers(server, call, "");
    }
    assert_answers(server, "POST /v1/streams/other", r#"{"n":1}"#);
    assert_answers(server, "POST /v1/queries/bystander/pause", "");
    assert_answers(server, "POST /v1/sql", "DROP QUERY bystander");
}

/// Floods the server with a statement that never ends, which may use `quota` threads.
fn assert_isolated(statement: &str, quota: usize) {
    let mut server = server_with_two_streams();
    let _statements = flood(&server, "POST /v1/sql", statement);
    eventually("the statements use their quota of threads", || server.threads_named("http") > quota);
    assert_other_requests_are_answered(&server);
    server.terminate();
    assert!(server.exit_status().success());
}

#[test]
fn posts_that_wait_for_their_batch_hold_no_threads() {
    let server = server_with_two_streams();
    // The clock is manual, so they all wait until the tick.
    let posts = flood(&server, "POST /v1/streams/flooded?wait=true", r#"{"n":1}"#);
    eventually("every POST is logged", || server.call("GET /v1/streams/flooded", "")["waiting_rows"] == FLOOD);
    assert_other_requests_are_answered(&server);
    server.tick();
    for post in posts {
        assert_eq!(post.status(), Some(200));
    }
}

#[test]
fn slow_selects_leave_threads_for_other_requests() {
    assert_isolated(ENDLESS_SELECT, READ_THREADS);
}

#[test]
fn slow_inserts_leave_threads_for_other_requests() {
    assert_isolated(&format!("INSERT INTO flooded {ENDLESS_SELECT}"), WRITE_THREADS);
}
