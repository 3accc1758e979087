//! Cuts a logical plan into a flow, at every relation that needs state.
//!
//! The plan is cut before it is optimised, so that the flow's shape does not depend on
//! DataFusion's optimiser. Each fragment is optimised on its own when it first runs.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, TableReference};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use xxhash_rust::xxh3::xxh3_64;

use super::inspect::{
    any_operator, fingerprint, is_random, is_repeatable, is_row_wise, is_single_use, keeps_rows_apart,
};
use super::period::{period_of, temporal_period};
use super::{Flow, Fragment, Node, NodeId, Op, Period, Rules, Slot};
use crate::sql::{Extent, Input, Temporal, TemporalKind};
use crate::{Kind, Result};

pub struct Compiler {
    pub(super) nodes: Vec<Node>,
    pub(super) interval: i64,
    rules: Rules,
}

impl Compiler {
    pub fn new(interval: i64, rules: Rules) -> Self {
        Self { nodes: Vec::new(), interval, rules }
    }

    /// The flow of a continuous query.
    pub fn continuous(self, plan: LogicalPlan) -> Result<Flow> {
        let period = period_of(&plan, self.interval)?.map_or(Period::Batch, |(period, _)| period);
        self.finish(plan, period)
    }

    /// The flow of a one-off SELECT, which takes the latest of each input, whatever its period.
    pub fn one_off(self, plan: LogicalPlan) -> Result<Flow> {
        self.finish(plan, Period::Batch)
    }

    fn finish(mut self, plan: LogicalPlan, period: Period) -> Result<Flow> {
        let plan = presentable(plan)?;
        let fields = plan.schema().fields().iter();
        let fields = fields.map(|field| Field::new(field.name(), field.data_type().clone(), true));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let root = self.fragment(plan, period)?;
        self.nodes[root].schema = schema;
        Ok(Flow { nodes: self.nodes })
    }

    pub(super) fn add(&mut self, op: Op, inputs: Vec<NodeId>, schema: SchemaRef, period: Period) -> NodeId {
        let own = match &op {
            Op::Input(input) => format!("{} {:?}", input.id, input.kind),
            Op::Fragment(fragment) => fingerprint(&fragment.plan),
            other => format!("{other:?}"),
        };
        let below: Vec<u64> = inputs.iter().map(|input| self.nodes[*input].signature).collect();
        let types: Vec<_> = schema.fields().iter().map(|field| field.data_type()).collect();
        let signature = xxh3_64(format!("{own} {below:?} {types:?} {period:?}").as_bytes());
        let identity = signature;
        self.nodes.push(Node { op, inputs, schema, period, signature, identity, gives_changes: false });
        self.nodes.len() - 1
    }

    /// A node with the rows of `plan`, evaluated every `period`.
    fn rows(&mut self, plan: &LogicalPlan, period: Period) -> Result<NodeId> {
        match self.boundary(plan, period)? {
            Some(node) => Ok(node),
            None => self.fragment(plan.clone(), period),
        }
    }

    /// A node that runs `plan` as it stands, down to the relations that are nodes of their own.
    pub(super) fn fragment(&mut self, plan: LogicalPlan, period: Period) -> Result<NodeId> {
        let mut inputs = Vec::new();
        let cut = plan.transform_down_with_subqueries(|plan| {
            let Some(node) = self.boundary(&plan, period)? else { return Ok(Transformed::no(plan)) };
            inputs.push(node);
            Ok(Transformed::new(slot(inputs.len() - 1, plan.schema())?, true, TreeNodeRecursion::Jump))
        })?;
        Ok(self.add_fragment(cut.data, inputs, period))
    }

    fn add_fragment(&mut self, plan: LogicalPlan, inputs: Vec<NodeId>, period: Period) -> NodeId {
        let schema = numbered(plan.schema());
        let (single_use, is_random) = (is_single_use(&plan), is_random(&plan));
        let repeatable = !is_random && is_repeatable(&plan);
        self.add(Op::Fragment(Fragment { plan, single_use, repeatable, is_random }), inputs, schema, period)
    }

    /// The node for the top operator of `plan`, if a fragment cannot run it.
    fn boundary(&mut self, plan: &LogicalPlan, period: Period) -> Result<Option<NodeId>> {
        let schema = || numbered(plan.schema());
        if let Some(input) = Input::of(plan) {
            let period = input.period.unwrap_or(period);
            return Ok(Some(self.add(Op::Input(input.clone()), Vec::new(), schema(), period)));
        }
        let Some(temporal) = Temporal::of(plan) else {
            return match self.rules {
                Rules::Plain => Ok(None),
                Rules::Incremental1 => self.aggregate(plan, period),
            };
        };
        let (period, inner) = self.periods(temporal, period)?;
        let (op, input) = match temporal.kind {
            TemporalKind::Window(extent) => (Op::Window(extent), self.rows(&temporal.input, inner)?),
            TemporalKind::Changes => match self.changes(&temporal.input, inner)? {
                Some((input, cancel)) => (Op::Changes { cancel }, input),
                None => (Op::Compare, self.rows(&temporal.input, inner)?),
            },
        };
        Ok(Some(self.add(op, vec![input], schema(), period)))
    }

