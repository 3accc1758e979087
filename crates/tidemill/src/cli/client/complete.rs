//! What the line editor asks of the shell: the words that Tab offers, and whether Enter ends the input.

use std::collections::BTreeSet;

use rustyline::completion::Completer;
use rustyline::highlight::Highlighter;
use rustyline::hint::{Hint, Hinter};
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Context, Helper};
use serde::Deserialize;
use tidemill_common::quote;
use tidemill_formats::write::printable;
use tidemill_sql::is_complete;

use super::output::JsonColumn;
use super::remote::ApiClient;

const KEYWORDS: &str = "ALTER ANALYZE AND AS BETWEEN BIGINT BOOLEAN BY CASCADE CASE CHANGES CHECKPOINT COLUMN CREATE DATE \
    DECIMAL DELETE DESC DESCRIBE DISTINCT DOUBLE DROP ELSE END EXISTS EXPLAIN EXTERNAL FROM FUNCTION GROUP HAVING HOP \
    INSERT INTERVAL INTO JOIN KEY LATE LATERAL LEFT LIKE LIMIT MATCHED MERGE NOT NULL ORDER OVER PARTITION PAUSE PRIMARY QUERIES \
    QUERY REFRESH REJECTED REPLACE RESET RESUME ROWS RUNNING SELECT SESSION SET SHOW SINK SINKS SKIP SLIDING STREAM \
    STREAMS TABLE TABLES THEN TIMESTAMP TIMESTAMPTZ TUMBLE UNION UNNEST UPDATE USING VALUES VARCHAR VIEW \
    WATERMARK WHEN WHERE WITH";
const BEFORE_NAMES: [&str; 8] = ["FROM", "JOIN", "INTO", "STREAM", "QUERY", "DESCRIBE", "\\D", "\\FOLLOW"];
const COMMANDS: [&str; 5] = ["\\d", "\\follow", "\\format", "\\help", "\\quit"];

#[derive(Deserialize)]
struct NamedObject {
    name: String,
    #[serde(default)]
    columns: Vec<JsonColumn>,
}

pub struct ShellHelper<'a>(pub &'a ApiClient);

impl ShellHelper<'_> {
    /// The names of the server's objects and their columns. They are fetched each time, since others may change them.
    fn names(&self) -> BTreeSet<String> {
        let list = |plural: &str| {
            self.0.json::<Vec<NamedObject>>(
                self.0.get(&format!("/v1/{plural}")).timeout(std::time::Duration::from_secs(2)),
            )
        };
        let objects =
            ["streams", "queries", "tables", "sinks"].into_iter().map_while(|plural| list(plural).ok()).flatten();
        let names =
            objects.flat_map(|object| object.columns.into_iter().map(|column| column.name).chain([object.name]));
        names.filter(|name| printable(name) == *name).collect()
    }
}

impl Completer for ShellHelper<'_> {
    type Candidate = String;

    fn complete(&self, line: &str, end: usize, _: &Context<'_>) -> rustyline::Result<(usize, Vec<String>)> {
        let start = line[..end].trim_end_matches(|c: char| c.is_alphanumeric() || "_\\\"".contains(c)).len();
        let typed = line[start..end].trim_start_matches('"');
        let fits = |word: &str| word.to_lowercase().starts_with(&typed.to_lowercase());
        if typed.starts_with('\\') {
            return Ok((start, COMMANDS.into_iter().filter(|command| fits(command)).map(str::to_owned).collect()));
        }
        let in_case =
            |word: &str| if typed.contains(char::is_lowercase) { word.to_lowercase() } else { word.to_owned() };
        let mut names = self.names();
        names.retain(|name| fits(name));
        let before = line[..start].split_whitespace().next_back().unwrap_or_default().to_uppercase();
        let wants_name = typed.is_empty() || (BEFORE_NAMES.contains(&before.as_str()) && !names.is_empty());
        let keywords = KEYWORDS.split_whitespace().filter(|word| fits(word) && !wants_name).map(in_case);
        let words: BTreeSet<String> = names.iter().map(|name| quote(name)).chain(keywords).collect();
        Ok((start, words.into_iter().collect()))
    }
}

impl Validator for ShellHelper<'_> {
    fn validate(&self, context: &mut ValidationContext<'_>) -> rustyline::Result<ValidationResult> {
        let text = context.input().trim();
        let is_whole = text.starts_with('\\') || ["help", "quit", "exit"].contains(&text) || is_complete(text);
        Ok(if is_whole { ValidationResult::Valid(None) } else { ValidationResult::Incomplete })
    }
}

/// Shown on a new line of a statement, which has no prompt of its own. It cannot be inserted.
pub struct Unfinished;

impl Hint for Unfinished {
    fn display(&self) -> &str {
        "  go on, or end with ;"
    }

    fn completion(&self) -> Option<&str> {
        None
    }
}

impl Hinter for ShellHelper<'_> {
    type Hint = Unfinished;

    fn hint(&self, line: &str, at: usize, _: &Context<'_>) -> Option<Unfinished> {
        (at == line.len() && line.ends_with('\n')).then_some(Unfinished)
    }
}

impl Highlighter for ShellHelper<'_> {
    fn highlight_hint<'h>(&self, hint: &'h str) -> std::borrow::Cow<'h, str> {
        format!("\x1b[2m{hint}\x1b[0m").into()
    }
}

impl Helper for ShellHelper<'_> {}
