//! CSV, plain lines and tables for a terminal. No value can pass for a formula, a second line or a
//! control sequence.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray};
use arrow::datatypes::SchemaRef;
use tidemill_common::Result;

use super::values::{as_text, in_utc, map_array, strings};

fn map_strings(column: &ArrayRef, change: fn(&str) -> Cow<'_, str>) -> Result<ArrayRef> {
    Ok(Arc::new(strings(column)?.iter().map(|value| value.map(change)).collect::<StringArray>()))
}

fn is_formula(text: &str) -> bool {
    text.starts_with(['=', '+', '-', '@', '\t', '\r'])
}

fn may_have_formula(column: &ArrayRef) -> bool {
    column.as_string_view_opt().is_none_or(|texts| texts.iter().flatten().any(is_formula))
}

/// `text` in a form that no spreadsheet runs.
pub fn defused(text: &str) -> Cow<'_, str> {
    if is_formula(text) { format!("'{text}").into() } else { text.into() }
}

/// `text` with its control characters spelt out.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(char::is_control) {
        return text.into();
    }
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}

pub(super) fn csv(batch: &RecordBatch, delimiter: u8, escape_formulas: bool, header: bool) -> Result<Vec<u8>> {
    let mut columns = Vec::new();
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        let column = map_array(column, in_utc)?;
        let column = match column.data_type() {
            text if text.is_string() && escape_formulas && may_have_formula(&column) => map_strings(&column, defused)?,
            nested if nested.is_nested() => as_text(&column)?,
            _ if let Some(texts) = super::time::distant_as_text(&column)? => Arc::new(texts),
            _ => super::time::as_text(&column).unwrap_or(column),
        };
        columns.push((if escape_formulas { defused(field.name()) } else { field.name().into() }, column));
    }
    let mut csv = arrow::csv::WriterBuilder::new().with_header(header).with_delimiter(delimiter).build(Vec::new());
    csv.write(&RecordBatch::try_from_iter(columns)?)?;
    Ok(csv.into_inner())
}

/// A line for each row, with tabs between its values.
pub(super) fn lines(batch: &RecordBatch) -> Result<Vec<u8>> {
    let columns: Vec<StringArray> = batch.columns().iter().map(strings).collect::<Result<_>>()?;
    let mut text = String::new();
    for row in 0..batch.num_rows() {
        for (index, column) in columns.iter().enumerate() {
            if index > 0 {
                text.push('\t');
            }
            for character in column.value(row).chars() {
                match character {
                    '\n' | '\r' => text.extend(character.escape_default()),
                    '\t' if columns.len() > 1 => text.push_str("\\t"),
                    other => text.push(other),
                }
            }
        }
        text.push('\n');
    }
    Ok(text.into_bytes())
}

/// The rows as an aligned table.
pub fn table(schema: &SchemaRef, batches: &[RecordBatch]) -> Result<String> {
    let batch = arrow::compute::concat_batches(schema, batches)?;
    let columns = schema.fields().iter().zip(batch.columns());
    let columns = columns.map(|(field, column)| Ok((printable(field.name()), map_strings(column, printable)?)));
    let batch = RecordBatch::try_from_iter(columns.collect::<Result<Vec<_>>>()?)?;
    let options = arrow::util::display::FormatOptions::default().with_null("NULL");
    Ok(arrow::util::pretty::pretty_format_batches_with_options(&[batch], &options)?.to_string())
}
