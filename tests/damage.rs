//! A damaged data folder is repaired where nothing acknowledged is lost, and refused by name otherwise.

use std::path::PathBuf;

use tidemill_engine::Engine;

use crate::support::{Harness, files_under};

/// Three batches of one row each, with a checkpoint after each of the first two.
fn with_history() -> Harness {
    let harness = Harness::new();
    harness.sql(
        "CREATE STREAM s (k VARCHAR, v BIGINT); CREATE QUERY q AS SELECT k, sum(v) AS total FROM RUNNING(s) GROUP BY k",
    );
    harness.batch("s", "k,v\na,1");
    harness.sql("CHECKPOINT");
    harness.batch("s", "k,v\na,10");
    harness.sql("CHECKPOINT");
    harness.batch("s", "k,v\na,100");
    harness
}

const HISTORY: [&str; 3] = ["1000 a 1", "2000 a 11", "3000 a 111"];

fn files(harness: &Harness, extension: &str) -> Vec<PathBuf> {
    files_under(&harness.path(".data"))
        .into_iter()
        .filter(|file| file.extension().is_some_and(|e| e == extension))
        .collect()
}

fn change(file: &PathBuf, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = std::fs::read(file).unwrap();
    change(&mut bytes);
    std::fs::write(file, bytes).unwrap();
}

fn flip(file: &PathBuf) {
    change(file, |bytes| {
        let middle = bytes.len() / 2;
        bytes[middle] ^= 1;
    });
}

#[track_caller]
fn refuses(harness: &mut Harness, file: &std::path::Path) {
    let error = harness.open().unwrap_err().to_string();
    assert!(error.contains(file.file_name().unwrap().to_str().unwrap()), "{error}");
}

#[test]
fn a_damaged_newest_checkpoint_falls_back() {
    for extension in ["manifest", "chunks"] {
        let mut harness = with_history();
        harness.kill();
        flip(files(&harness, extension).last().unwrap());
        harness.restart();
        assert_eq!(harness.batches("q", 0), HISTORY);
        harness.sql("CHECKPOINT");
        harness.restart();
        assert_eq!(harness.batches("q", 0), HISTORY);
    }
}

#[test]
fn two_damaged_checkpoints_stop_the_start() {
    let mut harness = with_history();
    harness.kill();
    let manifests = files(&harness, "manifest");
    manifests.iter().for_each(flip);
    refuses(&mut harness, manifests.last().unwrap());
}

#[test]
fn damage_to_chunks_that_both_checkpoints_share_stops_the_start() {
    let mut harness = with_history();
    harness.sql("INSERT INTO s SELECT 'a', value FROM range(300000); CHECKPOINT");
    harness.kill();
    let chunks = files(&harness, "chunks").into_iter().max_by_key(|file| file.metadata().unwrap().len()).unwrap();
    flip(&chunks);
    refuses(&mut harness, &chunks);
}

#[test]
fn a_torn_tail_is_cut() {
    let mut harness = with_history();
    harness.kill();
    change(files(&harness, "log").last().unwrap(), |bytes| bytes.extend(bytes[..60].to_vec()));
    harness.restart();
    harness.batch("s", "k,v\na,1000");
    harness.restart();
    assert_eq!(harness.batches("q", 2000), ["3000 a 111", "4000 a 1111"]);
}

#[test]
fn damage_to_the_last_acknowledged_rows_stops_the_start() {
    let mut harness = with_history();
    harness.post("s", "k,v\na,5", None).unwrap();
    harness.kill();
    let log = files(&harness, "log").pop().unwrap();
    change(&log, |bytes| {
        let inside = bytes.len() - 100;
        bytes[inside] ^= 1;
    });
    refuses(&mut harness, &log);
}

#[test]
fn a_missing_log_stops_the_start() {
    let mut harness = with_history();
    harness.kill();
    let log = files(&harness, "log").pop().unwrap();
    std::fs::remove_file(&log).unwrap();
    refuses(&mut harness, &log);
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let mut harness = with_history();
    harness.kill();
    std::fs::write(harness.path(".data/tidemill.json"), r#"{"format": 999}"#).unwrap();
    let contents = |harness: &Harness| {
        files_under(&harness.path(".data"))
            .into_iter()
            .map(|file| (std::fs::read(&file).unwrap(), file))
            .collect::<Vec<_>>()
    };
    let before = contents(&harness);
    assert!(harness.open().unwrap_err().message.contains("format 999"));
    assert!(contents(&harness) == before);
}

#[test]
fn a_folder_of_something_else_is_refused() {
    let mut harness = Harness::closed(|_| {});
    crate::support::write(&harness.path(".data/log/2026.log"), "not ours");
    assert!(harness.open().unwrap_err().message.contains("tidemill.json is missing"));
    assert_eq!(files_under(&harness.path(".data")).len(), 1);
}

#[test]
fn a_second_engine_is_refused() {
    let harness = with_history();
    assert!(Engine::open(harness.config.clone()).err().unwrap().message.contains("in use"));
    assert_eq!(harness.tick(1), 4000);
}

#[test]
fn a_steady_workload_has_a_steady_folder() {
    let harness = Harness::new();
    harness.sql(
        "CREATE STREAM s (k BIGINT) WITH (remember = '2s');
              CREATE QUERY q WITH (remember = '2s') AS SELECT k, count(*) FROM RUNNING(s) GROUP BY k",
    );
    let rows: String = (0..500).map(|k| format!("{{\"k\": {k}}}\n")).collect();
    let largest = || {
        let size = |_| {
            harness.batch("s", &rows);
            harness.sql("CHECKPOINT");
            files_under(&harness.path(".data")).iter().map(|file| file.metadata().unwrap().len()).sum::<u64>()
        };
        (0..12).map(size).max().unwrap()
    };
    let (early, late) = (largest(), largest());
    assert!(late < early + early / 10, "{early} bytes grew to {late}");
}
