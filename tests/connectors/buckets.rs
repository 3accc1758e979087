//! S3 and HDFS: as the `files` source and sink, as an external table, and as the data folder.

use std::path::Path;
use std::sync::Arc;

use serde_json::{Value, json};
use tidemill_storage::{Disk, LocalDisk, peek};

use super::chaos::*;
use super::fault_proxy::FaultProxy;
use super::services::{Service, agent, nowhere, with_aws};
use crate::cluster::{Executor, await_executors, free_address};
use crate::support::{Server, eventually, files_under, repository, write};

/// A store, with the URL of its root for the server at `address`.
pub struct Store {
    pub service: Service,
    root: fn(&str) -> String,
}

impl Store {
    pub fn s3() -> Self {
        Self { service: Service::s3(), root: |_| "s3://lake".to_owned() }
    }

    pub fn hdfs() -> Self {
        Self { service: Service::hdfs(), root: |address| format!("hdfs://{address}") }
    }

    /// A server that reaches the store at `address`. In `arguments`, `ROOT` stands for its URL.
    fn serve(&self, address: &str, arguments: &str) -> Server {
        let arguments = format!("{arguments} --allow-path ROOT --allow-path .");
        let mut server = with_aws(&arguments.replace("ROOT", &(self.root)(address)), address);
        server.restart();
        server
    }

    /// A second server, which reads and writes the store for the test, past any fault proxy.
    pub fn hand(&self) -> Hand {
        let address = &self.service.address;
        let (server, root) = (self.serve(address, "serve --clock manual"), (self.root)(address));
        server.sql(&format!(
            "CREATE STREAM lines (line VARCHAR) WITH (format = 'text'); CREATE QUERY q AS SELECT * FROM lines;
             CREATE SINK k FROM q WITH (path = '{root}/in', format = 'text', suffix = 'json')"
        ));
        Hand(server, root)
    }
}

pub struct Hand(Server, String);

impl Hand {
    /// Makes a file in the folder `in`.
    pub fn put(&self, lines: &str) {
        self.0.call("POST /v1/streams/lines", lines);
        self.0.tick();
    }

    /// The values of a column of the Parquet files in a folder.
    pub fn column(&self, folder: &str, column: &str) -> Vec<u64> {
        let sql = format!(
            "DROP TABLE IF EXISTS t; CREATE EXTERNAL TABLE t ({column} BIGINT) STORED AS PARQUET LOCATION '{}/{folder}/';
             SELECT {column} AS id FROM t ORDER BY 1",
            self.1
        );
        let reply = self.0.request("POST /v1/sql", &[], sql).1;
        assert!(reply["rows"].is_array() || reply.to_string().contains("has no such files"), "{reply}");
        reply["rows"].as_array().into_iter().flatten().map(id_of).collect()
    }
}

fn files_go_in_and_out_once(store: &Store) {
    let (proxy, hand) = (FaultProxy::to(&store.service.address), store.hand());
    let root = (store.root)(&proxy.address);

    let mut server = store.serve(&proxy.address, SERVE);
    let options = format!("path = '{root}/in', max_files_per_batch = 1, list_interval = '100ms'");
    server.sql(&format!("CREATE STREAM s (id BIGINT) WITH (connector = 'files', {options}); {READERS}"));
    chaos_test_source(&mut server, &proxy, |ids| {
        ids.step_by(100).for_each(|first| hand.put(&rows(first..first + 100)))
    });

    let mut server = store.serve(&proxy.address, SERVE);
    create_posted(&server);
    server.sql(&format!("CREATE SINK k FROM q WITH (path = '{root}/out')"));
    assert_each_once(&chaos_test(&mut server, (&proxy, "sinks/k"), post, |_| hand.column("out", "id")), ROWS);
}

