//! Random queries and rows. No query leaves its answer open, and each has a rule for all its operators.

use rand::Rng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

const COLUMNS: &str = "k, g, v, f, d";
pub const INPUTS: &str = "
    CREATE STREAM a (k VARCHAR, g BIGINT, v BIGINT, f DOUBLE, d DECIMAL(10, 2));
    CREATE STREAM b (k VARCHAR, g BIGINT, v BIGINT, f DOUBLE, d DECIMAL(10, 2));
    CREATE TABLE t (k VARCHAR, g BIGINT, v BIGINT, f DOUBLE, d DECIMAL(10, 2), PRIMARY KEY (k, g)) WITH (ttl = '4s');
    CREATE QUERY writer AS MERGE INTO t USING (SELECT * FROM b WHERE k IS NOT NULL AND g IS NOT NULL) s
    ON t.k = s.k AND t.g = s.g
    WHEN MATCHED AND s.v < -2 THEN DELETE
    WHEN MATCHED THEN UPDATE SET v = t.v % 1000 + s.v % 1000, f = s.f
    WHEN NOT MATCHED THEN INSERT VALUES (s.k, s.g, s.v, s.f, s.d);
    CREATE QUERY per_key AS
    SELECT max(k) AS k, g, sum(v % 1000) AS v, min(f) AS f, max(d) AS d, count(*) AS n FROM SLIDING(a, '3s') GROUP BY g";
const JOINS: [&str; 4] = ["JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"];
const CONDITIONS: [&str; 7] = [
    "(x.k IS NOT DISTINCT FROM y.k) AND x.v <> y.v",
    "x.k = y.k",
    "x.g = y.g AND x.k = y.k",
    "x.g = y.g AND x.v < y.v",
    "x.g = y.v + 1 AND y.f > 0",
    "x.k = y.k AND x.v > 0",
    "x.d = y.d",
];
/// These have no folds, and take a key.
const OTHERS: [&str; 5] =
    ["median(f)", "array_agg(v ORDER BY v)", "approx_distinct(k)", "last_value(k ORDER BY v, k)", "bit_xor(v)"];
const KEYS: [&str; 7] = ["k", "g", "k, g", "f", "g % 2 = 0", "upper(k)", "d"];
const AGGREGATES: [&str; 16] = [
    "count(DISTINCT k)",
    "sum(DISTINCT v)",
    "count(*)",
    "count(v)",
    "sum(v)",
    "sum(f)",
    "sum(d)",
    "avg(v)",
    "avg(d)",
    "min(v)",
    "max(f)",
    "min(k)",
    "max(d)",
    "sum(v) FILTER (WHERE f > 0)",
    "count(*) FILTER (WHERE k < 'c')",
    "bool_or(v > 3)",
];

pub struct Maker(pub ChaCha8Rng);

