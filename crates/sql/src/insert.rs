//! The rows of an `INSERT`, in the columns of its stream or table. Any of them may be NULL, which is
//! for whoever takes the rows to refuse.

use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::sql::sqlparser::ast::{self, SelectItem, SetExpr};
use tidemill_common::{Kind, Result};

use crate::table::position;
use crate::{Name, ParsedSql, Planner};

/// Gives the selected columns distinct names. An `INSERT` ignores the names, but DataFusion refuses two that are alike.
fn name_apart(rows: &mut SetExpr) {
    match rows {
        SetExpr::Select(select) => {
            let mut seen = Vec::new();
            for (index, item) in select.projection.iter_mut().enumerate() {
                let SelectItem::UnnamedExpr(expr) = item else { continue };
                let is_name = matches!(expr, ast::Expr::Identifier(_) | ast::Expr::CompoundIdentifier(_));
                if is_name && !seen.contains(expr) {
                    seen.push(expr.clone());
                } else {
                    *item = SelectItem::ExprWithAlias {
                        expr: expr.clone(),
                        alias: ast::Ident::with_quote('"', format!("#{index}")),
                    };
                }
            }
        }
        SetExpr::SetOperation { left, right, .. } => {
            name_apart(left);
            name_apart(right);
        }
        _ => {}
    }
}

impl Planner<'_> {
    /// Plans the rows of the `INSERT` in `body`, cast to the columns of `schema`.
    pub fn inserted(&self, body: &ParsedSql, schema: &Schema) -> Result<LogicalPlan> {
        let Some(ast::Statement::Insert(insert)) = body.statement() else {
            return Err(Kind::Sql.error("expected INSERT"));
        };
        let is_plain =
            insert.or.is_none() && insert.on.is_none() && insert.returning.is_none() && insert.partitioned.is_none();
        let is_plain = is_plain && !(insert.overwrite || insert.replace_into || insert.ignore);
        let source = if is_plain { insert.source.clone() } else { None };
        let Some(mut source) = source else {
            return Err(Kind::Unsupported
                .error("INSERT takes VALUES or a SELECT, and can only append")
                .hint("for a table, ON CONFLICT may follow"));
        };
        // DataFusion gives every VALUES in the statement the target's types, which is right only for this one.
        if matches!(*source.body, SetExpr::Values(_))
            && let LogicalPlan::Dml(planned) = self.allowing_nulls().unchecked(body)?
        {
            return self.coerce(Arc::unwrap_or_clone(planned.input));
        }
        name_apart(&mut source.body);
        let rows = self.keeping_order().select(&body.with(ast::Statement::Query(source)))?;
        let mut columns: Vec<usize> =
            insert.columns.iter().map(|name| position(schema, &Name::last_of(name))).collect::<Result<_>>()?;
        if columns.is_empty() {
            columns = (0..schema.fields().len()).collect();
        }
        let given = Arc::clone(rows.schema());
        if columns.len() != given.fields().len() || (1..columns.len()).any(|at| columns[..at].contains(&columns[at])) {
            let wanted = columns.len();
            let given = given.fields().len();
            return Err(Kind::Sql.error(format!(
                "the INSERT needs a value for each of {wanted} different columns, and its SELECT has {given}"
            )));
        }
        let value = |(column, field): (usize, &arrow::datatypes::FieldRef)| {
            let value = match columns.iter().position(|named| *named == column) {
                Some(at) => self.assigned_column(&rows, at, field.data_type())?,
                None => lit(ScalarValue::try_from(field.data_type())?),
            };
            Ok(value.alias(field.name()))
        };
        let values: Vec<Expr> = schema.fields().iter().enumerate().map(value).collect::<Result<_>>()?;
        Ok(LogicalPlanBuilder::from(rows).project(values)?.build()?)
    }
}
