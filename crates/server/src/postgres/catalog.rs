//! `pg_catalog` and `information_schema`, from which clients learn what there is. They are a session
//! of their own, in which each relation has its columns and no rows.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::TableReference;
use datafusion::common::{Result as DfResult, ScalarValue, plan_err};
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::{
    ColumnarValue, Expr, LogicalPlan, LogicalPlanBuilder, TableType, Volatility, create_udf, lit,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::{SQLOptions, SessionContext};
use datafusion::sql::sqlparser::tokenizer::Token;
use datafusion_pg_catalog::pg_catalog::context::EmptyContextProvider;
use datafusion_pg_catalog::setup_pg_catalog;
use datafusion_pg_catalog::sql::PostgresCompatibilityParser;
use futures::TryStreamExt;
use tidemill_common::{Kind, Result};
use tidemill_engine::{Engine, Relation};
use tidemill_sql::{ObjectKind, words};

use super::rows::wire_type;

const DATABASE: &str = "tidemill";
/// No answer about a catalog comes near this.
const MOST_BYTES: usize = 256 << 20;

/// The version of PostgreSQL whose catalog and protocol clients should expect.
pub(super) const VERSION: &str = "15.0";

/// What `SHOW` and `current_setting` answer. Clients are told the first six when they log in.
pub(super) const SETTINGS: [(&str, &str); 13] = [
    ("server_version", VERSION),
    ("client_encoding", "UTF8"),
    ("DateStyle", "ISO, MDY"),
    ("TimeZone", "UTC"),
    ("integer_datetimes", "on"),
    ("standard_conforming_strings", "on"),
    ("server_encoding", "UTF8"),
    ("server_version_num", "150000"),
    ("search_path", "public"),
    ("transaction_isolation", "read committed"),
    ("transaction isolation level", "read committed"),
    ("transaction_read_only", "off"),
    ("max_identifier_length", "128"),
];

pub(super) fn setting(name: &str) -> Option<&'static str> {
    SETTINGS.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, value)| *value)
}

/// A relation as the catalog lists it, which cannot be scanned.
#[derive(Debug)]
struct SchemaOnlyTable(SchemaRef, TableType);

#[async_trait::async_trait]
impl TableProvider for SchemaOnlyTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.0)
    }

    fn table_type(&self) -> TableType {
        self.1
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> DfResult<Arc<dyn ExecutionPlan>> {
        plan_err!("a SELECT that reads Postgres's catalog cannot also read a stream, table or query")
    }
}

pub(super) struct PgCatalog {
    pub relations: Vec<Relation>,
    context: SessionContext,
}

impl PgCatalog {
    pub fn new(engine: &Engine, relations: Vec<Relation>) -> Result<Self> {
        let config = engine.session().config().clone().with_default_catalog_and_schema(DATABASE, "public");
        let config =
            config.with_create_default_catalog_and_schema(true).with_information_schema(true).with_target_partitions(1);
        let builder = SessionStateBuilder::new_with_default_features().with_config(config);
        let context = SessionContext::new_with_state(
            builder.with_runtime_env(Arc::clone(engine.session().runtime_env())).build(),
        );
        // These have the server's bounds on what they may allocate.
        for function in engine.session().scalar_functions().values() {
            context.register_udf(function.as_ref().clone());
        }
        for Relation { name, kind, schema, .. } in &relations {
            let carried = |field: &Arc<Field>| {
                field.as_ref().clone().with_data_type(wire_type(field.data_type()).unwrap_or(DataType::Utf8))
            };
            let schema = Arc::new(Schema::new(schema.fields().iter().map(carried).collect::<Vec<_>>()));
            let kind =
                if matches!(kind, ObjectKind::Stream | ObjectKind::Table) { TableType::Base } else { TableType::View };
            context.register_table(TableReference::bare(name.as_str()), Arc::new(SchemaOnlyTable(schema, kind)))?;
        }
        setup_pg_catalog(&context, DATABASE, EmptyContextProvider).map_err(|error| *error)?;
        let version = format!("PostgreSQL {VERSION} (Tidemill {})", env!("CARGO_PKG_VERSION"));
        let text = |text: Option<&str>| Ok(ColumnarValue::Scalar(ScalarValue::Utf8(text.map(str::to_owned))));
        context.register_udf(create_udf(
            "version",
            vec![],
            DataType::Utf8,
            Volatility::Stable,
            Arc::new(move |_| text(Some(&version))),
        ));
        let current = move |arguments: &[ColumnarValue]| match arguments {
            [ColumnarValue::Scalar(name)] => text(setting(&name.to_string())),
            _ => plan_err!("current_setting takes a name in quotes"),
        };
        context.register_udf(create_udf(
            "current_setting",
            vec![DataType::Utf8],
            DataType::Utf8,
            Volatility::Stable,
            Arc::new(current),
        ));
        Ok(Self { relations, context })
    }

