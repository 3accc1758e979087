//! The data of `COPY`, in its text, CSV and binary forms. Rows that come in are cut into cells here,
//! and then go the way of any POST: all or none, and with the same checks.

use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryViewArray, RecordBatch, StringViewArray};
use arrow::datatypes::{FieldRef, Schema};
use bytes::{Buf, Bytes};
use datafusion::sql::sqlparser::tokenizer::Token;
use pgwire::api::Type;
use tidemill_common::{Error, Kind, Place, Result};

use super::rows::postgres_type;
use super::tokens::TokenReader;
use super::values::{PgValue, bytea};
use super::wire::value;

const SIGNATURE: &[u8] = b"PGCOPY\n\xff\r\n\0";
const BATCH_ROWS: usize = 16_384;
/// Each letter that may follow a backslash in the text format, and the byte that it stands for.
const ESCAPES: [(u8, u8); 7] =
    [(b'\\', b'\\'), (b'n', b'\n'), (b'r', b'\r'), (b't', b'\t'), (b'b', 8), (b'f', 12), (b'v', 11)];

pub(super) type CopyRecord = Vec<Option<Bytes>>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum CopyFormat {
    Text,
    Csv,
    Binary,
}

#[derive(Clone)]
pub(super) struct CopyOptions {
    pub format: CopyFormat,
    pub header: bool,
    delimiter: u8,
    null: String,
}

impl CopyOptions {
    /// The options may be in parentheses, or stand alone as they did in old versions.
    pub fn read(mut rest: TokenReader<'_>) -> Result<Self> {
        let mut format = CopyFormat::Text;
        let mut header = false;
        let mut delimiter = None;
        let mut null = None;
        while !rest.is_done() {
            if [Token::LParen, Token::RParen, Token::Comma].into_iter().any(|token| rest.eat_token(token)) {
                continue;
            }
            let name = rest.value("an option")?.to_lowercase();
            rest.eat("as");
            match name.as_str() {
                "with" | "format" => {}
                "text" => format = CopyFormat::Text,
                "csv" => format = CopyFormat::Csv,
                "binary" => format = CopyFormat::Binary,
                "header" | "true" | "on" | "1" => header = true,
                "false" | "off" | "0" => header = false,
                "null" => null = Some(rest.value("a string")?),
                "delimiter" => match rest.value("a string")?.as_bytes() {
                    [one] if !b"\"\\\r\n".contains(one) => delimiter = Some(*one),
                    _ => return Err(Kind::Sql.error("the delimiter must be one ASCII character")),
                },
                _ => {
                    let error = Kind::Unsupported.error(format!("COPY has no option {name}"));
                    return Err(error.hint("its options are FORMAT, HEADER, DELIMITER and NULL"));
                }
            }
        }
        let (default_delimiter, default_null) = if format == CopyFormat::Csv { (b',', "") } else { (b'\t', "\\N") };
        Ok(Self {
            format,
            header,
            delimiter: delimiter.unwrap_or(default_delimiter),
            null: null.unwrap_or(default_null.into()),
        })
    }

