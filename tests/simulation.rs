//! Runs one workload on a disk that fails at random, with crashes, power losses and operators who move
//! or empty its sinks' folders, and compares its results and files with those of an undisturbed run.
//!
//! A seed fixes the faults by the number of the storage call. Threads are real, so the call that has
//! a number can vary from run to run. `TIDEMILL_SEEDS` sets how many seeds run. Three in five have
//! next to no memory for state, so that faults also strike its flushes, compactions and fetches.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tidemill_sql::ObjectKind;

use crate::support::{Accident, Faults, Harness, SimDisk, eventually, seeds};

const SETUP: &str = "
    CREATE STREAM s (k VARCHAR, v BIGINT);
    CREATE QUERY totals AS SELECT * FROM CHANGES((SELECT k, sum(v) AS total FROM RUNNING(s) GROUP BY k));
    CREATE QUERY recent AS SELECT k, max(total) AS top FROM SLIDING(totals, '3s', '2s') GROUP BY k;
    CREATE QUERY kept AS SELECT * FROM SLIDING(s, '2s');
    CREATE QUERY dice AS SELECT v, random() AS roll FROM s;
    CREATE TABLE t (k VARCHAR PRIMARY KEY, total BIGINT) WITH (ttl = '2s');
    CREATE QUERY writer AS MERGE INTO t USING s ON t.k = s.k
    WHEN MATCHED THEN UPDATE SET total = total * 2 + v WHEN NOT MATCHED THEN INSERT VALUES (k, v);
    CREATE QUERY joined AS SELECT k, sum(v * total) AS weight FROM SLIDING(s, '3s') JOIN t USING (k) GROUP BY k;
    CREATE STREAM e (k VARCHAR, ts TIMESTAMP, WATERMARK FOR ts AS ts - INTERVAL '1s') WITH (idle_timeout = '1s');
    CREATE QUERY closed AS SELECT window_start, count(*) AS n FROM SESSION(e, ts, '2s', k) GROUP BY window_start;
    CREATE SINK writer FROM writer WITH (format = 'text', path = 'out/writer');
    CREATE SINK totals FROM totals WITH (format = 'text', path = 'out/totals');
    CREATE SINK kept FROM kept WITH (format = 'text', path = 'out/kept', roll_interval = '3s', partition_by = 'k');
    CREATE SINK dice FROM dice WITH (format = 'text', path = 'out/dice');";
const REPLACE: &str =
    "CREATE OR REPLACE QUERY recent AS SELECT k, max(total) + 1 AS top FROM SLIDING(totals, '3s', '2s') GROUP BY k";
const EDIT: &str = "INSERT INTO t VALUES ('k1', 7), ('seed', 8) ON CONFLICT DO UPDATE SET total = excluded.total";
const QUERIES: [&str; 7] = ["totals", "recent", "kept", "dice", "writer", "joined", "closed"];
const BATCHES: i64 = 9;

type Outcome<T> = Result<T, String>;

/// Every result that was read and every file that was visible, at any time.
#[derive(Default, Debug, PartialEq)]
struct Seen {
    results: BTreeMap<String, Vec<String>>,
    files: BTreeMap<String, Vec<String>>,
}

impl Seen {
    /// Names the first result or file that differs.
    fn compare(&self, expected: &Self) -> Outcome<()> {
        for (got, expected) in [(&self.results, &expected.results), (&self.files, &expected.files)] {
            for name in got.keys().chain(expected.keys()) {
                if got.get(name) != expected.get(name) {
                    return Err(format!("{name} is {:?}, and not {:?}", got.get(name), expected.get(name)));
                }
            }
        }
        Ok(())
    }
}

struct Run {
    harness: Harness,
    disk: SimDisk,
    random: ChaCha8Rng,
    /// `None` for an undisturbed run.
    faults: Option<Faults>,
    has_accidents: bool,
    seen: Seen,
}

impl Run {
    fn arm(&mut self) {
        let dies_after = Some(self.random.random_range(1..400));
        self.disk.set(self.faults.map_or_else(Faults::default, |faults| Faults { dies_after, ..faults }));
    }

    /// Starts again, with faults during recovery too, until it works or a calm disk does not help.
    fn reboot(&mut self) -> Outcome<()> {
        for attempt in 0.. {
            self.disk.set(Faults { dies_after: Some(0), ..Faults::default() });
            self.harness.kill();
            if self.random.random_bool(0.7) {
                self.disk.lose_power();
            }
            self.arm();
            if attempt == 2 {
                self.calm();
            }
            match self.harness.open() {
                Err(error) if attempt == 2 => return Err(format!("it does not start: {error}")),
                Err(_) => {}
                Ok(()) => break,
            }
        }
        self.arm();
        Ok(())
    }

    fn calm(&self) {
        self.disk
            .set(Faults { ignored_syncs: self.faults.and_then(|faults| faults.ignored_syncs), ..Faults::default() });
    }