fn a_new_machine_goes_on(store: &Store) {
    let (proxy, hand) = (FaultProxy::to(&store.service.address), store.hand());
    let new_machine = || store.serve(&proxy.address, &format!("{SERVE} --data ROOT/data"));
    let mut server = new_machine();
    create_posted(&server);
    let sink = format!("CREATE SINK k FROM q WITH (path = '{}/kept')", (store.root)(&proxy.address));
    server.sql(&format!("CREATE QUERY total AS SELECT count(*) AS n FROM RUNNING(s); {sink}"));
    for first in [0, 300, 600] {
        post(&server, first..first + 300);
        eventually("a round begins to arrive", || hand.column("kept", "id").contains(&first));
        server.kill();
        server = new_machine();
    }

    proxy.cut();
    let send = |server: &Server| server.request("POST /v1/streams/s", &[("Idempotency-Key", "a")], rows(900..1000)).0;
    std::thread::scope(|scope| {
        let attempt = scope.spawn(|| send(&server));
        eventually("the outage shows", || attempt.is_finished() || server.request("GET /readyz", &[], "").0 == 503);
        assert!(!attempt.is_finished() || attempt.join().unwrap() >= 500, "rows were acknowledged that are not stored");
        proxy.mend();
    });
    eventually("it takes rows again", || send(&server) == 200);

    let successor = new_machine();
    assert!(!server.exit_status().success());
    assert_has(&server.output(), &["has taken over"]);
    post(&successor, 1000..1100);
    eventually("the count is right", || successor.sql("SELECT n FROM total") == json!([{"n": 1100}]));
    eventually("every row arrives", || hand.column("kept", "id").contains(&1099));
    assert_each_once(&hand.column("kept", "id"), 1100);
}

#[test]
#[ignore = "needs S3"]
fn a_large_object_is_read_in_sections_across_a_restart() {
    const COUNT: u64 = 400_000;
    let store = Store::s3();
    store.hand().put(&(0..COUNT).map(|id| format!("{{\"id\": {id}}}\n")).collect::<String>());
    // Its sections have 1 MB.
    let mut server = store.serve(&store.service.address, "serve --clock manual --memory-limit 16MB");
    server.sql(
        "CREATE STREAM s (id BIGINT) WITH (connector = 'files', path = 's3://lake/in');
         CREATE QUERY q AS SELECT count(*) AS n, sum(id) AS total FROM RUNNING(s)",
    );
    let count = |server: &Server| {
        server.tick();
        server.sql("SELECT n FROM q")[0]["n"].as_u64().unwrap()
    };
    eventually("the first section is read", || count(&server) > 0);
    assert!(count(&server) < COUNT);
    server.restart();
    eventually("the last section is read", || count(&server) >= COUNT);
    server.tick();
    assert_eq!(server.sql("SELECT * FROM q"), json!([{"n": COUNT, "total": COUNT * (COUNT - 1) / 2}]));
}

#[test]
#[ignore = "needs S3"]
fn files_go_in_and_out_of_s3_once() {
    files_go_in_and_out_once(&Store::s3());
}

#[test]
#[ignore = "needs HDFS"]
fn files_go_in_and_out_of_hdfs_once() {
    files_go_in_and_out_once(&Store::hdfs());
}

#[test]
#[ignore = "needs S3"]
fn a_new_machine_goes_on_from_a_data_folder_in_s3() {
    a_new_machine_goes_on(&Store::s3());
}

#[test]
#[ignore = "needs S3"]
fn a_cluster_in_s3_outlives_a_frozen_leader() {
    let (store, schedulers) = (Store::s3(), [(); 2].map(|()| free_address()));
    let (address, hand) = (&store.service.address, store.hand());
    let [mut first, mut second] = [(0, ""), (1, " --standby")].map(|(at, more)| {
        let flags = format!("--data s3://lake/data --allow-path s3://lake --cluster-listen {}{more}", schedulers[at]);
        with_aws(&format!("serve --clock manual --placement cluster {flags}"), address)
    });
    first.restart();
    second.launch("127.0.0.1:0");
    let _executors = [(); 2].map(|()| Executor::with(&schedulers.join(","), &[], &first.variables));
    await_executors(&first, 2);
    first.sql(
        "CREATE STREAM s (id BIGINT) WITH (connector = 'files', path = 's3://lake/in', list_interval = '0s');
         CREATE QUERY q AS SELECT id FROM CHANGES((SELECT id, count(*) FROM RUNNING(s) GROUP BY id));
         CREATE SINK k FROM q WITH (path = 's3://lake/out')",
    );
    hand.put(&rows(0..20_000));
    first.tick();
    first.sql("CHECKPOINT");
    first.signal("STOP");
    second.await_address();
    await_executors(&second, 2);
    hand.put(&rows(20_000..40_000));
    second.tick();
    first.signal("CONT");
    eventually("every row arrives", || hand.column("out", "id").contains(&39_999));
    assert_each_once(&hand.column("out", "id"), 40_000);
    assert_eq!(second.call("GET /v1/queries/q", "")["state_keys"], 40_000);
    let _ = agent().post(format!("http://{}/v1/clock/tick", first.address)).send("");
    assert_eq!(first.exit_status().code(), Some(1));
}

