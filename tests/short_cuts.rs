//! The short cuts in decoders and operators give what the long way gives, on sound input and on mangled input.

use std::sync::Arc;

use arrow::array::{Int64Array, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Schema, TimeUnit};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tidemill_formats::Format;
use tidemill_formats::write::Writer;

use crate::formats::read;
use crate::support::{Harness, lines, seeds, write};

const JSON: &[(&str, &str)] = &[("format", "json")];

fn columns() -> [(&'static str, DataType); 5] {
    use DataType::{Boolean, Float64, Int32, Timestamp, Utf8View};
    [
        ("a_long_name_of_text", Utf8View),
        ("n", Int32),
        ("f", Float64),
        ("ok", Boolean),
        ("ts", Timestamp(TimeUnit::Nanosecond, None)),
    ]
}

pub fn timestamp(random: &mut ChaCha8Rng) -> String {
    let [y, m, d, h, n, s] = [1700..2200, 1..13, 1..29, 0..24, 0..60, 0..60].map(|range| random.random_range(range));
    let end = ["", "Z", ".5Z", ".123", ".123456789Z", "+02:00"].choose(random).unwrap();
    format!("{y}-{m:02}-{d:02}T{h:02}:{n:02}:{s:02}{end}")
}

fn record(random: &mut ChaCha8Rng) -> String {
    let ts = format!("\"{}\"", timestamp(random));
    let choices: [&[&str]; 6] = [
        &["\"\"", "\"tea\"", "\"café au lait, s'il vous plaît\"", r#""a \"b\" \\ \u00e9\n""#, "\"}\""],
        &["0", "-7", "12345678", "-2147483648", "123456789"],
        &["0.5", "-1e3", "2.5E-1", "3"],
        &["[1,{\"n\":2}]", "{}", "\"x\""],
        &["true", "false"],
        &[&ts],
    ];
    let [text, n, f, extra, ok, ts] =
        choices.map(|values| if random.random_bool(0.1) { "null" } else { values.choose(random).unwrap() });
    match random.random_range(0..20) {
        0 => format!("{{\"ts\":{ts},\"n\":{n}}}"),
        _ => format!(
            "{{\"a_long_name_of_text\":{text},\"n\": {n},\"f\":{f}, \"extra\":{extra},\"ok\":{ok},\"ts\":{ts}}}"
        ),
    }
}

/// Changes a byte or two, but not the first.
pub fn mangled(text: &str, random: &mut ChaCha8Rng) -> Vec<u8> {
    let mut bytes = text.as_bytes().to_vec();
    for _ in 0..random.random_range(1..3) {
        let (at, noise) = (random.random_range(1..bytes.len().max(2)), b"\"{}[],\t\\0369e+-.:nZ\xff ");
        bytes.splice(
            at..(at + random.random_range(0..2)).min(bytes.len()),
            noise.get(random.random_range(0..24)).copied(),
        );
    }
    bytes
}

#[test]
fn sound_json_reads_as_arrow_reads_it() {
    let schema = Arc::new(Schema::new(columns().map(|(name, of)| Field::new(name, of, true)).to_vec()));
    for seed in seeds(10) {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let text: String = (0..300).map(|_| record(&mut random) + ["\n", "\r\n"][seed as usize % 2]).collect();
        let theirs = arrow::json::ReaderBuilder::new(Arc::clone(&schema)).build(text.as_bytes()).unwrap();
        assert_eq!(
            read(&columns(), JSON, &text),
            lines(&theirs.collect::<Result<Vec<_>, _>>().unwrap()),
            "seed {seed}"
        );
    }
}

#[test]
fn a_mangled_record_reads_the_same_after_one_like_it() {
    let (mut random, mut refused) = (ChaCha8Rng::seed_from_u64(0), 0);
    for _ in seeds(10_000) {
        let first = record(&mut random) + "\n";
        let second = [mangled(&record(&mut random), &mut random), b"\n".to_vec()].concat();
        let alone = [read(&columns(), JSON, &first), read(&columns(), JSON, [b"\n", &second[..]].concat())].concat();
        assert_eq!(
            read(&columns(), JSON, [first.as_bytes(), &second].concat()),
            alone,
            "{}",
            String::from_utf8_lossy(&second)
        );
        refused += usize::from(alone.iter().any(|line| line.starts_with("line 2")));
    }
    assert!(refused > 0);
}

#[test]
fn plain_times_and_numbers_read_as_padded_ones_do() {
    let mut random = ChaCha8Rng::seed_from_u64(0);
    for round in seeds(10_000) {
        let (of, text) = match round % 3 {
            0 => (DataType::Int16, random.random_range(-40_000..40_000).to_string() + "0"),
            1 => (DataType::Timestamp(TimeUnit::Millisecond, None), timestamp(&mut random)),
            _ => (DataType::Timestamp(TimeUnit::Nanosecond, None), timestamp(&mut random)),
        };
        let cell = if round % 2 == 0 { mangled(&text, &mut random) } else { text.into_bytes() };
        let [plain, padded] = [&b""[..], b" "]
            .map(|pad| read(&[("x", of.clone())], &[("format", "text")], [pad, &cell].concat()).remove(0));
        assert!(
            plain == padded || [&plain, &padded].iter().all(|line| line.starts_with("line 1")),
            "{plain} and {padded}"
        );
    }
}

#[test]
fn a_file_read_in_blocks_has_the_rows_and_line_numbers_of_the_whole() {
    let (mut random, harness) = (ChaCha8Rng::seed_from_u64(0), Harness::new());
    let mut text = Vec::new();
    for number in 0..9000 {
        let line = match number {
            3000 => format!("{{\"a_long_name_of_text\":\"{}\"}}", "x".repeat(2_200_000)).into_bytes(),
            _ if number % 500 == 499 => b"{\n  \"n\": 1,\n  \"f\": \"\xff\"\n}\n".to_vec(),
            _ => record(&mut random).into_bytes(),
        };
        text.extend(line.into_iter().chain((number < 8999).then_some(b'\n')));
    }
    write(&harness.path("in/all"), &text);
    for (format, declared, width) in
        [("json", "VARCHAR, n INT, f DOUBLE, ok BOOLEAN, ts TIMESTAMP", 5), ("text", "VARCHAR", 1)]
    {
        harness.sql(&format!("CREATE STREAM {format} (a_long_name_of_text {declared}) WITH (connector = 'files', path = 'in', format = '{format}')"));
        let whole = read(&columns()[..width], &[("format", format)], &text);
        let (errors, rows): (Vec<String>, Vec<String>) = whole.into_iter().partition(|line| line.starts_with("line "));
        let places: Vec<String> =
            errors.iter().map(|error| format!("in/all, {}", error.split(',').next().unwrap())).collect();
        let found = harness.sql(&format!("SELECT * FROM {format}"));
        assert_eq!((found.len(), places.len()), (rows.len(), 18), "{format}");
        assert_eq!(found.iter().zip(&rows).position(|(found, wanted)| found != wanted), None, "{format}");
        assert_eq!(harness.sql(&format!("SELECT origin FROM REJECTED({format})")), places);
    }
}

#[test]
fn a_column_is_split_as_datafusion_splits_it() {
    let (mut random, harness) = (ChaCha8Rng::seed_from_u64(0), Harness::new());
    harness.sql("CREATE STREAM s (line VARCHAR, mark VARCHAR)");
    let pieces = [" ", " ", "a", "é", "twelve bytes", "thirteen_byte", "a_part_that_is_longer_than_any_view"];
    let row = |_| {
        let line: String = (0..random.random_range(0..12)).map(|_| *pieces.choose(&mut random).unwrap()).collect();
        serde_json::json!({"line": random.random_bool(0.9).then_some(line), "mark": " "}).to_string() + "\n"
    };
    harness.post("s", (0..2000).map(row).collect::<String>(), None).unwrap();
    // A column of delimiters takes the long way.
    let [short, long] =
        ["' '", "mark"].map(|mark| harness.sql(&format!("SELECT string_to_array(line, {mark}) FROM s")));
    assert_eq!((short.len(), short), (2000, long));
}

#[test]
fn a_list_is_unnested_as_datafusion_unnests_it() {
    let (mut random, harness) = (ChaCha8Rng::seed_from_u64(0), Harness::new());
    harness.sql("CREATE STREAM s (id INT, items INT[])");
    let row = |id| {
        let length = if id == 700 { 70_000 } else { random.random_range(0..5) };
        let items: Vec<_> = (0..length).map(|item| random.random_bool(0.9).then_some(item)).collect();
        serde_json::json!({"id": id, "items": (id % 9 > 0).then_some(items)}).to_string() + "\n"
    };
    // A second list takes the long way.
    harness.sql("CREATE QUERY short AS SELECT id, unnest(items) AS item FROM s");
    harness.sql("CREATE QUERY long AS SELECT id, unnest(items) AS item, unnest(array_reverse(items)) AS other FROM s");
    harness.post("s", (0..2000).map(row).collect::<String>(), None).unwrap();
    harness.tick(1);
    let [short, long] =
        ["short", "long"].map(|query| harness.sql(&format!("SELECT id, item FROM {query} ORDER BY id, item")));
    assert!(short.len() > 70_000 && short == long);
}

#[test]
fn many_changed_groups_are_those_that_the_plain_evaluator_finds() {
    let changes = |is_incremental: bool| {
        let (mut random, mut harness) =
            (ChaCha8Rng::seed_from_u64(0), Harness::with(|config| config.incremental = is_incremental));
        harness.sql("CREATE STREAM s (k VARCHAR)");
        harness
            .sql("CREATE QUERY q AS SELECT * FROM CHANGES((SELECT k, count(*) AS n FROM SLIDING(s, '2s') GROUP BY k))");
        let batch = |_| {
            let row = |_| match random.random_range(0..100_000_usize) {
                ..10 => "{\"k\":null}\n".to_owned(),
                key => format!("{{\"k\":\"é{key:0width$}\"}}\n", width = key % 20),
            };
            harness.batch("s", &(0..50_000).map(row).collect::<String>());
            harness.sql("CHECKPOINT");
            harness.restart();
            harness.sql("SELECT _op, n, count(*), md5(string_agg(coalesce(k, ''), ',' ORDER BY k)) FROM q GROUP BY 1, 2 ORDER BY 1, 2")
        };
        (0..3).map(batch).collect::<Vec<_>>()
    };
    let found = changes(true);
    assert!(found.iter().all(|groups| groups.len() > 3));
    assert_eq!(found, changes(false));
}

/// Nanoseconds that stay put, creep or leap, on both sides of 1970.
fn wandering_times(random: &mut ChaCha8Rng) -> Vec<Option<i64>> {
    let mut time = 0_i64;
    let next = |_| {
        let step = 10_i64.pow(random.random_range(0..18));
        time = if random.random_bool(0.05) { 0 } else { (time / step + random.random_range(-2..3)) * step };
        random.random_bool(0.9).then_some(time)
    };
    (0..3000).map(next).collect()
}

#[test]
fn times_are_formatted_as_datafusion_formats_them() {
    let (times, harness) = (wandering_times(&mut ChaCha8Rng::seed_from_u64(0)), Harness::new());
    harness.sql("CREATE STREAM s (n BIGINT, nothing VARCHAR)");
    let row = |time| serde_json::json!({"n": time, "nothing": ""}).to_string() + "\n";
    harness.post("s", times.iter().map(row).collect::<String>(), None).unwrap();
    let nanos = "to_timestamp_nanos(n)";
    for time in
        [nanos, "CAST({} AS TIMESTAMP(3))", "CAST({} AS DATE)", "{} AT TIME ZONE 'UTC' AT TIME ZONE 'Asia/Kathmandu'"]
    {
        for format in ["%F", "%a %b %y %j", "%I %p", "%H:%M", "%T", "%s", "%U", "%S%.3f", "%f", "%c"] {
            // A column of formats takes the long way.
            let [short, long] = ["", " || nothing"].map(|more| {
                harness.sql(&format!("SELECT to_char({}, '{format}'{more}) FROM s", time.replace("{}", nanos)))
            });
            assert!(short.len() == 3000 && short == long, "{time} as {format}");
        }
    }
}

#[test]
fn times_are_written_as_arrow_writes_them() {
    let times = Int64Array::from(wandering_times(&mut ChaCha8Rng::seed_from_u64(1)));
    let beyond_9999 = Int64Array::from(vec![0, 300_000_000_000_000]);
    let nanos = cast(&times, &DataType::Timestamp(TimeUnit::Nanosecond, None)).unwrap();
    let units = [TimeUnit::Second, TimeUnit::Millisecond, TimeUnit::Microsecond, TimeUnit::Nanosecond];
    let columns = units.map(|unit| (&*nanos, unit)).into_iter().chain([(&beyond_9999 as _, TimeUnit::Millisecond)]);
    for (column, unit) in columns {
        let column = cast(column, &DataType::Timestamp(unit, Some("+00:00".into()))).unwrap();
        let batch = RecordBatch::try_from_iter([("t", column)]).unwrap();
        let mut theirs = arrow::csv::Writer::new(Vec::new());
        theirs.write(&batch).unwrap();
        let ours = Writer::new(Format::Csv).encode(&batch.schema(), &[batch]).unwrap();
        assert!(ours == theirs.into_inner(), "{unit:?}");
    }
}

#[test]
fn large_batches_are_joined_ranked_and_tallied_as_the_plain_evaluator_does() {
    let queries = [
        "SELECT k, v, place FROM (SELECT *, row_number() OVER (PARTITION BY k ORDER BY v DESC) AS place FROM RUNNING(s))
         WHERE place <= 3",
        "SELECT k, min(v) + max(v) AS v, count(DISTINCT v) AS place FROM RUNNING(s) GROUP BY k",
        "SELECT a.k, b.v, b.k AS place FROM SLIDING(s, '2s') a FULL JOIN SLIDING(s, '1s') b ON a.k = b.k AND a.v = b.v + 7",
    ];
    let digests = |is_incremental: bool| {
        let mut random = ChaCha8Rng::seed_from_u64(0);
        let mut harness = Harness::with(|config| config.incremental = is_incremental);
        harness.sql("CREATE STREAM s (k INT, v INT)");
        (0..).zip(queries).for_each(|(number, sql)| _ = harness.sql(&format!("CREATE QUERY q{number} AS {sql}")));
        let batch = |_| {
            let row = |_| {
                let [k, v] = [3000, 40].map(|most| random.random_bool(0.99).then(|| random.random_range(0..most)));
                serde_json::json!({"k": k, "v": v}).to_string() + "\n"
            };
            harness.batch("s", &(0..40_000).map(row).collect::<String>());
            harness.sql("CHECKPOINT");
            harness.restart();
            let digest = "count(*), md5(string_agg(concat(k, ' ', v, ' ', place), ',' ORDER BY k, v, place))";
            [0, 1, 2].map(|number| harness.sql(&format!("SELECT {digest} FROM q{number}")).remove(0))
        };
        (0..3).flat_map(batch).collect::<Vec<_>>()
    };
    let found = digests(true);
    assert!(found.iter().all(|digest| !digest.starts_with("0 ")));
    assert_eq!(found, digests(false));
}

#[test]
fn searching_a_buffer_finds_what_searching_each_string_does() {
    for seed in seeds(3) {
        let (mut random, harness) = (ChaCha8Rng::seed_from_u64(seed), Harness::new());
        let mut word = |most| {
            (0..random.random_range(1..most))
                .map(|_| *['a', 'b', 'c', 'é'].choose(&mut random).unwrap())
                .collect::<String>()
        };
        let texts: Vec<String> = (0..3000).map(|_| word(30)).collect();
        let rows: String = texts.iter().map(|text| format!("{{\"t\":\"{text}\"}}\n{{\"t\":null}}\n")).collect();
        harness.sql("CREATE STREAM s (t VARCHAR); CREATE QUERY sorted AS SELECT t FROM s ORDER BY t");
        harness.batch("s", &rows);
        for needle in (2..16).map(word) {
            let count = texts.iter().filter(|text| text.contains(&needle)).count();
            for (from, test, expected) in
                [("s", "LIKE", count), ("s", "NOT LIKE", 3000 - count), ("sorted", "LIKE", count)]
            {
                let sql = format!("SELECT count(*) FROM {from} WHERE t {test} '%{needle}%'");
                assert_eq!(harness.sql(&sql), [expected.to_string()], "seed {seed}: {sql}");
            }
        }
    }
}
