//! Functions written in SQL. A call is replaced by the body when the plan is optimised; until then
//! it is as volatile as its body.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result as DfResult, exec_err};
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{
    ColumnarValue, Expr, LogicalPlan, LogicalPlanBuilder, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    ident,
};
use datafusion::sql::planner::PlannerContext;
use datafusion::sql::sqlparser::ast;
use tidemill_common::{Kind, Result};

use crate::corrections::assigned;
use crate::walk::rewriter;
use crate::{Body, Name, Planner, exact, volatility};

#[derive(Debug, PartialEq, Eq, Hash)]
struct SqlFunction {
    name: String,
    signature: Signature,
    parameters: Vec<(String, DataType)>,
    returns: DataType,
    /// Refers to the parameters as columns.
    body: Expr,
}

impl Planner<'_> {
    pub fn function(
        &self,
        name: &Name,
        parameters: &[(Option<Name>, ast::DataType)],
        returns: &ast::DataType,
        body: &Body<ast::Expr>,
    ) -> Result<ScalarUDF> {
        let typed = parameters.iter().enumerate().map(|(index, (name, data_type))| {
            let name = name.as_ref().map_or(format!("${}", index + 1), |name| name.text.clone());
            Ok((name, self.data_type(data_type)?))
        });
        let parameters: Vec<(String, DataType)> = typed.collect::<Result<_>>()?;
        let returns = self.data_type(returns)?;
        let body = self.function_body(&parameters, &returns, body).map_err(|e| body.locate(e))?;
        let signature = match parameters.len() {
            0 => Signature::nullary(volatility(&body)),
            _ => Signature::user_defined(volatility(&body)),
        };
        Ok(SqlFunction { name: name.text.clone(), signature, parameters, returns, body }.into())
    }

    fn function_body(
        &self,
        parameters: &[(String, DataType)],
        returns: &DataType,
        body: &Body<ast::Expr>,
    ) -> Result<Expr> {
        let fields: Vec<_> = parameters.iter().map(|(name, t)| Arc::new(Field::new(name, t.clone(), true))).collect();
        let schema = DFSchema::from_unqualified_fields(fields.clone().into(), Default::default())?;
        let mut context = PlannerContext::new().with_prepare_param_data_types(fields.into_iter().map(Some).collect());
        let expr = self.expr(&body.ast, &schema, &mut context)?;
        let expr = expr.transform_up(rewriter(|expr| match &expr {
            Expr::Placeholder(placeholder) => {
                let number = placeholder.id.trim_start_matches('$').parse::<usize>().ok();
                match number.and_then(|number| parameters.get(number.checked_sub(1)?)) {
                    Some((name, _)) => Ok(Transformed::yes(ident(name))),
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
            schema: Arc::new(schema.clone()),
        });
        let plan = self.coerce(LogicalPlanBuilder::from(input).project([expr.data()?])?.build()?)?;
        let coerced = plan.expressions().pop().unwrap_or_default();
        // A call is inlined after the rest of its plan has been made exact.
        Ok(exact(assigned(coerced.unalias(), returns, &schema)?, &schema)?)
    }
}

impl ScalarUDFImpl for SqlFunction {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> DfResult<DataType> {
        Ok(self.returns.clone())
    }

    fn coerce_types(&self, given: &[DataType]) -> DfResult<Vec<DataType>> {
        if given.len() != self.parameters.len() {
            return exec_err!("{} takes {} arguments", self.name, self.parameters.len());
        }
        Ok(self.parameters.iter().map(|(_, data_type)| data_type.clone()).collect())
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> DfResult<ColumnarValue> {
        exec_err!("the function {} cannot be used in this place", self.name)
    }

    fn simplify(&self, arguments: Vec<Expr>, _: &SimplifyContext) -> DfResult<ExprSimplifyResult> {
        let inlined = self.body.clone().transform_up(rewriter(|expr| {
            let Expr::Column(column) = &expr else { return Ok(Transformed::no(expr)) };
            let index = self.parameters.iter().position(|(name, _)| *name == column.name);
            Ok(Transformed::yes(index.and_then(|i| arguments.get(i)).cloned().unwrap_or(expr)))
        }));
        inlined.data().map(ExprSimplifyResult::Simplified)
    }
}
