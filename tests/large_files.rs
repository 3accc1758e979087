//! Files that are too large for one batch, or that cannot be read at all.

use tidemill_sql::ObjectKind;

use crate::support::{Harness, files_under, gzip, write};

const ROWS: u64 = 150_000;
const TOTALS: &str = "CREATE QUERY q AS SELECT count(*), sum(id) FROM RUNNING(s)";

/// Its sections have 1 MB.
fn small_harness(options: &str) -> Harness {
    let harness = Harness::with(|config| config.memory_limit = 16 << 20);
    harness.sql(&format!("CREATE STREAM s (id BIGINT) WITH (connector = 'files', path = 'in'{options}); {TOTALS}"));
    harness
}

fn json_lines(rows: u64) -> String {
    (0..rows).map(|id| format!("{{\"id\": {id}, \"note\": \"neither here nor there\"}}\n")).collect()
}

#[test]
fn a_file_past_the_memory_limit_is_read_in_sections_across_restarts() {
    let json = json_lines(ROWS);
    for (name, bytes, options) in [
        ("a.json", json.clone().into_bytes(), ""),
        ("a.json.gz", gzip(&json), ""),
        ("a.json", json.into(), ", max_rate = 15000"),
    ] {
        let mut harness = small_harness(&format!(", on_release = 'delete'{options}"));
        write(&harness.path(&format!("in/{name}")), bytes);
        let whole = [format!("{ROWS} {}", ROWS * (ROWS - 1) / 2)];
        harness.tick(2);
        harness.sql("CHECKPOINT");
        assert_ne!(harness.sql("SELECT * FROM q"), whole);
        harness.tick(1);
        harness.restart();
        harness.tick(40);
        assert_eq!(harness.sql("SELECT * FROM q"), whole, "{name}{options}");
        harness.sql("CHECKPOINT");
        assert_eq!(files_under(&harness.path("in")).len(), 0);
    }
}

#[test]
fn a_large_file_that_goes_missing_holds_up_nothing_and_goes_on_when_it_is_back() {
    let harness = small_harness("");
    write(&harness.path("in/large.json"), json_lines(ROWS));
    harness.tick(1);
    std::fs::rename(harness.path("in/large.json"), harness.path("away")).unwrap();
    write(&harness.path("in/next.json"), "{\"id\": 0}");
    harness.tick(2);
    let warning = harness.status(ObjectKind::Stream, "s")["warning"].to_string();
    assert!(warning.contains("large.json went missing"), "{warning}");
    std::fs::rename(harness.path("away"), harness.path("in/large.json")).unwrap();
    harness.tick(10);
    assert_eq!(harness.sql("SELECT * FROM q"), [format!("{} {}", ROWS + 1, ROWS * (ROWS - 1) / 2)]);
}

#[test]
fn a_file_that_expands_too_far_is_rejected_alone_and_kept() {
    let mut harness = small_harness(", on_release = 'delete'");
    harness.sql("CREATE QUERY bad AS SELECT origin, error LIKE '%expands to more than 4%' FROM REJECTED(s)");
    write(&harness.path("in/bomb.json.gz"), gzip(gzip(vec![b'\n'; 8 << 20])));
    write(&harness.path("in/sound.json"), "{\"id\": 7}");
    harness.tick(1);
    harness.restart();
    harness.tick(1);
    harness.sql("CHECKPOINT");
    assert_eq!(harness.sql("SELECT * FROM q"), ["1 7"]);
    assert_eq!(harness.batches("bad", 0), ["1000 in/bomb.json.gz, line 1 true", "2000 (empty)"]);
    assert_eq!(files_under(&harness.path("in")), [harness.path("in/bomb.json.gz")]);
}

