//! Whatever befalls an executor or the leader, the Parquet files have the rows that one process writes.

use super::site::{Site, leading};
use super::{Executor, await_executors, executors, free_address};
use crate::support::{Server, eventually, files_under};

const QUERIES: [(&str, &str); 5] = [
    (
        "few",
        "SELECT v % 9 AS k, count(*) AS n, min(k) AS least, avg(v) AS mean FROM SLIDING(s, '2 seconds') GROUP BY 1",
    ),
    ("whole", "SELECT count(*) AS n, sum(v) AS total, max(k) AS most FROM RUNNING(s)"),
    ("totals", "SELECT * FROM CHANGES((SELECT k, sum(v) AS total, count(*) AS n FROM RUNNING(s) GROUP BY k))"),
    ("top", "SELECT k, max(v) AS v FROM SLIDING(s, '3 seconds') GROUP BY k ORDER BY v DESC, k LIMIT 5"),
    (
        "pairs",
        "SELECT a.k, median(b.v) AS v FROM SLIDING(s, '2 seconds') a JOIN RUNNING(s) b ON a.k = b.k
         WHERE a.v % 50 = 0 AND b.v % 7 = 0 GROUP BY a.k",
    ),
];

fn metrics(leader: &Server, name: &str) -> Vec<u64> {
    executors(leader).iter().map(|executor| executor[name].as_u64().unwrap()).collect()
}

#[test]
fn executors_die_freeze_and_join() {
    let (mut site, scheduler) = (Site::new(&QUERIES), free_address());
    let leader = site.start(&leading(&scheduler));
    let [first, second, _third] = [(); 3].map(|()| Executor::start(&scheduler, &[]));
    await_executors(&leader, 3);
    site.define(&leader);
    site.feed(&leader);
    leader.sql("CHECKPOINT");
    site.feed(&leader);
    // Frozen, it cannot finish its tasks, so it dies in the middle of the batch.
    first.signal("STOP");
    std::thread::scope(|scope| {
        scope.spawn(|| site.feed(&leader));
        eventually("the batch begins", || leader.call("GET /v1/server", "")["time_ms"] == 3000);
        first.signal("KILL");
    });
    second.signal("STOP");
    site.feed(&leader);
    assert_eq!(executors(&leader).len(), 1);
    second.signal("CONT");
    // It comes to the machine of the one that was killed, and removes what that left.
    let left = files_under(first.folder.path());
    let _fourth = Executor::with(&scheduler, &[], &[("TMPDIR", first.folder.path().display().to_string())]);
    await_executors(&leader, 3);
    assert!(left.len() > 1 && left.iter().filter(|file| file.exists()).count() == 1, "{left:?}");
    site.feed(&leader);
    eventually("each has its share", || {
        let shards = metrics(&leader, "shards");
        shards.len() == 3 && shards.iter().all(|own| own * 4 > shards.iter().sum())
    });
    site.check(&leader);
    let metrics = leader.open("GET /metrics", &[], "").body_mut().read_to_string().unwrap();
    assert_eq!(metrics.matches("tidemill_executor_shards{").count(), 3);
    assert!(
        leader
            .sql("EXPLAIN QUERY totals")
            .as_array()
            .unwrap()
            .iter()
            .any(|line| line["runs_on"] == "executors, by key")
    );
}

#[test]
fn a_folder_moves_to_a_cluster_and_back_and_nothing_is_left_behind() {
    let (mut site, scheduler) = (Site::new(&QUERIES), free_address());
    let alone = site.start("");
    site.define(&alone);
    site.feed(&alone);
    alone.sql("CHECKPOINT");
    drop(alone);
    let leader = site.start(&leading(&scheduler));
    site.feed(&leader);
    assert!(leader.call("GET /v1/queries/top", "")["error"].to_string().contains("waits for an executor"));
    let joined = [(); 2].map(|()| Executor::start(&scheduler, &[]));
    eventually("the queries go on", || {
        leader.sql("SHOW QUERIES").as_array().unwrap().iter().all(|query| query["error"].is_null())
    });
    site.feed(&leader);
    site.rows(&leader);
    leader.sql("CHECKPOINT");
    drop(leader);
    let alone = site.start("");
    site.feed(&alone);
    site.check(&alone);
    drop(alone);

    let leader = site.start(&leading(&scheduler));
    await_executors(&leader, 2);
    site.feed(&leader);
    leader.sql(&QUERIES.map(|(name, _)| format!("DROP SINK {name}; DROP QUERY {name};")).concat());
    leader.sql("DROP STREAM s");
    eventually("the shards, shuffle files and chunks are gone", || {
        leader.sql("CHECKPOINT");
        let is_spill_file = |path: &std::path::PathBuf| path.file_stem().unwrap().len() > 12;
        metrics(&leader, "shards") == [0, 0]
            && joined.iter().all(|executor| files_under(executor.folder.path()).len() == 1)
            && !files_under(&site.0.path().join("data/checkpoints")).iter().any(is_spill_file)
    });
}

