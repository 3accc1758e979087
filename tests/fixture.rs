//! Data folders that released formats wrote must open, whole, for good. A folder in `fixtures/` is
//! never changed: a new format or kind of state adds one.
//!
//! `TIDEMILL_WRITE_FIXTURE=NAME cargo test written_today` makes `fixtures/NAME` with today's code, and beside it
//! `NAME-evicted`, `NAME-rejections` and `NAME-program`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use tidemill::prelude::*;
use tidemill_engine::{ClusterPort, Placement};
use tidemill_sql::ObjectKind;
use tidemill_storage::{Disk, make_folders};

use crate::cluster::{Executor, free_address};
use crate::dstream::{Seen, manual, pairs};
use crate::support::{Faults, Harness, copy_folder, eventually, files_under, gzip, repository, write};

const KEYED: &str = "
    CREATE TABLE kept (k VARCHAR PRIMARY KEY, total BIGINT) WITH (ttl = '4s');
    INSERT INTO kept VALUES ('z', 0);
    CREATE QUERY writer AS MERGE INTO kept USING s ON kept.k = s.k
    WHEN MATCHED THEN UPDATE SET total = total + v WHEN NOT MATCHED THEN INSERT VALUES (k, v);
    CREATE QUERY tallied AS SELECT min(total), sum(total * 0.5), count(DISTINCT total) FROM kept;
    CREATE QUERY paired AS SELECT r.v, w.v FROM RUNNING(s) r LEFT JOIN SLIDING(s, '2s') w USING (k);
    CREATE QUERY ranked AS SELECT v FROM RUNNING(s) ORDER BY v DESC LIMIT 2;
    CREATE QUERY middle AS SELECT k, median(v) FROM RUNNING(s) GROUP BY k;
    CREATE QUERY sketch AS SELECT approx_distinct(k), round(stddev(v), 3) FROM RUNNING(s);
    CREATE QUERY follower AS SELECT count(*) FROM middle;
    CREATE STREAM e (k VARCHAR, ts TIMESTAMP, WATERMARK FOR ts AS ts - INTERVAL '1 second') WITH (max_time_jump = '1 day');
    CREATE QUERY hopped AS SELECT window_end, count(*) FROM HOP(e, ts, '5s', '10s') GROUP BY window_end;
    CREATE QUERY visits AS SELECT k, window_end FROM SESSION(e, ts, '3s', k)";

/// Leaves every kind of state in a checkpoint, and two batches and a waiting row in the log after it.
fn make(state_cache_bytes: Option<usize>) -> Harness {
    let mut harness = Harness::with(|config| {
        config.incremental = false;
        config.state_cache_bytes = state_cache_bytes;
    });
    write(&harness.path("names.csv"), "k,name\na,ant\n");
    write(&harness.path("in/1.csv"), "k,v\na,1\nb,oops\nb,2\nc,3\n");
    harness.sql("CREATE STREAM s (k VARCHAR, v BIGINT); CREATE QUERY plain AS SELECT sum(v) FROM RUNNING(s)");
    harness.config.incremental = true;
    harness.restart();
    harness.sql(
        "CREATE STREAM f (k VARCHAR, v BIGINT) WITH (connector = 'files', path = 'in', max_rate = 1);
         CREATE STREAM g (id BIGINT) WITH (connector = 'generator', rate = 2);
         CREATE STREAM unread (v BIGINT);
         CREATE EXTERNAL TABLE names STORED AS CSV LOCATION 'names.csv';
         CREATE FUNCTION twice(BIGINT) RETURNS BIGINT RETURN $1 * 2;
         CREATE VIEW doubled AS SELECT k, twice(v) AS v FROM s;
         CREATE QUERY totals AS SELECT * FROM CHANGES((SELECT k, sum(v) AS total FROM RUNNING(doubled) GROUP BY k));
         CREATE QUERY panes AS SELECT min(k), max(v), avg(v) FROM SLIDING(s, '4s', '2s');
         CREATE QUERY compared AS SELECT * FROM CHANGES((SELECT name, v FROM SLIDING(s, '2s') JOIN names USING (k)));
         CREATE QUERY pulled AS SELECT v FROM f UNION ALL SELECT -id FROM g;
         CREATE QUERY dice AS SELECT v FROM s WHERE random() < 2;
         CREATE QUERY fragile AS SELECT 6 / (v - 3) FROM s;
         CREATE QUERY resting AS SELECT * FROM s;
         CREATE SINK out FROM dice WITH (format = 'text', path = 'out', roll_interval = '3s');
         INSERT INTO unread VALUES (9)",
    );
    harness.sql(KEYED);
    harness.post("s", "k,v\na,1", Some("first")).unwrap();
    harness.post("e", "k,ts\na,1970-01-01T00:00:01Z\nb,1970-01-01T00:00:02Z\nwild,2200-01-01T00:00:00Z", None).unwrap();
    harness.tick(1);
    harness.sql("ALTER QUERY resting PAUSE; ALTER STREAM s ADD COLUMN extra BIGINT");
    harness.batch("s", "k,v\nb,2");
    harness
        .sql("CREATE OR REPLACE QUERY panes AS SELECT max(v), min(k), avg(v) FROM SLIDING(s, '4s', '2s'); CHECKPOINT");
    harness.batch("s", "k,v\na,3");
    harness.sql("ALTER QUERY fragile RESUME SKIP BATCH; UPDATE kept SET total = total + 100 WHERE k = 'a'");
    harness.batch("s", "k,v\nb,4");
    harness.post("s", "k,v\na,5", None).unwrap();
    harness.kill();
    harness
}

