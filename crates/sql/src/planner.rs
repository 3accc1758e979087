//! Plans SQL against a catalog that the caller supplies, and records which of its objects were used.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;

use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::catalog::cte_worktable::CteWorkTable;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, Result as DfResult, TableReference};
use datafusion::datasource::provider_as_source;
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner, RelationPlanner, TypePlanner};
use datafusion::logical_expr::{
    AggregateUDF, EmptyRelation, Expr, HigherOrderUDF, LogicalPlan, Projection, ScalarUDF, TableSource, WindowUDF,
};
use datafusion::optimizer::Analyzer;
use datafusion::sql::planner::{PlannerContext, SqlToRel};
use datafusion::sql::sqlparser::ast::{self, Spanned};
use tidemill_common::{Error, Kind, Place, Result};
use tidemill_functions::cancel::set_token;
use tidemill_functions::library;
use tokio_util::sync::CancellationToken;

use crate::corrections::hooks::PlannerHooks;
use crate::corrections::syntax;
use crate::exact::ExactArithmetic;
use crate::expansion::check_expansion;
use crate::limits::{PlanningLimits, RelationTypeLimit};
use crate::relation::{FUNCTIONS, REJECTED_BY_ANY, REJECTED_BY_SINK, TemporalPlanner};
use crate::scalar_subquery::make_nullable;
use crate::{
    Dialect, Input, ParsedSql, PlanningCatalog, Resolved, corrections, faulty_expr, has_subquery, table_function,
};

/// Plans statements in one version of the dialect, against one state of the catalog.
///
/// It is cheap to make, and is meant for one statement: [`Planner::used`] covers all that it has planned. Its methods
/// for each kind of statement are in the module for that kind.
pub struct Planner<'a> {
    session: &'a SessionState,
    catalog: &'a dyn PlanningCatalog,
    dialect: Dialect,
    relation_planners: Vec<Arc<dyn RelationPlanner>>,
    expr_planners: Vec<Arc<dyn ExprPlanner>>,
    used: Rc<RefCell<BTreeSet<u64>>>,
    options: Arc<ConfigOptions>,
    pub(crate) limits: PlanningLimits,
    allows_nulls: bool,
}

impl<'a> Planner<'a> {
    pub fn new(session: &'a SessionState, catalog: &'a dyn PlanningCatalog) -> Self {
        Self::in_dialect(Dialect::LATEST, session, catalog)
    }

    pub fn in_dialect(dialect: Dialect, session: &'a SessionState, catalog: &'a dyn PlanningCatalog) -> Self {
        let mut relation_planners: Vec<Arc<dyn RelationPlanner>> = vec![Arc::new(TemporalPlanner)];
        let mut expr_planners = session.expr_planners().to_vec();
        if dialect.has_corrections() {
            let hooks = Arc::new(PlannerHooks::default());
            relation_planners.push(Arc::clone(&hooks) as _);
            expr_planners.push(hooks);
        }
        Self {
            session,
            catalog,
            dialect,
            relation_planners,
            expr_planners,
            used: Rc::default(),
            options: Arc::clone(session.config_options()),
            limits: PlanningLimits::default(),
            allows_nulls: false,
        }
    }

    /// This planner, for a statement that a request brings. It refuses a statement that would grow too large when its
    /// functions are inlined and its expressions rewritten, and it stops soon after `cancel` is cancelled.
    ///
    /// Do not use it for a stored definition, which must load whatever its size.
    pub fn for_request(mut self, cancel: CancellationToken) -> Self {
        set_token(Arc::make_mut(&mut self.options), cancel);
        self.limits = PlanningLimits::for_request(Arc::clone(&self.options));
        self.relation_planners.insert(0, Arc::new(RelationTypeLimit::default()));
        self
    }

