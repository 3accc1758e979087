//! External tables. Their files are read once, by DataFusion, and the rows are logged, so that a replay sees what the
//! first run saw whatever became of the files.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::datasource::provider_as_source;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::{DdlStatement, LogicalPlan, LogicalPlanBuilder};
use futures::TryStreamExt;
use tidemill_common::{BatchTime, Error, Kind, Result};
use tidemill_connectors::{AllowedPaths, as_user_error};
use tidemill_operators::{Compute, conform};
use tidemill_sql::{Definition, Name, ParsedSql};
use tidemill_storage::{Bucket, Chunk, PublishedStore};

use super::transaction::Transaction;
use crate::catalog::CatalogObject;
use crate::id::Id;
use crate::metadata::{StatementEffect, kept_rows};

/// Reads a new table's files, and returns a chunk that has its columns.
pub(super) fn load(transaction: &mut Transaction<'_>, id: Id, body: &ParsedSql) -> Result<Chunk> {
    let (schema, batches) = read_files(transaction, body).map_err(|error| body.locate(error))?;
    transaction.effects.push(StatementEffect::LoadTable { id, rows: kept_rows(batches) });
    Ok(Chunk::kept(RecordBatch::new_empty(schema)))
}

pub(super) fn refresh(transaction: &mut Transaction<'_>, table: &CatalogObject, name: &Name) -> Result<()> {
    let (Definition::ExternalTable(body), Some(schema)) = (&table.create.definition, table.schema()) else {
        let message = format!("{table} is not external, so it has no files to read again");
        return Err(Kind::Conflict.error(message).at(name.place));
    };
    let (found, batches) =
        read_files(transaction, body).map_err(|error| Error { place: None, ..error }.context(table))?;
    let mut columns = Vec::new();
    for field in schema.fields() {
        let name = field.name();
        let data_type = field.data_type();
        let Some(column) =
            found.fields().iter().position(|other| other.name() == name && other.data_type() == data_type)
        else {
            let error =
                Kind::Data.error(format!("the files of {table} no longer have the column {name} of type {data_type}"));
            return Err(error.hint("declare the table's columns, so that their types do not depend on the data"));
        };
        columns.push(column);
    }
    let batches = batches.iter().map(|batch| conform(&batch.project(&columns)?, schema)).collect::<Result<_>>()?;
    transaction.effects.push(StatementEffect::LoadTable { id: table.id, rows: kept_rows(batches) });
    // A new catalog outdates any slower refresh, which would otherwise bring older rows back.
    transaction.catalog = Arc::new(transaction.catalog.as_ref().clone());
    Ok(())
}

fn read_files(transaction: &Transaction<'_>, body: &ParsedSql) -> Result<(SchemaRef, Vec<RecordBatch>)> {
    let plan = transaction.plan(|planner| planner.unchecked(body))?;
    let LogicalPlan::Ddl(DdlStatement::CreateExternalTable(mut command)) = plan else {
        return Err(Kind::Sql.error("expected CREATE EXTERNAL TABLE"));
    };
    if command.unbounded {
        return Err(Kind::Unsupported.error("an unbounded table is a stream").hint("use CREATE STREAM"));
    }
    let compute = without_cached_listings(&transaction.compute)?;
    let session = compute.session.as_ref();
    let Some(factory) = session.table_factories().get(&command.file_type.to_uppercase()) else {
        let error = Kind::Sql.error(format!("there is no format '{}'", command.file_type));
        return Err(error.suggest(&command.file_type, ["CSV", "JSON", "PARQUET", "ARROW"]));
    };
    let paths = &transaction.stages.environment.access.paths;
    let provider = compute.block_on(async {
        command.locations = checked_locations(paths, &command.locations, session).await?;
        Ok(factory.create(session, &command).await?)
    })?;
    let mut fields = Vec::new();
    for field in provider.schema().fields() {
        fields.push(Field::new(field.name(), field.data_type().clone(), true));
    }
    if fields.is_empty() {
        return Err(Kind::Data.error("the files have no columns"));
    }
    let schema = Arc::new(Schema::new(fields));
    let scan = LogicalPlanBuilder::scan("files", provider_as_source(provider), None)?.build()?;
    let rows = compute.run_once(&scan, BatchTime::default())?;
    let batches = rows.iter().map(|chunk| conform(&chunk.load()?, &schema)).collect::<Result<_>>()?;
    Ok((schema, batches))
}

/// A runtime of its own has no cached listing, so a refresh sees the files as they are now.
fn without_cached_listings(compute: &Compute) -> Result<Compute> {
    let resources =
        RuntimeEnvBuilder::new().with_memory_pool(Arc::clone(&compute.resources.memory_pool)).build_arc()?;
    let local = ObjectStoreUrl::local_filesystem();
    resources.register_object_store(local.as_ref(), Arc::new(PublishedStore(resources.object_store(&local)?)));
    let builder = SessionStateBuilder::new_from_existing(compute.session.as_ref().clone());
    let session = Arc::new(builder.with_runtime_env(Arc::clone(&resources)).build());
    Ok(Compute { resources, session, ..compute.clone() })
}

/// Makes the locations absolute, and checks every file that they cover.
async fn checked_locations(paths: &AllowedPaths, given: &[String], session: &SessionState) -> Result<Vec<String>> {
    let mut locations = Vec::new();
    for location in given {
        let (path, pattern) = paths.check_glob(location)?;
        if let Some(bucket) = Bucket::of(&path)? {
            let (root, found) = paths.objects(&bucket, &path, pattern.as_ref()).map_err(as_user_error)?;
            session.runtime_env().register_object_store(&root, Arc::new(PublishedStore(bucket.store)));
            locations.extend(found);
            continue;
        }
        if !path.exists() {
            return Err(Kind::Sql.error(format!("'{location}' does not exist")));
        }
        let rest = pattern.as_ref().map_or("", |pattern| pattern.as_str());
        let location = if path.is_dir() { format!("{}/{rest}", path.display()) } else { path.display().to_string() };
        let url = ListingTableUrl::parse(&location)?;
        let store = session.runtime_env().object_store(&url)?;
        let files: Vec<object_store::ObjectMeta> =
            url.list_all_files(session, store.as_ref(), "").await?.try_collect().await?;
        for file in files {
            paths.check(format!("/{}", file.location))?;
        }
        locations.push(location);
    }
    Ok(locations)
}