#[test]
#[ignore = "needs HDFS"]
fn a_new_machine_goes_on_from_a_data_folder_in_hdfs() {
    a_new_machine_goes_on(&Store::hdfs());
}

#[test]
#[ignore = "needs S3"]
fn mistakes_are_named_and_only_allowed_places_are_reached() {
    let (s3, address) = (Service::s3(), nowhere());
    let allowed = format!("s3://lake/open,s3://absent,hdfs://{address}");
    let mut server =
        with_aws(&format!("serve --clock manual --data s3://lake/open/data --allow-path {allowed}"), &s3.address);
    server.restart();
    create_posted(&server);
    let statements = |path: &str| {
        [
            format!("CREATE STREAM f (id BIGINT) WITH (connector = 'files', path = '{path}')"),
            format!("CREATE SINK k FROM q WITH (path = '{path}')"),
            format!("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{path}/'"),
        ]
    };
    for (path, named) in [
        ("s3://absent/in", "absent"),
        ("s3://lake/opened", "--allow-path"),
        ("s3://lake/open/../shut", "shut"),
        ("s3://lake/open/data/log", "data folder"),
    ] {
        statements(path).iter().for_each(|sql| assert_has(&refusal(&server, sql), &[named]));
    }
    assert_has(&refusal(&server, &statements(&format!("hdfs://{address}/in"))[0]), &[&address]);

    let mut stranger = with_aws("serve --clock manual --allow-path s3://lake", &s3.address);
    stranger.variables.push(("AWS_SECRET_ACCESS_KEY", "guess".to_owned()));
    stranger.restart();
    assert_has(&refusal(&stranger, &statements("s3://lake/in")[0]), &["s3://lake/in", "SignatureDoesNotMatch"]);
}

const IN_BUCKET: &str = "serve --clock manual --checkpoint-interval 1h --data ROOT/data";

/// Saves a data folder with a checkpoint, a takeover, a batch after that, and a waiting row.
fn write_fixture(fixture: &Path) {
    assert!(!fixture.exists(), "a fixture is never changed");
    let store = Store::s3();
    let mut server = store.serve(&store.service.address, IN_BUCKET);
    server
        .sql("CREATE STREAM s (id BIGINT); CREATE QUERY total AS SELECT count(*) AS n, sum(id) AS ids FROM RUNNING(s)");
    post(&server, 1..4);
    server.tick();
    server.sql("CHECKPOINT");
    server.restart();
    post(&server, 4..6);
    server.tick();
    post(&server, 6..7);
    server.kill();
    let get = |path: &str| {
        let reply = agent().get(format!("http://{}/lake{path}", store.service.address)).call();
        reply.unwrap().body_mut().read_to_vec().unwrap()
    };
    for rest in String::from_utf8(get("?prefix=data/")).unwrap().split("<Key>data/").skip(1) {
        let name = rest.split_once('<').unwrap().0;
        write(&fixture.join(name), get(&format!("/data/{name}")));
    }
}

/// `TIDEMILL_WRITE_FIXTURE=NAME` makes `fixtures/NAME` with today's code, and tests that.
#[test]
#[ignore = "needs S3"]
fn a_bucket_of_each_format_goes_on() {
    let fixtures = repository().join("tests/fixtures");
    if let Ok(name) = std::env::var("TIDEMILL_WRITE_FIXTURE") {
        write_fixture(&fixtures.join(&name));
        return bucket_goes_on(&fixtures.join(name));
    }
    for name in ["format-2", "format-4"] {
        bucket_goes_on(&fixtures.join(name));
    }
}

