//! Reading: ordinary spellings give the same rows, and a bad record is rejected with its place.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, TimeUnit};
use parquet::arrow::ArrowWriter;
use rand::{Rng, SeedableRng};
use tidemill_common::Options;
use tidemill_formats::read::Reader;

use crate::support::{gzip, lines, utf16};

/// The rows, then each rejected record's error.
pub fn read(columns: &[(&str, DataType)], options: &[(&str, &str)], bytes: impl AsRef<[u8]>) -> Vec<String> {
    let schema = Schema::new(
        columns.iter().map(|(name, data_type)| Field::new(*name, data_type.clone(), true)).collect::<Vec<_>>(),
    );
    let mut given = Options::default();
    options.iter().for_each(|(name, value)| given.insert(name, value.to_string(), None).unwrap());
    match Reader::new(&given, 1 << 30).unwrap().read(bytes.as_ref().to_vec().into(), &Arc::new(schema)) {
        Ok(decoded) => lines(&decoded.batches)
            .into_iter()
            .chain(decoded.rejects.iter().map(|reject| reject.error.to_string()))
            .collect(),
        Err(error) => vec![error.to_string()],
    }
}

const PAIR: [(&str, DataType); 2] = [("name", DataType::Utf8View), ("userid", DataType::Int64)];

#[test]
fn spellings_of_one_file_read_alike() {
    let csv = "name,userId\nZoë,1\nAl,\n";
    let texts = [
        csv,
        "\u{feff}name,userid\r\nZoë,1\r\nAl,NA",
        "name,userid\rZoë,1\rAl,\r",
        "sep=;\nA title\n\n USERID ;extra;Name\n1;x;\"Zoë\"\n;;\n\\N;y;Al\n",
        "userid\tname\n 1.0 \tZoë\nNULL\tAl\n",
        "{\"name\":\"Zo\\u00eb\",\"userId\":\"1\",\"more\":[{}]}\n\n{\"name\":\"Al\"}",
        "[{\"name\":\"Zoë\",\"userId\":1e0},\n {\"name\":\"Al\",\"userId\":null}]",
        "{\n  \"name\": \"Zoë\",\n  \"userId\": 1\n}\n{\n  \"NAME\": \"Al\"\n}\n",
    ];
    for bytes in texts.map(Vec::from).into_iter().chain([utf16(csv), gzip(csv)]) {
        assert_eq!(read(&PAIR, &[], &bytes), ["Zoë 1", "Al NULL"], "{}", String::from_utf8_lossy(&bytes));
    }
    assert_eq!(
        read(&PAIR, &[("encoding", "windows-1252"), ("header", "false")], b"Zo\xeb|1\nAl|\n"),
        ["Zoë 1", "Al NULL"]
    );
}

#[test]
fn a_bad_record_is_placed_and_harms_no_neighbour() {
    let cases: [(&[u8], &str); 10] = [
        (b"[{\"userid\":1},{\"userid\":},{\"userid\":3}]", "line 1, column 25: the record is not a JSON object"),
        (b"[{\"userid\":1},\n {\"name\":\"x,\n {\"userid\":3}]", "line 2, column 12: the record is not a JSON object"),
        (b"{\"userid\":1}\n{\"userid\":\n{\"userid\":3}", "line 2, column 10: the record is not a JSON object"),
        (b"{\"userid\":1}\nnonsense\n{\"userid\":3}", "line 2, column 2: the record is not a JSON object"),
        (
            b"{\"userid\":1}\n{\"userid\": 2.5}\n{\"userid\":3}",
            "line 2, column 12: column userid: 2.5 is not a whole number",
        ),
        (b"[{\"userid\":1},\n{\"other\":2},{\"userid\":3}]", "line 2, column 1: no field of the record is a column"),
        (
            b"name,userid\n,1\nx,9223372036854775808\n,3",
            "line 3, column 3: column userid: 9223372036854775808 is out of range",
        ),
        (b"name,userid\n,1\n\"x,2\n,3\n", "line 3, column 1: a quote opens here and is not closed"),
        (b"name,userid\n,1\nx,2,2\n,3", "line 3, column 5: the record has 3 fields"),
        (b"name,userid\n,1\nZo\xff,2\n,3", "line 3, column 3: the text is not valid UTF-8"),
    ];
    for (bytes, error) in cases {
        let found = read(&PAIR, &[], bytes);
        assert!(found.len() == 3 && found[..2] == ["NULL 1", "NULL 3"] && found[2].starts_with(error), "{found:?}");
    }
}

