//! Checks by other people's libraries, and at a real terminal. They are in `tests/outsiders`, and
//! need the Python environment that `tests/run` makes.

use std::process::Command;

use crate::support::{Server, repository};

fn check(script: &str) {
    let python = std::env::var("TIDEMILL_TEST_PYTHON").expect("tests/run sets TIDEMILL_TEST_PYTHON");
    let server = Server::new("serve --clock manual");
    let mut command = Command::new(python);
    command.arg("-B").arg(repository().join("tests/outsiders").join(script)).arg(env!("CARGO_BIN_EXE_tidemill"));
    let output = command
        .env("TIDEMILL_URL", format!("http://{}", server.address))
        .current_dir(server.path(""))
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
#[ignore = "needs Python packages"]
fn files_from_other_writers_are_read() {
    check("writers.py");
}

#[test]
#[ignore = "needs Python packages"]
fn the_less_common_types_of_other_writers_are_read() {
    check("other_types.py");
}

#[test]
#[ignore = "needs Python packages"]
fn the_metrics_and_the_api_description_are_valid_and_true() {
    check("descriptions.py");
}

#[test]
#[ignore = "needs Python packages"]
fn the_shell_works_at_a_terminal() {
    check("terminal.py");
}

#[test]
#[ignore = "needs Python packages and Java"]
fn spark_pyarrow_and_duckdb_read_a_partitioned_sink() {
    check("readers.py");
}
