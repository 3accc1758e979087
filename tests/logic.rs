//! Runs each file of `slt/` on both evaluators, with and without a restart before every tick, on a cluster, and with
//! all state evicted after every batch.
//!
//! Besides SQL, a statement can be `tick [N]`, or `send STREAM` or `file PATH` with the data on the
//! lines below. A query can be `batches QUERY AFTER_MS`, `status KIND NAME FIELD...`, or
//! `warnings` with statements on the lines below. `TIDEMILL_SLT=TEXT` runs only the files named like that.

use arrow::array::RecordBatch;
use sqllogictest::{DB, DBOutput, DefaultColumnType, Runner};
use tidemill_common::{Error, Result};
use tidemill_engine::{ClusterPort, Placement};

use crate::cluster::{Executor, free_address};
use crate::support::{Harness, cell, eventually, files_under, lines, repository, write};

struct Case {
    harness: Harness,
    restarts: bool,
    ticks: u64,
}

const EXECUTORS: usize = 2;

impl Case {
    fn answer(&mut self, text: &str) -> Result<Vec<String>> {
        let (first, rest) = text.split_once('\n').unwrap_or((text, ""));
        match first.split(' ').collect::<Vec<_>>()[..] {
            ["tick"] => self.tick(1),
            ["tick", count] => self.tick(count.parse().unwrap()),
            ["send", stream] => _ = self.harness.post(stream, rest, None)?,
            ["file", path] => write(&self.harness.path(path), format!("{rest}\n")),
            ["batches", query, after] => return self.harness.try_batches(query, after.parse().unwrap()),
            ["status", kind, name, ref fields @ ..] => {
                let status = self.harness.status(serde_json::from_value(kind.into()).unwrap(), name);
                return Ok(vec![fields.iter().map(|field| cell(&status[field])).collect::<Vec<_>>().join(" ")]);
            }
            ["warnings"] => return Ok(self.harness.execute(rest)?.warnings),
            // On a cluster it has one more column, which `cluster` tests.
            ["EXPLAIN", "QUERY", ..] if self.harness.config.cluster.is_some() => {
                let own = |batch: &RecordBatch| batch.project(&[0, 1, 2]).unwrap();
                return Ok(lines(&self.harness.execute(text)?.batches.iter().map(own).collect::<Vec<_>>()));
            }
            _ => return self.harness.try_sql(text),
        }
        Ok(Vec::new())
    }

    fn restart(&mut self) {
        self.harness.open().unwrap();
        let wanted = if self.harness.config.cluster.is_some() { EXECUTORS } else { 0 };
        eventually("the executors join", || self.harness.engine().executors().len() == wanted);
        self.harness.engine().settle().unwrap();
    }

    fn tick(&mut self, count: u64) {
        if !self.restarts || count == 0 {
            self.harness.tick(count);
            return;
        }
        for _ in 0..count {
            self.ticks += 1;
            // So that a restart finds, in turn, a checkpoint alone and a checkpoint with log after it.
            if self.ticks % 3 == 2 {
                self.harness.sql("CHECKPOINT");
            }
            // Executors take a moment to join again, so a cluster restarts less often.
            if self.harness.config.cluster.is_none() || self.ticks % 6 == 2 {
                self.restart();
            }
            self.harness.tick(1);
        }
    }
}

impl DB for Case {
    type Error = Error;
    type ColumnType = DefaultColumnType;

    fn run(&mut self, text: &str) -> Result<DBOutput<DefaultColumnType>> {
        Ok(DBOutput::Rows {
            types: vec![DefaultColumnType::Text],
            rows: self.answer(text)?.into_iter().map(|row| vec![row]).collect(),
        })
    }
}

fn run_all(incremental: bool, restarts: bool) {
    run_with(incremental, restarts, None, None);
}

fn run_with(incremental: bool, restarts: bool, scheduler: Option<&str>, state_cache_bytes: Option<usize>) {
    let (mut files, wanted) =
        (files_under(&repository().join("tests/slt")), std::env::var("TIDEMILL_SLT").unwrap_or_default());
    files.retain(|file| file.file_name().unwrap().to_string_lossy().contains(&wanted));
    assert!(!files.is_empty());
    let failures = files.iter().filter_map(|file| {
        let mut runner = Runner::new(async || {
            let harness = Harness::closed(|config| {
                config.cluster = scheduler.map(|address| ClusterPort { listen: address.to_owned(), token: None });
                (config.incremental, config.placement) = (incremental, Placement::Cluster);
                config.state_cache_bytes = state_cache_bytes;
            });
            let mut case = Case { harness, restarts, ticks: 0 };
            case.restart();
            Ok(case)
        });
        runner.add_label(if incremental { "incremental" } else { "plain" });
        runner.run_file(file).err().map(|error| error.display(false).to_string())
    });
    let failures: Vec<String> = failures.collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn incremental() {
    run_all(true, false);
}

#[test]
fn plain() {
    run_all(false, false);
}

#[test]
fn incremental_with_restarts() {
    run_all(true, true);
}

#[test]
fn plain_with_restarts() {
    run_all(false, true);
}

#[test]
fn incremental_with_eviction() {
    run_with(true, false, None, Some(0));
}

#[test]
fn incremental_with_eviction_and_restarts() {
    run_with(true, true, None, Some(0));
}

#[test]
fn on_a_cluster_with_restarts() {
    let scheduler = free_address();
    let _executors = [(); EXECUTORS].map(|()| Executor::start(&scheduler, &[]));
    run_with(true, true, Some(&scheduler), None);
}
