//! Which folder each row goes to, and which columns its file has.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, TimestampMicrosecondArray, UInt32Array, new_null_array};
use arrow::compute::{cast, take_record_batch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use arrow::row::{RowConverter, SortField};
use tidemill_common::{BatchTime, Error, Kind, Options, Result};
use tidemill_formats::write::as_text;

use crate::folder_names::FolderNames;
use crate::sink::contract::SinkContext;

const BATCH_TIME: &str = "_batch_time";

pub(super) struct PartitionLayout {
    partition_by: Vec<String>,
    folder_names: FolderNames,
    adds_time: bool,
}

impl PartitionLayout {
    pub fn new(options: &Options, context: &SinkContext<'_>, adds_time: bool) -> Result<Self> {
        let schema = context.schema;
        let names = options.text("partition_by").into_iter().flat_map(|names| names.split(','));
        let resolve = |name: &str| if schema.index_of(name).is_ok() { name.to_owned() } else { name.to_lowercase() };
        let partition_by = names.map(str::trim).map(resolve).collect();
        let layout = Self { partition_by, folder_names: context.folder_names, adds_time };
        if adds_time && schema.index_of(BATCH_TIME).is_ok() {
            let error =
                Kind::Sql.error(format!("a files sink adds the column {BATCH_TIME}, which the query has already"));
            return Err(error.hint("give the query's column another name"));
        }
        let known = || schema.fields().iter().map(|field| field.name());
        let mistake = match layout.partition_by.iter().find(|name| schema.index_of(name).is_err()) {
            Some(name) => Kind::Sql.error(format!("the query has no column {name}")).suggest(name, known()),
            None if layout.kept(schema).is_empty() && !adds_time => {
                Kind::Sql.error("it leaves no column for the files")
            }
            None => match layout.unreadable() {
                Some(mistake) => mistake,
                None => return Ok(layout),
            },
        };
        Err(options.blame("partition_by", mistake))
    }

    /// Why other programs could not read the folders, if they could not. A sink from an earlier release goes on.
    fn unreadable(&self) -> Option<Error> {
        if self.folder_names != FolderNames::Hive {
            return None;
        }
        for (place, name) in self.partition_by.iter().enumerate() {
            if name.starts_with(['_', '.']) {
                let error = Kind::Sql.error(format!("readers skip a folder whose name starts as that of {name} does"));
                return Some(error.hint("give the column a name that starts with a letter"));
            }
            if self.partition_by[..place].contains(name) {
                return Some(Kind::Sql.error(format!("it names {name} twice")));
            }
        }
        None
    }

    /// The columns that go into files.
    fn kept(&self, schema: &Schema) -> Vec<usize> {
        (0..schema.fields().len()).filter(|column| !self.partition_by.contains(schema.field(*column).name())).collect()
    }

    pub fn file_schema(&self, schema: &Schema) -> Result<SchemaRef> {
        let kept = self.kept(schema).into_iter().map(|column| schema.field(column).clone());
        let time = Field::new(BATCH_TIME, DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())), false);
        Ok(Arc::new(Schema::new(kept.chain(self.adds_time.then_some(time)).collect::<Vec<_>>())))
    }

    pub fn is_partitioned(&self) -> bool {
        !self.partition_by.is_empty()
    }

    /// The rows of the batch at `time`, by their folder within the sink's path.
    pub fn arrange(
        &self,
        time: BatchTime,
        schema: &Schema,
        batches: &[RecordBatch],
    ) -> Result<BTreeMap<String, Vec<RecordBatch>>> {
        let kept = self.kept(schema);
        let file_schema = self.file_schema(schema)?;
        let mut folders: BTreeMap<String, Vec<RecordBatch>> = BTreeMap::new();
        for batch in batches {
            let times = || {
                Arc::new(TimestampMicrosecondArray::from_value(time.ms() * 1000, batch.num_rows()).with_timezone("UTC"))
                    as _
            };
            let columns = kept.iter().map(|column| Arc::clone(batch.column(*column))).chain(self.adds_time.then(times));
            let rows = RecordBatch::try_new(Arc::clone(&file_schema), columns.collect())?;
            if !self.is_partitioned() {
                folders.entry(String::new()).or_default().push(rows);
                continue;
            }
            // A result from before the query was replaced may lack a column.
            let key = |name: &String| {
                batch.column_by_name(name).cloned().unwrap_or_else(|| new_null_array(&DataType::Utf8, batch.num_rows()))
            };
            for (folder, members) in self.partition(&self.partition_by.iter().map(key).collect::<Vec<_>>())? {
                folders.entry(folder).or_default().push(take_record_batch(&rows, &members)?);
            }
        }
        Ok(folders)
    }

    fn partition(&self, keys: &[ArrayRef]) -> Result<Vec<(String, UInt32Array)>> {
        let fields = keys.iter().map(|column| SortField::new(column.data_type().clone()));
        let encoded = RowConverter::new(fields.collect())?.convert_columns(keys)?;
        let mut groups: BTreeMap<&[u8], Vec<u32>> = BTreeMap::new();
        for (key, row) in encoded.iter().zip(0..) {
            groups.entry(key.data()).or_default().push(row);
        }
        let name = |rows: Vec<u32>| {
            let mut folder = String::new();
            for (name, column) in self.partition_by.iter().zip(keys) {
                let text = cast(&as_text(&column.slice(rows[0] as usize, 1))?, &DataType::Utf8)?;
                let value = text.as_string::<i32>().iter().flatten().next();
                folder += &self.folder_names.of(name, column.data_type(), value);
            }
            Ok((folder, rows.into()))
        };
        groups.into_values().map(name).collect()
    }
}
