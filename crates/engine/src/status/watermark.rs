//! Finds the stream or partition that keeps a query's next event-time window open.
//!
//! A window goes by the least watermark of the streams under it, through any queries and windows in between. The
//! search follows the same way, and leaves out the idle streams and partitions that the watermark leaves out.

use std::collections::BTreeSet;
use std::fmt;

use serde::Serialize;
use tidemill_common::{EventTime, quote};
use tidemill_planner::{Flow, WatermarkSource};
use utoipa::ToSchema;

use super::view::StatusView;
use crate::catalog::Catalog;
use crate::id::Id;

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
    pub fn of(view: &StatusView<'_>, id: Id) -> Option<Self> {
        let catalog = &view.state.catalog;
        let flow = &catalog.query(id)?.flow;
        let nodes = flow.nodes.iter().zip(view.nodes(id));
        let closing = nodes.filter_map(|(node, metrics)| Some((node, metrics.next_close?)));
        let (node, window_end) = closing.min_by_key(|(_, end)| *end)?;
        let time = view.progress().position(id);

        let mut candidates = Vec::new();
        for stream in streams_under(catalog, flow, node.watermarks.iter().flatten()) {
            let object = catalog.get(stream)?;
            let spec = object.stream()?.watermark?;
            let stored = view.metadata.stream(stream)?;
            let watermark = spec.watermark(&stored.watermarks, stored.created, time);
            let is_idle = watermark.is_none() || spec.is_idle(&stored.watermarks, stored.created, time);
            candidates.push(((is_idle, watermark), object, spec, stored));
        }
        let (_, object, spec, stored) = candidates.into_iter().min_by_key(|(rank, ..)| *rank)?;

        let slowest = stored.partitions.iter().min_by_key(|(_, partition)| {
            let is_idle = spec.idle_after_ms().is_some_and(|silence_ms| time - partition.last_active > silence_ms);
            (is_idle, partition.greatest)
        });
        let (greatest, last_active) = match (slowest, stored.watermarks.at(time)) {
            (Some((_, partition)), _) => (Some(partition.greatest), partition.last_active),
            (None, Some(whole)) => (Some(whole.greatest), whole.last_active),
            (None, None) => (None, stored.created),
        };
        Some(Self {
            stream: object.name().to_owned(),
            partition: slowest.map(|(name, _)| name.clone()),
            latest_event_time: greatest.and_then(EventTime::to_rfc3339),
            needed_event_time: window_end.plus_ms(spec.delay_ms).to_rfc3339(),
            silent_ms: (time - last_active).max(0),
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

/// The streams whose watermarks `sources` follow from.
fn streams_under<'a>(
    catalog: &'a Catalog,
    flow: &'a Flow,
    sources: impl Iterator<Item = &'a WatermarkSource>,
) -> BTreeSet<Id> {
    let mut streams = BTreeSet::new();
    let mut visited = BTreeSet::new();
    let mut pending: Vec<(&Flow, &WatermarkSource)> = sources.map(|source| (flow, source)).collect();
    while let Some((flow, source)) = pending.pop() {
        match source {
            WatermarkSource::Windows(node) => {
                pending.extend(flow.nodes[*node].watermarks.iter().flatten().map(|source| (flow, source)));
            }
            WatermarkSource::Input(input, column) => {
                let Some(query) = catalog.query(input.id) else {
                    streams.insert(input.id);
                    continue;
                };
                let watermark = query.flow.event_times.iter().find(|(own, _)| own == column);
                if let Some((_, watermark)) = watermark
                    && visited.insert((input.id, *column))
                {
                    pending.extend(watermark.iter().map(|source| (&*query.flow, source)));
                }
            }
        }
    }
    streams
}
