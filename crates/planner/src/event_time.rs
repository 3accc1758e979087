//! Follows an event time from a stream's `WATERMARK` through the operators that copy its column.

use std::collections::BTreeMap;

use arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, LogicalPlan};
use tidemill_common::{Kind, Result};
use tidemill_sql::{EventWindow, Input, Passes, Temporal, TemporalKind, passes};

use crate::columns::all;
use crate::{Compiler, Flow, Op, Watermark, WatermarkSource};

/// A column that has a watermark.
pub(crate) struct EventTimeColumn {
    pub watermark: Watermark,
    /// No row is ever behind the watermark of the batch before.
    pub is_never_late: bool,
}

impl Flow {
    /// How much event time can pass between a row and the closing of its last window, in milliseconds.
    pub fn event_span_ms(&self) -> i64 {
        let length = |(EventWindow::Hop { size: length, .. } | EventWindow::Session { gap: length })| length;
        self.windows().map(|window| length(window) / tidemill_common::units::NANOS_PER_MS).sum()
    }

    pub fn windows(&self) -> impl Iterator<Item = EventWindow> {
        self.nodes
            .iter()
            .filter_map(|node| if let Op::EventTimeWindow(spec) = &node.op { Some(spec.window) } else { None })
    }

    /// The inputs that its event-time windows go by, if a row's part in them ends within `event_span_ms`.
    /// That is not so for sessions, or where a window's input looks back in batch time.
    pub fn windowed_inputs(&self, interval_ms: i64) -> Option<Vec<u64>> {
        let reaches = self.reaches(interval_ms, i64::MAX, 0);
        let mut inputs = Vec::new();
        for (node, reach) in self.nodes.iter().zip(reaches) {
            let Op::EventTimeWindow(spec) = &node.op else { continue };
            if reach != 0 || !matches!(spec.window, EventWindow::Hop { .. }) {
                return None;
            }
            for source in node.watermarks.iter().flatten() {
                if let WatermarkSource::Input(input, _) = source {
                    inputs.push(input.id);
                }
            }
        }
        Some(inputs)
    }

    /// How many rows were left out for being late, from each node's count. Windows that go by the
    /// same watermark see the same rows, which count once.
    pub fn late_rows(&self, counts: impl Iterator<Item = u64>) -> u64 {
        let source = |origin: &WatermarkSource| match origin {
            WatermarkSource::Input(input, column) => (Some(input.id), *column),
            WatermarkSource::Windows(node) => (None, *node),
        };
        let mut most: BTreeMap<Vec<_>, u64> = BTreeMap::new();
        for (node, count) in self.nodes.iter().zip(counts) {
            if matches!(&node.op, Op::WatermarkFilter(filter) if filter.passes != Passes::Late) {
                let known = most.entry(node.watermarks.iter().flatten().map(source).collect()).or_default();
                *known = count.max(*known);
            }
        }
        most.values().sum()
    }
}

impl Compiler {
    /// The windows in `plan` must have been compiled.
    pub(crate) fn event_time(&self, plan: &LogicalPlan, index: usize) -> Option<EventTimeColumn> {
        if let Some(input) = Input::of(plan) {
            let watermark = vec![WatermarkSource::Input(input.clone(), index)];
            return input.event_times.contains(&index).then_some(EventTimeColumn { watermark, is_never_late: false });
        }
        if let LogicalPlan::Union(union) = plan {
            let branches: Vec<_> =
                union.inputs.iter().map(|input| self.event_time(input, index)).collect::<Option<_>>()?;
            let is_never_late = branches.iter().all(|branch| branch.is_never_late);
            return Some(EventTimeColumn {
                watermark: branches.into_iter().flat_map(|b| b.watermark).collect(),
                is_never_late,
            });
        }
        let Some(temporal) = Temporal::of(plan) else {
            return passes(plan, index)
                .or_else(|| widens(plan, index))
                .and_then(|(input, index)| self.event_time(input, index));
        };
        match temporal.kind {
            TemporalKind::Lateness(Passes::OnTime) => {
                let is_never_late = self.event_times(&temporal.input).next() == Some(index);
                Some(EventTimeColumn { is_never_late, ..self.event_time(&temporal.input, index)? })
            }
            TemporalKind::Event(_) if index == all(&temporal.input).len() => {
                let (_, node) = self.event_time_windows.iter().rfind(|(closed, _)| closed == temporal)?;
                Some(EventTimeColumn { watermark: vec![WatermarkSource::Windows(*node)], is_never_late: true })
            }
            _ => None,
        }
    }

    pub(crate) fn event_times(&self, plan: &LogicalPlan) -> impl Iterator<Item = usize> {
        (0..all(plan).len()).filter(|index| self.event_time(plan, *index).is_some())
    }

    /// The watermark of the column that `temporal` goes by, which is the first event time if it names none.
    pub(crate) fn required_watermark(&self, temporal: &Temporal, index: Option<usize>) -> Result<(usize, Watermark)> {
        let input = &temporal.input;
        let schema = temporal.input.schema();
        let first = self.event_times(input).next();
        if let Some(found) = index.or(first).and_then(|index| Some((index, self.event_time(input, index)?.watermark))) {
            return Ok(found);
        }
        let name = |index: usize| tidemill_common::quote(schema.field(index).name());
        let error = match index.zip(first) {
            Some((index, first)) => Kind::Sql
                .error(format!("{} is not the event time of the input of {}", name(index), temporal.kind.name()))
                .hint(format!("the event time is {}", name(first))),
            None => Kind::Sql.error(format!("the input of {} has no watermark", temporal.kind.name())).hint(format!(
                "declare WATERMARK FOR {0} AS {0} - INTERVAL '5 seconds' on the stream; it follows that column while it \
                 is selected unchanged, but not through SLIDING, RUNNING or CHANGES",
                index.map_or("ts".to_owned(), name)
            )),
        };
        Err(error.at(temporal.place))
    }
}

/// The input and its column that a projection's column has the same instants as, in another type.
fn widens(plan: &LogicalPlan, index: usize) -> Option<(&LogicalPlan, usize)> {
    let LogicalPlan::Projection(projection) = plan else { return None };
    let Expr::Cast(cast) = projection.expr.get(index)?.clone().unalias_nested().data else { return None };
    let column = projection.input.schema().maybe_index_of_column(cast.expr.try_as_col()?)?;
    match (projection.input.schema().field(column).data_type(), cast.field.data_type()) {
        (DataType::Timestamp(from, has_zone), DataType::Timestamp(to, zone)) if to >= from => {
            let is_utc = zone.as_deref().is_none_or(|zone| ["UTC", "+00:00", "+00"].contains(&zone));
            (has_zone.is_some() || is_utc).then_some((&projection.input, column))
        }
        _ => None,
    }
}
