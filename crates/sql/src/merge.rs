//! Plans `MERGE`: a source, how its rows give the table's key, and what to do with each.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{DFSchema, DFSchemaRef, ScalarValue, TableReference};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Operator, TableScan, lit, try_cast, when,
};
use datafusion::sql::sqlparser::ast::{self, MergeAction, MergeClauseKind, MergeInsertKind, Spanned, TableFactor};
use tidemill_common::{Error, Kind, Place, Result};

use crate::corrections::assigned;
use crate::dml::{alias_of, assignments, select_from};
use crate::table::position;
use crate::walk::rewriter;
use crate::{Input, InputKind, Name, ParsedSql, Planner, TableShape};

/// The rows that a clause applies to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum When {
    Matched,
    NotMatched,
    NotInSource,
}

/// What a clause does to the row of its key.
#[derive(Clone, Debug)]
pub enum Effect {
    /// Writes the row's new value in each column. A column with `None` keeps its value.
    Write(Vec<Option<Expr>>),
    Delete,
    /// The statement fails, as a plain `INSERT` does on a key that exists.
    Refuse,
}

#[derive(Clone, Debug)]
pub struct MergeClause {
    pub when: When,
    pub condition: Option<Expr>,
    pub effect: Effect,
}

/// A planned `MERGE`, or an `INSERT` into a table. The first clause that applies to a row decides its effect.
#[derive(Clone, Debug)]
pub struct Merge {
    pub source: LogicalPlan,
    /// For each column of the key, its value in a row of the source.
    pub keys: Vec<Expr>,
    /// What the clauses read: the table's columns, then the source's.
    pub pair: DFSchemaRef,
    pub clauses: Vec<MergeClause>,
}

impl Merge {
    /// Whether the same rows can be merged with another outcome.
    pub fn is_random(&self) -> bool {
        self.exprs().any(|expr| crate::volatility(expr) == datafusion::logical_expr::Volatility::Volatile)
    }

    /// Whether its expressions are the same in every batch, so that they need to be planned only once.
    pub fn is_timeless(&self) -> bool {
        self.exprs().all(|expr| crate::volatility(expr) == datafusion::logical_expr::Volatility::Immutable)
    }

    fn exprs(&self) -> impl Iterator<Item = &Expr> {
        let values = self
            .clauses
            .iter()
            .flat_map(|clause| if let Effect::Write(values) = &clause.effect { &values[..] } else { &[] });
        self.keys.iter().chain(self.clauses.iter().flat_map(|clause| &clause.condition)).chain(values.flatten())
    }

    /// Makes the source see the table `id` as it is before each batch's merge.
    pub fn reading_before(mut self, id: u64) -> Result<Self> {
        let retarget = |plan: LogicalPlan| match (&plan, Input::of(&plan).filter(|input| input.id == id)) {
            (LogicalPlan::TableScan(scan), Some(input)) => {
                let source = Arc::new(Input { kind: InputKind::Target, ..input.clone() });
                Ok(Transformed::yes(LogicalPlan::TableScan(TableScan { source, ..scan.clone() })))
            }
            _ => Ok(Transformed::no(plan)),
        };
        self.source = self.source.transform_up_with_subqueries(rewriter(retarget)).data()?;
        Ok(self)
    }
}

/// The names that the clauses of one statement can use.
pub(crate) struct MergeScope<'a> {
    pub planner: &'a Planner<'a>,
    pub table: &'a TableShape,
    alias: Name,
    pub target: DFSchema,
    pub source: DFSchema,
    pub pair: DFSchemaRef,
}

impl<'a> MergeScope<'a> {
    pub fn new(planner: &'a Planner<'a>, table: &'a TableShape, alias: &Name, source: &LogicalPlan) -> Result<Self> {
        // Either side is all NULL in the rows that have only the other.
        let loosened = |schema: &DFSchema| {
            let fields = schema
                .iter()
                .map(|(owner, field)| (owner.cloned(), Arc::new(field.as_ref().clone().with_nullable(true))));
            DFSchema::new_with_metadata(fields.collect(), Default::default())
        };
        let target =
            loosened(&DFSchema::try_from_qualified_schema(TableReference::bare(alias.text.as_str()), &table.schema)?)?;
        let source = loosened(source.schema())?;
        let pair = target
            .join(&source)
            .map_err(|error| Error::from(error).hint("give the table and the source different aliases"))?;
        Ok(Self { planner, table, alias: alias.clone(), target, source, pair: Arc::new(pair) })
    }

