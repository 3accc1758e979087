//! The example programs, as their users run them. `cargo test` builds them.

use std::io::Write;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use crate::support::eventually;

/// With the file that has its output.
pub struct Running(Child, PathBuf);

impl Running {
    pub fn start(folder: &Path, example: &str, arguments: &[&str]) -> Self {
        let (program, output) =
            (Path::new(env!("CARGO_BIN_EXE_tidemill")).with_file_name("examples").join(example), folder.join("output"));
        let mut command = Command::new(program);
        command
            .args(arguments)
            .current_dir(folder)
            .env("TMPDIR", folder)
            .stdout(std::fs::File::create(&output).unwrap());
        Self(command.spawn().expect("run cargo test with no target named"), output)
    }

    pub fn await_output(&self, expected: &str) {
        eventually(expected, || {
            std::fs::read_to_string(&self.1).unwrap().replace(' ', "").contains(&expected.replace(' ', ""))
        });
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

/// Sends a line, and kills the program once it has printed `expected`.
fn run(folder: &Path, server: &TcpListener, (example, line, expected): (&str, &str, &str)) {
    let running = Running::start(folder, example, &[&server.local_addr().unwrap().to_string(), "127.0.0.1:0"]);
    let mut peer = server.accept().unwrap().0;
    writeln!(peer, "{line}").unwrap();
    running.await_output(expected);
}

#[test]
fn the_examples_count_words() {
    std::thread::scope(|scope| {
        let cases = [
            ("network_word_count", "to be or not to be", "| be | 2 |"),
            ("stateful_word_count", "hello hello", "| hello | 102 |"),
            ("custom_receiver", "a a a", "| a | 3 |"),
            ("sql_word_count", "b a b", "| b | 2 |\n| a | 1 |"),
        ];
        for case in cases {
            scope.spawn(move || {
                run(tempfile::tempdir().unwrap().path(), &TcpListener::bind("127.0.0.1:0").unwrap(), case)
            });
        }
        let (folder, server) = (tempfile::tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
        run(folder.path(), &server, ("recoverable_word_count", "the mill", "1 common words"));
        run(folder.path(), &server, ("recoverable_word_count", "a mill", "2 common words"));
        assert!(std::fs::read_to_string(folder.path().join("output")).unwrap().contains(r#"[("mill", 2)]"#));
    });
}