#[test]
fn only_a_line_that_is_plainly_windows_1252_is_taken_for_it() {
    let line = |options: &[(&str, &str)], bytes: &[u8]| {
        read(&PAIR[..1], options, [b"caf\xc3\xa9\n", bytes].concat()).remove(1)
    };
    assert_eq!(line(&[], b"\x93a\xe7\xe3o\x94 \x805"), "“ação” €5");
    // Cyrillic, UTF-8 that is cut short, UTF-8 with a stray byte, and a byte that means nothing there.
    for bytes in [&b"\xec\xe8\xf0"[..], b"caf\xc3", b"\xc3\xa9 \xe9.", b"a\x81"] {
        assert!(line(&[], bytes).contains("not valid UTF-8"), "{bytes:?}");
    }
    assert!(line(&[("encoding", "utf-8")], b"Zo\xeb!").contains("not valid UTF-8"));
}

#[test]
fn values_are_read_exactly_or_refused() {
    let time = DataType::Timestamp(TimeUnit::Nanosecond, None);
    let list = DataType::new_list(DataType::Int32, true);
    let same_time = [
        "2026-03-14T10:30:00+01:00",
        "2026-03-14 09:30",
        "14.03.2026 09:30",
        "14/Mar/2026:02:30:00 -0700",
        "2026/03/14 09:30",
        "1773480600",
        "1773480600000",
        "20260314T093000Z",
        "20260314T1030+01",
        "2026-073T09:30",
        "2026-W11-6T09,5Z",
        "2026-03-13T24:00-09:30",
        "2026-03-14T10:30+01:00[Europe/Berlin]",
    ];
    let cases = [
        (&time, "03/04/2026", "timestamp_format"),
        (&time, "46095", "spreadsheet"),
        (&time, "46095.396", "spreadsheet"),
        (&time, "60", "1970-01-01T00:01:00Z"),
        (&DataType::Time64(TimeUnit::Nanosecond), "930", "not a time of day"),
        (&DataType::Time64(TimeUnit::Nanosecond), "NA", "NULL"),
        (&DataType::Interval(arrow::datatypes::IntervalUnit::MonthDayNano), "5", "not an interval"),
        (&DataType::Date32, "2026-W11-6", "2026-03-14"),
        (&DataType::Date32, "2026-03-14T23:00:00-05:00", "2026-03-14"),
        (&DataType::Date32, "45355", "not a date"),
        (&DataType::Float64, "1.234,5", "1234.5"),
        (&DataType::Float64, "1,234", "decimal_separator"),
        (&DataType::Float32, "1e40", "out of range"),
        (&DataType::Float32, "1e-60", "out of range"),
        (&DataType::Date32, "20260231", "not a time"),
        (&DataType::Int64, "0e99999", "0"),
        (&DataType::Int64, "-1.000000000000000000000000000000000000000000000e1", "-10"),
        (&DataType::Decimal128(5, 2), "1e3", "out of range"),
        (&DataType::Int8, "128", "out of range"),
        (&DataType::Decimal128(5, 2), "1,50", "1.5"),
        (&DataType::Decimal128(5, 2), "1.505", "more exact"),
        (&DataType::Boolean, "Yes", "true"),
        (&list, "[1, null]", "[1,null]"),
        (&list, "[1.5]", "an item that is not a whole number"),
    ];
    for (data_type, text, wanted) in
        cases.into_iter().chain(same_time.map(|text| (&time, text, "2026-03-14T09:30:00Z")))
    {
        let found = read(&[("x", data_type.clone())], &[], format!("x\n\"{text}\""));
        assert!(
            found == [wanted] || (found[0].starts_with("line 2") && found[0].contains(wanted)),
            "{text}: {found:?}"
        );
    }
    let mixed = read(&[("x", DataType::Float64)], &[("delimiter", ";")], "x\n1.200\n2,5");
    assert!(mixed[0] == "2.5" && mixed[1].contains("1.200 is ambiguous"), "{mixed:?}");
    assert_eq!(
        read(&[("x", time.clone())], &[("timestamp_format", "%d/%m/%Y %H")], "x\n14/03/2026 15"),
        ["2026-03-14T15:00:00Z"]
    );
    let options = [("timestamp_format", "%d/%m/%Y %H:%M"), ("timezone", "Europe/Berlin")];
    assert_eq!(read(&[("x", time)], &options, "x\n03/04/2026 12:00"), ["2026-04-03T10:00:00Z"]);
}