#[test]
fn a_standby_follows_a_leader_that_dies_and_fences_one_that_froze() {
    let (mut site, schedulers) = (Site::new(&QUERIES), [(); 3].map(|()| free_address()));
    let mut first = site.start(&leading(&schedulers[0]));
    let _executors = [(); 2].map(|()| Executor::start(&schedulers.join(","), &[]));
    let [mut second, mut third] = [1, 2].map(|at| site.server(&format!("{} --standby", leading(&schedulers[at]))));
    await_executors(&first, 2);
    site.define(&first);
    first.sql("CREATE STREAM pushed (n BIGINT); CREATE QUERY seen AS SELECT n FROM RUNNING(pushed)");
    second.launch("127.0.0.1:0");
    site.feed(&first);
    eventually("it stands by, and does not listen", || second.output().trim() == "Tidemill is standing by");
    first.kill();
    second.await_address();
    await_executors(&second, 2);
    third.launch("127.0.0.1:0");
    second.call("POST /v1/streams/pushed", r#"{"n": 1}"#);
    site.feed(&second);
    second.signal("STOP");
    third.await_address();
    await_executors(&third, 2);
    site.feed(&third);
    let post = std::thread::spawn({
        let url = format!("http://{}/v1/streams/pushed", second.address);
        move || ureq::Agent::config_builder().proxy(None).build().new_agent().post(url).send(r#"{"n": 2}"#).is_ok()
    });
    second.signal("CONT");
    assert!(!post.join().unwrap(), "a deposed leader acknowledged a row");
    assert_eq!(second.exit_status().code(), Some(1));
    third.restart();
    await_executors(&third, 2);
    site.feed(&third);
    site.check(&third);
    assert_eq!(third.sql("SELECT n FROM seen"), serde_json::json!([{"n": 1}]));
}

#[test]
fn a_top_that_loses_its_best_rows_is_rebuilt_as_it_was() {
    let scheduler = free_address();
    let leader = Server::new(&format!("serve --clock manual --checkpoint-interval 1h {}", leading(&scheduler)));
    let first = Executor::start(&scheduler, &[]);
    await_executors(&leader, 1);
    leader.sql(
        "CREATE STREAM s (k BIGINT, v BIGINT);
         CREATE QUERY q AS SELECT k, sum(v) AS v FROM RUNNING(s) GROUP BY k ORDER BY v DESC LIMIT 2",
    );
    let add = |rows: &str| {
        leader.sql(&format!("INSERT INTO s VALUES {rows}"));
        leader.tick();
    };
    add("(1, 50), (2, 40), (3, 30), (4, 20)");
    leader.sql("CHECKPOINT");
    add("(1, -49)");
    let second = Executor::start(&scheduler, &[]);
    await_executors(&leader, 2);
    drop(first);
    add("(5, 2)");
    assert_eq!(leader.sql("SELECT * FROM q"), serde_json::json!([{"k": 2, "v": 40}, {"k": 3, "v": 30}]));

    drop(second);
    await_executors(&leader, 0);
    let (_, refusal) =
        leader.request("POST /v1/sql", &[], "CREATE OR REPLACE QUERY q AS SELECT count(*) FROM RUNNING(s)");
    assert!(refusal.to_string().contains("waits for an executor"), "{refusal}");
    leader.sql("DROP QUERY q");
}

#[test]
fn of_two_standbys_one_takes_over_and_the_other_can_be_stopped() {
    let mut site = Site::new(&QUERIES[..1]);
    let first = site.start("--standby");
    let mut others = [(); 2].map(|()| site.server("--standby"));
    others.iter_mut().for_each(|other| other.launch("127.0.0.1:0"));
    site.define(&first);
    site.feed(&first);
    eventually("both stand by", || others.iter().all(|other| other.output().contains("standing by")));
    first.signal("STOP");
    eventually("one leads", || others.iter().any(|other| other.output().contains("listening")));
    others.sort_by_key(|other| other.output().contains("listening"));
    let [waiting, leader] = &mut others;
    leader.await_address();
    site.feed(leader);
    site.check(leader);
    waiting.terminate();
    assert_eq!((waiting.exit_status().code(), waiting.output().trim()), (Some(0), "Tidemill is standing by"));
}