    pub fn expr(&self, expr: &ast::Expr, when: When) -> Result<Expr> {
        let place = Place::of(expr.span().start);
        let schema = match when {
            When::Matched => self.pair.as_ref(),
            When::NotMatched => &self.source,
            When::NotInSource => &self.target,
        };
        self.planner.row_expr(expr, schema).map_err(|error| error.at(place))
    }

    fn value(&self, expr: &ast::Expr, column: usize, when: When) -> Result<Expr> {
        let field = self.table.schema.field(column);
        let value = assigned(self.expr(expr, when)?, field.data_type(), self.pair.as_ref());
        value.map_err(|error| {
            Error::from(error)
                .context(format_args!("the column {} of {}", field.name(), self.table.name))
                .at(Place::of(expr.span().start))
        })
    }

    pub fn condition(&self, expr: Option<&ast::Expr>, when: When) -> Result<Option<Expr>> {
        let Some(expr) = expr else { return Ok(None) };
        let condition = self.expr(expr, when)?;
        match condition.get_type(self.pair.as_ref())? {
            arrow::datatypes::DataType::Boolean => Ok(Some(condition)),
            _ => Err(Kind::Sql.error(format!("{expr} is not a condition")).at(Place::of(expr.span().start))),
        }
    }

    pub fn update(&self, list: &[ast::Assignment], keys: &[Expr], when: When) -> Result<Effect> {
        let mut values = vec![None; self.table.schema.fields().len()];
        for (column, expr) in assignments(self.table, &self.alias, list)? {
            let value = self.value(expr, column, when)?;
            match self.table.key.iter().position(|key| *key == column) {
                None => values[column] = Some(value),
                Some(key) if keys[key] == value || self.as_key(self.expr(expr, when)?, key)? == keys[key] => {}
                Some(_) => {
                    return Err(Kind::Sql
                        .error(format!("this clause cannot change the primary key of {}", self.table.name))
                        .at(Place::of(expr.span().start)));
                }
            }
        }
        Ok(Effect::Write(values))
    }

    fn insert(&self, insert: &ast::MergeInsertExpr) -> Result<Effect> {
        let schema = &self.table.schema;
        let place = Place::of(insert.insert_token.0.span.start);
        let invalid =
            |why: String| Err(Kind::Sql.error(format!("the INSERT into {} {why}", self.table.name)).at(place));
        let mut columns: Vec<usize> =
            insert.columns.iter().map(|name| position(schema, &Name::last_of(name))).collect::<Result<_>>()?;
        if columns.is_empty() {
            columns = (0..schema.fields().len()).collect();
        }
        let row = match &insert.kind {
            MergeInsertKind::Values(values) if values.rows.len() == 1 && values.rows[0].len() == columns.len() => {
                &values.rows[0]
            }
            _ => return invalid(format!("needs one row of {} values", columns.len())),
        };
        let mut values = Vec::new();
        for (column, field) in schema.fields().iter().enumerate() {
            let mut given = columns.iter().zip(row.iter()).filter(|(given, _)| **given == column);
            values.push(Some(match (given.next(), given.next()) {
                (Some((_, expr)), None) => self.value(expr, column, When::NotMatched)?,
                (None, _) if field.is_nullable() => lit(ScalarValue::try_from(field.data_type())?),
                (None, _) => return invalid(format!("needs a value for {}", field.name())),
                (Some(_), Some(_)) => return invalid(format!("names {} twice", field.name())),
            }));
        }
        Ok(Effect::Write(values))
    }

    /// `value` in the type of a column of the key. It is NULL, which matches nothing, where it does not fit.
    fn as_key(&self, value: Expr, key: usize) -> Result<Expr> {
        let to = self.table.schema.field(self.table.key[key]).data_type();
        let cast = value.clone().cast_to(to, self.pair.as_ref())?;
        if cast == value || to.is_nested() || to.is_string() {
            return Ok(cast);
        }
        let tried = try_cast(value.clone(), to.clone());
        self.planner.coerced(when(tried.clone().eq(value), tried).end()?, &self.pair)
    }

