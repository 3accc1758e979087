//! Finds the stream or partition that keeps a query's next event-time window open.
//!
//! A window goes by the least watermark of the streams under it, through any queries and windows in between. The
//! search follows the same way, and leaves out the idle streams and partitions that the watermark leaves out.

use std::collections::BTreeSet;
use std::fmt;

use serde::Serialize;
use tidemill_common::quote;
use tidemill_planner::{Flow, WatermarkSource as Marked};
use utoipa::ToSchema;

use crate::Id;
use crate::catalog::Catalog;
use crate::core::Core;
use crate::event_time::{instant, later};

#[derive(Serialize, ToSchema)]
pub(crate) struct WatermarkHolder {
    stream: String,
    /// Set if the stream's source has partitions.
    partition: Option<String>,
    /// The greatest event time that it has had.
    latest_event_time: Option<String>,
    /// The least event time that one of its rows must have for the next window to close.
    needed_event_time: Option<String>,
    /// The batch time since it last had rows.
    silent_ms: i64,
}

impl WatermarkHolder {
    /// `None` unless the query `id` has an open window.
    pub fn of(core: &Core, id: Id) -> Option<Self> {
        let flow = &core.catalog.query(id)?.flow;
        let nodes = flow.nodes.iter().zip(&core.live.get(&id)?.nodes);
        let closing = nodes.filter_map(|(node, figures)| Some((node, figures.next_close?.nanos())));
        let (node, window_end) = closing.min_by_key(|(_, end)| *end)?;
        let time = core.progress(id);

        let mut candidates = Vec::new();
        for stream in streams_under(&core.catalog, flow, node.watermarks.iter().flatten()) {
            let object = core.catalog.get(stream)?;
            let event_time = object.stream()?.event_time?;
            let ledger = core.ledger.streams.get(&stream)?;
            let watermark = event_time.watermark(ledger, time);
            let is_idle = watermark.is_none() || event_time.is_idle(ledger, time);
            candidates.push(((is_idle, watermark), object, event_time, ledger));
        }
        let (_, object, event_time, ledger) = candidates.into_iter().min_by_key(|(rank, ..)| *rank)?;

        let mark = ledger.marks.at(time).map(|(_, mark)| mark);
        let slowest = ledger.partitions.iter().min_by_key(|(_, partition)| {
            let is_idle = event_time.idle_after().is_some_and(|silence| time - partition.heard > silence);
            (is_idle, partition.greatest)
        });
        let (greatest, heard) = match (slowest, mark) {
            (Some((_, partition)), _) => (Some(partition.greatest), partition.heard),
            (None, Some(mark)) => (Some(mark.greatest), mark.heard),
            (None, None) => (None, ledger.created),
        };
        Some(Self {
            stream: object.name().to_owned(),
            partition: slowest.map(|(name, _)| name.clone()),
            latest_event_time: greatest.and_then(instant),
            needed_event_time: instant(later(window_end, event_time.delay)),
            silent_ms: (time - heard).max(0),
        })
    }
}

impl fmt::Display for WatermarkHolder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the next window stays open until ")?;
        if let Some(partition) = &self.partition {
            write!(f, "the partition {partition} of ")?;
        }
        write!(f, "the stream {} has a later row", quote(&self.stream))?;
        if let Some(needed) = &self.needed_event_time {
            write!(f, ", with an event time of at least {needed}")?;
        }
        match &self.latest_event_time {
            Some(latest) => write!(f, "; its latest is {latest}"),
            None => write!(f, "; it has had no row"),
        }
    }
}

/// The streams whose watermarks `marks` follow from.
fn streams_under<'a>(catalog: &'a Catalog, flow: &'a Flow, marks: impl Iterator<Item = &'a Marked>) -> BTreeSet<Id> {
    let mut streams = BTreeSet::new();
    let mut visited = BTreeSet::new();
    let mut pending: Vec<(&Flow, &Marked)> = marks.map(|marked| (flow, marked)).collect();
    while let Some((flow, marked)) = pending.pop() {
        match marked {
            Marked::Windows(node) => {
                pending.extend(flow.nodes[*node].watermarks.iter().flatten().map(|marked| (flow, marked)));
            }
            Marked::Input(input, column) => {
                let Some(query) = catalog.query(input.id) else {
                    streams.insert(input.id);
                    continue;
                };
                let watermark = query.flow.event_times.iter().find(|(own, _)| own == column);
                if let Some((_, watermark)) = watermark
                    && visited.insert((input.id, *column))
                {
                    pending.extend(watermark.iter().map(|marked| (&*query.flow, marked)));
                }
            }
        }
    }
    streams
}
