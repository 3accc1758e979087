//! Plans `CREATE FUNCTION`.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, ScalarUDF, Signature, ident};
use datafusion::sql::planner::PlannerContext;
use datafusion::sql::sqlparser::ast;
use tidemill_common::{Kind, Result};

use crate::corrections::assigned;
use crate::limits::inlined_size;
use crate::sql_function::SqlFunction;
use crate::walk::rewriter;
use crate::{Name, ParsedSql, Planner, exact, volatility};

impl Planner<'_> {
    /// Plans the body of a SQL function. A parameter without a name is called `$1`, `$2` and so on.
    pub fn function(
        &self,
        name: &Name,
        parameters: &[(Option<Name>, ast::DataType)],
        returns: &ast::DataType,
        body: &ParsedSql<ast::Expr>,
    ) -> Result<ScalarUDF> {
        let typed = parameters.iter().enumerate().map(|(index, (name, data_type))| {
            let name = name.as_ref().map_or(format!("${}", index + 1), |name| name.text.clone());
            Ok((name, self.data_type(data_type)?))
        });
        let parameters: Vec<(String, DataType)> = typed.collect::<Result<_>>()?;
        let returns = self.data_type(returns)?;
        let fields: Vec<FieldRef> =
            parameters.iter().map(|(name, data_type)| Arc::new(Field::new(name, data_type.clone(), true))).collect();
        let schema = DFSchema::from_unqualified_fields(fields.into(), Default::default());
        let schema = schema.map_err(|error| body.locate(error.into()))?;
        let body = self.function_body(&schema, &returns, body).map_err(|error| body.locate(error))?;
        let inlined = inlined_size(&body, &schema);
        let signature = match parameters.len() {
            0 => Signature::nullary(volatility(&body)),
            _ => Signature::user_defined(volatility(&body)),
        };
        Ok(SqlFunction { name: name.text.clone(), signature, parameters, returns, body, inlined }.into())
    }

    fn function_body(&self, parameters: &DFSchema, returns: &DataType, body: &ParsedSql<ast::Expr>) -> Result<Expr> {
        let fields = parameters.fields();
        let mut context =
            PlannerContext::new().with_prepare_param_data_types(fields.iter().cloned().map(Some).collect());
        let expr = self.expr(&body.ast, parameters, &mut context)?;
        let expr = expr.transform_up(rewriter(|expr| match &expr {
            Expr::Placeholder(placeholder) => {
                let number = placeholder.id.trim_start_matches('$').parse::<usize>().ok();
                match number.and_then(|number| fields.get(number.checked_sub(1)?)) {
                    Some(field) => Ok(Transformed::yes(ident(field.name()))),
                    None => Err(Kind::Sql.error(format!("there is no parameter {expr}")).into()),
                }
            }
            Expr::AggregateFunction(_)
            | Expr::WindowFunction(_)
            | Expr::ScalarSubquery(_)
            | Expr::InSubquery(_)
            | Expr::Exists(_)
            | Expr::SetComparison(_)
            | Expr::Unnest(_) => {
                Err(Kind::Sql.error("a function's body cannot have aggregates, windows, unnest or subqueries").into())
            }
            _ => Ok(Transformed::no(expr)),
        }));
        // Coercion works on plans, so the body is given a relation of its parameters to stand on.
        let input = LogicalPlan::EmptyRelation(datafusion::logical_expr::EmptyRelation {
            produce_one_row: false,
            schema: Arc::new(parameters.clone()),
        });
        let plan = self.coerce(LogicalPlanBuilder::from(input).project([expr.data()?])?.build()?)?;
        let coerced = plan.expressions().pop().unwrap_or_default();
        // A call is inlined after the rest of its plan has been made exact.
        Ok(exact(assigned(coerced.unalias(), returns, parameters)?, parameters)?)
    }
}
