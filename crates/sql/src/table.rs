//! What `CREATE TABLE` and `WATERMARK FOR` say about the columns that they declare.

use std::sync::Arc;

use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::sql::sqlparser::ast::{ColumnDef, ColumnOption, ColumnOptionDef};
use tidemill_common::{Kind, Result, quote};

use crate::{Name, ParsedSql, Planner, WatermarkFor};

/// A relation with one row for each key.
#[derive(Clone, Debug)]
pub struct TableShape {
    /// What error messages call it, such as "the table users".
    pub name: String,
    pub schema: SchemaRef,
    pub key: Vec<usize>,
    pub ttl: Option<i64>,
}

pub(crate) fn position(schema: &Schema, name: &Name) -> Result<usize> {
    schema.index_of(&name.text).map_err(|_| {
        let known = schema.fields().iter().map(|field| field.name());
        Kind::Sql.error(format!("there is no column {name}")).suggest(&name.text, known).at(name.place)
    })
}

fn never_null(schema: &Schema, columns: &[usize]) -> SchemaRef {
    let fields = schema.fields().iter().enumerate();
    let fields = fields
        .map(|(index, field)| field.as_ref().clone().with_nullable(field.is_nullable() && !columns.contains(&index)));
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}

impl TableShape {
    pub fn key_names(&self) -> String {
        self.key.iter().map(|index| quote(self.schema.field(*index).name())).collect::<Vec<_>>().join(", ")
    }
}

impl WatermarkFor {
    /// The event time's column, and `schema` with it never NULL.
    pub fn apply(&self, schema: &Schema) -> Result<(usize, SchemaRef)> {
        let index = position(schema, &self.column)?;
        if !matches!(schema.field(index).data_type(), DataType::Timestamp(..)) {
            return Err(Kind::Sql
                .error(format!("the event time {} must be a TIMESTAMP", self.column))
                .at(self.column.place));
        }
        Ok((index, never_null(schema, &[index])))
    }
}

impl Planner<'_> {
    /// The table that a `CREATE TABLE` declares. Its key is either `key`, or the column that says `PRIMARY KEY`.
    pub fn table(
        &self,
        name: &Name,
        columns: &[ParsedSql<ColumnDef>],
        key: &[Name],
        ttl: Option<i64>,
    ) -> Result<TableShape> {
        let mut columns = columns.to_vec();
        let mut inline_keys = Vec::new();
        for (index, column) in columns.iter_mut().enumerate() {
            let is_key = |option: &ColumnOptionDef| matches!(option.option, ColumnOption::PrimaryKey(_));
            for option in std::mem::take(&mut column.ast.options) {
                if is_key(&option) {
                    inline_keys.push(index);
                } else {
                    column.ast.options.push(option);
                }
            }
        }
        let schema = self.schema(&columns)?;
        let listed: Vec<usize> = key.iter().map(|name| position(&schema, name)).collect::<Result<_>>()?;
        let invalid = |why: &str| {
            Err(Kind::Sql
                .error(format!("the table {name} {why}"))
                .hint("write PRIMARY KEY after one column, or PRIMARY KEY (a, b) after all")
                .at(name.place))
        };
        let key = match (&inline_keys[..], &listed[..]) {
            ([], []) => return invalid("needs a primary key"),
            ([_], []) => inline_keys,
            ([], _) if (1..listed.len()).all(|at| !listed[..at].contains(&listed[at])) => listed,
            ([], _) => return invalid("has a column twice in its primary key"),
            _ => return invalid("has more than one primary key"),
        };
        Ok(TableShape { name: format!("the table {name}"), schema: never_null(&schema, &key), key, ttl })
    }
}
