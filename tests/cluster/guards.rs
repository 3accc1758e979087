//! Who may join a cluster, and which queries go there.

use super::{Executor, await_executors, free_address};
use crate::support::{Server, command, eventually, files_under, write};

#[test]
fn a_cluster_port_needs_the_token() {
    let folder = tempfile::tempdir().unwrap();
    let refusal = |arguments: &str| {
        let output = command(folder.path()).args(arguments.split(' ')).output().unwrap();
        assert!(!output.status.success());
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(refusal("serve --listen 127.0.0.1:0 --cluster-listen 0.0.0.0:0").contains("there is no token"));
    assert!(refusal("executor --scheduler 127.0.0.1:1 --executor-listen 0.0.0.0:0").contains("there is no token"));
    assert!(refusal("serve --placement cluster").contains("needs --cluster-listen"));
    assert!(!folder.path().join("tidemill-data").exists());

    let (scheduler, own) = (free_address(), free_address());
    let _leader = Server::new(&format!("serve --cluster-listen {scheduler} --token sécret"));
    assert!(refusal(&format!("executor --scheduler {scheduler}")).contains("refuses the token"));
    let executor = Executor::start(&scheduler, &["--token", "sécret", "--executor-listen", &own]);
    eventually("it joins", || executor.output().contains("is an executor for"));
    assert!(refusal(&format!("executor --scheduler {own} --token guess")).contains("refuses the token"));
}

#[test]
fn a_query_stays_on_the_leader_until_it_is_large() {
    let scheduler = free_address();
    let leader = Server::new(&format!("serve --clock manual --cluster-listen {scheduler}"));
    let _executor = Executor::start(&scheduler, &[]);
    await_executors(&leader, 1);
    leader.sql("CREATE STREAM s (n BIGINT)");
    for placement in ["auto", "local", "cluster"] {
        leader.sql(&format!(
            "CREATE QUERY {placement}_sum WITH (placement = '{placement}') AS SELECT sum(n) AS n FROM RUNNING(s)"
        ));
    }
    let all =
        |field: &dyn Fn(&str) -> String| ["auto_sum", "local_sum", "cluster_sum"].map(field).join(" ").replace('"', "");
    let places = || all(&|name| leader.call(&format!("GET /v1/queries/{name}"), "")["placement"].to_string());
    let add = |rows: usize| {
        leader.sql(&format!("INSERT INTO s SELECT 1 FROM range({rows})"));
        leader.tick();
    };
    add(5);
    assert_eq!(places(), "local local cluster");
    add(1_000_000);
    add(2);
    assert_eq!(places(), "cluster local cluster");
    assert_eq!(
        all(&|name| leader.sql(&format!("SELECT n FROM {name}"))[0]["n"].to_string()),
        "1000007 1000007 1000007"
    );
}

#[test]
fn executors_hold_to_the_allowed_paths() {
    let (outside, leader) = (tempfile::tempdir().unwrap(), Server::stopped("serve --clock manual").started_with(1));
    leader.sql(
        "CREATE STREAM s (line VARCHAR) WITH (connector = 'files', path = 'in', format = 'text');
         CREATE QUERY q AS SELECT * FROM s; CREATE SINK out FROM q WITH (path = 'out')",
    );
    write(&leader.path("in/1"), "public\n");
    leader.tick();
    // The leader has checked the file and the folder before they turn into links.
    leader.sql("ALTER QUERY q PAUSE");
    write(&leader.path("in/2"), "public\n");
    write(&leader.path("in/3"), "public\n");
    leader.tick();
    write(&outside.path().join("secret"), "secret\n");
    std::fs::remove_file(leader.path("in/2")).unwrap();
    std::os::unix::fs::symlink(outside.path().join("secret"), leader.path("in/2")).unwrap();
    std::fs::remove_dir_all(leader.path("out")).unwrap();
    std::os::unix::fs::symlink(outside.path(), leader.path("out")).unwrap();
    let is_refused =
        |path: &str| leader.call(&format!("GET /v1/{path}"), "")["error"].to_string().contains("allowed paths");
    leader.request("POST /v1/sql", &[], "ALTER QUERY q RESUME");
    eventually("the file is refused", || is_refused("queries/q"));
    leader.sql("ALTER QUERY q RESUME SKIP BATCH");
    write(&leader.path("in/4"), "public\n");
    leader.tick();
    eventually("the folder is refused", || is_refused("sinks/out"));
    assert_eq!(files_under(outside.path()).len(), 1);
}

#[test]
fn the_leader_reads_what_an_executor_cannot() {
    let (scheduler, line) = (free_address(), "x".repeat(99) + "\n");
    let leader = Server::new(&format!("serve --clock manual --placement cluster --cluster-listen {scheduler}"));
    let _executor = Executor::start(&scheduler, &["--memory-limit", "8MB"]);
    await_executors(&leader, 1);
    leader.sql(
        "CREATE STREAM s (line VARCHAR) WITH (connector = 'files', path = 'in', format = 'text');
         CREATE QUERY q AS SELECT count(*) AS n FROM s",
    );
    write(&leader.path("in/1"), line.repeat(30_000));
    leader.tick();
    assert_eq!(leader.sql("SELECT n FROM q")[0]["n"], 30_000);
    assert!(leader.output().contains("an executor could not"), "{}", leader.output());
}

#[test]
fn the_leader_writes_what_an_executor_cannot() {
    let leader = Server::stopped("serve --clock manual").started_with(1);
    leader.sql(
        "CREATE STREAM s (n BIGINT); CREATE QUERY q AS SELECT * FROM s;
         CREATE SINK out FROM q WITH (path = 'out', format = 'text', roll_interval = '2s')",
    );
    for n in 1..=2 {
        leader.sql(&format!("INSERT INTO s VALUES ({n})"));
        leader.tick();
        // The executor loses its open file.
        files_under(&leader.path("out")).iter().filter(|_| n == 1).for_each(|file| std::fs::remove_file(file).unwrap());
    }
    assert_eq!(std::fs::read_to_string(leader.path("out/q-1000.txt")).unwrap(), "1\n2\n");
    assert!(leader.output().contains("the leader takes the sink out over"), "{}", leader.output());
}