    /// A planner with the same catalog, options and limits, which has planned nothing yet.
    fn fresh(&self) -> Self {
        let mut fresh = Self::in_dialect(self.dialect, self.session, self.catalog);
        fresh.options = Arc::clone(&self.options);
        fresh.limits = self.limits.clone();
        if self.limits.are_set() {
            fresh.relation_planners.insert(0, Arc::new(RelationTypeLimit::default()));
        }
        fresh
    }

    /// This planner, but the `ORDER BY` of a subquery stays.
    pub(crate) fn keeping_order(&self) -> Self {
        let mut options = self.options().clone();
        options.sql_parser.enable_subquery_sort_elimination = false;
        Self { used: Rc::clone(&self.used), options: Arc::new(options), ..self.fresh() }
    }

    /// This planner, but no column is `NOT NULL`.
    pub(crate) fn allowing_nulls(&self) -> Self {
        Self { allows_nulls: true, ..self.fresh() }
    }

    /// An expression of the columns of `schema`, before types are coerced.
    pub(crate) fn expr(&self, expr: &ast::Expr, schema: &DFSchema, context: &mut PlannerContext) -> Result<Expr> {
        let mut expr = expr.clone();
        if self.dialect.has_corrections() {
            syntax::rewrite_expr(&mut expr, &|name| self.catalog.function(name).is_some());
        }
        self.limits.check_syntax(&expr)?;
        let planned = SqlToRel::new(self).sql_to_expr(expr, schema, context);
        self.limits.check_cancelled()?;
        let planned = planned.map_err(|error| self.with_nearest_function(error.into()))?;
        Ok(if self.dialect.has_corrections() {
            corrections::correct_expr(planned, schema, &self.limits)?
        } else {
            planned
        })
    }

    /// The column of `rows` at `index`, as a value for a column of the type `target`.
    pub(crate) fn assigned_column(&self, rows: &LogicalPlan, index: usize, target: &DataType) -> Result<Expr> {
        let constant = corrections::constant_of(rows, index);
        let value = constant.unwrap_or_else(|| Expr::Column(rows.schema().qualified_field(index).into()));
        Ok(corrections::assigned(value, target, rows.schema())?)
    }

    /// An expression of one row of `schema`, before types are coerced. It may have no aggregate or subquery.
    pub(crate) fn uncoerced(&self, expr: &ast::Expr, schema: &DFSchema) -> Result<Expr> {
        let planned = self.expr(expr, schema, &mut PlannerContext::new())?;
        let reads_rows = planned.exists(|part| {
            Ok(matches!(part, Expr::AggregateFunction(_) | Expr::WindowFunction(_) | Expr::Unnest(_)))
        })?;
        if reads_rows || has_subquery(&planned) {
            return Err(Kind::Sql
                .error(format!("{expr} reads more than one row"))
                .hint("compute it in the source, after USING"));
        }
        Ok(planned)
    }

    /// `expr` with its types coerced. DataFusion's analyzer works on plans, so it is put in a projection for that.
    pub(crate) fn coerced(&self, expr: Expr, schema: &DFSchema) -> Result<Expr> {
        let rows = EmptyRelation { produce_one_row: true, schema: Arc::new(schema.clone()) };
        let plan = Projection::try_new(vec![expr.alias("value")], Arc::new(LogicalPlan::EmptyRelation(rows)))?;
        let exprs = self.coerce(LogicalPlan::Projection(plan))?.expressions();
        Ok(exprs.into_iter().next().unwrap_or_default().unalias_nested().data)
    }

    /// An expression of one row of `schema`.
    pub(crate) fn row_expr(&self, expr: &ast::Expr, schema: &DFSchema) -> Result<Expr> {
        let planned = self.uncoerced(expr, schema).and_then(|planned| self.coerced(planned, schema));
        planned.map_err(|error| error.at(Place::of(expr.span().start)))
    }

    /// The objects that the statements planned so far name.
    pub fn used(&self) -> BTreeSet<u64> {
        self.used.borrow().clone()
    }

