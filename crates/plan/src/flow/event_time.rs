//! Follows an event time from a stream's `WATERMARK` through the operators that copy its column.

use datafusion::logical_expr::LogicalPlan;

use super::columns::{all, passes};
use super::{Compiler, Marked, Passes, Watermark};
use crate::sql::{Input, Temporal, TemporalKind};
use crate::{Kind, Result};

pub(super) struct EventTime {
    pub watermark: Watermark,
    /// No row is ever behind the watermark of the batch before.
    pub is_punctual: bool,
}

impl Compiler {
    /// The windows in `plan` must have been compiled.
    pub(super) fn event_time(&self, plan: &LogicalPlan, index: usize) -> Option<EventTime> {
        if let Some(input) = Input::of(plan) {
            let watermark = vec![Marked::Input(input.clone(), index)];
            return input.event_times.contains(&index).then_some(EventTime { watermark, is_punctual: false });
        }
        if let LogicalPlan::Union(union) = plan {
            let branches: Vec<_> =
                union.inputs.iter().map(|input| self.event_time(input, index)).collect::<Option<_>>()?;
            let is_punctual = branches.iter().all(|branch| branch.is_punctual);
            return Some(EventTime {
                watermark: branches.into_iter().flat_map(|b| b.watermark).collect(),
                is_punctual,
            });
        }
        let Some(temporal) = Temporal::of(plan) else {
            return passes(plan, index).and_then(|(input, index)| self.event_time(input, index));
        };
        match temporal.kind {
            TemporalKind::Lateness(Passes::OnTime) => {
                let is_punctual = self.event_times(&temporal.input).next() == Some(index);
                Some(EventTime { is_punctual, ..self.event_time(&temporal.input, index)? })
            }
            TemporalKind::Event(_) if index == all(&temporal.input).len() => {
                let (_, node) = self.closers.iter().rfind(|(closed, _)| closed == temporal)?;
                Some(EventTime { watermark: vec![Marked::Windows(*node)], is_punctual: true })
            }
            _ => None,
        }
    }

    pub(super) fn event_times(&self, plan: &LogicalPlan) -> impl Iterator<Item = usize> {
        (0..all(plan).len()).filter(|index| self.event_time(plan, *index).is_some())
    }

    /// The watermark of the column that `temporal` goes by, which is the first event time if it names none.
    pub(super) fn required_watermark(&self, temporal: &Temporal, index: Option<usize>) -> Result<(usize, Watermark)> {
        let (input, schema) = (&temporal.input, temporal.input.schema());
        let first = self.event_times(input).next();
        if let Some(found) = index.or(first).and_then(|index| Some((index, self.event_time(input, index)?.watermark))) {
            return Ok(found);
        }
        let name = |index: usize| crate::sql::quote(schema.field(index).name());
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
