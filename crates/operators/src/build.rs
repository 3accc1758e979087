//! The operator for each kind of node.

use std::sync::Arc;

use tidemill_common::Result;
use tidemill_planner::{Flow, NodeId, Op};
use tidemill_sql::EventWindow;

use crate::Compute;
use crate::aggregate::Aggregate;
use crate::aggregate::retractable::RetractableAggregate;
use crate::changelog_scan::ChangelogScan;
use crate::changes::Compare;
use crate::closure::StatefulClosure;
use crate::event::{Sessions, Slices, WatermarkFilter};
use crate::groups::Groups;
use crate::join::{Join, LookupJoin};
use crate::operator::Operator;
use crate::top_n::TopN;
use crate::window::Window;

/// `None` if the node keeps no state.
pub(crate) fn operator(
    flow: &Flow,
    id: NodeId,
    has_state: bool,
    compute: &Compute,
) -> Result<Option<Box<dyn Operator>>> {
    let node = &flow.nodes[id];
    let input = |input_index: usize| Arc::clone(&flow.nodes[node.inputs[input_index]].schema);
    Ok(Some(match &node.op {
        // After a replacement, it compares once with what the old plan reported.
        Op::Changes { .. } if has_state => Box::new(Compare::new(input(0), true)),
        Op::Input(_) | Op::Fragment(_) | Op::Changes { .. } => return Ok(None),
        Op::Closure(closure) => match &closure.state {
            Some(shape) => Box::new(StatefulClosure::new(closure, shape, &node.schema, compute)?),
            None => return Ok(None),
        },
        Op::ChangelogScan(spec) => Box::new(ChangelogScan::new(spec.input.clone(), spec.reports_expiry)),
        Op::Window(extent) => Box::new(Window::new(*extent, node.forgets())),
        Op::Compare => Box::new(Compare::new(input(0), true)),
        Op::Difference => Box::new(Compare::new(input(0), false)),
        Op::Aggregate(spec) => Box::new(Aggregate::new(node, &spec.0, input(0), compute)?),
        Op::RetractableAggregate(spec) => {
            Box::new(RetractableAggregate::new(node, &spec.0, &flow.nodes[node.inputs[0]], compute)?)
        }
        Op::Groups(spec) => Box::new(Groups::new(id, node, spec, &input(0), compute)?),
        Op::Join(spec) if spec.is_lookup => Box::new(LookupJoin::new(id, node, spec, [input(0), input(1)], compute)?),
        Op::Join(spec) => Box::new(Join::new(id, node, spec, [input(0), input(1)], compute)?),
        Op::TopN(spec) => Box::new(TopN::new(spec, &input(0), compute)?),
        Op::WatermarkFilter(spec) => Box::new(WatermarkFilter::new(spec)),
        Op::EventTimeWindow(spec) => match spec.window {
            EventWindow::Hop { slide, size } => Box::new(Slices::new(node, spec, (slide, size), &input(0), compute)?),
            EventWindow::Session { gap } => Box::new(Sessions::new(node, spec, gap, &input(0), compute)?),
        },
    }))
}
