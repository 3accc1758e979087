//! Sends a script to the server. Adjacent statements that change something are one request, so they take effect
//! together. Each statement that reads is a request of its own, so that all answers are shown.

use tidemill_common::{Error, Place};
use tidemill_formats::write::printable;
use tidemill_sql::parse;
use unicode_width::UnicodeWidthStr;

use super::error::{ClientError, ClientResult};
use super::follow;
use super::output::{JsonRows, RowPrinter};
use super::remote::ApiClient;
use crate::log::note;

/// How many characters of a long line are shown on each side of a mistake.
const SHOWN_AROUND: usize = 60;
const START: Place = Place { line: 1, column: 1 };

/// The line of `text` that `place` is in, and a caret under the place.
fn caret(text: &str, place: Place) -> Option<String> {
    let line: Vec<char> = text.lines().nth(place.line.checked_sub(1)? as usize)?.replace('\t', " ").chars().collect();
    let at = (place.column.saturating_sub(1) as usize).min(line.len());
    let part = |range: std::ops::Range<usize>| printable(&line[range].iter().collect::<String>()).into_owned();
    let before = part(at.saturating_sub(SHOWN_AROUND)..at);
    let after = part(at..line.len().min(at + SHOWN_AROUND));
    Some(format!("  {before}{after}\n  {}^", " ".repeat(before.width())))
}

/// Tells the user of a mistake in `text`, and where it is.
pub(super) fn point_out(text: &str, error: ClientError) -> ClientError {
    let ClientError::Refused(_, Error { place: Some(place), .. }) = &error else { return error };
    error.report();
    if let Some(caret) = caret(text, *place) {
        note(caret);
    }
    ClientError::Reported
}

/// The requests of a script, each with where it starts.
fn requests(text: &str) -> Vec<(Place, &str)> {
    // A script that does not parse goes whole, and the server says why.
    let Ok(statements) = parse(text) else { return vec![(START, text)] };
    if statements.is_empty() {
        return Vec::new();
    }
    let starts =
        statements.windows(2).filter(|pair| pair[0].is_read() || pair[1].is_read()).filter_map(|pair| pair[1].place);
    let lines: Vec<usize> = std::iter::once(0).chain(text.match_indices('\n').map(|(at, _)| at + 1)).collect();
    let offset = |place: Place| {
        let line = *lines.get(place.line as usize - 1)?;
        Some((place, line + text[line..].char_indices().nth(place.column as usize - 1)?.0))
    };
    let cuts: Vec<_> =
        std::iter::once((START, 0)).chain(starts.filter_map(offset)).chain([(START, text.len())]).collect();
    cuts.windows(2).map(|pair| (pair[0].0, &text[pair[0].1..pair[1].1])).collect()
}

/// Runs a script and prints its answers. `done` is called with each answer after it is printed.
pub(super) fn run(remote: &ApiClient, output: RowPrinter, text: &str, mut done: impl FnMut(&JsonRows)) -> ClientResult {
    let text = text.trim_start_matches('\u{feff}');
    for (start, request) in requests(text) {
        let body = serde_json::json!({"sql": request}).to_string();
        let rows: JsonRows =
            remote.json(remote.post("/v1/sql", body)).map_err(|error| point_out(text, error.moved(start)))?;
        for warning in &rows.warnings {
            note(format_args!("warning: {}", printable(warning)));
        }
        if !rows.columns.is_empty() {
            output.print(&rows, true)?;
        }
        done(&rows);
    }
    Ok(())
}

/// Follows a query by its name, or previews a SELECT.
pub(super) fn follow(remote: &ApiClient, output: RowPrinter, what: &str) -> ClientResult {
    let what = what.trim().trim_end_matches(';');
    match what.strip_prefix('"').and_then(|quoted| quoted.strip_suffix('"')) {
        Some(name) => follow::query(remote, output, &name.replace("\"\"", "\"")),
        None if what.contains(char::is_whitespace) => {
            follow::preview(remote, output, what).map_err(|error| point_out(what, error))
        }
        None => follow::query(remote, output, what),
    }
}
