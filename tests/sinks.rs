//! The `files` sink: names, rolling, partitions and formats.

use arrow::datatypes::{DataType, TimeUnit};
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use crate::support::{Harness, files_under, lines, write};

fn with_sink(options: &str) -> Harness {
    let harness = Harness::new();
    harness.sql(&format!(
        "CREATE STREAM s (k VARCHAR, v BIGINT); CREATE QUERY q AS SELECT * FROM s;
         CREATE SINK out FROM q WITH (connector = 'files', path = 'out', {options})"
    ));
    harness
}

/// Each visible file as its name, a colon and its text.
fn visible(harness: &Harness) -> Vec<String> {
    let files = files_under(&harness.path("out"))
        .into_iter()
        .filter(|file| !file.file_name().unwrap().to_str().unwrap().starts_with('.'));
    files
        .map(|file| {
            format!(
                "{}: {}",
                file.strip_prefix(harness.path("out")).unwrap().display(),
                std::fs::read_to_string(&file).unwrap()
            )
        })
        .collect()
}

#[test]
fn only_batches_with_rows_get_a_file_unless_asked() {
    for (options, names) in [("format = 'json'", 1), ("format = 'json', write_empty = true", 2)] {
        let harness = with_sink(options);
        harness.batch("s", "k,v\n,1");
        harness.tick(1);
        let all = ["q-1000.json: {\"k\":null,\"v\":1,\"_batch_time\":\"1970-01-01T00:00:01Z\"}\n", "q-2000.json: "];
        assert_eq!(visible(&harness), all[..names]);
    }
}

#[test]
fn a_file_of_an_earlier_run_is_left_alone() {
    let harness = with_sink("format = 'text'");
    write(&harness.path("out/q-1000.txt"), "earlier");
    harness.batch("s", "k,v\na,1");
    assert_eq!(visible(&harness), ["q-1000-1.txt: a\t1\n", "q-1000.txt: earlier"]);
}

#[test]
fn a_file_that_was_taken_away_is_not_written_again() {
    let mut harness = with_sink("format = 'text'");
    harness.batch("s", "k,v\na,1");
    std::fs::remove_dir_all(harness.path("out")).unwrap();
    harness.restart();
    harness.batch("s", "k,v\nb,2");
    assert_eq!(visible(&harness), ["q-2000.txt: b\t2\n"]);
}

#[test]
fn a_rolling_file_appears_whole_even_when_input_stops() {
    let mut harness = with_sink("format = 'text', roll_interval = '4s'");
    harness.batch("s", "k,v\na,1");
    harness.restart();
    harness.batch("s", "k,v\nb,2");
    harness.tick(1);
    assert_eq!(visible(&harness), [""; 0]);
    harness.tick(1);
    harness.batch("s", "k,v\nc,3");
    harness.sql("DROP SINK out");
    assert_eq!(visible(&harness), ["q-1000.txt: a\t1\nb\t2\n", "q-5000.txt: c\t3\n"]);
}

#[test]
fn roll_size_ends_a_file_when_it_is_large_or_idle() {
    let harness = with_sink("format = 'text', roll_size = '8B'");
    ["a,1", "b,2", "c,3"].iter().for_each(|row| harness.batch("s", &format!("k,v\n{row}")));
    assert_eq!(visible(&harness), ["q-1000.txt: a\t1\nb\t2\n"]);
    harness.tick(10);
    assert_eq!(visible(&harness)[1], "q-3000.txt: c\t3\n");
}

#[test]
fn partition_values_never_name_a_path() {
    let harness = with_sink("format = 'text', partition_by = 'k'");
    harness.batch("s", "k,v\n../x,1\n,2\n../x,3");
    assert_eq!(visible(&harness), ["k=..%2Fx/q-1000.txt: 1\n3\n", "k=__HIVE_DEFAULT_PARTITION__/q-1000.txt: 2\n"]);
}

#[test]
fn a_long_or_missing_partition_value_does_not_stop_the_sink() {
    let harness = Harness::new();
    harness.sql("CREATE STREAM s (v BIGINT); CREATE QUERY q AS SELECT v FROM s");
    harness.batch("s", "v\n1");
    harness.sql("CREATE OR REPLACE QUERY q AS SELECT v, repeat('я', 150) || v AS k FROM s");
    harness.sql("CREATE SINK out FROM q WITH (path = 'out', format = 'text', partition_by = 'k')");
    harness.batch("s", "v\n2\n3");
    let files = visible(&harness);
    assert!(
        files.len() == 3 && files[2].starts_with("k=яя") && files[0].ends_with("PARTITION__/q-1000.txt: 1\n"),
        "{files:?}"
    );
}

