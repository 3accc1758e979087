//! Through checkpoints and restarts, each query in `sql/nexmark/` gives the answer that a one-shot
//! query in `nexmark/answers.sql` finds in all the events.

use std::collections::BTreeMap;

use tidemill_engine::{CancellationToken, Clock};

use crate::support::{Harness, files_under, repository};

const QUERIES: usize = 23;
/// The queries that revise their results, and so give them as changes.
const REVISING: [usize; 8] = [4, 6, 9, 15, 16, 17, 18, 19];
/// Its result is a window of processing time, which is read whole when it is due.
const SLIDING: usize = 12;

fn read(path: &str) -> String {
    std::fs::read_to_string(repository().join(path)).unwrap()
}

/// The streams, slowed so that 8,000 events span 80 seconds, and all the queries.
fn script() -> String {
    let (streams, options) = (read("sql/nexmark/streams.sql"), "rate = 10000, limit = 1000000");
    assert_eq!(streams.matches(options).count(), 3);
    let mut script = streams.replace(options, "rate = 100, limit = 8000, remember = '1 hour'");
    script.extend((0..QUERIES).map(|number| read(&format!("sql/nexmark/q{number}.sql"))));
    script
}

/// What is left of all the batches of a query once its deletes are applied, in order.
fn net_rows(harness: &Harness, number: usize) -> Vec<String> {
    let mut counts = BTreeMap::<String, isize>::new();
    for line in harness.sql(&format!("SELECT * FROM RUNNING(q{number})")) {
        let (row, op) = if REVISING.contains(&number) { line.rsplit_once(' ').unwrap() } else { (&*line, "insert") };
        *counts.entry(row.to_owned()).or_default() += if op == "insert" { 1 } else { -1 };
    }
    let mut rows = Vec::new();
    for (row, count) in counts {
        assert!(count >= 0, "q{number} deletes a row that it does not have: {row}");
        rows.extend(vec![row; count.unsigned_abs()]);
    }
    rows
}

#[test]
fn no_query_recomputes_its_history() {
    let harness = Harness::new();
    harness.sql(&script());
    for number in 0..QUERIES {
        let plan = harness.sql(&format!("EXPLAIN QUERY q{number}"));
        let is_allowed = |line: &String| {
            !line.contains(" recomputed ") || (number == SLIDING && line.trim_start().starts_with("Projection"))
        };
        assert!(!plan.is_empty() && plan.iter().all(is_allowed), "q{number}:\n{}", plan.join("\n"));
    }
}

#[test]
fn every_query_gives_the_one_shot_answer() {
    let mut harness = Harness::with(|config| config.batch_interval = 5000);
    harness.sql(&script());
    // The restarts come before the first checkpoint, straight after one, and some batches after one.
    for batch in 1..=14 {
        harness.tick(1);
        if batch % 4 == 0 {
            harness.sql("CHECKPOINT");
        }
        if [2, 4, 7, 13].contains(&batch) {
            harness.restart();
        }
    }
    // A final run takes the last two batches, and closes the windows that are still open.
    harness.config.clock = Clock::Backfill { start: 0, is_final: true };
    harness.open().unwrap();
    harness.engine().backfill(&CancellationToken::new(), |_| {}).unwrap();
    harness.engine().finish().unwrap();
    harness.config.clock = Clock::Manual;
    harness.restart();

    assert_eq!(harness.sql("SELECT count(*) FROM RUNNING(bid)"), ["7360"]);
    harness.sql(&read("tests/nexmark/answers.sql"));
    for number in 0..QUERIES {
        let (got, mut wanted) = (net_rows(&harness, number), harness.sql(&format!("SELECT * FROM answer{number}")));
        wanted.sort();
        assert!(!wanted.is_empty(), "the answer to q{number} is empty");
        assert_eq!(got.iter().zip(&wanted).find(|(got, wanted)| got != wanted), None, "q{number}");
        assert_eq!(got.len(), wanted.len(), "q{number}");
    }

    // The files of q10 have each minute's bids, after a header.
    let rows_in = |minute: &str| -> usize {
        let files = files_under(&harness.path(&format!("out/q10/dt=1970-01-01/hm=00%3A{minute}")));
        files.iter().map(|file| std::fs::read_to_string(file).unwrap().lines().count() - 1).sum()
    };
    assert_eq!([rows_in("00"), rows_in("01")], [5520, 1840]);
}
