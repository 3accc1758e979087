//! Cuts a logical plan into a flow, at every relation that needs state.
//!
//! The plan is cut before it is optimised, so that the flow's shape does not depend on
//! DataFusion's optimiser. Each fragment is optimised on its own when it first runs.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use serde::{Deserialize, Serialize};
use tidemill_common::{Kind, Result};
use tidemill_sql::walk::rewriter;
use tidemill_sql::{Applied, Dialect, Extent, Input, Period, Temporal, TemporalKind};
use xxhash_rust::xxh3::xxh3_64;

use crate::branches::unique_key;
use crate::columns::{all, needs, numbered, renamed, scan};
use crate::inspect::{any_operator, has_lasting_order, is_self_contained};
use crate::period::{period_of, temporal_period};
use crate::{Flow, Fragment, Node, NodeId, Op};

/// Which rewrites compile a query. It is stored with the query and never changes, since the shape
/// of its state follows from it. New rules are a new variant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rules {
    /// Keep the rows of every window, and recompute.
    Plain,
    Incremental1,
}

/// A node that stands for a relation.
pub(crate) struct Built {
    pub node: NodeId,
    /// For each column of the relation, the node's column, if it has one.
    pub columns: Vec<Option<usize>>,
}

impl Built {
    pub fn whole(node: NodeId, width: usize) -> Self {
        Self { node, columns: (0..width).map(Some).collect() }
    }
}

/// Compiles one query. Its methods for each kind of relation are in `normalize`, `changes`, `event_time` and `rules`.
pub struct Compiler {
    pub(crate) nodes: Vec<Node>,
    /// The node that closes each event-time window so far.
    pub(crate) event_time_windows: Vec<(Temporal, NodeId)>,
    pub(crate) rules: Rules,
    /// A rule that changes the shape of state applies only from the dialect that brought it.
    pub(crate) dialect: Dialect,
    interval_ms: i64,
}

impl Compiler {
    pub fn new(interval_ms: i64, rules: Rules) -> Self {
        Self { nodes: Vec::new(), event_time_windows: Vec::new(), interval_ms, rules, dialect: Dialect::LATEST }
    }

    pub fn in_dialect(self, dialect: Dialect) -> Self {
        Self { dialect, ..self }
    }

    /// The flow of a continuous query.
    pub fn continuous(self, plan: LogicalPlan) -> Result<Flow> {
        let period = self.period(&plan)?;
        self.every(period, plan)
    }

    /// The same for a plan that is known to fit `period`.
    pub fn every(mut self, period: Period, plan: LogicalPlan) -> Result<Flow> {
        let plan = self.normalize(presentable(plan)?)?;
        if self.is_published_by_changes(&plan) {
            self.changes(plan.clone(), period)?;
        } else {
            self.fragment(plan.clone(), period)?;
        }
        Ok(self.finish(&plan))
    }

    /// The flow of a continuous `MERGE`'s source, whose rows keep their order.
    pub fn source(mut self, plan: LogicalPlan) -> Result<Flow> {
        let period = self.period(&plan)?;
        let plan = self.normalize(plan)?;
        self.fragment(plan.clone(), period)?;
        Ok(self.keeping_order().finish(&plan))
    }

    /// The flow of a one-off SELECT, which takes the latest of each input, whatever its period.
    pub fn one_off(mut self, plan: LogicalPlan) -> Result<Flow> {
        let plan = presentable(plan)?;
        self.fragment(plan.clone(), Period::Batch)?;
        Ok(self.finish(&plan))
    }

    fn period(&self, plan: &LogicalPlan) -> Result<Period> {
        Ok(period_of(plan, self.interval_ms)?.map_or(Period::Batch, |(period, _)| period))
    }

    fn keeping_order(mut self) -> Self {
        let scatters = |plan: &LogicalPlan| matches!(plan, LogicalPlan::Join(_) | LogicalPlan::Window(_));
        for node in &mut self.nodes {
            if let Op::Fragment(fragment) = &mut node.op {
                fragment.is_serial = any_operator(&fragment.plan, scatters);
            }
        }
        self
    }

    /// The last node is that of `plan`.
    fn finish(mut self, plan: &LogicalPlan) -> Flow {
        let fields = plan.schema().fields().iter();
        let fields: Vec<_> = fields.map(|field| Field::new(field.name(), field.data_type().clone(), true)).collect();
        let event_times = (0..fields.len()).filter_map(|index| Some((index, self.event_time(plan, index)?.watermark)));
        let event_times = event_times.collect();
        let root = self.nodes.len() - 1;
        self.nodes[root].schema = Arc::new(Schema::new(fields));
        for id in (0..=root).rev() {
            let node = &self.nodes[id];
            let reads_rows = node.op.kind().rereads_inputs(node.emits_rows);
            for input in node.inputs.clone() {
                self.nodes[input].emits_rows = reads_rows || !self.nodes[input].emits_changelog;
            }
        }
        let key = if self.nodes[root].emits_changelog { unique_key(plan) } else { None };
        Flow { nodes: self.nodes, event_times, key }
    }

    pub(crate) fn add(&mut self, op: Op, inputs: Vec<NodeId>, schema: SchemaRef, period: Period) -> NodeId {
        let own = op.kind().signature();
        let below: Vec<u64> = inputs.iter().map(|input| self.nodes[*input].signature).collect();
        let types: Vec<_> = schema.fields().iter().map(|field| field.data_type()).collect();
        let signature = xxh3_64(format!("{own} {below:?} {types:?} {period:?}").as_bytes());
        let append_only = op.kind().is_append_only(inputs.iter().all(|input| self.nodes[*input].append_only));
        self.nodes.push(Node {
            op,
            inputs,
            schema,
            period,
            signature,
            identity: signature,
            emits_changelog: false,
            emits_rows: true,
            append_only,
            watermarks: Vec::new(),
        });
        self.nodes.len() - 1
    }

