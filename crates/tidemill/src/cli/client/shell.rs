//! The interactive shell. A mistake or a Ctrl-C ends the statement, and never the shell.

use std::path::PathBuf;
use std::time::Instant;

use clap::ValueEnum;
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Editor};
use tidemill_common::{Error, Kind};
use tidemill_sql::{Action, parse};

use super::complete::ShellHelper;
use super::error::{ClientError, ClientResult};
use super::output::{OutputFormat, RowPrinter, count, print};
use super::remote::ApiClient;
use super::statements::{follow, run};
use crate::log::note;

const KEPT_ENTRIES: usize = 10_000;
const HELP: &str = "\
End a statement with ; and press Tab to complete a word.
  \\d               list the streams, tables, queries and sinks
  \\d NAME          show the columns of one
  \\follow QUERY    print a query's batches until Ctrl-C
  \\follow SELECT   the same for a SELECT, which leaves nothing behind
  \\format FORMAT   print rows as table, csv or json
  \\quit            leave, as Ctrl-D does
";

fn history_file() -> Option<PathBuf> {
    std::env::var_os("TIDEMILL_HISTORY")
        .map(PathBuf::from)
        .or_else(|| Some(std::env::home_dir()?.join(".tidemill_history")))
}

/// Whether `text` must stay out of the history. A statement that does not parse may have been meant to hold a secret.
fn may_hold_secret(text: &str) -> bool {
    let has_one = |action: &Action| matches!(action, Action::Create { create, .. } if create.options.redacted() != create.options);
    parse(text)
        .map_or(text.to_lowercase().contains("login"), |all| all.iter().any(|statement| has_one(&statement.action)))
}

fn run_input(remote: &ApiClient, output: &mut RowPrinter, input: &str) -> ClientResult {
    let (command, rest) = input.split_once(char::is_whitespace).unwrap_or((input, ""));
    let mut start = Instant::now();
    match (command, rest.trim().trim_end_matches(';')) {
        ("\\help" | "\\h" | "\\?" | "help", "") => print(HELP.as_bytes()),
        ("\\d", "") => ["STREAMS", "TABLES", "QUERIES", "SINKS"].iter().try_for_each(|kind| {
            print(format!("{}:\n", kind.to_lowercase()).as_bytes())?;
            run(remote, *output, &format!("SHOW {kind}"), |_| {})
        }),
        ("\\d", name) => run(remote, *output, &format!("DESCRIBE {name}"), |_| {}),
        ("\\follow", what) if !what.is_empty() => {
            note("Batches that have rows follow. Stop with Ctrl-C.");
            follow(remote, *output, what)
        }
        ("\\format", name) => {
            output.format = OutputFormat::from_str(name, true)
                .map_err(|_| Kind::Request.error("the formats are table, csv and json"))?;
            Ok(())
        }
        _ if command.starts_with('\\') => {
            Err(Kind::Request.error(format!("{input} is no command")).hint("try \\help").into())
        }
        _ => run(remote, *output, input, |rows| {
            let what = if rows.columns.is_empty() { "done".to_owned() } else { count(rows.rows.len()) };
            note(format_args!("{what} in {} ms", start.elapsed().as_millis()));
            start = Instant::now();
        }),
    }
}

pub fn run_shell(remote: &ApiClient, mut output: RowPrinter) -> ClientResult {
    let server: serde_json::Value = remote.json(remote.get("/v1/server"))?;
    note(format_args!(
        "Tidemill {} at {}. End statements with ; and type \\help for more.",
        server["version"].as_str().unwrap_or_default().escape_debug(),
        remote.url
    ));
    let failed = |error: ReadlineError| Error::from(std::io::Error::other(error));
    let config =
        Config::builder().completion_type(CompletionType::List).max_history_size(KEPT_ENTRIES).map_err(failed)?;
    let mut editor: Editor<ShellHelper<'_>, FileHistory> = Editor::with_config(config.build()).map_err(failed)?;
    editor.set_helper(Some(ShellHelper(remote)));
    // The shell works as well without a history.
    let history = history_file();
    if let Some(file) = &history {
        editor.load_history(file).ok();
    }
    remote.catch_interrupts()?;
    loop {
        let line = match editor.readline("tidemill> ") {
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            line => line.map_err(failed)?,
        };
        let input = line.trim();
        if ["\\q", "\\quit", "quit", "exit"].contains(&input.trim_end_matches(';')) {
            return Ok(());
        }
        if !may_hold_secret(input) {
            let is_new = editor.add_history_entry(input).map_err(failed)?;
            if is_new && let Some(file) = &history {
                editor.append_history(file).ok();
            }
        }
        match run_input(remote, &mut output, input) {
            Err(ClientError::OutputClosed) => return Ok(()),
            Err(ClientError::Interrupted) => note(""),
            Err(error) => error.report(),
            Ok(()) => {}
        }
        remote.hang_up();
    }
}
