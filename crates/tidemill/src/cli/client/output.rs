//! Rows from the server as a table, CSV or JSON lines. Numbers keep every digit, and no value can
//! drive the terminal.

use std::collections::HashMap;
use std::io::{ErrorKind, IsTerminal, Write};

use clap::ValueEnum;
use serde::Deserialize;
use serde_json::value::RawValue;
use tidemill_formats::write::{defused, printable};
use unicode_width::UnicodeWidthStr;

use super::error::{ClientError, ClientResult};

/// Cells wider than this do not widen their column.
const WIDEST: usize = 120;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum OutputFormat {
    Table,
    Csv,
    /// An object on each line
    Json,
}

#[derive(Deserialize)]
pub struct JsonColumn {
    pub name: String,
}

/// The rows of a reply or of an event.
#[derive(Deserialize)]
pub struct JsonRows {
    pub columns: Vec<JsonColumn>,
    pub rows: Vec<Box<RawValue>>,
    pub time_ms: Option<i64>,
    pub total_rows: Option<usize>,
    #[serde(default)]
    pub warnings: Vec<String>,
}

enum JsonCell {
    Null,
    Number(String),
    Text(String),
}

impl JsonCell {
    fn of(json: &str) -> Self {
        match json.as_bytes().first() {
            None | Some(b'n') => Self::Null,
            Some(b'"') => Self::Text(serde_json::from_str(json).unwrap_or_default()),
            Some(b'-' | b'0'..=b'9') => Self::Number(json.to_owned()),
            _ => Self::Text(json.to_owned()),
        }
    }
}

pub fn count(rows: usize) -> String {
    format!("{rows} row{}", if rows == 1 { "" } else { "s" })
}

impl JsonRows {
    /// The names, and then each row.
    fn cells(&self) -> impl Iterator<Item = Vec<JsonCell>> {
        let names = self.columns.iter().map(|column| JsonCell::Text(column.name.clone())).collect();
        std::iter::once(names).chain(self.rows.iter().map(|row| {
            let values: HashMap<String, &RawValue> = serde_json::from_str(row.get()).unwrap_or_default();
            self.columns
                .iter()
                .map(|column| values.get(&column.name).map_or(JsonCell::Null, |value| JsonCell::of(value.get())))
                .collect()
        }))
    }

    fn table(&self) -> String {
        let shown = |cell: JsonCell| match cell {
            JsonCell::Null => ("NULL".to_owned(), false),
            JsonCell::Number(digits) => (digits, true),
            JsonCell::Text(text) => (printable(&text).into_owned(), false),
        };
        let rows: Vec<Vec<(String, bool)>> = self.cells().map(|row| row.into_iter().map(shown).collect()).collect();
        let layout = |at: usize| {
            let width = rows.iter().map(|row| row[at].0.width().min(WIDEST)).max().unwrap_or(0);
            (width, rows.iter().any(|row| row[at].1))
        };
        let layouts: Vec<(usize, bool)> = (0..self.columns.len()).map(layout).collect();
        let rule = layouts.iter().map(|(width, _)| format!("+{}", "-".repeat(width + 2))).collect::<String>() + "+\n";
        let line = |row: &Vec<(String, bool)>| {
            let cells = row.iter().zip(&layouts).map(|((text, _), (width, is_numeric))| {
                let padding = " ".repeat(width.saturating_sub(text.width()));
                if *is_numeric { format!("| {padding}{text} ") } else { format!("| {text}{padding} ") }
            });
            cells.collect::<String>() + "|\n"
        };
        let body: String = rows[1..].iter().map(line).collect();
        [rule.as_str(), &line(&rows[0]), &rule, &body, if body.is_empty() { "" } else { &rule }].concat()
    }

    fn csv(&self, has_header: bool, escapes_formulas: bool) -> String {
        let field = |cell: JsonCell| match cell {
            JsonCell::Null => String::new(),
            JsonCell::Number(digits) => digits,
            JsonCell::Text(text) => {
                let text = if escapes_formulas { defused(&text) } else { text.as_str().into() };
                let is_plain = !text.is_empty() && !text.contains([',', '"', '\r', '\n']);
                if is_plain { text.into_owned() } else { format!("\"{}\"", text.replace('"', "\"\"")) }
            }
        };
        let rows = self.cells().skip(usize::from(!has_header));
        rows.map(|row| row.into_iter().map(field).collect::<Vec<_>>().join(",") + "\n").collect()
    }
}

#[derive(Clone, Copy)]
pub struct RowPrinter {
    pub format: OutputFormat,
    pub escapes_formulas: bool,
}

impl RowPrinter {
    /// In CSV, only the first of a run of batches has a header.
    pub fn print(self, rows: &JsonRows, is_first: bool) -> ClientResult {
        let text = match self.format {
            OutputFormat::Table => rows.table(),
            OutputFormat::Csv => rows.csv(is_first, self.escapes_formulas),
            OutputFormat::Json => rows.rows.iter().flat_map(|row| [row.get(), "\n"]).collect(),
        };
        if std::io::stdout().is_terminal() {
            print(text.split_terminator('\n').map(|line| printable(line) + "\n").collect::<String>().as_bytes())
        } else {
            print(text.as_bytes())
        }
    }
}

pub fn print(bytes: &[u8]) -> ClientResult {
    let mut out = std::io::stdout().lock();
    out.write_all(bytes).and_then(|()| out.flush()).map_err(|error| match error.kind() {
        ErrorKind::BrokenPipe => ClientError::OutputClosed,
        _ => error.into(),
    })
}
