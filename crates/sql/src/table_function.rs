//! DataFusion's table functions, such as `generate_series`. A call whose arguments mention `now()`
//! is made again whenever it is scanned, so that it sees the batch time.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableFunction, TableFunctionArgs, TableProvider};
use datafusion::common::config::ConfigOptions;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Expr, TableType, Volatility};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_plan::ExecutionPlan;
use tidemill_functions::cancel::check_cancelled;

use crate::{exact, volatility};

pub(crate) fn call(
    function: Arc<TableFunction>,
    arguments: Vec<Expr>,
    session: &dyn Session,
    options: &Arc<ConfigOptions>,
) -> Result<Arc<dyn TableProvider>> {
    let provider = evaluate(&function, &arguments, session, options)?;
    if arguments.iter().all(|argument| volatility(argument) == Volatility::Immutable) {
        return Ok(provider);
    }
    Ok(Arc::new(TimedCall { function, arguments, schema: provider.schema() }))
}

/// The arguments are evaluated with `options`, which may have a cancellation token.
fn evaluate(
    function: &TableFunction,
    arguments: &[Expr],
    session: &dyn Session,
    options: &Arc<ConfigOptions>,
) -> Result<Arc<dyn TableProvider>> {
    let now = session.execution_props().query_execution_start_time.unwrap_or_default();
    let context = SimplifyContext::builder()
        .with_config_options(Arc::clone(options))
        .with_query_execution_start_time(Some(now))
        .build();
    let simplifier = ExprSimplifier::new(context);
    let no_columns = DFSchema::empty();
    let constant = |e: &Expr| simplifier.simplify(exact(simplifier.coerce(e.clone(), &no_columns)?, &no_columns)?);
    let arguments: Vec<Expr> = arguments.iter().map(constant).collect::<Result<_>>()?;
    // An argument whose evaluation was cancelled is left as it is.
    check_cancelled(options)?;
    function.create_table_provider_with_args(TableFunctionArgs::new(&arguments, session))
}

#[derive(Debug)]
pub struct TimedCall {
    function: Arc<TableFunction>,
    arguments: Vec<Expr>,
    schema: SchemaRef,
}

#[async_trait]
impl TableProvider for TimedCall {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let provider = evaluate(&self.function, &self.arguments, session, session.config().options())?;
        provider.scan(session, projection, filters, limit).await
    }
}
