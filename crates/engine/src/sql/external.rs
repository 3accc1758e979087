//! External tables. Their files are read once, by DataFusion, and the rows are logged, so that a
//! replay sees what the first run saw whatever became of the files.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::datasource::provider_as_source;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::{CreateExternalTable, DdlStatement, LogicalPlan, LogicalPlanBuilder};
use futures::TryStreamExt;
use tidemill_common::{Error, Kind, Result};
use tidemill_connectors::as_user_error;
use tidemill_operators::{Compute, conform};
use tidemill_sql::{Body, Definition, Name, ObjectKind};
use tidemill_storage::{Bucket, Chunk, PublishedStore};

use super::Request;
use crate::Id;
use crate::inputs::keep;
use crate::ledger::Change;

impl Request<'_> {
    /// Reads a new table's files, and returns a chunk that has its columns.
    pub(super) fn columns_of_external(&mut self, id: Id, body: &Body) -> Result<Chunk> {
        let (schema, batches) = self.read_external(body).map_err(|error| body.locate(error))?;
        self.changes.push(Change::LoadTable { id, rows: keep(batches) });
        Ok(Chunk::kept(RecordBatch::new_empty(schema)))
    }

    pub(super) fn refresh(&mut self, name: &Name, if_exists: bool) -> Result<()> {
        let Some(table) = self.find(ObjectKind::Table, name, if_exists)? else { return Ok(()) };
        let (Definition::ExternalTable(body), Some(schema)) = (&table.create.definition, table.schema()) else {
            return Err(Kind::Conflict
                .error(format!("{table} is not external, so it has no files to read again"))
                .at(name.place));
        };
        let (found, batches) =
            self.read_external(body).map_err(|error| Error { place: None, ..error }.context(&table))?;
        let position = |field: &Arc<Field>| {
            let same = found
                .fields()
                .iter()
                .position(|other| other.name() == field.name() && other.data_type() == field.data_type());
            same.ok_or_else(|| {
                let error = Kind::Data.error(format!(
                    "the files of {table} no longer have the column {} of type {}",
                    field.name(),
                    field.data_type()
                ));
                error.hint("declare the table's columns, so that their types do not depend on the data")
            })
        };
        let columns: Vec<usize> = schema.fields().iter().map(position).collect::<Result<_>>()?;
        let batches = batches.iter().map(|batch| conform(&batch.project(&columns)?, schema)).collect::<Result<_>>()?;
        self.changes.push(Change::LoadTable { id: table.id, rows: keep(batches) });
        Ok(())
    }

    fn read_external(&self, body: &Body) -> Result<(SchemaRef, Vec<RecordBatch>)> {
        let LogicalPlan::Ddl(DdlStatement::CreateExternalTable(mut command)) =
            self.plan(|planner| planner.unchecked(body))?
        else {
            return Err(Kind::Sql.error("expected CREATE EXTERNAL TABLE"));
        };
        if command.unbounded {
            return Err(Kind::Unsupported.error("an unbounded table is a stream").hint("use CREATE STREAM"));
        }
        // A runtime of its own has no cached listing, so a refresh sees the files as they are now.
        let shared = self.compute.session.as_ref();
        let runtime =
            RuntimeEnvBuilder::new().with_memory_pool(Arc::clone(&shared.runtime_env().memory_pool)).build_arc()?;
        let local = ObjectStoreUrl::local_filesystem();
        runtime.register_object_store(local.as_ref(), Arc::new(PublishedStore(runtime.object_store(&local)?)));
        let session = SessionStateBuilder::new_from_existing(shared.clone()).with_runtime_env(runtime).build();
        let factory = session.table_factories().get(&command.file_type.to_uppercase()).cloned();
        let factory = factory.ok_or_else(|| {
            Kind::Sql
                .error(format!("there is no format '{}'", command.file_type))
                .suggest(&command.file_type, ["CSV", "JSON", "PARQUET", "ARROW"])
        })?;
        let provider = self.compute.block_on(async {
            self.check_locations(&mut command, &session).await?;
            Ok(factory.create(&session, &command).await?)
        })?;
        let fields = provider
            .schema()
            .fields()
            .iter()
            .map(|field| Field::new(field.name(), field.data_type().clone(), true))
            .collect::<Vec<_>>();
        if fields.is_empty() {
            return Err(Kind::Data.error("the files have no columns"));
        }
        let schema = Arc::new(Schema::new(fields));
        let scan = LogicalPlanBuilder::scan("files", provider_as_source(provider), None)?.build()?;
        let rows = Compute {
            resources: Arc::clone(session.runtime_env()),
            session: Arc::new(session),
            ..self.compute.clone()
        }
        .run_once(&scan, 0)?;
        let batches = rows.iter().map(|chunk| conform(&chunk.load()?, &schema)).collect::<Result<_>>()?;
        Ok((schema, batches))
    }

    /// Makes the locations absolute, and checks every file that they cover.
    async fn check_locations(&self, command: &mut CreateExternalTable, session: &SessionState) -> Result<()> {
        let (paths, mut locations) = (&self.shared.environment.access.paths, Vec::new());
        for location in &command.locations {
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
            let location =
                if path.is_dir() { format!("{}/{rest}", path.display()) } else { path.display().to_string() };
            let url = ListingTableUrl::parse(&location)?;
            let store = session.runtime_env().object_store(&url)?;
            let files: Vec<object_store::ObjectMeta> =
                url.list_all_files(session, store.as_ref(), "").await?.try_collect().await?;
            files.iter().try_for_each(|file| paths.check(format!("/{}", file.location)).map(drop))?;
            locations.push(location);
        }
        command.locations = locations;
        Ok(())
    }
}
