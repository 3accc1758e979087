//! Decodes messages into a stream's rows. A column with a reserved name, such as `_offset`, is filled from the
//! message's metadata, and the others are read from its value. A message that cannot be read is rejected alone.

use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::{concat_batches, take};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use tidemill_common::{Kind, Options, Result};
use tidemill_formats::Format;
use tidemill_formats::read::{Decoded, Reader, Traced};

use super::registry::Registry;
use super::{MessageOffset, MessageRun, MetadataColumn};
use crate::source::contract::{SourceBatch, SourceContext};

pub(in crate::source) struct MessageDecoder {
    reader: Reader,
    metadata_columns: &'static [(&'static str, MetadataColumn)],
    registry: Option<Registry>,
}

impl MessageDecoder {
    pub const OPTIONS: &[&str] = Reader::MESSAGE_OPTIONS;

    pub fn new(
        options: &Options,
        context: &SourceContext<'_>,
        metadata_columns: &'static [(&str, MetadataColumn)],
    ) -> Result<Self> {
        let this = Self { reader: context.reader.clone(), metadata_columns, registry: Registry::of(options, context)? };
        if this.registry.is_some() && this.reader.format.is_some_and(|format| format != Format::Avro) {
            return Err(options.blame("format", Kind::Sql.error("values from a schema registry must be avro")));
        }
        for (field, metadata) in context.schema.fields().iter().filter_map(|field| Some((field, this.metadata(field)?)))
        {
            let found = field.data_type();
            let name = field.name();
            let (fits, wanted) = match metadata {
                MetadataColumn::Key => (true, ""),
                MetadataColumn::Source | MetadataColumn::Sequence => (found.is_string(), "VARCHAR"),
                MetadataColumn::Partition | MetadataColumn::Offset => (found.is_integer(), "BIGINT"),
                MetadataColumn::Time => (matches!(found, DataType::Timestamp(..)), "TIMESTAMP"),
                MetadataColumn::Headers => {
                    (matches!(found, DataType::Map(..)) || found.is_string(), "MAP(VARCHAR, VARCHAR)")
                }
                MetadataColumn::Tombstone => (*found == DataType::Boolean, "BOOLEAN"),
            };
            if !fits {
                return Err(Kind::Sql.error(format!("the column {name} must be of the type {wanted}")));
            }
        }
        Ok(this)
    }

    fn metadata(&self, field: &Field) -> Option<MetadataColumn> {
        self.metadata_columns.iter().find(|(name, _)| name == field.name()).map(|(_, metadata)| *metadata)
    }

    /// `origin` names the place of a message.
    pub fn decode(
        &self,
        run: &MessageRun,
        partition: (&str, i32),
        schema: &SchemaRef,
        origin: impl Fn(MessageOffset) -> String,
    ) -> Result<SourceBatch> {
        let own = schema.fields().iter().filter(|field| self.metadata(field).is_none()).cloned();
        let own = Arc::new(Schema::new(own.collect::<Vec<_>>()));
        let values = &run.messages.values;
        let mut traced = match &self.registry {
            _ if own.fields().is_empty() => {
                let owners = run.items.clone().filter(|item| values.get(*item).is_some()).map(|item| item as u32);
                Traced { owners: owners.collect(), ..Traced::default() }
            }
            Some(registry) => registry.read(&self.reader, values, run.items.clone(), &own)?,
            None => self.reader.for_messages(&own).read_messages(values, run.items.clone(), &own)?,
        };
        if own.fields().len() < schema.fields().len() {
            traced = self.with_metadata(traced, run, partition, &own, schema)?;
        } else if traced.batches.len() > 1 {
            traced.batches = vec![concat_batches(schema, &traced.batches)?];
        }
        traced.rejects.sort_by_key(|(owner, _)| *owner);
        let mut batch = SourceBatch::default();
        let mut rejects = Vec::new();
        for (owner, mut reject) in traced.rejects {
            reject.error.place = Some(tidemill_common::Place { line: owner.into(), column: 1 });
            rejects.push(reject);
        }
        batch.extend(Decoded { batches: traced.batches, rejects }, |owner| {
            origin(run.messages.offset(owner as usize))
        })?;
        Ok(batch)
    }

    /// Adds the metadata columns, and a row for each tombstone if the stream asks for them.
    fn with_metadata(
        &self,
        read: Traced,
        run: &MessageRun,
        partition: (&str, i32),
        own: &SchemaRef,
        schema: &SchemaRef,
    ) -> Result<Traced> {
        let mut rows: Vec<(u32, Option<u32>)> = read.owners.iter().copied().zip((0..).map(Some)).collect();
        if schema.fields().iter().any(|field| self.metadata(field) == Some(MetadataColumn::Tombstone)) {
            let tombstones = run.items.clone().filter(|item| run.messages.values.get(*item).is_none());
            rows.extend(tombstones.map(|item| (item as u32, None)));
            rows.sort_unstable();
        }
        let (owners, picks): (Vec<u32>, Vec<Option<u32>>) = rows.into_iter().unzip();
        let values = concat_batches(own, &read.batches)?;
        let picks = (owners.len() > read.owners.len()).then(|| UInt32Array::from(picks));
        let mut own_columns = values.columns().iter();
        let column = |field: &Arc<Field>| {
            let column = match (self.metadata(field), &picks) {
                (Some(metadata), _) => run.messages.column(metadata, &owners, partition)?,
                (None, picks) => {
                    let column = own_columns.next().ok_or_else(|| {
                        Kind::Internal.error("each column that is not metadata must have been read from the value")
                    })?;
                    picks.as_ref().map_or(Ok(Arc::clone(column)), |picks| take(column, picks, None))?
                }
            };
            Ok((field.name().clone(), column))
        };
        let all = RecordBatch::try_from_iter(schema.fields().iter().map(column).collect::<Result<Vec<_>>>()?)?;
        let mut traced = Traced { rejects: read.rejects, ..Traced::default() };
        self.reader.adapt_traced(&all, &owners, schema, &mut traced)?;
        Ok(traced)
    }
}