#[test]
fn a_format_says_what_a_number_counts_and_where_a_zone_is_named() {
    let time = DataType::Timestamp(TimeUnit::Nanosecond, None);
    let zoned = "%Y-%m-%d %H:%M %Z";
    let cases = [
        (&time, "excel", "UTC", "46095.3958333333", "2026-03-14T09:30:00Z"),
        (&time, "excel", "Europe/Berlin", "46095,5", "2026-03-14T11:00:00Z"),
        (&DataType::Date32, "excel", "UTC", "46095", "2026-03-14"),
        (&time, "excel", "UTC", "0.5", "not a spreadsheet's day"),
        (&time, "%s", "UTC", "46095.5", "1970-01-01T12:48:15.500Z"),
        (&time, "%d/%m/%Y", "UTC", "46095", "spreadsheet"),
        (&DataType::Date32, "%d/%m/%Y", "UTC", "46095", "not a date"),
        (&time, zoned, "UTC", "2026-03-14 01:30 PST", "2026-03-14T09:30:00Z"),
        (&time, zoned, "UTC", "2026-03-14 18:30 Asia/Tokyo", "2026-03-14T09:30:00Z"),
        (&time, zoned, "UTC", "2026-03-14 15:00 IST", "zone IST is unknown, is ambiguous"),
        (&time, zoned, "Asia/Kolkata", "2026-03-14 15:00 IST", "2026-03-14T09:30:00Z"),
        (&time, "%a %b %e %T %Z %Y", "UTC", "Sat Mar 14 10:30:00 CET 2026", "2026-03-14T09:30:00Z"),
        (&time, "%F%z", "UTC", "2026-03-14+0100", "2026-03-13T23:00:00Z"),
    ];
    for (data_type, format, zone, text, wanted) in cases {
        let options = [("timestamp_format", format), ("timezone", zone)];
        let found = read(&[("x", data_type.clone())], &options, format!("x\n\"{text}\""));
        assert!(
            found == [wanted] || (found[0].starts_with("line 2") && found[0].contains(wanted)),
            "{text}: {found:?}"
        );
    }
    assert_eq!(read(&[("x", time)], &[], r#"{"x": 46095}"#), ["1970-01-01T12:48:15Z"]);
}

#[test]
fn a_footer_with_a_wrong_count_of_rows_hides_none() {
    let column = Arc::new(Int64Array::from_iter_values(0..37)) as ArrayRef;
    let batch = RecordBatch::try_from_iter([("userid", column)]).unwrap();
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), None).unwrap();
    writer.write(&batch).unwrap();
    let file = writer.into_inner().unwrap();
    // In the footer, the counts of the file, the column and the row group follow each other in this encoding.
    let length = u32::from_le_bytes(*file[..file.len() - 4].last_chunk().unwrap()) as usize;
    let counts: Vec<usize> =
        (file.len() - 8 - length..file.len()).filter(|at| file[at - 1..=*at] == [0x16, 74]).collect();
    let with_zero = |at: usize| {
        let mut file = file.clone();
        file[at] = 0;
        read(&PAIR[1..], &[], file)
    };
    assert_eq!(with_zero(counts[0]).len(), 37);
    assert!(with_zero(*counts.last().unwrap())[0].ends_with("row group 1 has 37 rows, and the footer says 0"));
}

#[test]
fn blocks_keep_their_order_and_their_line_numbers() {
    let text: String =
        (0..120_000).map(|n| if n == 100_000 { "{]\n".to_owned() } else { format!("{{\"userid\": {n}}}\n") }).collect();
    let found = read(&PAIR[1..], &[], text);
    assert!((0..120_000).filter(|n| *n != 100_000).zip(&found).all(|(n, row)| *row == n.to_string()));
    assert!(found.len() == 120_000 && found[119_999].starts_with("line 100001, column 2"));
}

#[test]
fn mangled_input_gives_rows_or_errors_and_never_a_panic() {
    let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(0);
    let columns =
        [PAIR[0].clone(), ("n", DataType::Decimal128(9, 2)), ("t", DataType::Timestamp(TimeUnit::Nanosecond, None))];
    let samples = [
        "name,n,t\n\"é,\"\"x\",1.5e1,2026-01-01 10:00\r\nb,\"1,0\",17.5\n",
        "[{\"name\":\"é\\n\",\"n\":-1.5},\n{\"t\":\"14.03.2026\"}]\n{\"n\":1}",
    ];
    let mut refusals = 0;
    for _ in 0..20_000 {
        let mut bytes = samples[random.random_range(0..2)].as_bytes().to_vec();
        for _ in 0..random.random_range(1..4) {
            let (at, noise) = (random.random_range(0..bytes.len()), b"\"{}[],;\n\r\\0e9-.:\xff\xc3 ");
            bytes.splice(at..at + random.random_range(0..2), noise.get(random.random_range(0..25)).copied());
        }
        refusals += read(&columns, &[], bytes).iter().filter(|line| line.starts_with("line ")).count();
    }
    assert!((1000..60_000).contains(&refusals));
}
