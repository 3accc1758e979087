//! A stream's status.

use serde::Serialize;
use tidemill_connectors::source::{self, Lag};
use utoipa::ToSchema;

use super::common::Common;
use super::pace;
use super::view::StatusView;
use crate::catalog::{CatalogObject, StreamDefinition};

/// How many of the files that must stay a status names.
const NAMED_FILES: usize = 100;

#[derive(Serialize, ToSchema)]
pub struct StreamStatus {
    #[serde(flatten)]
    common: Common,
    connector: String,
    rows: u64,
    rejected: u64,
    rows_per_second: f64,
    watermark: Option<String>,
    /// Pushed rows that are in no batch yet.
    waiting_rows: u64,
    backlog_bytes: u64,
    /// What a pulled source holds that no batch has taken. Each is null where the source cannot tell.
    source_lag_rows: Option<u64>,
    source_lag_bytes: Option<u64>,
    source_lag_ms: Option<u64>,
    /// Whether its source has had more than batches take, for a while.
    is_backpressured: bool,
    released_through_ms: Option<i64>,
    unreleased_files: Vec<String>,
}

impl StreamStatus {
    pub(super) fn of(view: &StatusView<'_>, object: &CatalogObject, stream: &StreamDefinition) -> Option<Self> {
        let stored = view.metadata.stream(object.id)?;
        let metrics = view.metrics.get(object.id);
        let mut unreleased_files = Vec::new();
        if let Some(source) = stream.pull() {
            unreleased_files.extend(stored.ranges.values().flat_map(|range| source.files(range)).take(NAMED_FILES));
            unreleased_files.dedup();
        }
        // The source of a stream that no query reads is not looked at.
        let lag = match metrics {
            Some(metrics) if view.state.catalog.is_read(object.id) => metrics.backpressure.lag,
            _ => Lag::default(),
        };
        let time = view.metadata.time();
        let watermark = stream.watermark.and_then(|spec| spec.watermark(&stored.watermarks, stored.created, time));
        Some(Self {
            common: Common::of(view, object),
            connector: source::connector_name(&object.create.options).to_owned(),
            rows: stored.rows.saturating_sub(stored.outliers),
            rejected: stored.rejected + stored.outliers,
            rows_per_second: metrics.map_or(0.0, |metrics| metrics.meter.input_rate()),
            watermark: watermark.and_then(|watermark| watermark.to_rfc3339()),
            waiting_rows: stored.accepted.saturating_sub(stored.rows),
            backlog_bytes: stored.waiting_bytes + view.progress().backlog(object.id),
            source_lag_rows: lag.rows,
            source_lag_bytes: lag.bytes,
            source_lag_ms: lag.ms,
            is_backpressured: pace::is_backpressured(view, object.id),
            released_through_ms: stored.released.map(|time| time.ms()),
            unreleased_files,
        })
    }
}