fn bucket_goes_on(fixture: &Path) {
    let store = Store::s3();
    for file in files_under(fixture) {
        let url =
            format!("http://{}/lake/data/{}", store.service.address, file.strip_prefix(fixture).unwrap().display());
        assert!(agent().put(url).send(std::fs::read(file).unwrap()).unwrap().status().is_success());
    }
    let mut server = store.serve(&store.service.address, IN_BUCKET);
    server.tick();
    assert_eq!(server.sql("SELECT * FROM total"), json!([{"n": 6, "ids": 21}]));
    server.sql("CHECKPOINT");
    server.restart();
    post(&server, 7..8);
    server.tick();
    assert_eq!(server.sql("SELECT * FROM total"), json!([{"n": 7, "ids": 28}]));
}

/// The second machine has room on its disk for only a part of the state, and the third has none.
fn state_outgrows_memory(store: &Store) {
    let new_machine = |disk_cache: &str| {
        store.serve(&store.service.address, &format!("{IN_BUCKET} --memory-limit 16MB --disk-cache {disk_cache}"))
    };
    let mut server = new_machine("1GB");
    server.sql(
        "CREATE STREAM s (id BIGINT) WITH (connector = 'generator', rate = 5000, remember = '1s');
         CREATE QUERY q AS SELECT count(*) AS keys, sum(n) AS n FROM CHANGES((
             SELECT lpad(CAST(id % 60000 AS VARCHAR), 200, 'x'), count(*) AS n FROM RUNNING(s) GROUP BY 1))
         WHERE _op = 'insert'",
    );
    for (disk_cache, batches) in [("4MB", 13), ("1KB", 2)] {
        for _ in 0..batches {
            server.tick();
        }
        assert_eq!(server.sql("SELECT * FROM q"), json!([{"keys": 5000, "n": 10_000}]));
        server.sql("CHECKPOINT");
        server.kill();
        server = new_machine(disk_cache);
    }
    server.tick();
    assert_eq!(server.sql("SELECT * FROM q"), json!([{"keys": 5000, "n": 10_000}]));
    let status = server.call("GET /v1/queries/q", "");
    assert!(status["state_keys"] == 60_000 && status["stored_bytes"].as_u64() > Some(12_000_000), "{status}");
    assert!(status["state_bytes"].as_u64() < Some(8 << 20), "{status}");
}

#[test]
#[ignore = "needs S3"]
fn state_outgrows_memory_in_s3() {
    state_outgrows_memory(&Store::s3());
}

#[test]
#[ignore = "needs HDFS"]
fn state_outgrows_memory_in_hdfs() {
    state_outgrows_memory(&Store::hdfs());
}

#[test]
#[ignore = "needs S3"]
fn a_fast_clock_does_not_list_a_bucket_for_each_batch() {
    let store = Store::s3();
    let (proxy, hand) = (FaultProxy::to(&store.service.address), store.hand());
    hand.put(&row(0));
    let server = store.serve(&proxy.address, "serve --batch-interval 10ms");
    server.sql(&format!(
        "CREATE STREAM s (id BIGINT) WITH (connector = 'files', path = 's3://lake/in', list_interval = '1h'); {READERS}"
    ));
    eventually("the file is read", || written(&server) == [0]);
    proxy.cut_after(b"list-type");
    let time = || server.call("GET /v1/server", "")["time_ms"].as_i64().unwrap();
    let start = time();
    eventually("fifty batches pass", || time() >= start + 500);
    assert!(!proxy.is_cut(), "it listed again");
}

/// A build that lacks a feature looks at its data folder in this way, before it fences a running server.
#[test]
#[ignore = "needs HDFS"]
fn a_peek_sees_the_last_record_and_deposes_no_server() {
    let store = Store::hdfs();
    let address = &store.service.address;
    let server = store.serve(address, "serve --clock manual --data ROOT/data");
    server.sql("CREATE STREAM newest (v BIGINT)");

    let local: Arc<dyn Disk> = Arc::new(LocalDisk);
    let root = format!("hdfs://{address}/data");
    let last_record = peek(&local, Path::new(&root), |document: &mut Value, record: Value| *document = record).unwrap();
    assert!(last_record.to_string().contains("CREATE STREAM newest"), "{last_record}");
    server.sql("INSERT INTO newest VALUES (1)");
}