    /// Encodes one row as a line of text or CSV.
    pub fn line<'a>(&self, cells: impl Iterator<Item = Option<&'a [u8]>>) -> Bytes {
        let mut line = Vec::new();
        for cell in cells {
            let is_special = |byte: &u8| *byte == self.delimiter || b"\"\r\n".contains(byte);
            match (cell, self.format) {
                (None, _) => line.extend(self.null.bytes()),
                (Some(cell), CopyFormat::Csv) if cell == self.null.as_bytes() || cell.iter().any(is_special) => {
                    line.push(b'"');
                    for byte in cell {
                        if *byte == b'"' {
                            line.push(b'"');
                        }
                        line.push(*byte);
                    }
                    line.push(b'"');
                }
                (Some(cell), CopyFormat::Csv) => line.extend(cell),
                (Some(cell), _) => {
                    for byte in cell {
                        let escape = ESCAPES.iter().find(|escape| escape.1 == *byte).map(|escape| escape.0);
                        if escape.is_some() || *byte == self.delimiter {
                            line.push(b'\\');
                        }
                        line.push(escape.unwrap_or(*byte));
                    }
                }
            }
            line.push(self.delimiter);
        }
        line.pop();
        line.push(b'\n');
        line.into()
    }

    /// One cell of text or CSV, and whether it ends its record.
    fn cell(&self, data: &mut Bytes) -> Result<(Option<Bytes>, bool)> {
        let is_csv = self.format == CopyFormat::Csv;
        let mut cell = Vec::new();
        let mut at = 0;
        let mut is_quoted = false;
        while let Some(&byte) = data.get(at) {
            if !is_quoted && [self.delimiter, b'\n', b'\r'].contains(&byte) {
                break;
            }
            at += 1;
            match (byte, data.get(at).copied()) {
                (b'"', Some(b'"')) if is_quoted => {
                    cell.push(b'"');
                    at += 1;
                }
                (b'"', _) if is_csv => is_quoted = !is_quoted,
                (b'\\', Some(next)) if !is_csv => {
                    let (radix, from, most) = if next == b'x' { (16, at + 1, 2) } else { (8, at, 3) };
                    let digits = data[from..].iter().take(most).map_while(|digit| char::from(*digit).to_digit(radix));
                    let (count, number) =
                        digits.fold((0, 0), |(count, number), digit| (count + 1, number * radix + digit));
                    if count > 0 {
                        cell.push(number as u8);
                        at = from + count;
                    } else {
                        cell.push(ESCAPES.iter().find(|escape| escape.0 == next).map_or(next, |escape| escape.1));
                        at += 1;
                    }
                }
                _ => cell.push(byte),
            }
        }
        if is_quoted {
            return Err(Kind::Data.error("a quote is never closed"));
        }
        let is_null = data.split_to(at) == self.null.as_bytes();
        let is_last = data.first() != Some(&self.delimiter);
        data.advance(if data.starts_with(b"\r\n") { 2 } else { data.len().min(1) });
        Ok(((!is_null).then(|| cell.into()), is_last))
    }

    /// Reads the next record, or `None` at the end of the data. One with more than `width` cells is cut short.
    fn record(&self, data: &mut Bytes, width: usize) -> Result<Option<CopyRecord>> {
        let cut_short = || Kind::Data.error("the binary data is cut short");
        let mut record = Vec::new();
        if self.format == CopyFormat::Binary {
            let count = if data.is_empty() { -1 } else { data.try_get_i16().map_err(|_| cut_short())? };
            if count < 0 {
                return Ok(None);
            }
            for _ in 0..count {
                record.push(value(data).ok_or_else(cut_short)?);
            }
            return Ok(Some(record));
        }
        if data.is_empty() || data.strip_prefix(b"\\.").is_some_and(|rest| matches!(rest, [] | [b'\r' | b'\n', ..])) {
            return Ok(None);
        }
        loop {
            let (cell, is_last) = self.cell(data)?;
            record.push(cell);
            if is_last || record.len() > width {
                return Ok(Some(record));
            }
        }
    }

    /// `data` as columns of text, named after `fields`.
    pub fn batches(&self, mut data: Bytes, fields: &[FieldRef]) -> Result<Vec<RecordBatch>> {
        if self.format == CopyFormat::Binary {
            let rest = data.strip_prefix(SIGNATURE).and_then(|rest| rest.strip_prefix(&[0; 8]));
            data = data.slice_ref(rest.ok_or_else(|| Kind::Data.error("the binary data has no header"))?);
        } else if data.starts_with("\u{feff}".as_bytes()) {
            data.advance(3);
        }
        let kinds: Vec<Type> = fields.iter().map(|field| postgres_type(field)).collect();
        let mut batches = Vec::new();
        let mut cells = vec![Vec::new(); fields.len()];
        let mut line = 0;
        if self.header && self.format != CopyFormat::Binary {
            self.record(&mut data, usize::MAX)?;
        }
        loop {
            line += 1;
            let at = |column: usize| move |error: Error| error.at(Place { line, column: column as u64 + 1 });
            let record = self.record(&mut data, fields.len()).map_err(at(0))?;
            if record.is_none() || cells.first().is_some_and(|cells| cells.len() == BATCH_ROWS) {
                batches.push(batch(fields, &kinds, &mut cells)?);
            }
            let Some(record) = record else { return Ok(batches) };
            if record.len() != fields.len() {
                let more = if record.len() > fields.len() { "more" } else { "fewer" };
                return Err(at(0)(Kind::Data.error(format!("the row has {more} than {} columns", fields.len()))));
            }
            for (column, cell) in record.into_iter().enumerate() {
                let read = PgValue::read(&kinds[column], cell, self.format == CopyFormat::Binary);
                cells[column].push(read.map_err(|error| at(column)(error.context(fields[column].name())))?.cell());
            }
        }
    }
}

fn batch(fields: &[FieldRef], kinds: &[Type], cells: &mut [Vec<Option<String>>]) -> Result<RecordBatch> {
    let column = |(kind, cells): (&Type, &mut Vec<Option<String>>)| -> Result<ArrayRef> {
        Ok(match *kind {
            Type::BYTEA => {
                let bytes = cells.drain(..).map(|cell| cell.as_deref().map(bytea).transpose());
                Arc::new(bytes.collect::<Result<BinaryViewArray>>()?)
            }
            _ => Arc::new(cells.drain(..).collect::<StringViewArray>()),
        })
    };
    let columns: Vec<ArrayRef> = kinds.iter().zip(cells).map(column).collect::<Result<_>>()?;
    let fields = fields
        .iter()
        .zip(&columns)
        .map(|(field, column)| arrow::datatypes::Field::new(field.name(), column.data_type().clone(), true));
    Ok(RecordBatch::try_new(Arc::new(Schema::new(fields.collect::<Vec<_>>())), columns)?)
}