    /// The logical plan of a statement, before types are coerced.
    pub fn unchecked(&self, body: &ParsedSql) -> Result<LogicalPlan> {
        self.plan(body).map_err(|error| body.locate(error))
    }

    fn plan(&self, body: &ParsedSql) -> Result<LogicalPlan> {
        check_expansion(&body.ast, self.catalog)?;
        let mut statement = *body.ast.clone();
        if self.dialect.has_corrections() {
            syntax::rewrite_statement(&mut statement, &|name| self.catalog.function(name).is_some());
        }
        self.limits.check_statement(&statement)?;
        let planned = SqlToRel::new(self).statement_to_plan(statement);
        // DataFusion turns some failures, such as that of a constant, into other errors.
        self.limits.check_cancelled()?;
        let planned = planned.map_err(|error| self.with_nearest_function(error.into()))?;
        Ok(if self.dialect.has_corrections() { corrections::correct(planned, &self.limits)? } else { planned })
    }

    /// A name in upper case comes from the corrections of syntax, which prefer our own function to DataFusion's.
    fn built_in(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        let functions = self.session.scalar_functions();
        let lower = name.to_lowercase();
        if name == lower {
            return functions.get(name).or_else(|| library().scalars.get(name)).cloned();
        }
        tidemill_functions::internal(&lower).or_else(|| functions.get(&lower).cloned())
    }

    /// DataFusion always names some function, however far off, and does not see swapped letters.
    fn with_nearest_function(&self, error: Error) -> Error {
        let unknown = error.message.strip_prefix("Invalid function '").and_then(|rest| rest.split_once('\''));
        let Some((name, _)) = unknown else { return error };
        if self.session.window_functions().contains_key(name) {
            return Kind::Sql.error(format!("the window function '{name}' needs OVER (...)")).at(error.place);
        }
        let known =
            [self.udf_names(), self.udaf_names(), self.udwf_names(), self.higher_order_function_names()].concat();
        Kind::Sql.error(format!("there is no function '{name}'")).suggest(name, known).at(error.place)
    }

    /// The logical plan of a statement that only reads, with types coerced but not optimised.
    pub fn select(&self, body: &ParsedSql) -> Result<LogicalPlan> {
        let mut error = match self.plan_select(body) {
            Ok(plan) => return Ok(plan),
            Err(error) => error,
        };
        if error.place.is_none()
            && !matches!(error.kind, Kind::TooLarge | Kind::Unavailable)
            && let Some(statement) = body.statement()
        {
            error.place = faulty_expr::place(statement, &error, &|changed| self.plan_select(&body.with(changed)).err());
        }
        Err(body.locate(error))
    }

    fn plan_select(&self, body: &ParsedSql) -> Result<LogicalPlan> {
        let plan = self.plan(body)?;
        if plan.schema().fields().is_empty() {
            return Err(Kind::Sql.error("the SELECT has no columns").hint("write SELECT * for all of them"));
        }
        let read_only = datafusion::prelude::SQLOptions::new()
            .with_allow_ddl(false)
            .with_allow_dml(false)
            .with_allow_statements(false);
        read_only.verify_plan(&plan)?;
        self.coerce(plan)
    }

    /// Runs the analyzer. Every plan and expression passes through here, so this also checks their size.
    pub fn coerce(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        // The rules for flows know DataFusion's operators, so exact arithmetic waits until a fragment runs.
        let mut analyzer: Analyzer = self.session.analyzer().clone();
        analyzer.rules.retain(|rule| rule.name() != ExactArithmetic::NAME);
        let plan = analyzer.execute_and_check(make_nullable(plan)?, self.options(), |_, _| {})?;
        self.limits.check_plan(&plan)?;
        Ok(plan)
    }
}

/// DataFusion inlines a source that has a logical plan.
struct View(Arc<LogicalPlan>);

impl TableSource for View {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.0.schema().inner())
    }

    fn get_logical_plan(&self) -> Option<Cow<'_, LogicalPlan>> {
        Some(Cow::Borrowed(&self.0))
    }
}