fn reopen(harness: &mut Harness) {
    harness.open().unwrap();
    eventually("the executors join", || harness.engine().executors().len() == 2 * harness.config.cluster.iter().len());
    harness.engine().settle().unwrap();
}

fn goes_on(mut harness: Harness) {
    results_go_on(&mut harness);
    let written: Vec<String> =
        files_under(&harness.path("out")).iter().map(|file| std::fs::read_to_string(file).unwrap()).collect();
    assert_eq!(written, ["1\n2\n3\n", "4\n5\n"]);
}

fn results_go_on(harness: &mut Harness) {
    reopen(harness);
    assert_eq!(harness.post("s", "k,v\na,1", Some("first")).unwrap(), 1);
    harness.sql("ALTER QUERY resting RESUME");
    harness.post("e", "k,ts\na,1970-01-01T00:00:09Z", None).unwrap();
    assert_eq!(harness.tick(2), 6000);
    assert_eq!(
        harness.batches("writer", 4000),
        ["5000 a 104 delete", "5000 a 109 insert", "5000 z 0 expire", "6000 (empty)"]
    );
    assert_eq!(harness.batches("tallied", 5000), ["6000 6 57.5 2"]);
    assert_eq!(harness.batches("paired", 5000), ["6000 1 5", "6000 2 NULL", "6000 3 5", "6000 4 NULL", "6000 5 5"]);
    assert_eq!(harness.sql("SELECT * FROM ranked, sketch, follower ORDER BY v"), ["4 2 1.581 2", "5 2 1.581 2"]);
    assert_eq!(harness.sql("SELECT k, \"median(s.v)\" = 3 FROM middle ORDER BY k"), ["a true", "b true"]);
    assert_eq!(harness.batches("hopped", 4000), ["5000 1970-01-01T00:00:05Z 2", "6000 (empty)"]);
    assert_eq!(harness.batches("visits", 4000)[..2], ["5000 a 1970-01-01T00:00:04Z", "5000 b 1970-01-01T00:00:05Z"]);
    assert_eq!(harness.sql("SELECT count(*) FROM RUNNING(REJECTED(e))"), ["1"]);
    assert_eq!(harness.batches("plain", 3000), ["4000 10", "5000 15", "6000 15"]);
    assert_eq!(harness.batches("totals", 4000), ["5000 a 18 insert", "5000 a 8 delete", "6000 (empty)"]);
    assert_eq!(harness.batches("panes", 0), ["2000 2 a 1.5", "4000 4 a 2.5", "6000 5 a 4.0"]);
    assert_eq!(harness.batches("compared", 4000), ["5000 ant 3 delete", "5000 ant 5 insert", "6000 (empty)"]);
    assert_eq!(harness.batches("pulled", 2000)[..5], ["3000 -4", "3000 -5", "3000 3", "4000 -6", "4000 -7"]);
    assert_eq!(harness.batches("fragile", 1000)[..4], ["2000 -6", "3000 (empty)", "4000 6", "5000 3"]);
    assert_eq!(harness.batches("resting", 0)[..3], ["1000 a 1", "2000 b 2", "3000 a 3"]);
    assert_eq!(harness.sql("SELECT v FROM unread"), ["9"]);
    assert_eq!(harness.sql("SELECT raw FROM SLIDING(REJECTED(f), '10s')"), ["b,oops"]);
}

