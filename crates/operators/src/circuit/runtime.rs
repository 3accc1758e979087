//! What runs each node of a circuit.
//!
//! A join that reads a table's own index saves no state, and neither does the changelog scan below it. On a cluster the
//! join keeps a copy, which a scan with no state fills in its first batch. So one snapshot opens with or without a cluster.

use std::collections::{BTreeMap, BTreeSet};

use tidemill_common::Result;
use tidemill_planner::{Flow, NodeId, Op};

use crate::cache::Cache;
use crate::fragment::{Compute, FragmentRunner};
use crate::invariant::broken;
use crate::join::TableJoin;
use crate::operator::NodeSetup;
use crate::registry::{OperatorState, StoredOperator, build};
use crate::remote::ClusterDriver;
use crate::shards::build_in_shards;

/// What a circuit keeps for a node from batch to batch.
pub(super) enum NodeRuntime {
    Stateless,
    Fragment(Box<FragmentRunner>),
    TableJoin(Box<TableJoin>),
    Operator(Box<dyn StoredOperator>),
}

impl NodeRuntime {
    /// One for each node, with its state from `saved`. With `remote`, the operators are on executors.
    pub fn for_flow(
        flow: &Flow,
        compute: &Compute,
        saved: &BTreeMap<NodeId, OperatorState>,
        remote: Option<&ClusterDriver>,
    ) -> Result<Vec<Self>> {
        let mut table_joins = BTreeMap::new();
        let mut unused_scans = BTreeSet::new();
        for (id, node) in flow.nodes.iter().enumerate() {
            if let Op::Join(spec) = &node.op
                && let Some(lookup) = &spec.table_lookup
                && compute.reads_tables
            {
                table_joins.insert(id, TableJoin::new(NodeSetup { flow, id, compute }, spec, lookup)?);
                unused_scans.insert(lookup.scan);
            }
        }
        let mut runtimes = Vec::new();
        for id in 0..flow.nodes.len() {
            runtimes.push(match table_joins.remove(&id) {
                Some(join) => Self::TableJoin(Box::new(join)),
                None if unused_scans.contains(&id) => Self::Stateless,
                None => Self::new(NodeSetup { flow, id, compute }, saved.get(&id), remote)?,
            });
        }
        Ok(runtimes)
    }

    fn new(setup: NodeSetup<'_>, saved: Option<&OperatorState>, remote: Option<&ClusterDriver>) -> Result<Self> {
        if remote.is_none()
            && let Some(operator) = build_in_shards(setup, saved)?
        {
            return Ok(Self::Operator(operator));
        }
        let Some(mut operator) = build(setup, saved.is_some())? else {
            let node = setup.node();
            return match &node.op {
                _ if saved.is_some() => Err(broken("a snapshot has state only for stateful nodes")),
                Op::Fragment(fragment) => {
                    Ok(Self::Fragment(Box::new(FragmentRunner::new(fragment, node.inputs.len())?)))
                }
                _ => Ok(Self::Stateless),
            };
        };
        if let Some(remote) = remote {
            operator = remote.operator(setup.id, operator);
        }
        if let Some(saved) = saved {
            operator.restore_state(saved)?;
        }
        Ok(Self::Operator(operator))
    }

    pub fn cache(&mut self) -> Option<&mut dyn Cache> {
        match self {
            Self::Operator(operator) => operator.cache(),
            Self::Stateless | Self::Fragment(_) | Self::TableJoin(_) => None,
        }
    }
}
