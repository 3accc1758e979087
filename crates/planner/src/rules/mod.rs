//! The rules that give an operator a node of its own, so that it need not be recomputed.
//!
//! A rule must give the same rows as evaluating the query from scratch in every batch. An operator that no rule fits
//! stays in a fragment. A rule decides the layout of stored state, so a new one needs a new variant of [`Rules`].

mod aggregate;
mod event;
mod folds;
mod join;

mod top_n;

use datafusion::logical_expr::LogicalPlan;
use tidemill_common::Result;
use tidemill_sql::Period;

pub(super) use join::key_pair;

pub(super) use top_n::common_partition;

use super::compile::Built;
use super::inspect::is_timeless;
use super::{Compiler, Rules};

impl Compiler {
    pub(super) fn rule(&mut self, plan: &LogicalPlan, needed: &[bool], period: Period) -> Result<Option<Built>> {
        match plan {
            _ if self.rules == Rules::Plain || !is_timeless(plan) => Ok(None),
            LogicalPlan::Aggregate(aggregate) => {
                let (aggregate, columns) = aggregate::in_fixed_order(aggregate, needed, self.dialect)?;
                let node = match self.aggregate(&aggregate, period)? {
                    None => self.event_aggregate(&aggregate, period)?,
                    node => node,
                };
                Ok(node.map(|node| Built { node, columns }))
            }
            LogicalPlan::Join(join) => self.join(join, needed, period),
            LogicalPlan::Window(window) => self.partitions(window, needed, period),
            _ => Ok(None),
        }
    }

    /// Whether `rule` gives a node that can report its changes.
    pub(super) fn has_maintaining_rule(&self, plan: &LogicalPlan) -> bool {
        match plan {
            _ if !is_timeless(plan) => false,
            LogicalPlan::Aggregate(aggregate) => self.method(aggregate).is_some(),
            LogicalPlan::Join(join) => self.sides(join).is_some_and(|sides| !sides.is_lookup),
            LogicalPlan::Window(window) => self.partition_keys(window).is_some(),
            _ => false,
        }
    }
}
