//! A query's recent batches and its operators, as measured. For a `MERGE`, the work is its table's.

use serde::Serialize;
use tidemill_common::Result;
use tidemill_planner::Explained;
use tidemill_sql::{Name, ObjectKind};
use utoipa::ToSchema;

use crate::catalog::Catalog;
use crate::events::{BatchMetrics, milliseconds};
use crate::metrics::Metrics;

/// A line of EXPLAIN ANALYZE QUERY.
#[derive(Serialize, ToSchema)]
#[schema(as = OperatorFigures)]
struct OperatorMetrics {
    operator: String,
    evaluation: &'static str,
    state: Option<String>,
    time_ms: Option<f64>,
    rows: Option<usize>,
    keys: Option<usize>,
    bytes: Option<usize>,
    stored_bytes: Option<usize>,
}

#[derive(Serialize, ToSchema)]
pub struct QueryStats {
    /// The last 120, oldest first.
    batches: Vec<BatchMetrics>,
    operators: Vec<OperatorMetrics>,
}

pub(crate) fn stats(catalog: &Catalog, metrics: &Metrics, query: &str) -> Result<QueryStats> {
    let task = catalog.task_of(catalog.find(ObjectKind::Query, &Name::new(query))?.id);
    let lines = catalog.query(task).map(|query| query.explain()).unwrap_or_default();
    let store = metrics.lock();
    let own = store.get(task);
    let mut operators = Vec::new();
    for Explained { operator, evaluation, state, node } in lines {
        let node = own.zip(node).and_then(|(own, node)| own.nodes.get(node));
        operators.push(OperatorMetrics {
            operator,
            evaluation,
            state: Some(state).filter(|state| !state.is_empty()),
            time_ms: node.map(|node| milliseconds(node.time)),
            rows: node.map(|node| node.rows),
            keys: node.map(|node| node.keys),
            bytes: node.map(|node| node.bytes),
            stored_bytes: node.map(|node| node.stored_bytes),
        });
    }
    let batches = own.iter().flat_map(|own| &own.meter.recent).copied().collect();
    Ok(QueryStats { batches, operators })
}
