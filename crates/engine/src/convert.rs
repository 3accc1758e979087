//! Reads back the rows of a JSON reply, so that a client can have rows that it holds in another format.
//!
//! No value changes on the way. A column whose type cannot be rebuilt from its name and its JSON, such as a map,
//! becomes text.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BinaryArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema};
use bytes::Bytes;
use datafusion::execution::SessionState;
use tidemill_common::{Kind, Options, Result};
use tidemill_formats::Format;
use tidemill_formats::read::Reader;
use tidemill_sql::{Planner, parse_column};

use crate::catalog::{Catalog, CatalogScope};
use crate::errors::catch_panic;
use crate::ingest::LARGEST_POST;
use crate::reply::{Column, Reply};

/// `rows` is a JSON array of objects.
pub(crate) fn read_reply(session: &SessionState, columns: &[Column], rows: &Bytes) -> Result<Reply> {
    if columns.is_empty() {
        return Err(Kind::Request.error("the field columns needs at least one column"));
    }
    let mut fields: Vec<Field> = Vec::new();
    let mut binary_columns = Vec::new();
    for column in columns {
        if fields.iter().any(|field| *field.name() == column.name) {
            return Err(Kind::Request.error(format!("the column {} is given twice", column.name)));
        }
        let mut data_type = parse_type(session, &column.r#type).unwrap_or(DataType::Utf8View);
        // A reply has bytes in hex, and a reader would take the digits themselves for the bytes.
        if has_bytes(&data_type) {
            if !data_type.is_nested() {
                binary_columns.push(fields.len());
            }
            data_type = DataType::Utf8View;
        }
        fields.push(Field::new(&column.name, data_type, true));
    }
    let batches = match read_json(rows, &fields) {
        Ok(batches) => batches,
        Err(_) => {
            for field in &mut fields {
                if read_json(rows, std::slice::from_ref(field)).is_err() {
                    field.set_data_type(DataType::Utf8View);
                }
            }
            read_json(rows, &fields)?
        }
    };
    for column in &binary_columns {
        fields[*column].set_data_type(DataType::Binary);
    }
    let schema = Arc::new(Schema::new(fields));
    let mut decoded = Vec::new();
    for batch in batches {
        let mut arrays = batch.columns().to_vec();
        for column in &binary_columns {
            arrays[*column] = from_hex(&arrays[*column], schema.field(*column).name())?;
        }
        decoded.push(RecordBatch::try_new(Arc::clone(&schema), arrays)?);
    }
    Ok(Reply::new(schema, decoded))
}

fn parse_type(session: &SessionState, name: &str) -> Result<DataType> {
    let column = parse_column(&format!("c {name}"))?;
    let catalog = Catalog::default();
    let schema = catch_panic(|| Planner::new(session, &CatalogScope::new(&catalog)).schema(&[column]))?;
    Ok(schema.field(0).data_type().clone())
}

fn has_bytes(data_type: &DataType) -> bool {
    match data_type {
        DataType::Binary | DataType::LargeBinary | DataType::BinaryView => true,
        DataType::List(item) | DataType::FixedSizeList(item, _) | DataType::Map(item, _) => has_bytes(item.data_type()),
        DataType::Struct(fields) => fields.iter().any(|field| has_bytes(field.data_type())),
        _ => false,
    }
}

fn from_hex(texts: &ArrayRef, name: &str) -> Result<ArrayRef> {
    let values = texts.as_string_view().iter().map(|text| text.map(hex::decode).transpose());
    match values.collect::<Result<BinaryArray, _>>() {
        Ok(bytes) => Ok(Arc::new(bytes)),
        Err(error) => Err(Kind::Data.error(format!("the column {name} does not hold bytes in hex: {error}"))),
    }
}

fn read_json(rows: &Bytes, fields: &[Field]) -> Result<Vec<RecordBatch>> {
    let reader = Reader::new(&Options::default(), LARGEST_POST)?.with(Some(Format::Json), None, LARGEST_POST)?;
    let schema = Arc::new(Schema::new(fields.to_vec()));
    let decoded = catch_panic(|| reader.strict(true).read(rows.clone(), &schema))?;
    match decoded.rejects.into_iter().next() {
        Some(reject) => Err(reject.error),
        None => Ok(decoded.batches),
    }
}