fn keep_if_asked(folder: &Path, suffix: &str) {
    if let Ok(name) = std::env::var("TIDEMILL_WRITE_FIXTURE") {
        let fixture = repository().join("tests/fixtures").join(name + suffix);
        assert!(!fixture.exists(), "a fixture is never changed");
        copy_folder(folder, &fixture);
    }
}

/// Has `check` go on from a fixture in one process, and on a cluster.
fn anywhere(fixture: &str, check: fn(Harness)) {
    let scheduler = free_address();
    let _executors = [(); 2].map(|()| Executor::start(&scheduler, &[]));
    for cluster in [None, Some(ClusterPort { listen: scheduler.clone(), token: None })] {
        let harness = Harness::closed(|config| (config.cluster, config.placement) = (cluster, Placement::Cluster));
        copy_folder(&repository().join("tests/fixtures").join(fixture), &harness.path(""));
        check(harness);
    }
}

#[test]
fn a_folder_written_today_goes_on() {
    for (suffix, state_cache_bytes) in [("", None), ("-evicted", Some(0))] {
        let harness = make(state_cache_bytes);
        keep_if_asked(&harness.path(""), suffix);
        goes_on(harness);
    }
}

#[test]
fn a_folder_of_format_1_goes_on() {
    anywhere("format-1", goes_on);
}

#[test]
fn a_folder_of_format_3_goes_on() {
    anywhere("format-3", goes_on);
    anywhere("format-3-evicted", goes_on);
}

