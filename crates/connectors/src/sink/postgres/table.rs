//! The statements that bring one result into a table. Every name in them is quoted.

use std::collections::BTreeMap;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::datatypes::Schema;
use bytes::Bytes;
use futures::SinkExt;
use tidemill_common::{Kind, Options, Result};
use tokio_postgres::Client;

use super::connect::failed;
use super::copy::{TargetType, encode, type_name};

/// The column in which `CHANGES` says what became of a row.
const OP: &str = "_op";
const ROWS_AT_ONCE: usize = 8192;

pub(super) struct TargetTable {
    /// Quoted, with the schema if one was given.
    pub name: String,
    pub progress: String,
    key: Vec<String>,
    /// The table's columns.
    targets: BTreeMap<String, TargetType>,
}

fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

fn listed<'a>(names: impl IntoIterator<Item = &'a String>, write: impl Fn(String) -> String, between: &str) -> String {
    names.into_iter().map(|name| write(quote(name))).collect::<Vec<_>>().join(between)
}

fn quoted<'a>(names: impl IntoIterator<Item = &'a String>) -> String {
    listed(names, |name| name, ", ")
}

impl TargetTable {
    pub fn of(options: &Options, key: Vec<String>) -> Result<Self> {
        let table = options.required("a postgres sink", "table")?;
        let schema = options.text("schema");
        let (schema, table) = match table.split_once('.') {
            Some((qualifier, table)) if schema.is_none() => (Some(qualifier), table),
            _ => (schema, table),
        };
        let whole = |table: &str| schema.into_iter().chain([table]).map(quote).collect::<Vec<_>>().join(".");
        Ok(Self { name: whole(table), progress: whole("tidemill_progress"), key, targets: BTreeMap::new() })
    }

    /// The query's columns that go into the table.
    fn columns<'a>(&self, schema: &'a Schema) -> Vec<&'a String> {
        schema.fields().iter().map(|field| field.name()).filter(|name| self.key.is_empty() || *name != OP).collect()
    }

    pub fn definition(&self, schema: &Schema) -> String {
        let columns = self.columns(schema);
        let fields = schema.fields().iter().filter(|field| columns.contains(&field.name()));
        let parts = fields.map(|field| format!("{} {}", quote(field.name()), type_name(field.data_type())));
        let key = (!self.key.is_empty()).then(|| format!("PRIMARY KEY ({})", quoted(&self.key)));
        format!("CREATE TABLE IF NOT EXISTS {} ({})", self.name, parts.chain(key).collect::<Vec<_>>().join(", "))
    }

    /// Learns the table's columns, and says whether it exists.
    pub async fn look_up(&mut self, client: &Client) -> Result<bool> {
        let sql = "SELECT attname::text, typcategory = 'A', typname IN ('json', 'jsonb'), typcategory = 'T' FROM pg_attribute \
                   JOIN pg_type ON pg_type.oid = atttypid WHERE attrelid = to_regclass($1) AND attnum > 0";
        for row in client.query(sql, &[&self.name]).await.map_err(failed)? {
            let is = |column| row.try_get(column).unwrap_or(false);
            let found = [(1, TargetType::Array), (2, TargetType::Json), (3, TargetType::Interval)]
                .into_iter()
                .find(|(at, _)| is(*at));
            let target = found.map_or(TargetType::Other, |(_, target)| target);
            self.targets.insert(row.try_get(0).map_err(failed)?, target);
        }
        Ok(!self.targets.is_empty())
    }

    async fn copy(&self, client: &Client, into: &str, names: &[&String], batches: &[RecordBatch]) -> Result<()> {
        let sql = format!("COPY {into} ({}) FROM STDIN", quoted(names.iter().copied()));
        let mut sink = std::pin::pin!(client.copy_in(&sql).await.map_err(failed)?);
        for batch in batches {
            for first in (0..batch.num_rows()).step_by(ROWS_AT_ONCE) {
                let part = batch.slice(first, ROWS_AT_ONCE.min(batch.num_rows() - first));
                let column = |name: &&String| {
                    Some((
                        part.column_by_name(name)?.clone(),
                        self.targets.get(*name).copied().unwrap_or(TargetType::Other),
                    ))
                };
                sink.send(Bytes::from(encode(&names.iter().filter_map(column).collect::<Vec<_>>())?))
                    .await
                    .map_err(failed)?;
            }
        }
        sink.finish().await.map(drop).map_err(failed)
    }

    /// Which rows of `batch` delete their key, if any can.
    pub fn deletions(&self, batch: &RecordBatch) -> Result<Option<BooleanArray>> {
        if self.key.is_empty() {
            return Ok(None);
        }
        let Some(ops) = batch.column_by_name(OP) else { return Ok(None) };
        let ops = arrow::compute::cast(ops, &arrow::datatypes::DataType::Utf8)?;
        Ok(Some(ops.as_string::<i32>().iter().map(|op| Some(matches!(op, Some("delete" | "expire")))).collect()))
    }

    /// Appends, or with a key deletes and then upserts. Of several rows for one key, the last stays.
    pub async fn write(&self, client: &Client, schema: &Schema, batches: &[RecordBatch]) -> Result<()> {
        let Self { name, key, .. } = self;
        let mut columns = self.columns(schema);
        if let Some(missing) = columns.iter().find(|column| !self.targets.contains_key(**column)) {
            let error = Kind::Sql.error(format!("the table {name} has no column {}", quote(missing)));
            return Err(error.suggest(missing, self.targets.keys()));
        } else if key.is_empty() {
            return self.copy(client, name, &columns, batches).await;
        }
        let all = quoted(columns.iter().copied());
        let keys = quoted(key);
        let op = OP.to_owned();
        let staged = format!("pg_temp.tidemill_{:016x}", xxhash_rust::xxh3::xxh3_64(format!("{name}{all}").as_bytes()));
        let create = format!(
            "CREATE TEMP TABLE IF NOT EXISTS {staged} ON COMMIT DELETE ROWS AS SELECT {all}, NULL::text AS {OP} FROM {name} WITH NO DATA; \
             TRUNCATE {staged}"
        );
        client.batch_execute(&create).await.map_err(failed)?;
        let others = columns.iter().copied().filter(|column| !key.contains(column));
        let action = match listed(others, |column| format!("{column} = excluded.{column}"), ", ") {
            set if set.is_empty() => "NOTHING".to_owned(),
            set => format!("UPDATE SET {set}"),
        };
        if schema.index_of(OP).is_ok() {
            columns.push(&op);
        }
        self.copy(client, &staged, &columns, batches).await?;
        let same_key = |other: &str| listed(key, |column| format!("{other}.{column} = gone.{column}"), " AND ");
        let stays = format!("coalesce({OP}, '') NOT IN ('delete', 'expire')");
        // An update is a delete and an insert, which must not set off the table's cascades.
        let apply = format!(
            "DELETE FROM {name} AS kept USING (SELECT {keys} FROM {staged} GROUP BY {keys} HAVING NOT bool_or({stays})) AS gone WHERE {}; \
             INSERT INTO {name} ({all}) SELECT DISTINCT ON ({keys}) {all} FROM {staged} WHERE {stays} ORDER BY {keys}, ctid DESC \
             ON CONFLICT ({keys}) DO {action}",
            same_key("kept")
        );
        client.batch_execute(&apply).await.map_err(failed)
    }
}