    fn keys(&self, on: &ast::Expr) -> Result<Vec<Expr>> {
        let invalid = |why: &str| {
            Kind::Sql
                .error(format!(
                    "ON must equate the primary key of {}, which is ({}), {why}",
                    self.table.name,
                    self.table.key_names()
                ))
                .at(Place::of(on.span().start))
        };
        let condition = self.planner.uncoerced(on, &self.pair)?;
        let mut keys = vec![None; self.table.key.len()];
        let key_of = |expr: &Expr| {
            let column = self.target.maybe_index_of_column(expr.try_as_col()?)?;
            self.table.key.iter().position(|key| *key == column)
        };
        let is_source = |expr: &Expr| expr.column_refs().iter().all(|column| self.source.is_column_from_schema(column));
        for part in split_conjunction(&condition) {
            let sides = if let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = part {
                vec![(left, right), (right, left)]
            } else {
                Vec::new()
            };
            let found = sides.into_iter().find_map(|(key, value)| key_of(key).zip(is_source(value).then_some(value)));
            let Some((key, value)) = found.filter(|(key, _)| keys[*key].is_none()) else {
                return Err(invalid("with values of the source, and say nothing else")
                    .hint("put other conditions after WHEN ... AND"));
            };
            keys[key] = Some(self.as_key(self.planner.coerced(*value.clone(), &self.pair)?, key)?);
        }
        keys.into_iter().collect::<Option<_>>().ok_or_else(|| invalid("in all its columns"))
    }

    fn clause(&self, clause: &ast::MergeClause, keys: &[Expr]) -> Result<MergeClause> {
        let when = match clause.clause_kind {
            MergeClauseKind::Matched => When::Matched,
            MergeClauseKind::NotMatched | MergeClauseKind::NotMatchedByTarget => When::NotMatched,
            MergeClauseKind::NotMatchedBySource => When::NotInSource,
        };
        let effect = match &clause.action {
            MergeAction::Insert(insert) if insert.insert_predicate.is_none() => self.insert(insert)?,
            MergeAction::Update(update) if update.update_predicate.is_none() && update.delete_predicate.is_none() => {
                self.update(&update.assignments, keys, when)?
            }
            MergeAction::Delete { .. } => Effect::Delete,
            _ => {
                return Err(Kind::Unsupported
                    .error("a clause takes no WHERE")
                    .hint("write WHEN ... AND condition")
                    .at(Place::of(clause.when_token.0.span.start)));
            }
        };
        Ok(MergeClause { when, condition: self.condition(clause.predicate.as_ref(), when)?, effect })
    }
}

impl ParsedSql {
    pub(crate) fn as_merge(&self) -> Option<&ast::Merge> {
        if let ast::Statement::Merge(merge) = self.statement()? { Some(merge) } else { None }
    }

    /// The table that it writes, if it is a `MERGE`.
    pub fn merges_into(&self) -> Option<Name> {
        if let TableFactor::Table { name, args: None, .. } = &self.as_merge()?.table {
            Some(Name::last_of(name))
        } else {
            None
        }
    }
}

impl Planner<'_> {
    pub fn merge(&self, body: &ParsedSql, table: &TableShape) -> Result<Merge> {
        let (Some(merge), Some(name)) = (body.as_merge(), body.merges_into()) else {
            return Err(body.locate(Kind::Sql.error("expected MERGE INTO and a table's name")));
        };
        if merge.output.is_some() || merge.clauses.is_empty() {
            return Err(body.locate(Kind::Sql.error("a MERGE has one WHEN clause or more, and no OUTPUT or RETURNING")));
        }
        let alias = alias_of(&merge.table, &name);
        let mut source =
            self.keeping_order().select(&body.with(select_from(merge.source.clone(), Vec::new(), None)?))?;
        if source.schema().iter().any(|(owner, _)| owner.is_none()) {
            source = LogicalPlanBuilder::from(source).alias("source")?.build()?;
        }
        let scope = MergeScope::new(self, table, &alias, &source).map_err(|error| body.locate(error))?;
        let keys = scope.keys(&merge.on).map_err(|error| body.locate(error))?;
        let clauses = merge.clauses.iter().map(|clause| scope.clause(clause, &keys)).collect::<Result<_>>()?;
        self.within_limits(Merge { keys, pair: scope.pair, clauses, source })
    }

    /// Each expression has been checked by itself, and this checks them together.
    pub(crate) fn within_limits(&self, merge: Merge) -> Result<Merge> {
        self.limits.check_exprs(merge.exprs(), &merge.pair)?;
        Ok(merge)
    }
}
