//! The recipes in `sql/` on other input than their samples: the models converge, and the spam filter follows its table.

use crate::support::{Harness, repository};

/// A recipe's definitions and initial state, without the sample rows of `streams` or the closing SELECTs.
fn load(recipe: &str, streams: [&str; 2]) -> Harness {
    let script = std::fs::read_to_string(repository().join(format!("sql/{recipe}.sql"))).unwrap();
    let code = script.lines().filter(|line| !line.starts_with("--")).collect::<Vec<_>>().join("\n");
    let is_sample = |statement: &str| streams.iter().any(|name| statement.starts_with(&format!("INSERT INTO {name}")));
    let statements = code.split(';').map(str::trim).filter(|statement| !statement.is_empty());
    let kept: Vec<_> =
        statements.filter(|&statement| !is_sample(statement) && !statement.starts_with("SELECT")).collect();
    let harness = Harness::new();
    harness.sql(&kept.join(";\n"));
    harness
}

/// A linear congruential generator, so that no upgrade of `rand` moves the data under the tolerances.
struct Noise(u64);

impl Noise {
    /// Uniform in `[-1, 1)`.
    fn draw(&mut self) -> f64 {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.0 >> 11) as f64 / (1u64 << 52) as f64 - 1.0
    }
}

/// Runs one batch of `count` rows, which must be within the stream's `max_rate`.
fn feed(harness: &Harness, stream: &str, count: usize, row: impl FnMut(usize) -> String) {
    let rows: Vec<String> = (0..count).map(row).collect();
    harness.sql(&format!("INSERT INTO {stream} VALUES ({})", rows.join("), (")));
    harness.tick(1);
}

fn numbers(harness: &Harness, sql: &str) -> Vec<f64> {
    harness.sql(sql).join(" ").split(' ').map(|cell| cell.parse().unwrap()).collect()
}

fn distance(found: &[f64], truth: &[f64]) -> f64 {
    assert_eq!(found.len(), truth.len());
    found.iter().zip(truth).map(|(a, b)| (a - b).powi(2)).sum::<f64>().sqrt()
}

/// The error of a regression's weights, and of what it says of a point that it was not trained on.
fn errors(harness: &Harness, weights: [f64; 3], column: &str, truth: f64) -> (f64, f64) {
    feed(harness, "unlabelled", 1, |_| "1, 0.5, -0.5".to_owned());
    let score = numbers(harness, &format!("SELECT {column} FROM predictions"));
    (distance(&numbers(harness, "SELECT bias, w1, w2 FROM model"), &weights), distance(&score, &[truth]))
}

#[test]
fn k_means_finds_the_centres_and_follows_them_when_they_move() {
    let (harness, mut noise) = (load("k_means", ["training", "points"]), Noise(1));
    let centres = || numbers(&harness, "SELECT cx, cy FROM centres ORDER BY cluster");
    // The point (3, 0) is nearest to centre 0 before the move, and to centre 1 after it.
    for (truth, nearest) in [([0.0, -1.0, 8.0, 0.0, 0.0, 8.0], "0"), ([-2.0, -2.0, 6.0, 0.0, 1.0, 10.0], "1")] {
        let start = distance(&centres(), &truth);
        for _ in 0..10 {
            feed(&harness, "training", 30, |id| {
                let at = id % 3 * 2;
                format!("{id}, {}, {}", truth[at] + noise.draw(), truth[at + 1] + noise.draw())
            });
        }
        let end = distance(&centres(), &truth);
        assert!(end < 0.5 && end < start / 8.0, "from {start} to {end}");
        feed(&harness, "points", 1, |_| "1, 3, 0".to_owned());
        assert_eq!(harness.sql("SELECT cluster FROM assigned"), [nearest]);
    }
}

#[test]
fn linear_regression_converges() {
    let (harness, mut noise) = (load("linear_regression", ["training", "unlabelled"]), Noise(2));
    let line = |x1: f64, x2: f64| -2.0 + 4.0 * x1 + 1.5 * x2;
    let measure = || errors(&harness, [-2.0, 4.0, 1.5], "y", line(0.5, -0.5));
    let start = measure();
    for _ in 0..30 {
        feed(&harness, "training", 20, |_| {
            let (x1, x2) = (noise.draw(), noise.draw());
            format!("{x1}, {x2}, {}", line(x1, x2) + 0.2 * noise.draw())
        });
    }
    let end = measure();
    assert!(end.0 < 0.1 && end.0 < start.0 / 20.0, "the weights: from {start:?} to {end:?}");
    assert!(end.1 < 0.1 && end.1 < start.1 / 5.0, "the score: from {start:?} to {end:?}");
    // Batches with nothing to learn from leave the model alone.
    harness.tick(3);
    assert_eq!(measure(), end);
}

#[test]
fn logistic_regression_converges() {
    let (harness, mut noise) = (load("logistic_regression", ["training", "unlabelled"]), Noise(3));
    let chance = |x1: f64, x2: f64| 1.0 / (1.0 + (0.5 + 1.5 * x1 - 2.0 * x2).exp());
    let measure = || errors(&harness, [-0.5, -1.5, 2.0], "p", chance(0.5, -0.5));
    let start = measure();
    for _ in 0..30 {
        feed(&harness, "training", 200, |_| {
            let (x1, x2) = (noise.draw(), noise.draw());
            format!("{x1}, {x2}, {}", noise.draw().abs() < chance(x1, x2))
        });
    }
    let end = measure();
    assert!(end.0 < 0.3 && end.0 < start.0 / 8.0, "the weights: from {start:?} to {end:?}");
    assert!(end.1 < 0.05 && end.1 < start.1 / 8.0, "the score: from {start:?} to {end:?}");
}

#[test]
fn the_spam_filter_follows_edits_of_its_table() {
    let harness = load("spam_filter", ["messages", "verdicts"]);
    let delivered = || {
        harness.sql("INSERT INTO messages VALUES (1, 'offers.example'), (2, 'prizes.example')");
        harness.tick(1);
        harness.sql("SELECT id FROM inbox ORDER BY id").join(" ")
    };
    assert_eq!(delivered(), "2");
    for (edit, wanted) in [
        ("INSERT INTO blocked VALUES ('prizes.example')", ""),
        ("DELETE FROM blocked WHERE sender = 'offers.example'", "1"),
        ("UPDATE blocked SET sender = 'offers.example'", "2"),
        ("INSERT INTO verdicts VALUES ('offers.example', false)", "1 2"),
        ("INSERT INTO verdicts VALUES ('prizes.example', true)", "1"),
        ("DELETE FROM blocked", "1 2"),
    ] {
        let published = harness.sql("SELECT id FROM inbox ORDER BY id");
        harness.sql(edit);
        assert_eq!(harness.sql("SELECT id FROM inbox ORDER BY id"), published, "{edit} changed a past batch");
        assert_eq!(delivered(), wanted, "after {edit}");
    }
}