/// The server dies after each number of storage calls in turn, while it opens the folder and takes its first
/// checkpoint. Then the power fails.
#[test]
fn the_upgrade_from_format_1_survives_a_crash_at_any_point() {
    let fixture = repository().join("tests/fixtures/format-1");
    let mut seen = BTreeSet::new();
    let mut calls = 0;
    loop {
        let (mut harness, disk) = Harness::simulated(u64::from(calls));
        copy_folder(&fixture, &harness.path(""));
        for file in files_under(&fixture) {
            let path = harness.path("").join(file.strip_prefix(&fixture).unwrap());
            make_folders(&disk, path.parent().unwrap()).unwrap();
            let mut copy = disk.create(&path).unwrap();
            copy.write_all(&std::fs::read(file).unwrap()).unwrap();
            copy.sync().and_then(|()| disk.sync_folder(path.parent().unwrap())).unwrap();
        }
        disk.set(Faults { dies_after: Some(calls), ..Faults::default() });
        let has_opened = harness.open().is_ok();
        let has_survived = has_opened && harness.try_sql("CHECKPOINT").is_ok() && !disk.is_dead();
        disk.set(Faults { dies_after: Some(0), ..Faults::default() });
        harness.kill();
        disk.lose_power();
        disk.set(Faults::default());
        // Most calls only read, and so leave the same files as the call before.
        if seen.insert(disk.contents(&harness.path(".data"))) {
            results_go_on(&mut harness);
            assert_eq!(disk.contents(&harness.path(".data"))["tidemill.json"], br#"{"format":3}"#);
        }
        if has_survived {
            break;
        }
        calls += if has_opened { 1 + calls / 8 } else { 1 };
    }
    assert!(seen.iter().any(|files| files.contains_key("upgraded.json")), "no crash came in the middle of the upgrade");
}

/// Two executors wrote its checkpoint's chunks, after `(k, k)` for 5,000 keys and then `(1, 6000)`. Its log has `(2, 7000)`.
#[test]
fn a_folder_of_a_cluster_goes_on() {
    anywhere("cluster", |mut harness| {
        reopen(&mut harness);
        harness.batch("s", "k,v\n4000,2500");
        assert_eq!(harness.sql("SELECT * FROM top ORDER BY k"), ["2 7002", "4000 6500"]);
        assert_eq!(harness.sql("SELECT * FROM panes ORDER BY odd"), ["0 2", "1 1"]);
    });
}

/// It was written in the first version of the dialect, and before paths filled columns. Its checkpoint has a row of
/// `n`, and the traces of one with the key `-0.0`. Its log has a batch with the file in `lake`.
#[test]
fn a_folder_keeps_the_rules_that_it_was_written_under() {
    anywhere("dialect-1", |mut harness| {
        reopen(&mut harness);
        harness.sql("CREATE STREAM n (r STRUCT<a VARCHAR, u STRUCT<m VARCHAR>>[]); ALTER STREAM n ADD COLUMN v BIGINT");
        let other = harness.try_sql("CREATE STREAM n (r STRUCT<a VARCHAR, u STRUCT<m VARCHAR> >[])").unwrap_err();
        assert!(other.message.contains("another definition"), "{other}");
        let refusal = harness.try_sql("ALTER STREAM n ADD COLUMN w STRUCT<u STRUCT<m INT>>[]").unwrap_err();
        assert!(refusal.message.contains("earlier release"), "{refusal}");
        reopen(&mut harness);
        let warning = |name| harness.status(ObjectKind::Stream, name)["warning"].to_string();
        assert!(warning("n").contains("keeps the rules of an earlier release") && warning("z") == "null");

        write(&harness.path("lake/region=north/2.csv"), "v\n2\n");
        harness.sql("INSERT INTO z VALUES (2, 5.0)");
        harness.batch("n", r#"{"r": {"a": "new", "u": []}}"#);
        assert_eq!(harness.batches("kept", 3000), [r#"4000 {"a":"new","u":[]}"#, r#"4000 {"a":"x","u":[{"m":"y"}]}"#]);
        assert_eq!(harness.batches("zeros", 3000), ["4000 2 1"]);
        assert_eq!(harness.batches("regions", 2000), ["3000 NULL 1", "4000 NULL 1", "4000 north 2"]);
    });
}

/// It was written before the corrections to DataFusion's answers, and before sums were kept in wider types. Its
/// checkpoint has three rows of `s`, and its log has one.
#[test]
fn a_folder_takes_the_corrections_that_fit_what_it_has_stored() {
    anywhere("dialect-2", |mut harness| {
        reopen(&mut harness);
        let row = "k,v,price,huge,ts\n1,7,2.50,1,2026-03-03 00:00:00";
        let warning = |harness: &Harness, kind, name| harness.status(kind, name)["warning"].as_str().map(str::to_owned);
        harness.sql("CHECKPOINT; ALTER STREAM zoned ADD COLUMN more TIMESTAMPTZ");
        harness.batch("s", row);
        assert_eq!(harness.batches("mended", 2000), ["3000 2026-03-03 2001"]);
        assert_eq!(harness.batches("typed", 2000), ["3000 2.97"]);
        assert_eq!(harness.batches("keyed", 2000), ["3000 YYYY 5"]);
        assert_eq!(harness.batches("shaped", 2000), ["3000 -5", "3000 0", "3000 7"]);
        assert_eq!(harness.batches("moments", 2000), ["3000 2026-03-14T23:30:00Z"]);
        assert_eq!(harness.batches("panes", 2000), ["3000 4 200000007.48 61 40000001.496"]);
        assert_eq!(harness.batches("totals", 2000), ["3000 1 9 7.5 41", "3000 2 -5 199999999.98 20"]);
        assert_eq!(harness.batches("tallied", 2000), ["3000 4 200000007.48 61 2"]);
        assert_eq!(harness.batches("partial", 2000), ["3000 4 200000007.48 61 3"]);
        for name in ["mended", "panes", "totals", "tallied", "partial", "moments"] {
            assert_eq!(warning(&harness, ObjectKind::Query, name), None, "{name}");
        }
        for name in ["typed", "keyed", "shaped"] {
            assert!(warning(&harness, ObjectKind::Query, name).unwrap().starts_with("until it is replaced"), "{name}");
        }
        assert!(warning(&harness, ObjectKind::Query, "viewed").unwrap().contains("it uses the view gross"));
        assert!(warning(&harness, ObjectKind::Stream, "zoned").unwrap().contains("TIMESTAMPTZ has no zone"));

        // The same text brings the corrections where it can, and is never refused.
        let reply = harness.execute(
            "CREATE OR REPLACE QUERY typed AS SELECT round(price * 1.19, 2) AS gross FROM s;
             CREATE OR REPLACE VIEW spare AS SELECT price * 1.19 AS price FROM s;
             CREATE OR REPLACE VIEW gross AS SELECT price * 1.19 AS price FROM s",
        );
        let warnings = reply.unwrap().warnings;
        assert!(warnings.len() == 1 && warnings[0].starts_with("the view gross keeps the rules"), "{warnings:?}");
        harness.sql("CHECKPOINT");
        reopen(&mut harness);
        harness.batch("s", row);
        assert_eq!(harness.batches("typed", 3000), ["4000 2.98"]);
        assert_eq!(warning(&harness, ObjectKind::Query, "typed"), None);
        assert_eq!(
            harness.sql("SELECT round(spare.price, 2) AS a, round(gross.price, 2) AS b FROM spare, gross"),
            ["2.98 2.97"]
        );
        assert_eq!(harness.batches("totals", 3000), ["4000 1 16 10.0 42", "4000 2 -5 199999999.98 20"]);
        assert_eq!(harness.batches("panes", 3000), ["4000 15 7.5 32 2.5"]);
    });
}

/// Its sink named a folder as in a URL, for the row `Zürich`. Its open file has a second such row.
#[test]
fn a_released_sink_keeps_the_names_of_its_folders() {
    anywhere("url-folders", |mut harness| {
        reopen(&mut harness);
        harness.sql(
            "ALTER SINK k SET (on_error = 'reject'); CREATE SINK new FROM q WITH (path = 'new', partition_by = 'city')",
        );
        harness.batch("s", "city,v\nZürich,3");
        harness.tick(3);
        assert_eq!(written_in(&harness.path("out/city=Z%C3%BCrich")), "1\n2\n3\n");
        assert_eq!(written_in(&harness.path("out")), "1\n2\n3\n");
        assert!(harness.path("new/city=Zürich").is_dir());
    });
}

/// The text of the files that a sink has published.
fn written_in(folder: &Path) -> String {
    let is_published = |file: &&PathBuf| file.extension().is_some_and(|extension| extension == "txt");
    files_under(folder).iter().filter(is_published).map(|file| std::fs::read_to_string(file).unwrap()).collect()
}

/// With this limit a section has 1 MB.
const SMALL_MEMORY: u64 = 16 << 20;

/// Leaves rejected rows, skipped rows, a paused sink and a file that is partly read, in a checkpoint and in the log.
fn make_with_rejections() -> Harness {
    let mut harness = Harness::with(|config| config.memory_limit = SMALL_MEMORY);
    let record = format!("{{\"id\": 1, \"unread\": \"{}\"}}\n", "x".repeat(10_000));
    write(&harness.path("in/large.json.gz"), gzip(record.repeat(2000)));
    harness.sql(
        "CREATE STREAM s (v VARCHAR);
         CREATE STREAM f (id BIGINT) WITH (connector = 'files', path = 'in');
         CREATE QUERY lines AS SELECT count(*) FROM RUNNING(f);
         CREATE QUERY lenient WITH (on_error = 'reject') AS SELECT sum(CAST(v AS INT)) FROM SLIDING(s, '4s');
         CREATE QUERY strict AS SELECT sum(CAST(v AS INT)) FROM SLIDING(s, '4s');
         CREATE QUERY plain AS SELECT v FROM s;
         CREATE SINK k FROM plain WITH (path = 'out', format = 'text')",
    );
    harness.batch("s", "1\nx");
    harness.sql("ALTER QUERY strict RESUME SKIP ROWS; ALTER SINK k PAUSE");
    harness.batch("s", "2");
    harness.sql("CHECKPOINT");
    harness.batch("s", "y\n4");
    harness.sql("ALTER QUERY strict RESUME SKIP ROWS");
    harness.engine().settle().unwrap();
    harness.kill();
    harness
}

fn goes_on_with_rejections(mut harness: Harness) {
    harness.config.memory_limit = SMALL_MEMORY;
    reopen(&mut harness);
    assert_eq!(written_in(&harness.path("out")), "1\nx\n");
    assert_ne!(harness.sql("SELECT * FROM lines"), ["2000"]);
    harness.sql("ALTER SINK k RESUME");
    // With so little memory, input is refused until the replayed rows have been moved to disk.
    eventually("the row is taken", || harness.post("s", "8", None).is_ok());
    harness.tick(1);
    harness.tick(12);
    for query in ["lenient", "strict"] {
        assert_eq!(harness.batches(query, 2000)[..5], ["3000 7", "4000 15", "5000 14", "6000 12", "7000 8"], "{query}");
        let rejected = harness.sql(&format!("SELECT raw FROM RUNNING(REJECTED({query})) ORDER BY raw"));
        assert_eq!(rejected, [r#"{"v":"x"}"#, r#"{"v":"y"}"#], "{query}");
    }
    assert_eq!(harness.sql("SELECT * FROM lines"), ["2000"]);
    assert_eq!(written_in(&harness.path("out")), "1\nx\n2\ny\n4\n8\n");
}

#[test]
fn a_folder_with_rejections_written_today_goes_on() {
    let harness = make_with_rejections();
    keep_if_asked(&harness.path(""), "-rejections");
    goes_on_with_rejections(harness);
}

#[test]
fn a_released_folder_with_rejections_goes_on() {
    anywhere("rejections", goes_on_with_rejections);
}

/// Runs two of a program's four batches, with a checkpoint between them, and returns what they gave.
fn run_program(folder: &Path) -> [String; 2] {
    let (ssc, seen) = (manual(folder), <[Seen; 2]>::default());
    let (input, rows) = (ssc.queue_stream(pairs("a1 b2|a3|b4|a5")), ssc.accumulator("rows"));
    let add = StateSpec::function(move |key: &String, value: Option<i64>, state: &mut State<i64>| {
        rows.add(1);
        state.update(value.unwrap_or(0) + state.get().unwrap_or(&0));
        (key.clone(), *state.get().unwrap())
    });
    seen[0].watch::<(String, i64)>(&input.map_with_state(add));
    let sums = Invertible::new(|a: i64, b: i64| a + b, |a: i64, b: i64| a - b);
    seen[1].watch::<(String, i64)>(&input.reduce_by_key_and_window(sums, seconds(3), seconds(1)));
    ssc.start().and_then(|()| ssc.tick(1)).and_then(|_| ssc.execute("CHECKPOINT")).unwrap();
    assert_eq!(ssc.tick(1).unwrap() / 1000 + 1, ssc.accumulator("rows").value());
    seen.map(|seen| seen.text())
}

fn program_goes_on(folder: &Path) {
    let [mapped, summed] = run_program(folder);
    assert!(mapped.ends_with("(b,6)|(a,9)") && summed.ends_with("(a,4) (b,6)|(a,8) (b,4)"), "{mapped} {summed}");
}

#[test]
fn a_program_s_folder_written_today_goes_on() {
    let folder = tempfile::tempdir().unwrap();
    run_program(folder.path());
    keep_if_asked(folder.path(), "-program");
    program_goes_on(folder.path());
}

#[test]
fn a_program_s_released_folder_goes_on() {
    for fixture in ["program", "format-3-program"] {
        let folder = tempfile::tempdir().unwrap();
        copy_folder(&repository().join("tests/fixtures").join(fixture), folder.path());
        program_goes_on(folder.path());
    }
}

#[test]
fn a_program_s_sql_keeps_the_types_that_its_folder_began_with() {
    let gross = |folder: &Path| {
        let ssc = manual(folder);
        assert!(ssc.sql("SELECT transform([1], x -> x)").schema().is_ok());
        ssc.sql("SELECT CAST(2.5 AS DECIMAL(4, 2)) * 1.19").schema().unwrap().field(0).data_type().clone()
    };
    let [released, new] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    copy_folder(&repository().join("tests/fixtures/program"), released.path());
    assert!(gross(released.path()).is_floating() && gross(new.path()).is_decimal());
    run_program(released.path());
    run_program(new.path());
    assert!(gross(released.path()).is_floating() && gross(new.path()).is_decimal());
}
