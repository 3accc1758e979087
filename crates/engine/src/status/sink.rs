//! A sink's status.

use serde::Serialize;
use tidemill_connectors::sink;
use utoipa::ToSchema;

use super::common::Common;
use super::pace;
use super::view::StatusView;
use crate::catalog::CatalogObject;
use crate::id::Id;

#[derive(Serialize, ToSchema)]
pub struct SinkStatus {
    #[serde(flatten)]
    common: Common,
    query: Option<String>,
    connector: String,
    delivered_through_ms: i64,
    /// Since the server started.
    rows: u64,
    rows_per_second: f64,
    /// How far it is behind its query.
    lag_ms: i64,
    /// How far it is behind the latest batch, its query's lag included.
    total_lag_ms: i64,
    /// The stopped query or sink that holds its query up.
    waiting_for: Option<String>,
    /// The rows that its format or its target refused, and that went to REJECTED.
    rejected: u64,
    /// The result that it cannot write, if its error is about one.
    failed_at_ms: Option<i64>,
    failed_batch_rows: Option<usize>,
}

impl SinkStatus {
    pub(super) fn of(view: &StatusView<'_>, object: &CatalogObject, query: Id) -> Option<Self> {
        let stored = view.metadata.sink(object.id)?;
        let control = view.state.control(object.id).map(|control| &control.sink);
        let meter = view.metrics.get(object.id).map(|metrics| &metrics.meter);
        let written = control.and_then(|control| control.written).unwrap_or(stored.committed);
        let latest = view.metadata.query(query).and_then(|query| query.result_times.last());
        let lag_ms = latest.map_or(0, |latest| (latest - written).max(0));
        let failed_at = control.and_then(|control| control.failed_at);
        Some(Self {
            common: Common::of(view, object),
            query: view.catalog.get(query).map(|query| query.name().to_owned()),
            connector: sink::connector_name(&object.create.options).to_owned(),
            delivered_through_ms: stored.committed.ms(),
            rows: meter.map_or(0, |meter| meter.output_rows),
            rows_per_second: meter.map_or(0.0, |meter| meter.output_rate()),
            lag_ms,
            total_lag_ms: lag_ms + pace::lag_ms(view, query),
            waiting_for: view.blocker_name(query, object.id),
            rejected: stored.rejected.total,
            failed_at_ms: failed_at.map(|time| time.ms()),
            failed_batch_rows: failed_at.and_then(|time| Some(view.metadata.changelog(query)?.row_count(time))),
        })
    }
}
