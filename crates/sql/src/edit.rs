//! Plans the statements that change a table once: `INSERT`, `UPDATE`, `DELETE` and `MERGE`.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::Column;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::sqlparser::ast::{self, OnConflictAction, SelectItem};
use tidemill_common::{Kind, Result};

use crate::dml::{alias_of, assignments, select_from};
use crate::merge::MergeScope;
use crate::table::position;
use crate::{Effect, Merge, MergeClause, Name, ParsedSql, Planner, TableShape, When};

/// The plan of a statement that changes a table once.
pub enum Edit {
    Merge(Merge),
    /// Gives the rows to take out, each followed by the row that replaces it if there is one.
    Rewrite(LogicalPlan),
}

impl Planner<'_> {
    /// Plans the `INSERT`, `UPDATE`, `DELETE` or `MERGE` in `body`, which changes the table `name`.
    pub fn edit(&self, body: &ParsedSql, name: &Name, table: &TableShape) -> Result<Edit> {
        let extras = || {
            Err(Kind::Unsupported
                .error("UPDATE and DELETE take one table and a WHERE, and nothing more")
                .hint("use a subquery, or MERGE"))
        };
        match body.statement() {
            Some(ast::Statement::Insert(insert)) => self.insert(body, insert.clone(), name, table).map(Edit::Merge),
            Some(ast::Statement::Update(update)) => {
                let is_plain = update.from.is_none()
                    && update.returning.is_none()
                    && update.output.is_none()
                    && update.or.is_none();
                if !is_plain || update.limit.is_some() || !update.table.joins.is_empty() {
                    return extras();
                }
                self.update(body, update, name, table).map(Edit::Rewrite)
            }
            Some(ast::Statement::Delete(delete)) => {
                let (ast::FromTable::WithFromKeyword(from) | ast::FromTable::WithoutKeyword(from)) = &delete.from;
                let is_plain = delete.using.is_none()
                    && delete.returning.is_none()
                    && delete.output.is_none()
                    && delete.limit.is_none();
                match &from[..] {
                    [from] if is_plain && from.joins.is_empty() && delete.tables.is_empty() => {
                        let select = select_from(from.relation.clone(), Vec::new(), delete.selection.clone())?;
                        self.select(&body.with(select)).map(Edit::Rewrite)
                    }
                    _ => extras(),
                }
            }
            _ => self.merge(body, table).map(Edit::Merge),
        }
    }

    fn update(&self, body: &ParsedSql, update: &ast::Update, name: &Name, table: &TableShape) -> Result<LogicalPlan> {
        let alias = alias_of(&update.table.relation, name);
        let assigned = assignments(table, &alias, &update.assignments)?;
        let width = table.schema.fields().len();
        let named = |(column, value): &(usize, &ast::Expr)| SelectItem::ExprWithAlias {
            expr: (*value).clone(),
            alias: ast::Ident::with_quote('"', format!("#{column}")),
        };
        let select =
            select_from(update.table.relation.clone(), assigned.iter().map(named).collect(), update.selection.clone())?;
        let plan = self.select(&body.with(select))?;
        let schema = Arc::clone(plan.schema());
        let column = |index: usize| Expr::Column(Column::from(schema.qualified_field(index)));
        let mut exprs: Vec<Expr> = (0..width).map(column).collect();
        for (index, field) in table.schema.fields().iter().enumerate() {
            let value = assigned.iter().position(|(column, _)| *column == index).map_or(index, |at| width + at);
            exprs.push(self.assigned_column(&plan, value, field.data_type())?.alias(format!("new {index}")));
        }
        Ok(LogicalPlanBuilder::from(plan).project(exprs)?.build()?)
    }

    /// An `INSERT` is a merge whose source is named `excluded`.
    fn insert(&self, body: &ParsedSql, mut insert: ast::Insert, name: &Name, table: &TableShape) -> Result<Merge> {
        let on = insert.on.take();
        let source =
            LogicalPlanBuilder::from(self.inserted(&body.with(ast::Statement::Insert(insert)), &table.schema)?)
                .alias("excluded")?
                .build()?;
        let scope = MergeScope::new(self, table, name, &source)?;
        let row: Vec<Expr> = scope.source.columns().into_iter().map(Expr::Column).collect();
        let keys: Vec<Expr> = table.key.iter().map(|key| row[*key].clone()).collect();
        let mut clauses = vec![MergeClause {
            when: When::NotMatched,
            condition: None,
            effect: Effect::Write(row.into_iter().map(Some).collect()),
        }];
        let matched = |condition, effect| MergeClause { when: When::Matched, condition, effect };
        match on {
            None => clauses.push(matched(None, Effect::Refuse)),
            Some(ast::OnInsert::OnConflict(mut conflict)) => {
                check_target(conflict.conflict_target.as_ref(), table)?;
                // A bare column is the stored row's, as in SQLite.
                let _: ControlFlow<()> = ast::visit_expressions_mut(&mut conflict.action, |expr| {
                    if let ast::Expr::Identifier(column) = expr {
                        *expr = ast::Expr::CompoundIdentifier(vec![
                            ast::Ident::with_quote_and_span('"', column.span, &name.text),
                            column.clone(),
                        ]);
                    }
                    ControlFlow::Continue(())
                });
                if let OnConflictAction::DoUpdate(update) = &conflict.action {
                    let condition = scope.condition(update.selection.as_ref(), When::Matched)?;
                    clauses.push(matched(condition, scope.update(&update.assignments, &keys, When::Matched)?));
                }
            }
            Some(_) => return Err(Kind::Unsupported.error("expected ON CONFLICT")),
        }
        self.within_limits(Merge { keys, pair: scope.pair, clauses, source })
    }
}

fn check_target(target: Option<&ast::ConflictTarget>, table: &TableShape) -> Result<()> {
    let named: Vec<usize> = match target {
        None => return Ok(()),
        Some(ast::ConflictTarget::Columns(names)) => {
            names.iter().map(|name| position(&table.schema, &Name::of(name))).collect::<Result<_>>()?
        }
        Some(ast::ConflictTarget::OnConstraint(_)) => Vec::new(),
    };
    if named.len() != table.key.len() || !table.key.iter().all(|key| named.contains(key)) {
        return Err(Kind::Sql.error(format!(
            "ON CONFLICT must name the primary key of {}, which is ({})",
            table.name,
            table.key_names()
        )));
    }
    Ok(())
}
