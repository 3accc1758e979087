//! Generated expressions and queries give the answers that PostgreSQL gives. Each seed uses every rule of the grammar.

mod grammar;

use std::cmp::Ordering;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use serde_json::Value;
use tidemill_formats::write::json_rows;
use tidemill_sql::ObjectKind;

use crate::connectors::services::Service;
use crate::support::{Harness, repository, seeds};
use grammar::Grammar;

/// The rows of `t`.
const IDS: std::ops::RangeInclusive<u32> = 1..=6;
const OUT_OF_RANGE: &str = "22003";

/// Gives the rows of a SELECT as JSON, or the code of its error.
const ANSWER: &str = "
    CREATE FUNCTION answer(statement text) RETURNS jsonb LANGUAGE plpgsql AS $$
    DECLARE rows jsonb;
    BEGIN
        EXECUTE 'SELECT jsonb_agg(r) FROM (' || statement || ') r' INTO rows;
        RETURN coalesce(rows, '[]');
    EXCEPTION WHEN others THEN
        RETURN to_jsonb(SQLSTATE || ' ' || SQLERRM);
    END $$";

type Answer = Result<Vec<Value>, String>;

struct Both {
    harness: Harness,
    postgres: Service,
    differences: Vec<String>,
    compared: usize,
    /// Statements that only one of the two could answer, since the other's type for a number was too narrow.
    excused: usize,
}

impl Both {
    fn new() -> Self {
        let tables = std::fs::read_to_string(repository().join("tests/differential/tables.sql")).unwrap();
        let (harness, postgres) = (Harness::new(), Service::postgres());
        harness.sql(&tables);
        postgres.psql(&format!("{tables} {ANSWER}"));
        Self { harness, postgres, differences: Vec::new(), compared: 0, excused: 0 }
    }

    fn theirs(&self, selects: &[String]) -> Vec<Answer> {
        let calls: Vec<String> = selects.iter().map(|select| format!("SELECT answer($q${select}$q$);")).collect();
        let answer = |line: String| match serde_json::from_str(&line).unwrap() {
            Value::Array(rows) => Ok(rows),
            error => Err(error.as_str().unwrap().to_owned()),
        };
        self.postgres.psql(&calls.concat()).into_iter().map(answer).collect()
    }

    fn ours(&self, select: &str) -> Answer {
        let reply = self.harness.execute(select).map_err(|error| error.message)?;
        Ok(serde_json::from_slice(&json_rows(&reply.batches).unwrap()).unwrap())
    }

    fn continuously(&self, select: &str) -> Answer {
        self.harness.execute(&format!("CREATE QUERY q AS {select}")).map_err(|error| error.message)?;
        self.harness.tick(1);
        let answer = match &self.harness.status(ObjectKind::Query, "q")["error"] {
            Value::Null => self.ours("SELECT * FROM q"),
            error => Err(error.to_string()),
        };
        self.harness.sql("DROP QUERY q");
        answer
    }

    fn compare(&mut self, select: &str, ours: Answer, theirs: &Answer) {
        self.compared += 1;
        let agree = match (&ours, theirs) {
            (Ok(ours), Ok(theirs)) => same_rows(ours, theirs),
            (Err(_), Err(error)) => error.starts_with(OUT_OF_RANGE),
            (Ok(_), Err(error)) => self.excuse(error.starts_with(OUT_OF_RANGE)),
            (Err(error), Ok(_)) => self.excuse(is_our_limit(error, select)),
        };
        if !agree {
            let show = |answer: &Answer| answer.clone().map(|rows| Value::Array(rows).to_string());
            self.differences.push(format!("{select}\n  ours:   {:?}\n  theirs: {:?}", show(&ours), show(theirs)));
        }
    }

    fn excuse(&mut self, is_excused: bool) -> bool {
        self.excused += usize::from(is_excused);
        is_excused
    }