    /// Does what a careful client does: repeats a request until it is answered.
    fn retry(&mut self, request: impl Fn(&Harness) -> tidemill_common::Result<()>) -> Outcome<()> {
        let mut last = None;
        for attempt in 0..200 {
            // A request of a hundred storage calls can hardly succeed while one in twenty-five fails.
            if attempt >= 30 {
                self.calm();
            }
            let answer = request(&self.harness);
            if self.disk.is_dead() {
                self.reboot()?;
            }
            match answer {
                Ok(()) => return Ok(()),
                Err(error) => last = Some(error),
            }
            // Retries inside the engine take real time, and the request may be waiting on one.
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        Err(format!("a request keeps failing: {last:?}"))
    }

    /// Waits until every query is through, whatever it has to retry.
    fn catch_up(&mut self) -> Outcome<()> {
        let mut outcome = Ok(());
        let start = std::time::Instant::now();
        eventually("the queries catch up", || {
            // A replay that evicts after every batch makes hundreds of storage calls, and starts again if one fails.
            if start.elapsed().as_secs() >= 2 {
                self.calm();
            }
            if self.disk.is_dead() {
                outcome = self.reboot();
            }
            outcome.is_err()
                || self
                    .harness
                    .engine()
                    .statuses(ObjectKind::Query)
                    .iter()
                    .all(|query| query["lag_ms"] == 0 || query["state"] == "failed")
        });
        outcome
    }

    /// Looks at what is published. Nothing that was seen before may have changed.
    fn look(&mut self) -> Outcome<Seen> {
        let mut now = Seen::default();
        for query in QUERIES {
            for line in self.harness.try_batches(query, 0).unwrap_or_default() {
                let (time, row) = line.split_once(' ').unwrap();
                now.results.entry(format!("{query} {time}")).or_default().push(row.to_owned());
            }
        }
        for (name, bytes) in
            self.disk.contents(&self.harness.path("out")).into_iter().filter(|(name, _)| !name.contains("/."))
        {
            let mut lines: Vec<String> =
                String::from_utf8_lossy(&bytes).lines().map(|line| line.replace('\t', " ")).collect();
            lines.sort();
            now.files.insert(name, lines);
        }
        for (seen, now) in [(&mut self.seen.results, &now.results), (&mut self.seen.files, &now.files)] {
            for (name, rows) in now {
                let before = seen.entry(name.clone()).or_insert_with(|| rows.clone());
                if before != rows {
                    return Err(format!("{name} was {before:?} and is now {rows:?}"));
                }
            }
        }
        Ok(now)
    }

    fn play(&mut self) -> Outcome<Seen> {
        self.reboot()?;
        self.retry(|harness| harness.try_sql(SETUP).map(drop))?;
        for batch in 1..=BATCHES {
            if self.has_accidents {
                let accident = [Accident::Move, Accident::Empty, Accident::Tidy][self.random.random_range(0..3)];
                self.disk.plan_accident(Some((self.harness.path("out"), accident, self.random.random_range(1..30))));
            }
            for part in 0..batch % 3 {
                let rows = format!("k,v\nk{},{batch}\nk{part},{}\n", batch % 4, batch * 10 + part);
                self.retry(|harness| harness.post("s", &rows, Some(&format!("{batch}.{part}"))).map(drop))?;
            }
            if batch <= 4 {
                let rows = format!("k,ts\nk{},1970-01-01T00:00:0{}Z\n", batch % 2, batch * 7 % 9);
                self.retry(|harness| harness.post("e", &rows, Some(&batch.to_string())).map(drop))?;
            }
            self.retry(|harness| harness.engine().tick(u64::from(harness.engine().time() < batch * 1000)).map(drop))?;
            self.look()?;
            if batch % 4 == 2 {
                self.catch_up()?;
                self.retry(|harness| harness.try_sql(EDIT).map(drop))?;
            }
            if batch == 5 {
                self.catch_up()?;
                self.retry(|harness| harness.try_sql(REPLACE).map(drop))?;
            }
            if self.faults.is_some() && self.random.random_bool(0.4) {
                self.harness.try_sql("CHECKPOINT").ok();
            }
        }
        self.calm();
        self.disk.plan_accident(None);
        self.harness.kill();
        self.disk.lose_power();
        self.harness
            .open()
            .and_then(|()| self.harness.engine().finish())
            .map_err(|error| format!("it does not end: {error}"))?;
        let last = self.look()?;
        let names = self.disk.contents(&self.harness.path("out")).into_keys();
        let hidden: Vec<String> = names.filter(|name| !last.files.contains_key(name)).collect();
        if last != self.seen || !hidden.is_empty() {
            let is_gone = |name: &&String| !last.results.contains_key(*name) && !last.files.contains_key(*name);
            let gone: Vec<_> = self.seen.results.keys().chain(self.seen.files.keys()).filter(is_gone).collect();
            return Err(format!("the hidden files {hidden:?} are left, and {gone:?} are gone"));
        }
        // If a folder goes while files in it are being published and then a fault strikes, nothing says which were.
        for (file, was_publishing) in self.disk.repeated() {
            if !was_publishing || self.faults.is_none() {
                return Err(format!("{} was written twice", file.display()));
            }
        }
        if let Some(file) = self.disk.moved_too_early().first() {
            return Err(format!("{} was published before its staged name was durable", file.display()));
        }
        Ok(last)
    }
}

fn run(seed: u64, faults: Option<Faults>, has_accidents: bool) -> (Outcome<Seen>, SimDisk) {
    let (harness, disk) = Harness::simulated(seed);
    let mut run = Run {
        harness,
        disk: disk.clone(),
        random: ChaCha8Rng::seed_from_u64(seed),
        faults,
        has_accidents,
        seen: Seen::default(),
    };
    (run.play().and_then(without_chance), disk)
}

/// Checks that the dice's files hold their results, and then leaves out the rolls.
fn without_chance(mut seen: Seen) -> Outcome<Seen> {
    let rolls = |all: &BTreeMap<String, Vec<String>>| -> Vec<Vec<f64>> {
        let rows = all
            .iter()
            .filter(|(name, _)| name.starts_with("dice"))
            .flat_map(|(_, rows)| rows)
            .filter(|row| *row != "(empty)");
        rows.map(|row| {
            row.split(' ').map(|value| value.parse::<f64>().map_or(-1.0, |value| (value * 1e9).round())).collect()
        })
        .collect()
    };
    if rolls(&seen.results) != rolls(&seen.files) {
        return Err("the dice's files differ from their results".to_owned());
    }
    for (_, rows) in seen.results.iter_mut().chain(&mut seen.files).filter(|(name, _)| name.starts_with("dice")) {
        rows.iter_mut().for_each(|row| row.truncate(row.find(' ').unwrap_or(row.len())));
    }
    Ok(seen)
}

fn undisturbed() -> Seen {
    let expected = run(0, None, false).0.unwrap();
    assert_eq!(
        expected.results["totals 2000"],
        ["k0 10 delete", "k0 30 insert", "k1 1 delete", "k1 22 insert", "k2 4 insert"]
    );
    assert!(expected.results["writer 5000"].contains(&"seed 8 expire".to_owned()));
    assert_eq!(expected.results["closed 8000"], ["1970-01-01T00:00:07Z 1"]);
    assert_eq!(expected.files["kept/k=k1/kept-1000.txt"], ["1", "1", "21", "21"]);
    expected
}

fn check(seed: u64, faults: Faults, expected: &Seen) -> (Outcome<()>, SimDisk) {
    let (seen, disk) = run(seed, Some(faults), seed % 2 == 1 && faults.ignored_syncs.is_none());
    (seen.and_then(|seen| seen.compare(expected)), disk)
}

#[test]
fn faults_change_nothing() {
    let seeds = seeds(100).end;
    let (expected, next, failures) = (undisturbed(), AtomicU64::new(0), Mutex::new(BTreeMap::<_, u32>::new()));
    let wrong = Mutex::new(Vec::new());
    let work = || {
        while let Some(seed) = Some(next.fetch_add(1, Ordering::Relaxed)).filter(|seed| *seed < seeds) {
            let (outcome, disk) = check(
                seed,
                Faults { error_rate: [0.0, 0.01, 0.04][seed as usize % 3], ..Faults::default() },
                &expected,
            );
            wrong.lock().extend(
                outcome.err().map(|error| format!("seed {seed}: {error:.2000}")).inspect(|error| println!("{error}")),
            );
            disk.failures().into_iter().for_each(|(kind, count)| *failures.lock().entry(kind).or_default() += count);
        }
    };
    std::thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(work)));
    let failures = failures.into_inner();
    println!("{seeds} seeds, with faults in {failures:?}");
    assert_eq!(wrong.into_inner(), [""; 0]);
    for kind in [
        "create",
        "exists",
        "list",
        "make_folder",
        "read",
        "remove",
        "rename",
        "sync",
        "sync_folder",
        "truncate",
        "write",
    ] {
        assert!(failures.contains_key(kind), "no fault hit {kind}");
    }
}

#[test]
fn accidents_alone_lose_and_repeat_nothing() {
    let expected = undisturbed();
    for seed in seeds(20) {
        assert_eq!(run(seed, None, true).0.as_ref(), Ok(&expected), "seed {seed}");
    }
}

#[test]
fn a_missing_sync_is_caught() {
    let expected = undisturbed();
    for ignored in [".log", "/log", ".chunks", "/checkpoints", ".tmp", "out/totals"] {
        let faults = Faults { ignored_syncs: Some(ignored), ..Faults::default() };
        let caught = (0..200).find_map(|seed| Some((seed, check(seed, faults, &expected).0.err()?)));
        let (seed, error) = caught.unwrap_or_else(|| panic!("nothing shows that {ignored} is not synced"));
        println!("no sync of {ignored}: seed {seed} says {error:.90}");
    }
}