    /// JDBC's `getPrimaryKeys` unpacks an index with functions that only Postgres has, so it is answered here.
    fn primary_keys(&self, text: &str) -> Result<Option<LogicalPlan>> {
        if !(text.contains("_pg_expandarray") && text.contains("PK_NAME")) {
            return Ok(None);
        }
        let words = words(text)?.concat();
        let table = words.windows(3).find_map(|three| match [&three[0].0, &three[1].0, &three[2].0] {
            [Token::Word(column), Token::Eq, Token::SingleQuotedString(name)] if column.value == "relname" => {
                Some(name)
            }
            _ => None,
        });
        let row = |table: &str, column: &str, number: i32| {
            vec![lit(DATABASE), lit("public"), lit(table), lit(column), lit(number), lit(format!("{table}_pkey"))]
        };
        let tables = self.relations.iter().filter(|relation| table.is_none_or(|name| *name == relation.name));
        let keys = tables.flat_map(|table| {
            table
                .key
                .iter()
                .zip(1..)
                .map(|(column, number)| row(&table.name, table.schema.field(*column).name(), number))
        });
        // VALUES needs a row, so there is one that is skipped.
        let rows = LogicalPlanBuilder::values([row("", "", 0)].into_iter().chain(keys).collect())?.limit(1, None)?;
        let names = ["table_cat", "table_schem", "table_name", "column_name", "key_seq", "pk_name"];
        let columns =
            rows.schema().columns().into_iter().zip(names).map(|(column, name)| Expr::Column(column).alias(name));
        Ok(Some(rows.clone().project(columns)?.build()?))
    }

    pub async fn plan(&self, text: &str) -> Result<LogicalPlan> {
        if let Some(keys) = self.primary_keys(text)? {
            return Ok(keys);
        }
        let parsed = PostgresCompatibilityParser::new()
            .parse(text)?
            .pop()
            .ok_or_else(|| Kind::Sql.error("there is no statement"))?;
        let plan = self
            .context
            .state()
            .statement_to_plan(datafusion::sql::parser::Statement::Statement(parsed.into()))
            .await?;
        SQLOptions::new()
            .with_allow_ddl(false)
            .with_allow_dml(false)
            .with_allow_statements(false)
            .verify_plan(&plan)?;
        Ok(self.context.state().analyzer().execute_and_check(plan, self.context.state().config_options(), |_, _| {})?)
    }

    pub async fn run(&self, plan: LogicalPlan) -> Result<Vec<RecordBatch>> {
        let mut stream = self.context.execute_logical_plan(plan).await?.execute_stream().await?;
        let mut batches = Vec::new();
        let mut bytes = 0;
        while let Some(batch) = stream.try_next().await? {
            bytes += batch.get_array_memory_size();
            if bytes > MOST_BYTES {
                return Err(Kind::TooLarge
                    .error("the SELECT gives too much for one of the catalog")
                    .hint("add a LIMIT"));
            }
            batches.push(batch);
        }
        Ok(batches)
    }
}
