//! Seeded fuzzing of the parsers that are our own. `TIDEMILL_SEEDS` makes any of them run longer.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tidemill_common::units::{parse_duration, parse_size};
use tidemill_common::{Kind, Options};
use tidemill_connectors::HostRule;
use tidemill_formats::Format;
use tidemill_formats::read::{Frames, Reader, parse_instant};
use tidemill_formats::write::Writer;
use tidemill_sql::{Action, parse};

use crate::formats::read;
use crate::short_cuts::{mangled, timestamp};
use crate::support::{Harness, lines, seeds, utf16, write};

const COLUMNS: [(&str, DataType); 5] = [
    ("v", DataType::Utf8View),
    ("n", DataType::Int64),
    ("f", DataType::Float64),
    ("ok", DataType::Boolean),
    ("ts", DataType::Timestamp(TimeUnit::Microsecond, None)),
];

fn schema() -> SchemaRef {
    Arc::new(Schema::new(COLUMNS.map(|(name, of)| Field::new(name, of, true)).to_vec()))
}

fn reader() -> Reader {
    Reader::new(&Options::default(), 1 << 20).unwrap()
}

/// A JSON line. All have one layout.
fn line(random: &mut ChaCha8Rng) -> String {
    let texts = ["\"\"", "\"twelve bytes\"", "\"thirteen byte\"", "\"déjà vu, [déjà] vu}\"", r#""a \"b\",\n\u00e9""#];
    let n = random.random::<i64>() >> random.random_range(4..64);
    let values = [
        texts.choose(random).unwrap().to_string(),
        n.to_string(),
        format!("{}e-2", n % 1000),
        (n > 0).to_string(),
        format!("\"{}\"", timestamp(random)),
    ];
    let [v, n, f, ok, ts] = values.map(|value| if random.random_bool(0.05) { "null".to_owned() } else { value });
    format!("{{\"v\":{v},\"n\":{n},\"extra\":[{n}],\"f\":{f},\"ok\":{ok},\"ts\":{ts}}}\n")
}

#[test]
fn json_of_one_layout_reads_as_arrow_reads_it() {
    for seed in seeds(5) {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let text: String = (0..1000).map(|_| line(&mut random)).collect();
        let theirs = arrow::json::ReaderBuilder::new(schema()).build(text.as_bytes()).unwrap();
        assert_eq!(read(&COLUMNS, &[], &text), lines(&theirs.collect::<Result<Vec<_>, _>>().unwrap()), "seed {seed}");
    }
}

#[test]
fn a_mangled_line_ends_a_run_of_one_layout_and_nothing_else() {
    let (mut random, mut refused) = (ChaCha8Rng::seed_from_u64(0), 0);
    for round in seeds(5000) {
        let before: String = (0..if round % 500 == 0 { 600 } else { 2 }).map(|_| line(&mut random)).collect();
        let text = [before.as_bytes(), &mangled(&line(&mut random), &mut random)].concat();
        // A first record of another layout leaves all of it to the general reader.
        let general = read(&COLUMNS, &[], [b"{\"n\":0}\n", &text[..]].concat());
        assert_eq!(
            read(&COLUMNS, &[], [b"\n", &text[..]].concat()),
            general[1..],
            "{}",
            String::from_utf8_lossy(&text)
        );
        refused += usize::from(general.last().unwrap().starts_with("line "));
    }
    assert!(refused > 0);
}

fn sample(format: Format, random: &mut ChaCha8Rng) -> Vec<u8> {
    let text: String = (0..5).map(|_| line(random)).collect();
    Writer::new(format).encode(&schema(), &reader().read(text.into(), &schema()).unwrap().batches).unwrap()
}

/// The rows, and how many records were rejected.
fn read_in_portions(mut bytes: &[u8], random: &mut ChaCha8Rng) -> (Vec<String>, usize) {
    let (mut frames, mut rows, mut rejected) = (Frames::new(reader()), Vec::new(), 0);
    while let Some(portion) = bytes.split_off(..random.random_range(1..40).min(bytes.len())) {
        frames.feed(portion, portion.is_empty());
        while let Some(piece) = frames.take(Some(&schema()), portion.is_empty()) {
            let decoded = frames.reader.read(piece.bytes.into(), &schema());
            rejected += decoded.as_ref().map_or(1, |decoded| decoded.rejects.len());
            rows.extend(lines(&decoded.unwrap_or_default().batches));
        }
        if portion.is_empty() {
            break;
        }
    }
    (rows, rejected)
}

#[test]
fn text_in_any_portions_reads_as_the_whole_does() {
    let (mut random, mut rejected) = (ChaCha8Rng::seed_from_u64(0), 0);
    for round in seeds(600) {
        let text =
            String::from_utf8(sample(if round % 3 == 0 { Format::Csv } else { Format::Json }, &mut random)).unwrap();
        let text = match round % 6 {
            0 => format!("A title\r\n{text}"),
            1 => format!("[\n{}]", text.trim_end().replace('\n', ",\n")),
            2 => text.replace("{\"", "{\r\n  \"").replace("}\n", "\r\n}\r\n"),
            _ => text,
        };
        let bytes = if random.random() { utf16(&text) } else { text.clone().into_bytes() };
        assert_eq!(read_in_portions(&bytes, &mut random), (read(&COLUMNS, &[], &bytes), 0), "{text}");
        rejected += read_in_portions(&mangled(&text, &mut random), &mut random).1;
    }
    assert!(rejected > 0);
}

#[test]
fn a_corrupt_binary_file_gives_rows_or_an_error() {
    let mut random = ChaCha8Rng::seed_from_u64(0);
    for format in [Format::Avro, Format::Arrow, Format::Parquet] {
        let (sound, mut refused) = (sample(format, &mut random), 0);
        for _ in seeds(1500) {
            let mut bytes = sound.clone();
            for _ in 0..random.random_range(1..4) {
                bytes[random.random_range(4..sound.len())] =
                    *[0, 1, 0x7f, 0xff, random.random()].choose(&mut random).unwrap();
            }
            if let Err(error) = reader().with(Some(format), None, u64::MAX).unwrap().read(bytes.into(), &schema()) {
                assert!(matches!(error.kind, Kind::Data | Kind::TooLarge), "{format:?}: {error}");
                refused += 1;
            }
        }
        assert!(refused > 0);
    }
}

#[test]
fn columns_that_are_inferred_from_mangled_text_can_be_declared() {
    let (mut random, mut harness, mut inferred) = (ChaCha8Rng::seed_from_u64(0), Harness::new(), 0);
    for round in seeds(200) {
        let text = String::from_utf8(sample([Format::Csv, Format::Json][round as usize % 2], &mut random)).unwrap();
        let (head, tail) = text.split_at(text.floor_char_boundary(20));
        write(&harness.path("in"), [&mangled(head, &mut random), tail.as_bytes()].concat());
        match harness.try_sql(&format!("CREATE STREAM s{round} WITH (connector = 'files', path = 'in')")) {
            Ok(_) => inferred += 1,
            Err(error) => assert!(error.kind == Kind::Data, "{error}"),
        }
    }
    harness.restart();
    assert!(inferred > 0 && harness.sql("SHOW STREAMS").len() == inferred);
}

#[test]
fn a_mangled_statement_is_placed_or_prints_as_it_parses() {
    let samples = [
        "CREATE STREAM \"é s\" (a BIGINT NOT NULL, t TIMESTAMP, WATERMARK FOR t AS t - INTERVAL '5' SECOND) WITH (login = env('A'), x.y = 30s)",
        "CREATE OR REPLACE QUERY q WITH (remember = '1 hour') AS SELECT a->>'b' FROM SLIDING(s, '3 seconds');\nDROP SINK IF EXISTS o CASCADE",
        "CREATE TABLE t (k INT, PRIMARY KEY (k)); CREATE FUNCTION f(a INT, DOUBLE) RETURNS INT RETURN a + 1; ALTER QUERY q RESUME SKIP BATCH",
    ];
    let (mut random, mut parsed) = (ChaCha8Rng::seed_from_u64(0), 0);
    for _ in seeds(5000) {
        let text = String::from_utf8_lossy(&mangled(samples.choose(&mut random).unwrap(), &mut random)).into_owned();
        for statement in
            parse(&text).inspect_err(|error| assert!(error.place.is_some(), "{text}: {error}")).into_iter().flatten()
        {
            let Action::Create { create, .. } = statement.action else { continue };
            let again = parse(&create.to_string()).unwrap().remove(0).action;
            assert!(matches!(again, Action::Create { create: again, .. } if again == create), "{text}");
            parsed += 1;
        }
    }
    assert!(parsed > 0);
}

#[test]
fn a_mangled_setting_gives_a_value_or_an_error() {
    let samples =
        ["1 hour 30 minutes", "99999999999999999 days", "1.5GB", "2026-03-14T09:30:00+01:00", "[::1]:80", "10.0.0.0/8"];
    let (mut random, mut accepted) = (ChaCha8Rng::seed_from_u64(0), [0; 4]);
    for _ in seeds(20_000) {
        let text = String::from_utf8_lossy(&mangled(samples.choose(&mut random).unwrap(), &mut random)).into_owned();
        let outcomes = [
            parse_duration(&text).inspect(|ms| assert!(*ms >= 0, "{text}")).is_ok(),
            parse_size(&text).is_ok(),
            parse_instant(&text).inspect(|ms| assert!(*ms >= 0, "{text}")).is_ok(),
            text.parse::<HostRule>().is_ok(),
        ];
        accepted.iter_mut().zip(outcomes).for_each(|(count, is_ok)| *count += usize::from(is_ok));
    }
    assert!(!accepted.contains(&0), "{accepted:?}");
}
