//! `tidemill sql`, which runs statements from a flag, a file or a pipe, or opens the shell.

use std::io::{IsTerminal, Read};
use std::path::PathBuf;

use clap::Args;
use clap::builder::BoolishValueParser;
use tidemill_common::Kind;

use super::error::{ClientError, ClientResult};
use super::output::{OutputFormat, RowPrinter};
use super::remote::{ApiClient, ServerFlags};
use super::shell;
use super::statements::{follow, run};

#[derive(Args)]
pub struct SqlFlags {
    #[command(flatten)]
    target: ServerFlags,
    /// Run these statements, and exit
    #[arg(short, long, value_name = "STATEMENTS", conflicts_with = "file", allow_hyphen_values = true)]
    command: Option<String>,
    /// Run this script, or standard input for -, and exit
    #[arg(short, long, value_name = "SCRIPT")]
    file: Option<PathBuf>,
    /// Then print the batches of this query, or of this SELECT, until Ctrl-C
    #[arg(long, value_name = "QUERY")]
    follow: Option<String>,
    /// How rows are printed
    #[arg(long, env = "TIDEMILL_FORMAT", default_value = "table")]
    format: OutputFormat,
    /// In CSV, leave text that a spreadsheet would run as a formula as it is
    #[arg(long, env = "TIDEMILL_RAW", value_parser = BoolishValueParser::new())]
    raw: bool,
}

fn read_script(path: &std::path::Path) -> ClientResult<String> {
    let mut text = String::new();
    let read = match path.to_str() {
        Some("-") => std::io::stdin().read_to_string(&mut text).map(|_| text),
        _ => std::fs::read_to_string(path),
    };
    Ok(read.map_err(|why| Kind::Request.error(format!("cannot read {}: {why}", path.display())))?)
}

pub fn sql(SqlFlags { target, command, file, follow: followed, format, raw }: SqlFlags) -> ClientResult {
    let remote = ApiClient::new(&target)?;
    let output = RowPrinter { format, escapes_formulas: !raw };
    let script = match (command, file) {
        (Some(text), _) => text,
        (_, Some(path)) => read_script(&path)?,
        _ if followed.is_some() => String::new(),
        _ if std::io::stdin().is_terminal() => return shell::run_shell(&remote, output),
        _ => read_script("-".as_ref())?,
    };
    remote.catch_interrupts()?;
    run(&remote, output, &script, |_| {})?;
    let Some(what) = followed else { return Ok(()) };
    match follow(&remote, output, &what) {
        // Ctrl-C is how following is meant to end.
        Err(ClientError::Interrupted) => Ok(()),
        outcome => outcome,
    }
}
