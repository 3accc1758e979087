//! Takes the memory for a function's result from the pool of its query, which travels in DataFusion's configuration.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs};
use tidemill_common::Kind;
use tidemill_common::units::format_size;

use crate::config_value::ConfigValue;

/// The most that one call may add, for one batch of rows.
const MOST_BYTES: u64 = 1 << 30;
/// Less than this is not worth asking the pool for.
const FREE_BYTES: f64 = (4 << 20) as f64;
/// A buffer doubles as it grows.
const COLUMN_COPIES: f64 = 2.0;
/// The optimiser also copies a constant, and prints it.
const CONSTANT_COPIES: f64 = 4.0;

type SharedPool = Arc<dyn MemoryPool>;

impl ConfigValue for SharedPool {
    const KEY: &'static str = "memory_pool";
}

/// Makes the calls that are planned or evaluated with `options` take their memory from `pool`.
pub fn set_pool(options: &mut ConfigOptions, pool: Arc<dyn MemoryPool>) {
    pool.store_in(options);
}

/// Takes the memory for a call that grows by `bytes`, until the reservation is dropped.
pub(super) fn reserve(
    name: impl std::fmt::Display,
    bytes: f64,
    call: &ScalarFunctionArgs,
) -> Result<Option<MemoryReservation>> {
    if bytes > MOST_BYTES as f64 {
        return Err(Kind::TooLarge
            .error(format!("{name} would give more than {} at once", format_size(MOST_BYTES)))
            .into());
    }
    if bytes <= FREE_BYTES {
        return Ok(None);
    }
    let Some(pool) = SharedPool::find_in(&call.config_options) else { return Ok(None) };
    let is_constant = call.args.iter().all(|argument| matches!(argument, ColumnarValue::Scalar(_)));
    let copies = if is_constant { CONSTANT_COPIES } else { COLUMN_COPIES };
    let reservation = MemoryConsumer::new("a function's result").register(pool);
    if reservation.try_grow((bytes * copies) as usize).is_err() {
        let size = format_size(bytes as u64);
        let error = Kind::Memory.error(format!("{name} would give {size} at once, too much for the memory limit"));
        return Err(error.hint("make its result smaller, or raise --memory-limit").into());
    }
    Ok(Some(reservation))
}