    /// The periods of a temporal relation and of its input, where its reader's is `outer`.
    pub(super) fn periods(&self, temporal: &Temporal, outer: Period) -> Result<(Period, Period)> {
        check_self_contained(temporal)?;
        let own = temporal_period(temporal, self.interval)?.map_or(outer, |(period, _)| period);
        let inner = match temporal.kind {
            TemporalKind::Window(Extent::Sliding { .. }) => {
                period_of(&temporal.input, self.interval)?.map_or(Period::Batch, |(period, _)| period)
            }
            _ => own,
        };
        Ok((own, inner))
    }

    /// A node that reports the changes of `plan`, and whether a row can be both deleted and inserted.
    fn changes(&mut self, plan: &LogicalPlan, period: Period) -> Result<Option<(NodeId, bool)>> {
        let mut above = Vec::new();
        let mut source = plan;
        while is_row_wise(source) {
            above.push(source);
            source = source.inputs()[0];
        }
        if self.rules == Rules::Plain {
            return Ok(None);
        }
        let Some(mut node) = self.aggregate(source, period)? else { return Ok(None) };
        self.nodes[node].gives_changes = true;
        if !above.is_empty() {
            let mut plan = slot(0, source.schema())?;
            for operator in above.iter().rev() {
                plan = with_input(operator, plan)?;
            }
            node = self.add_fragment(plan, vec![node], period);
            self.nodes[node].gives_changes = true;
        }
        Ok(Some((node, !above.into_iter().all(keeps_rows_apart))))
    }
}

/// `operator` over another input that has the same columns.
pub(super) fn with_input(operator: &LogicalPlan, input: LogicalPlan) -> Result<LogicalPlan> {
    use datafusion::common::tree_node::TreeNode;
    Ok(operator.clone().map_children(|_| Ok(Transformed::yes(input.clone())))?.data)
}

/// Between nodes, columns go by position, since two of a join may share a name.
pub(super) fn numbered(schema: &DFSchema) -> SchemaRef {
    let fields = schema.fields().iter().enumerate();
    let fields = fields.map(|(index, field)| field.as_ref().clone().with_name(format!("#{index}")));
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}

/// The columns of `plan` under the names in `schema`.
pub(super) fn renamed(plan: LogicalPlan, schema: &DFSchema) -> Result<LogicalPlan> {
    // A union's branch is given the union's names, which it loses when it is analysed again.
    let plan = plan.recompute_schema()?;
    let columns = plan.schema().columns().into_iter().zip(schema.iter());
    let columns =
        columns.map(|(column, (owner, field))| Expr::Column(column).alias_qualified(owner.cloned(), field.name()));
    let columns: Vec<Expr> = columns.collect();
    Ok(LogicalPlan::Projection(datafusion::logical_expr::Projection::try_new(columns, Arc::new(plan))?))
}

fn slot(index: usize, schema: &DFSchema) -> Result<LogicalPlan> {
    let source = Arc::new(Slot { index, schema: numbered(schema) });
    let name = TableReference::bare(format!("input {index}"));
    renamed(LogicalPlanBuilder::scan(name, source, None)?.build()?, schema)
}

/// State is kept once for a relation, not once for each outer row or each round of a recursion.
fn check_self_contained(temporal: &Temporal) -> Result<()> {
    use datafusion::catalog::cte_worktable::CteWorkTable;
    let input = &temporal.input;
    let reads_work_table = |plan: &LogicalPlan| match plan {
        LogicalPlan::TableScan(scan) => {
            datafusion::datasource::source_as_provider(&scan.source).is_ok_and(|provider| provider.is::<CteWorkTable>())
        }
        _ => false,
    };
    let recurses = |plan: &LogicalPlan| matches!(plan, LogicalPlan::RecursiveQuery(_));
    let escapes = any_operator(input, reads_work_table) && !any_operator(input, recurses);
    if escapes || !input.all_out_ref_exprs().is_empty() {
        return Err(Kind::Sql
            .error("a window or CHANGES cannot refer to the outer query or to a running recursion")
            .hint("move that condition outside the function")
            .at(temporal.place));
    }
    Ok(())
}

/// Makes a result fit for JSON objects and files: distinct names, and JSON values as text.
fn presentable(plan: LogicalPlan) -> Result<LogicalPlan> {
    use datafusion_functions_json::{JSON_UNION_DATA_TYPE, udfs::json_union_to_text_udf};
    let schema = Arc::clone(plan.schema());
    let mut taken: HashSet<String> = HashSet::new();
    let mut changed = false;
    let mut columns = Vec::new();
    for (owner, field) in schema.iter() {
        let mut expr = Expr::Column(Column::from((owner, field)));
        let is_json = *field.data_type() == *JSON_UNION_DATA_TYPE;
        if is_json {
            expr = json_union_to_text_udf().call(vec![expr]);
        }
        let mut name = field.name().clone();
        if taken.contains(&name) {
            let mut names = (1..).map(|n| format!("{}_{n}", field.name()));
            let free = |name: &String| !taken.contains(name) && !schema.has_column_with_unqualified_name(name);
            name = names.find(free).unwrap_or_default();
        }
        changed |= is_json || name != *field.name();
        columns.push(expr.alias(&name));
        taken.insert(name);
    }
    Ok(if changed { LogicalPlanBuilder::from(plan).project(columns)?.build()? } else { plan })
}
