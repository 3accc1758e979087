//! The rules for the first rows of a maintained relation, and for other window functions of one.

use std::sync::Arc;

use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::logical_expr::{Expr, LogicalPlan, Window, lit};
use tidemill_common::Result;
use tidemill_sql::{Period, Ranking};

use crate::columns::{all, columns, mark_read, numbered, positions, project, renamed, scan};
use crate::compile::Built;
use crate::{Compiler, Fragment, GroupsSpec, Op, TopNSpec};

/// The needed columns of `input`, or a constant if there are none.
fn carried(input: &LogicalPlan, needed: &[bool]) -> Vec<Expr> {
    let columns = columns(input.schema(), needed);
    if columns.is_empty() { vec![lit(true)] } else { columns }
}

/// The expressions that all of a window's calls are partitioned by, if there are any.
pub(crate) fn common_partition(window: &Window) -> Option<Vec<Expr>> {
    let keys_of = |call: &Expr| match call.clone().unalias_nested().data {
        Expr::WindowFunction(call) => call.params.partition_by,
        _ => Vec::new(),
    };
    let mut keys = keys_of(window.window_expr.first()?);
    keys.retain(|key| window.window_expr.iter().all(|call| keys_of(call).contains(key)));
    Some(keys).filter(|keys| !keys.is_empty())
}

impl Compiler {
    pub(crate) fn top_n(
        &mut self,
        ranking: &Ranking,
        input: &LogicalPlan,
        needed: &[bool],
        period: Period,
    ) -> Result<Built> {
        let (needed, number) = needed.split_at(all(input).len());
        let keys = ranking.keys.len();
        let numbers = number == [true];
        let sorted = ranking.order.iter().map(|sort| sort.expr.clone());
        let exprs = ranking.keys.iter().cloned().chain(sorted).chain(carried(input, needed));
        let changes = self.changes(project(input.clone(), exprs.collect())?, period)?;
        let order =
            ranking.order.iter().map(|sort| SortOptions { descending: !sort.asc, nulls_first: sort.nulls_first });
        let mut fields = self.nodes[changes].schema.fields()[keys + order.len()..].to_vec();
        let columns = positions(needed, 0).into_iter().chain(number.iter().map(|_| numbers.then_some(fields.len())));
        let columns = columns.collect();
        if numbers {
            fields.push(Arc::new(Field::new("number", DataType::UInt64, false)));
        }
        let skip = ranking.skip;
        let fetch = ranking.fetch;
        let append_only = self.nodes[changes].append_only;
        let top = TopNSpec {
            keys,
            order: order.collect(),
            skip,
            fetch,
            numbers,
            append_only,
            description: ranking.to_string(),
        };
        Ok(Built { node: self.add(Op::TopN(top), vec![changes], Arc::new(Schema::new(fields)), period), columns })
    }

    /// What all the functions of `window` partition by, if its input is maintained.
    pub(super) fn partition_keys(&self, window: &Window) -> Option<Vec<Expr>> {
        let keys = common_partition(window)?;
        self.is_maintained(&window.input).then_some(keys)
    }

    pub(super) fn partitions(&mut self, window: &Window, needed: &[bool], period: Period) -> Result<Option<Built>> {
        let Some(key_exprs) = self.partition_keys(window) else { return Ok(None) };
        let input = window.input.as_ref();
        let keys = key_exprs.len();
        let mut read = needed[..all(input).len()].to_vec();
        window.window_expr.iter().for_each(|call| mark_read(&mut read, input.schema(), call));
        let changes =
            self.changes(project(input.clone(), [key_exprs.clone(), carried(input, &read)].concat())?, period)?;
        let rows = renamed(scan(0, &self.nodes[changes].schema)?, &positions(&read, keys), input.schema())?;
        let plan = LogicalPlan::Window(Window { input: Arc::new(rows), ..window.clone() });
        let description = plan.display().to_string();
        let exprs = [key_exprs, carried(&plan, needed)].concat();
        let recompute = Fragment::new(project(plan, exprs)?);
        let schema = numbered(recompute.plan.schema());
        let op = Op::Groups(GroupsSpec { keys, recompute, reduce: None, has_partials: false, description });
        Ok(Some(Built { node: self.add(op, vec![changes], schema, period), columns: positions(needed, keys) }))
    }
}
