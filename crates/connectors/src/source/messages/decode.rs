//! Messages to a stream's rows. A column with the name of a fact gets that fact, and the others are
//! read from the value. A message that cannot be read is rejected alone.

use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::{concat_batches, take};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use tidemill_common::{Kind, Options, Result};
use tidemill_formats::Format;
use tidemill_formats::read::{Decoded, Reader, Traced};

use super::registry::Registry;
use super::{Fact, Run, Spot};
use crate::source::{Batch, SourceContext};

pub(in crate::source) struct Decoder {
    reader: Reader,
    facts: &'static [(&'static str, Fact)],
    registry: Option<Registry>,
}

impl Decoder {
    pub const OPTIONS: &[&str] = Reader::MESSAGE_OPTIONS;

    pub fn new(options: &Options, context: &SourceContext<'_>, facts: &'static [(&str, Fact)]) -> Result<Self> {
        let this = Self { reader: context.reader.clone(), facts, registry: Registry::of(options, context)? };
        if this.registry.is_some() && this.reader.format.is_some_and(|format| format != Format::Avro) {
            return Err(options.blame("format", Kind::Sql.error("values from a schema registry must be avro")));
        }
        for (field, fact) in context.schema.fields().iter().filter_map(|field| Some((field, this.fact(field)?))) {
            let (found, name) = (field.data_type(), field.name());
            let (fits, wanted) = match fact {
                Fact::Key => (true, ""),
                Fact::Source | Fact::Sequence => (found.is_string(), "VARCHAR"),
                Fact::Partition | Fact::Offset => (found.is_integer(), "BIGINT"),
                Fact::Time => (matches!(found, DataType::Timestamp(..)), "TIMESTAMP"),
                Fact::Headers => (matches!(found, DataType::Map(..)) || found.is_string(), "MAP(VARCHAR, VARCHAR)"),
                Fact::Tombstone => (*found == DataType::Boolean, "BOOLEAN"),
            };
            if !fits {
                return Err(Kind::Sql.error(format!("the column {name} must be of the type {wanted}")));
            }
        }
        Ok(this)
    }

    fn fact(&self, field: &Field) -> Option<Fact> {
        self.facts.iter().find(|(name, _)| name == field.name()).map(|(_, fact)| *fact)
    }

    /// `origin` names the place of a message.
    pub fn decode(
        &self,
        run: &Run,
        lane: (&str, i32),
        schema: &SchemaRef,
        origin: impl Fn(Spot) -> String,
    ) -> Result<Batch> {
        let own = schema.fields().iter().filter(|field| self.fact(field).is_none()).cloned();
        let (own, values) = (Arc::new(Schema::new(own.collect::<Vec<_>>())), &run.messages.values);
        let mut traced = match &self.registry {
            _ if own.fields().is_empty() => {
                let owners = run.items.clone().filter(|item| values.get(*item).is_some()).map(|item| item as u32);
                Traced { owners: owners.collect(), ..Traced::default() }
            }
            Some(registry) => registry.read(&self.reader, values, run.items.clone(), &own)?,
            None => self.reader.for_messages(&own).read_messages(values, run.items.clone(), &own)?,
        };
        if own.fields().len() < schema.fields().len() {
            traced = self.with_facts(traced, run, lane, &own, schema)?;
        } else if traced.batches.len() > 1 {
            traced.batches = vec![concat_batches(schema, &traced.batches)?];
        }
        traced.rejects.sort_by_key(|(owner, _)| *owner);
        let (mut batch, mut rejects) = (Batch::default(), Vec::new());
        for (owner, mut reject) in traced.rejects {
            reject.error.place = Some(tidemill_common::Place { line: owner.into(), column: 1 });
            rejects.push(reject);
        }
        batch
            .extend(Decoded { batches: traced.batches, rejects }, |owner| origin(run.messages.spot(owner as usize)))?;
        Ok(batch)
    }

    /// Adds the columns that are facts, and a row for each tombstone if the stream asks for them.
    fn with_facts(
        &self,
        read: Traced,
        run: &Run,
        lane: (&str, i32),
        own: &SchemaRef,
        schema: &SchemaRef,
    ) -> Result<Traced> {
        let mut rows: Vec<(u32, Option<u32>)> = read.owners.iter().copied().zip((0..).map(Some)).collect();
        if schema.fields().iter().any(|field| self.fact(field) == Some(Fact::Tombstone)) {
            let tombstones = run.items.clone().filter(|item| run.messages.values.get(*item).is_none());
            rows.extend(tombstones.map(|item| (item as u32, None)));
            rows.sort_unstable();
        }
        let (owners, picks): (Vec<u32>, Vec<Option<u32>>) = rows.into_iter().unzip();
        let (values, picks) =
            (concat_batches(own, &read.batches)?, (owners.len() > read.owners.len()).then(|| UInt32Array::from(picks)));
        let mut own_columns = values.columns().iter();
        let column = |field: &Arc<Field>| {
            let column = match (self.fact(field), &picks) {
                (Some(fact), _) => run.messages.column(fact, &owners, lane)?,
                (None, picks) => {
                    let column = own_columns.next().ok_or_else(|| Kind::Internal.error("a column was not read"))?;
                    picks.as_ref().map_or(Ok(Arc::clone(column)), |picks| take(column, picks, None))?
                }
            };
            Ok((field.name().clone(), column))
        };
        let all = RecordBatch::try_from_iter(schema.fields().iter().map(column).collect::<Result<Vec<_>>>()?)?;
        let mut traced = Traced { rejects: read.rejects, ..Traced::default() };
        self.reader.adapt_traced(&all, &owners, schema, &mut traced).map(|()| traced)
    }
}
