//! The types and columns that a `CREATE` declares.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::sql::planner::SqlToRel;
use datafusion::sql::sqlparser::ast::{self, ColumnDef, ColumnOption};
use tidemill_common::{Kind, Place, Result};

use crate::{ParsedSql, Planner};

impl Planner<'_> {
    pub(crate) fn data_type(&self, data_type: &ast::DataType) -> Result<DataType> {
        if let ast::DataType::Map(key, value) = data_type {
            // DataFusion looks keys up with literals, which are of the plain string type.
            let plain = |found| if found == DataType::Utf8View { DataType::Utf8 } else { found };
            let key = Field::new("key", plain(self.data_type(key)?), false);
            if key.data_type().is_nested() {
                return Err(Kind::Unsupported.error("a map's keys cannot be lists, structs or maps"));
            }
            let entry = DataType::Struct(vec![key, Field::new("value", plain(self.data_type(value)?), true)].into());
            return Ok(DataType::Map(Arc::new(Field::new("entries", entry, false)), false));
        }
        let column = ColumnDef { name: "x".into(), data_type: data_type.clone(), options: vec![] };
        match SqlToRel::new(self).build_schema(vec![column]) {
            Ok(schema) => Ok(schema.field(0).data_type().clone()),
            Err(_) => Err(Kind::Sql.error(format!("the type {data_type} is not supported")).suggest(
                &data_type.to_string(),
                [
                    "BIGINT",
                    "INT",
                    "INTEGER",
                    "FLOAT",
                    "TEXT",
                    "DOUBLE",
                    "DECIMAL",
                    "BOOLEAN",
                    "VARCHAR",
                    "TIMESTAMP",
                    "DATE",
                ],
            )),
        }
    }

    /// The schema that a list of column definitions declares.
    pub fn schema(&self, columns: &[ParsedSql<ColumnDef>]) -> Result<SchemaRef> {
        let mut fields: Vec<Field> = Vec::new();
        for ParsedSql { ast: column, .. } in columns {
            let place = Place::of(column.name.span.start);
            let name = datafusion::sql::planner::IdentNormalizer::default().normalize(column.name.clone());
            let mut nullable = true;
            for option in &column.options {
                match option.option {
                    ColumnOption::Null => {}
                    ColumnOption::NotNull => nullable = false,
                    _ => {
                        let message = format!("a column cannot have {option} here");
                        return Err(Kind::Unsupported.error(message).at(place));
                    }
                }
            }
            if fields.iter().any(|field| *field.name() == name) {
                return Err(Kind::Sql.error(format!("the column {name} is declared twice")).at(place));
            }
            let data_type = self.data_type(&column.data_type).map_err(|error| error.at(place))?;
            fields.push(Field::new(name, data_type, nullable));
        }
        if fields.is_empty() {
            return Err(Kind::Sql.error("at least one column is needed"));
        }
        Ok(Arc::new(Schema::new(fields)))
    }
}