    /// A node with the rows of `plan`, evaluated every `period`.
    pub(crate) fn rows(&mut self, plan: &LogicalPlan, period: Period) -> Result<NodeId> {
        match Input::of(plan) {
            Some(input) => Ok(self.add_input(input, period)),
            None => self.fragment(plan.clone(), period),
        }
    }

    fn add_input(&mut self, input: &Input, period: Period) -> NodeId {
        self.add(Op::Input(input.clone()), Vec::new(), input.numbered(), input.period.unwrap_or(period))
    }

    /// A node that runs `plan` as it stands, down to the relations that are nodes of their own.
    pub(crate) fn fragment(&mut self, plan: LogicalPlan, period: Period) -> Result<NodeId> {
        let needed = all(&plan);
        let mut inputs = Vec::new();
        let plan = self.cut(plan, &needed, period, &mut inputs)?;
        Ok(self.add_fragment(plan, inputs, period))
    }

    fn cut(
        &mut self,
        plan: LogicalPlan,
        needed: &[bool],
        period: Period,
        inputs: &mut Vec<NodeId>,
    ) -> Result<LogicalPlan> {
        if let Some(built) = self.boundary(&plan, needed, period)? {
            return self.slot(&built, plan.schema(), inputs);
        }
        let operator = plan.clone();
        let mut cut =
            |plan: LogicalPlan, needed: &[bool]| Ok(Transformed::yes(self.cut(plan, needed, period, inputs)?));
        let plan = plan.map_subqueries(rewriter(|subquery: LogicalPlan| cut(subquery.clone(), &all(&subquery))))?.data;
        Ok(plan
            .map_children(rewriter(|input: LogicalPlan| cut(input.clone(), &needs(&operator, needed, &input))))?
            .data)
    }

    /// Adds `built` to a fragment's inputs, and reads it as a relation with the columns of `schema`.
    pub(crate) fn slot(&self, built: &Built, schema: &DFSchema, inputs: &mut Vec<NodeId>) -> Result<LogicalPlan> {
        inputs.push(built.node);
        renamed(scan(inputs.len() - 1, &self.nodes[built.node].schema)?, &built.columns, schema)
    }

    pub(crate) fn add_fragment(&mut self, plan: LogicalPlan, inputs: Vec<NodeId>, period: Period) -> NodeId {
        let schema = numbered(plan.schema());
        self.add(Op::Fragment(Fragment::new(plan)), inputs, schema, period)
    }

    /// The node for the top operator of `plan`, if a fragment cannot run it or a rule does better.
    pub(crate) fn boundary(&mut self, plan: &LogicalPlan, needed: &[bool], period: Period) -> Result<Option<Built>> {
        if let Some(input) = Input::of(plan) {
            return Ok(Some(Built::whole(self.add_input(input, period), needed.len())));
        }
        if let Some(applied) = Applied::of(plan) {
            return Ok(Some(Built::whole(self.closure(applied, numbered(plan.schema()), period)?, needed.len())));
        }
        let Some(temporal) = Temporal::of(plan) else { return self.rule(plan, needed, period) };
        let (period, inner) = self.periods(temporal, period)?;
        let (op, input) = match &temporal.kind {
            TemporalKind::Window(extent) => (Op::Window(*extent), self.rows(&temporal.input, inner)?),
            TemporalKind::Changes => self.reported_changes(&temporal.input, inner)?,
            TemporalKind::Top(ranking) => return self.top_n(ranking, &temporal.input, needed, period).map(Some),
            TemporalKind::Lateness(passes) => return self.lateness(temporal, *passes, period).map(Some),
            TemporalKind::Event(call) => return self.event_rows(temporal, call, needed, period).map(Some),
        };
        Ok(Some(Built::whole(self.add(op, vec![input], numbered(plan.schema()), period), needed.len())))
    }

    fn closure(&mut self, applied: &Applied, schema: SchemaRef, period: Period) -> Result<NodeId> {
        let is_ordered = applied.closure.state.as_ref().is_some_and(|state| state.is_ordered);
        let mut inputs = Vec::new();
        for input in &applied.inputs {
            inputs.push(self.fragment(input.clone(), period)?);
            // If a replay could give these rows in another order, they go into the determinant log.
            if let Some(Op::Fragment(fragment)) = self.nodes.last_mut().map(|node| &mut node.op) {
                fragment.repeatable &= !is_ordered || has_lasting_order(input);
            }
        }
        Ok(self.add(Op::Closure(applied.closure.clone()), inputs, schema, period))
    }

    /// The periods of a temporal relation and of its input, where its reader's is `outer`.
    pub(crate) fn periods(&self, temporal: &Temporal, outer: Period) -> Result<(Period, Period)> {
        // State is kept once for a relation, not once for each outer row or each round of a recursion.
        if !is_self_contained(&temporal.input) {
            return Err(Kind::Sql
                .error("a window or CHANGES cannot refer to the outer query or to the recursive CTE that it is part of")
                .hint("move that condition outside the function")
                .at(temporal.place));
        }
        let own = temporal_period(temporal, self.interval_ms)?.map_or(outer, |(period, _)| period);
        match temporal.kind {
            TemporalKind::Window(Extent::Sliding { .. }) => Ok((own, self.period(&temporal.input)?)),
            _ => Ok((own, own)),
        }
    }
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