#[test]
fn a_partition_that_goes_quiet_is_published() {
    let harness = with_sink("format = 'text', roll_size = '1MB', partition_by = 'k'");
    (0..11).for_each(|second| harness.batch("s", &format!("k,v\n{},1", second.min(1))));
    assert_eq!(visible(&harness)[0], "k=0/q-1000.txt: 1\n");
}

#[test]
fn csv_text_cannot_run_as_a_formula_unless_asked() {
    for (options, cell) in [("format = 'csv'", "'=1+1"), ("format = 'csv', escape_formulas = false", "=1+1")] {
        let harness = with_sink(options);
        harness.batch("s", "k,v\n=1+1,-2");
        assert_eq!(visible(&harness), [format!("q-1000.csv: k,v,_batch_time\n{cell},-2,1970-01-01T00:00:01Z\n")]);
    }
}

#[test]
fn parquet_has_types_that_other_readers_know() {
    let harness = Harness::new();
    harness.sql("CREATE QUERY q AS SELECT now() AS at, INTERVAL '1' DAY AS span, [1.5] AS list, {'a': 'x'} AS object, NULL AS nothing;
              CREATE SINK out FROM q WITH (path = 'out')");
    harness.tick(1);
    let reader =
        ParquetRecordBatchReaderBuilder::try_new(std::fs::File::open(harness.path("out/q-1000.parquet")).unwrap())
            .unwrap();
    assert_eq!(reader.schema().field(0).data_type(), &DataType::Timestamp(TimeUnit::Microsecond, None));
    assert_eq!(reader.schema().field(5).data_type(), &DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())));
    let batches: Vec<_> = reader.build().unwrap().map(Result::unwrap).collect();
    assert_eq!(lines(&batches), [r#"1970-01-01T00:00:01Z 1 days [1.5] {"a":"x"} NULL 1970-01-01T00:00:01Z"#]);
}

#[test]
fn every_format_reads_back_what_it_wrote() {
    for format in ["json", "csv", "parquet", "arrow"] {
        let harness = with_sink(&format!("format = '{format}'"));
        harness.sql("CREATE STREAM back (v INT, k VARCHAR) WITH (connector = 'files', path = 'out')");
        harness.batch("s", r#"{"k": "say \"é\",\nthen stop", "v": 1} {"v": 2}"#);
        assert_eq!(harness.sql("SELECT * FROM back"), ["1 say \"é\",\nthen stop", "2 NULL"], "{format}");
    }
}

#[test]
fn an_external_table_over_a_sinks_folder_has_only_what_is_published() {
    let harness = Harness::new();
    harness
        .sql("CREATE STREAM s (v BIGINT); CREATE QUERY q AS SELECT v FROM s; CREATE SINK k FROM q WITH (path = 'out')");
    harness.batch("s", "v\n1");
    std::fs::copy(harness.path("out/q-1000.parquet"), harness.path("out/.tidemill-other-0.tmp")).unwrap();
    assert_eq!(harness.sql("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 'out'; SELECT v FROM t"), ["1"]);
}

#[test]
fn a_sink_removes_the_probe_of_a_failed_create_and_keeps_what_others_have_staged() {
    let harness = Harness::new();
    let probe = harness.path("out/.tidemill-other-7-open-probe.tmp");
    let staged = harness.path("out/.tidemill-other-8-1000@1.tmp");
    write(&probe, "");
    write(&staged, "1");
    harness
        .sql("CREATE STREAM s (v BIGINT); CREATE QUERY q AS SELECT v FROM s; CREATE SINK k FROM q WITH (path = 'out')");
    assert!(!probe.exists());
    assert!(staged.exists());
}

#[test]
fn what_other_readers_cannot_read_is_said_when_the_sink_is_made() {
    let harness = Harness::new();
    harness.sql("CREATE STREAM s (_k VARCHAR, v BIGINT, at TIME); CREATE QUERY q AS SELECT * FROM s");
    let create = |options: &str| harness.execute(&format!("CREATE SINK k FROM q WITH (path = 'out'{options})"));
    for (columns, why) in [("_k", "readers skip a folder"), ("v, v", "names v twice")] {
        let error = create(&format!(", partition_by = '{columns}'")).unwrap_err();
        assert!(error.message.contains(why), "{error}");
    }
    let warnings = create("").unwrap().warnings;
    assert!(
        warnings.len() == 1 && warnings[0].contains("Spark 3.5") && warnings[0].contains("column at"),
        "{warnings:?}"
    );
}