impl ContextProvider for Planner<'_> {
    fn get_table_source(&self, name: TableReference) -> DfResult<Arc<dyn TableSource>> {
        self.limits.check_cancelled()?;
        let found = match name.schema() {
            None | Some("public") => self.catalog.relation(name.table()),
            Some(schema @ (REJECTED_BY_ANY | REJECTED_BY_SINK)) => {
                let input = self.catalog.rejected_by(name.table(), schema == REJECTED_BY_SINK);
                input.map(|input| (input.id, Resolved::Input(input)))
            }
            Some(schema) => self.catalog.built_in(schema, name.table()),
        };
        let Some((id, relation)) = found else {
            return Err(Kind::Sql
                .error(format!("there is no stream, table, view or query named {name}"))
                .suggest(name.table(), self.catalog.relation_names())
                .into());
        };
        self.used.borrow_mut().insert(id);
        Ok(match relation {
            Resolved::Input(input) if self.allows_nulls => {
                let fields = input.schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true));
                Arc::new(Input { schema: Arc::new(Schema::new(fields.collect::<Vec<_>>())), ..input })
            }
            Resolved::Input(input) => Arc::new(input),
            Resolved::View(plan) => Arc::new(View(plan)),
        })
    }

    fn get_table_function_source(&self, name: &str, args: Vec<Expr>) -> DfResult<Arc<dyn TableSource>> {
        let functions = self.session.table_functions();
        let Some(function) = functions.get(&name.to_lowercase()) else {
            return Err(Kind::Sql
                .error(format!("there is no function '{name}' for FROM"))
                .suggest(name, functions.keys().map(String::as_str).chain(FUNCTIONS))
                .into());
        };
        self.limits.check_exprs(&args, &DFSchema::empty())?;
        table_function::call(Arc::clone(function), args, self.session, &self.options).map(provider_as_source)
    }

    fn create_cte_work_table(&self, name: &str, schema: SchemaRef) -> DfResult<Arc<dyn TableSource>> {
        Ok(provider_as_source(Arc::new(CteWorkTable::new(name, schema))))
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        &self.expr_planners
    }

    fn get_type_planner(&self) -> Option<Arc<dyn TypePlanner>> {
        self.dialect.has_corrections().then(|| Arc::new(PlannerHooks::default()) as _)
    }

    fn get_relation_planners(&self) -> &[Arc<dyn RelationPlanner>] {
        &self.relation_planners
    }

    /// The user's functions come first, so that a later built-in one cannot change a stored query.
    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        let Some((id, function)) = self.catalog.function(name) else {
            return self.built_in(name);
        };
        self.used.borrow_mut().insert(id);
        Some(function)
    }

    fn get_higher_order_meta(&self, name: &str) -> Option<Arc<HigherOrderUDF>> {
        if let Some(function) = self.session.higher_order_functions().get(name) {
            return Some(Arc::clone(function));
        }
        if self.catalog.function(name).is_some() {
            return None;
        }
        library().higher_order.get(name).cloned()
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        self.session.aggregate_functions().get(name).or_else(|| library().aggregates.get(name)).cloned()
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        self.session.window_functions().get(name).cloned()
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        &self.options
    }

    fn udf_names(&self) -> Vec<String> {
        let built_in = self.session.scalar_functions().keys().cloned();
        built_in.chain(library().scalars.keys().map(ToString::to_string)).chain(self.catalog.function_names()).collect()
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        let added = library().higher_order.keys().map(ToString::to_string);
        self.session.higher_order_functions().keys().cloned().chain(added).collect()
    }

    fn udaf_names(&self) -> Vec<String> {
        let added = library().aggregates.keys().map(ToString::to_string);
        self.session.aggregate_functions().keys().cloned().chain(added).collect()
    }

    fn udwf_names(&self) -> Vec<String> {
        self.session.window_functions().keys().cloned().collect()
    }
}