impl Maker {
    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices.choose(&mut self.0).unwrap()
    }

    /// A relation with `COLUMNS` that is due every `period` seconds and looks back in time.
    fn windowed(&mut self, period: u32, depth: u32) -> String {
        match self.0.random_range(if depth == 0 { 0..3 } else { 0..18 }) {
            0 | 1 => {
                let slide = if period == 1 && self.0.random() { String::new() } else { format!(", '{period}s'") };
                format!("SLIDING({}, '{}s'{slide})", self.any(1, depth), self.0.random_range(1..6))
            }
            2 => format!("RUNNING({})", self.any(period, depth)),
            3 => format!("(SELECT * FROM {} WHERE v IS NULL OR v % 3 <> 0)", self.windowed(period, depth - 1)),
            4 => format!("(SELECT k, g + 1 AS g, v * 2 AS v, 1 - f AS f, d FROM {})", self.windowed(period, depth - 1)),
            5 => format!("(SELECT k, g, unnest([v, g]) AS v, f, d FROM {})", self.windowed(period, depth - 1)),
            6 | 7 => format!(
                "(SELECT {COLUMNS} FROM {} UNION ALL SELECT {COLUMNS} FROM {})",
                self.windowed(period, depth - 1),
                self.any(period, depth)
            ),
            8..12 => self.joined(period, depth - 1),
            _ => self.reduced(period, depth - 1),
        }
    }

    /// A relation that can stand beside one that is due every `period` seconds, and is kept up by its changes.
    fn kept(&mut self, period: u32, depth: u32) -> String {
        match self.0.random_range(0..5) {
            0 => "t".to_owned(),
            1 if period == 1 => format!("(SELECT {COLUMNS} FROM per_key)"),
            _ => self.windowed(period, depth),
        }
    }

    fn joined(&mut self, period: u32, depth: u32) -> String {
        let (x, y, on) = (self.windowed(period, depth), self.kept(period, depth), self.pick(&CONDITIONS));
        match self.0.random_range(0..7) {
            0 => format!(
                "(SELECT * FROM {x} x WHERE {} (SELECT 1 FROM {y} y WHERE {on}))",
                self.pick(&["EXISTS", "NOT EXISTS"])
            ),
            1 => format!("(SELECT * FROM {x} x {} {y} y ON {on})", self.pick(&["LEFT SEMI JOIN", "LEFT ANTI JOIN"])),
            2 => format!("(SELECT * FROM {x} WHERE g IN (SELECT v FROM {y}))"),
            _ => format!("(SELECT x.k, y.g, x.v, y.f, x.d FROM {x} x {} {y} y ON {on})", self.pick(&JOINS)),
        }
    }

    fn reduced(&mut self, period: u32, depth: u32) -> String {
        let (from, count) = (self.windowed(period, depth), self.0.random_range(1..4));
        let order = self.pick(&["v DESC, k, g, f, d", "k NULLS FIRST, d DESC, g, v, f"]);
        let numbered = format!(
            "(SELECT *, row_number() OVER (PARTITION BY {} ORDER BY {order}) AS n FROM {from})",
            self.pick(&["k", "g, k"])
        );
        match self.0.random_range(0..8) {
            0 => format!("(SELECT DISTINCT {COLUMNS} FROM {from})"),
            1 => format!(
                "(SELECT {COLUMNS} FROM {from} ORDER BY {order} LIMIT {count} OFFSET {})",
                self.0.random_range(0..2)
            ),
            2 => format!("(SELECT {COLUMNS} FROM {numbered} WHERE n <= {count})"),
            3 => format!(
                "(SELECT k, CAST(n AS BIGINT) AS g, v, f, d FROM {numbered} WHERE n < {count} + 1 AND n <= {count})"
            ),
            4 => format!("(SELECT k, g, sum(v) OVER (PARTITION BY k) AS v, f, d FROM {from})"),
            5 => format!("(SELECT DISTINCT ON (g) {COLUMNS} FROM {from} ORDER BY g, v DESC, k, f, d)"),
            _ => format!(
                "(SELECT k, count(DISTINCT g) AS g, min(v) AS v, sum(f) AS f, max(d) AS d FROM {from} GROUP BY k)"
            ),
        }
    }

    pub fn edit(&mut self) -> String {
        let number = self.0.random_range(0..4);
        match self.0.random_range(0..3) {
            0 => {
                format!(
                    "INSERT INTO t VALUES ('a0', {number}, 5, 0.5, 1) ON CONFLICT DO UPDATE SET v = v % 1000 + excluded.v"
                )
            }
            1 => format!("UPDATE t SET f = f * 2 WHERE g = {number}"),
            _ => format!("DELETE FROM t WHERE v > {number}"),
        }
    }

    /// Any relation with `COLUMNS` that is due every `period` seconds.
    fn any(&mut self, period: u32, depth: u32) -> String {
        match self.0.random_range(if depth == 0 { 0..1 } else { 0..7 }) {
            0..3 if period == 1 => self.pick(&["a", "b"]).to_owned(),
            0..3 => format!("SLIDING({}, '{period}s', '{period}s')", self.pick(&["a", "b"])),
            3 => self.windowed(period, depth - 1),
            4 => format!(
                "(SELECT k, g, sum(v) AS v, max(f) AS f, min(d) AS d FROM {} GROUP BY k, g)",
                self.windowed(period, depth - 1)
            ),
            5 if period == 1 => {
                let (join, kept, on) = (self.pick(&JOINS[..2]), self.kept(1, depth - 1), self.pick(&CONDITIONS));
                format!("(SELECT x.k, x.g, y.v, y.f, x.d FROM a x {join} {kept} y ON {on})")
            }
            _ => format!("(SELECT {COLUMNS} FROM CHANGES({}))", self.any(period, depth - 1)),
        }
    }

    pub fn query(&mut self) -> String {
        let period = [1, 1, 2, 3][self.0.random_range(0..4)];
        let aggregates: Vec<String> =
            AGGREGATES.choose_multiple(&mut self.0, 3).zip(0..).map(|(call, n)| format!("{call} AS x{n}")).collect();
        let (keys, aggregates, from) = (self.pick(&KEYS), aggregates.join(", "), self.windowed(period, 2));
        let select = match self.0.random_range(0..8) {
            0 => format!("SELECT {aggregates} FROM {from}"),
            2 | 3 => format!("SELECT {keys}, {} AS x, count(*) FROM {from} GROUP BY {keys}", self.pick(&OTHERS)),
            1 => format!("SELECT {aggregates} FROM {from} GROUP BY {keys} HAVING count(*) > 1"),
            _ => format!("SELECT {keys}, {aggregates} FROM {from} GROUP BY {keys}"),
        };
        if self.0.random() { format!("SELECT * FROM CHANGES(({select}))") } else { select }
    }

    /// A query that is exact for any values. It does no arithmetic, and adds up no floats.
    pub fn exact_query(&mut self) -> String {
        let from = self.pick(&[
            "RUNNING(a)",
            "SLIDING(a, '3s')",
            "(SELECT * FROM SLIDING(a, '2s') UNION ALL SELECT * FROM RUNNING(b))",
        ]);
        let key = self.pick(&["f", "v", "d", "[g, NULL]", "f, k"]);
        let aggregate = self.pick(&[
            "min(f)",
            "max(f)",
            "count(DISTINCT f)",
            "CAST(sum(CAST(v AS DECIMAL(38, 0))) AS VARCHAR)",
            "CAST(sum(d) AS VARCHAR)",
            "max_by(v, v)",
            "count_if(f > 0)",
        ]);
        let other = self.pick(&["RUNNING(b)", "SLIDING(b, '2s')"]);
        match self.0.random_range(0..5) {
            0 => format!("SELECT count(*), {aggregate} FROM {from} GROUP BY {key}"),
            1 => format!("SELECT g, {aggregate} FROM {from} GROUP BY g"),
            2 => format!("SELECT x.v, y.d FROM {from} x {} {other} y ON x.f = y.f", self.pick(&JOINS)),
            3 => format!("SELECT v, count(*) OVER (PARTITION BY f) FROM {from}"),
            _ => format!(
                "SELECT v, [g, NULL] FROM {from} {} ALL SELECT v, [g, NULL] FROM {other}",
                self.pick(&["EXCEPT", "INTERSECT"])
            ),
        }
    }

    pub fn awkward_rows(&mut self, count: usize) -> String {
        let row = |_| {
            let key = self.pick(&["a", "", "a key too long to be inlined"]);
            let group = self.pick(&["", "0", "1"]);
            let integer = self.pick(&["", "0", "-1", "9223372036854775807", "-9223372036854775808"]);
            let float =
                self.pick(&["", "0.1", "1e18", "-1e18", "NaN", "-0.0", "0.0", "Infinity", "-Infinity", "5e-324"]);
            let decimal = self.pick(&["", "0.01", "99999999.99", "-99999999.99"]);
            format!("{key},{group},{integer},{float},{decimal}\n")
        };
        "k,g,v,f,d\n".to_owned() + &(0..count).map(row).collect::<String>()
    }

    /// Floats are quarters, so that their sums are exact in any order.
    pub fn rows(&mut self, count: usize, keys: i64) -> String {
        let row = |_| {
            let number = self.0.random_range(0..keys);
            let key = format!("{}{}", ["a", "b", "c", "a key too long to be inlined"][number as usize % 4], number / 4);
            let [g, v] = [self.0.random_range(0..keys), self.0.random_range(-5..9)].map(|number| number.to_string());
            let [f, d] = [(); 2].map(|()| (f64::from(self.0.random_range(-6..6)) / 4.0).to_string());
            [key, g, v, f, d].map(|value| if self.0.random_bool(0.15) { String::new() } else { value }).join(",") + "\n"
        };
        "k,g,v,f,d\n".to_owned() + &(0..count).map(row).collect::<String>()
    }
}