#[test]
fn a_large_file_with_a_skipped_section_is_not_deleted() {
    let harness = small_harness(", on_release = 'delete'");
    write(&harness.path("in/large.json"), json_lines(ROWS));
    harness.tick(1);
    harness.sql("ALTER QUERY q PAUSE");
    harness.tick(3);
    harness.sql(&format!("DROP QUERY q; {TOTALS}"));
    harness.tick(10);
    harness.sql("CHECKPOINT");
    assert_eq!(files_under(&harness.path("in")), [harness.path("in/large.json")]);
}

#[test]
fn a_file_that_is_rejected_whole_is_kept_through_a_restart_before_the_next_batch() {
    for bytes in [gzip(gzip(vec![b'\n'; 8 << 20])), [b"PAR1", &[7; 4000][..], b"PAR1"].concat()] {
        let mut harness = small_harness(", on_release = 'delete'");
        write(&harness.path("in/bad"), bytes);
        write(&harness.path("in/sound.json"), "{\"id\": 7}");
        harness.tick(1);
        harness.sql("CHECKPOINT");
        harness.restart();
        harness.sql("CHECKPOINT");
        assert_eq!(files_under(&harness.path("in")), [harness.path("in/bad")]);
    }
}

#[test]
fn a_large_file_gets_the_format_that_a_small_one_would() {
    let harness = Harness::with(|config| config.memory_limit = 16 << 20);
    harness.sql(
        "CREATE STREAM s (_file VARCHAR, line VARCHAR) WITH (connector = 'files', path = 'in');
         CREATE QUERY q AS SELECT _file, line, count(*) FROM RUNNING(s) GROUP BY 1, 2",
    );
    write(&harness.path("in/large.log"), "started, and nothing else\n".repeat(100_000));
    harness.tick(5);
    assert_eq!(harness.sql("SELECT * FROM q"), ["in/large.log started, and nothing else 100000"]);
}

#[test]
fn a_large_file_that_grows_is_read_to_its_first_end() {
    let harness = small_harness("");
    write(&harness.path("in/large.json"), json_lines(ROWS));
    harness.tick(1);
    write(&harness.path("in/large.json"), json_lines(ROWS + 10));
    harness.tick(10);
    assert_eq!(harness.sql("SELECT * FROM q"), [format!("{ROWS} {}", ROWS * (ROWS - 1) / 2)]);
}

#[test]
fn a_large_file_that_is_replaced_halfway_is_not_spliced_with_its_successor() {
    for successor in [json_lines(ROWS + 1).replace("here", "this"), json_lines(10)] {
        let harness = small_harness(", on_release = 'delete'");
        harness.sql("CREATE QUERY bad AS SELECT error LIKE '%replaced while it was read%' FROM RUNNING(REJECTED(s))");
        write(&harness.path("in/large.json"), json_lines(ROWS));
        harness.tick(1);
        let before = harness.sql("SELECT * FROM q");
        write(&harness.path("in/large.json"), successor);
        harness.tick(10);
        harness.sql("CHECKPOINT");
        assert_eq!(harness.sql("SELECT * FROM q"), before);
        assert_eq!(harness.sql("SELECT * FROM bad"), ["true"]);
        assert_eq!(files_under(&harness.path("in")), [harness.path("in/large.json")]);
    }
}

#[test]
fn a_backlog_of_compressed_files_is_cut_into_batches_by_its_decoded_size() {
    const FILES: u64 = 40;
    const ROWS_IN_FILE: u64 = 4000;
    let harness = small_harness("");
    // Each is under 1 KB, and decodes to a fifth of what a batch may take.
    let file = gzip("{\"id\": 1, \"note\": \"the same in every line\"}\n".repeat(ROWS_IN_FILE as usize));
    for number in 0..FILES {
        write(&harness.path(&format!("in/{number:02}.json.gz")), &file);
    }
    harness.tick(FILES);
    let mut before = 0;
    for line in harness.batches("q", 0) {
        let rows: u64 = line.split(' ').nth(1).unwrap().parse().unwrap();
        assert!(rows - before <= 8 * ROWS_IN_FILE, "{line}");
        before = rows;
    }
    assert_eq!(before, FILES * ROWS_IN_FILE);
}