    fn finish(self) {
        assert!(self.differences.is_empty(), "{} differ:\n{}", self.differences.len(), self.differences.join("\n"));
        assert!(self.excused * 20 < self.compared, "{} of {} were excused", self.excused, self.compared);
    }
}

/// PostgreSQL's decimals have no limit, and its sum of `BIGINT` is one.
fn is_our_limit(error: &str, select: &str) -> bool {
    error.contains("overflow")
        && (error.contains("DECIMAL") && !error.contains("does not fit") || select.contains("sum("))
}

/// A value without what differs only in spelling.
#[derive(Debug, PartialEq, PartialOrd)]
enum Plain {
    Null,
    Number(f64),
    Text(String),
}

fn plain(value: &Value) -> Plain {
    match value {
        Value::Null => Plain::Null,
        Value::Number(number) => Plain::Number(number.as_f64().unwrap()),
        Value::String(text) => {
            let time = text.trim_end_matches('Z').trim_end_matches("+00:00").parse::<chrono::NaiveDateTime>();
            Plain::Text(time.map_or_else(|_| text.clone(), |time| time.to_string()))
        }
        other => Plain::Text(other.to_string()),
    }
}

fn same_rows(ours: &[Value], theirs: &[Value]) -> bool {
    let sorted = |rows: &[Value]| {
        let cells = |row: &Value| {
            let mut cells: Vec<_> =
                row.as_object().unwrap().iter().map(|(name, value)| (name.clone(), plain(value))).collect();
            cells.sort_by(|a, b| a.0.cmp(&b.0));
            cells
        };
        let mut rows: Vec<_> = rows.iter().map(cells).collect();
        rows.sort_by(|a, b| a.partial_cmp(b).unwrap_or(Ordering::Equal));
        rows.into_iter().flatten().collect::<Vec<_>>()
    };
    let same = |(ours, theirs): (&(String, Plain), &(String, Plain))| match (&ours.1, &theirs.1) {
        (Plain::Number(a), Plain::Number(b)) => ours.0 == theirs.0 && (a - b).abs() <= 1e-14 * a.abs().max(b.abs()),
        _ => ours == theirs,
    };
    let (ours, theirs) = (sorted(ours), sorted(theirs));
    ours.len() == theirs.len() && ours.iter().zip(&theirs).all(same)
}

#[test]
#[ignore = "needs PostgreSQL"]
fn expressions_agree_with_postgres() {
    let (mut both, grammar) = (Both::new(), Grammar::load());
    for seed in seeds(6) {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        for kind in ["int", "decimal", "float", "bool", "text", "date", "timestamp", "instant"] {
            let exprs: Vec<String> =
                grammar.rules(kind).iter().map(|rule| grammar.fill(rule, seed as u32 % 3, &mut random)).collect();
            let whole: Vec<String> = exprs.iter().map(|expr| format!("SELECT id, {expr} AS v FROM t")).collect();
            for (select, theirs) in whole.iter().zip(both.theirs(&whole)) {
                let ours = both.ours(select);
                if ours.is_ok() && theirs.is_ok() {
                    both.compare(select, ours, &theirs);
                    continue;
                }
                // One row's overflow must not hide the other rows.
                let rows: Vec<String> = IDS.map(|id| format!("{select} WHERE id = {id}")).collect();
                for (select, theirs) in rows.iter().zip(both.theirs(&rows)) {
                    both.compare(select, both.ours(select), &theirs);
                }
            }
        }
    }
    both.finish();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn queries_agree_with_postgres() {
    let (mut both, grammar) = (Both::new(), Grammar::load());
    for seed in seeds(4) {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let selects: Vec<String> =
            grammar.rules("query").iter().map(|rule| grammar.fill(rule, 1 + seed as u32 % 2, &mut random)).collect();
        for (select, theirs) in selects.iter().zip(both.theirs(&selects)) {
            both.compare(select, both.ours(select), &theirs);
            both.compare(&format!("CREATE QUERY q AS {select}"), both.continuously(select), &theirs);
        }
    }
    both.finish();
}
