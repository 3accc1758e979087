//! Plans that a Rust program builds in place of SQL. They are made before there is a catalog, so
//! their inputs are known by name only until they are bound.

use std::any::Any;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::TableReference;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::planner::ContextProvider;
use datafusion::logical_expr::{LogicalPlan, TableScan};
use tidemill_common::{Kind, Result};

use crate::temporal::OP;
use crate::walk::rewriter;
use crate::{Extent, Input, InputKind, Planner, Temporal, TemporalKind};

impl Input {
    pub fn unbound(name: &str, kind: InputKind, schema: SchemaRef) -> Self {
        let name = name.to_owned();
        let event_times = Vec::new();
        Self { id: 0, name, kind, schema, period: None, is_maintained: false, key: None, event_times }
    }
}

/// `SLIDING` or `RUNNING` of `plan`.
pub fn windowed(plan: LogicalPlan, extent: Extent) -> Result<LogicalPlan> {
    Temporal::plan(TemporalKind::Window(extent), plan, None)
}

/// `CHANGES` of `plan`.
pub fn changes_of(plan: LogicalPlan) -> Result<LogicalPlan> {
    Temporal::plan(TemporalKind::Changes, super::relation::free_names(plan, &[OP])?, None)
}

impl Planner<'_> {
    /// `plan` with the catalog's inputs. Columns that those have gained are left out.
    pub fn bind(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let bound = plan.transform_up_with_subqueries(rewriter(|plan| {
            let (LogicalPlan::TableScan(scan), Some(named)) = (&plan, Input::of(&plan)) else {
                return Ok(Transformed::no(plan));
            };
            let source = self.get_table_source(TableReference::bare(named.name.as_str()))?;
            let fits = |found: &&Input| {
                let types =
                    |input: &Input| input.schema.fields().iter().map(|f| f.data_type().clone()).collect::<Vec<_>>();
                named.kind == InputKind::Rejected || types(found).starts_with(&types(named))
            };
            let Some(found) = (source.as_ref() as &dyn Any).downcast_ref::<Input>().filter(fits) else {
                return Err(Kind::Conflict
                    .error(format!("{} has other columns than the program's", named.name))
                    .into());
            };
            let mut input = Input { kind: named.kind, schema: Arc::clone(&named.schema), ..found.clone() };
            input
                .event_times
                .retain(|column| named.kind != InputKind::Rejected && *column < named.schema.fields().len());
            Ok(Transformed::yes(LogicalPlan::TableScan(TableScan { source: Arc::new(input), ..scan.clone() })))
        }));
        self.coerce(bound?.data)
    }
}
