//! `tidemill sql`. Statements that change something and stand together are one request, so they
//! take effect together. Each that reads is a request of its own, so that all answers are shown.

use std::io::{IsTerminal, Read};
use std::path::PathBuf;

use clap::Args;
use clap::builder::BoolishValueParser;
use tidemill_common::{Error, Kind, Place};
use tidemill_formats::write::printable;
use tidemill_sql::parse;
use unicode_width::UnicodeWidthStr;

use super::output::{Format, Output, Rows};
use super::remote::{Remote, Target};
use super::{Outcome, Stop, follow, shell};
use crate::note;

/// How many characters of a long line are shown on each side of a mistake.
const SHOWN_AROUND: usize = 60;
const START: Place = Place { line: 1, column: 1 };

#[derive(Args)]
pub struct Sql {
    #[command(flatten)]
    target: Target,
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
    format: Format,
    /// In CSV, leave text that a spreadsheet would run as a formula as it is
    #[arg(long, env = "TIDEMILL_RAW", value_parser = BoolishValueParser::new())]
    raw: bool,
}

/// The line of `text` that `place` is in, and a caret under the place.
fn caret(text: &str, place: Place) -> Option<String> {
    let line: Vec<char> = text.lines().nth(place.line.checked_sub(1)? as usize)?.replace('\t', " ").chars().collect();
    let at = (place.column.saturating_sub(1) as usize).min(line.len());
    let part = |range: std::ops::Range<usize>| printable(&line[range].iter().collect::<String>()).into_owned();
    let (before, after) = (part(at.saturating_sub(SHOWN_AROUND)..at), part(at..line.len().min(at + SHOWN_AROUND)));
    Some(format!("  {before}{after}\n  {}^", " ".repeat(before.width())))
}

/// Tells the user of a mistake in `text`, and where it is.
pub(super) fn point_out(text: &str, stop: Stop) -> Stop {
    let Stop::Refused(_, Error { place: Some(place), .. }) = &stop else { return stop };
    stop.report();
    caret(text, *place).inspect(|caret| note(caret));
    Stop::Reported
}

/// The requests of a script, each with where it starts.
fn requests(text: &str) -> Vec<(Place, &str)> {
    // A script that does not parse goes whole, and the server says why.
    let Ok(statements) = parse(text) else { return vec![(START, text)] };
    let starts =
        statements.windows(2).filter(|pair| pair[0].is_read() || pair[1].is_read()).filter_map(|pair| pair[1].place);
    let lines: Vec<usize> = std::iter::once(0).chain(text.match_indices('\n').map(|(at, _)| at + 1)).collect();
    let offset = |place: Place| {
        let line = *lines.get(place.line as usize - 1)?;
        Some((place, line + text[line..].char_indices().nth(place.column as usize - 1)?.0))
    };
    let cuts: Vec<_> =
        std::iter::once((START, 0)).chain(starts.filter_map(offset)).chain([(START, text.len())]).collect();
    cuts.windows(2).filter(|_| !statements.is_empty()).map(|pair| (pair[0].0, &text[pair[0].1..pair[1].1])).collect()
}

/// `done` hears of each request's answer, after it is printed.
pub(super) fn run(remote: &Remote, output: Output, text: &str, mut done: impl FnMut(&Rows)) -> Outcome {
    let text = text.trim_start_matches('\u{feff}');
    for (start, request) in requests(text) {
        let body = serde_json::json!({"sql": request}).to_string();
        let rows: Rows =
            remote.json(remote.post("/v1/sql", body)).map_err(|stop| point_out(text, stop.moved(start)))?;
        rows.warnings.iter().for_each(|warning| note(format_args!("warning: {}", printable(warning))));
        if !rows.columns.is_empty() {
            output.print(&rows, true)?;
        }
        done(&rows);
    }
    Ok(())
}

/// Follows a query by its name, or previews a SELECT.
pub(super) fn follow(remote: &Remote, output: Output, what: &str) -> Outcome {
    let what = what.trim().trim_end_matches(';');
    match what.strip_prefix('"').and_then(|quoted| quoted.strip_suffix('"')) {
        Some(name) => follow::query(remote, output, &name.replace("\"\"", "\"")),
        None if what.contains(char::is_whitespace) => {
            follow::preview(remote, output, what).map_err(|stop| point_out(what, stop))
        }
        None => follow::query(remote, output, what),
    }
}

fn read_script(path: &std::path::Path) -> Outcome<String> {
    let mut text = String::new();
    let read = match path.to_str() {
        Some("-") => std::io::stdin().read_to_string(&mut text).map(|_| text),
        _ => std::fs::read_to_string(path),
    };
    Ok(read.map_err(|why| Kind::Request.error(format!("cannot read {}: {why}", path.display())))?)
}

pub fn sql(Sql { target, command, file, follow: followed, format, raw }: Sql) -> Outcome {
    let (remote, output) = (Remote::new(&target)?, Output { format, escapes_formulas: !raw });
    let script = match (command, file) {
        (Some(text), _) => text,
        (_, Some(path)) => read_script(&path)?,
        _ if followed.is_some() => String::new(),
        _ if std::io::stdin().is_terminal() => return shell::converse(&remote, output),
        _ => read_script("-".as_ref())?,
    };
    remote.catch_interrupts()?;
    run(&remote, output, &script, |_| {})?;
    match followed.map(|what| follow(&remote, output, &what)) {
        // That is how following is meant to end.
        None | Some(Err(Stop::Interrupted)) => Ok(()),
        Some(outcome) => outcome,
    }
}
