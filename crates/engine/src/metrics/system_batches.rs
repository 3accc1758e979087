//! The rows of the built-in stream `system.batches`, which has one for each result of each query.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StringViewArray, TimestampNanosecondArray};
use tidemill_common::Result;
use tidemill_common::units::NANOS_PER_MS;

use crate::catalog::Catalog;
use crate::events::BatchMetrics;
use crate::id::{Id, SYSTEM_BATCHES};
use crate::metadata::{BatchContent, kept_rows};

/// A table's results count as those of the `MERGE` query that writes it.
pub(crate) fn system_batches_rows(
    catalog: &Catalog,
    interval_ms: i64,
    results: &[(Id, BatchMetrics)],
) -> Result<BatchContent> {
    let Some(schema) = catalog.get(SYSTEM_BATCHES).and_then(|stream| stream.schema()) else {
        return Ok(BatchContent::default());
    };
    let mut names = Vec::new();
    let mut periods = Vec::new();
    let mut rows = Vec::new();
    for (id, result) in results {
        if let Some(owner) = catalog.owner(*id)
            && let Some(query) = owner.query()
            && owner.table().is_none()
            && catalog.task_of(owner.id) == *id
        {
            names.push(owner.name());
            periods.push(query.flow.result().period.ms(interval_ms));
            rows.push(result);
        }
    }
    let numbers = |pick: fn(&BatchMetrics) -> Option<i64>| {
        Arc::new(rows.iter().map(|result| pick(result)).collect::<Int64Array>()) as ArrayRef
    };
    let times = rows.iter().map(|result| result.time_ms.saturating_mul(NANOS_PER_MS));
    let columns = vec![
        Arc::new(StringViewArray::from_iter_values(names)) as ArrayRef,
        Arc::new(TimestampNanosecondArray::from_iter_values(times)),
        Arc::new(Int64Array::from(periods)),
        numbers(|result| Some(result.input_rows as i64)),
        numbers(|result| Some(result.output_rows as i64)),
        Arc::new(Float64Array::from_iter_values(rows.iter().map(|result| result.processing_ms))),
        numbers(|result| result.scheduling_delay_ms),
        numbers(|result| result.delay_ms),
        numbers(|result| Some(result.state_keys as i64)),
        numbers(|result| Some(result.state_bytes as i64)),
        numbers(|result| Some(result.late_rows as i64)),
    ];
    Ok(BatchContent::of_rows(kept_rows(vec![RecordBatch::try_new(Arc::clone(schema), columns)?])))
}
