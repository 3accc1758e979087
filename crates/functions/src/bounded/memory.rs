//! Takes the memory for a function's result from the pool of its query, which travels in DataFusion's configuration.

use std::any::Any;
use std::sync::Arc;

use datafusion::common::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::common::{Result, config_err};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs};
use tidemill_common::Kind;
use tidemill_common::units::format_size;

/// The most that one call may add, for one batch of rows.
const MOST_BYTES: u64 = 1 << 30;
/// Less than this is not worth asking the pool for.
const FREE_BYTES: f64 = (4 << 20) as f64;
/// A buffer doubles as it grows.
const COLUMN_COPIES: f64 = 2.0;
/// The optimiser also copies a constant, and prints it.
const CONSTANT_COPIES: f64 = 4.0;

#[derive(Clone, Debug)]
struct PoolExtension(Arc<dyn MemoryPool>);

impl ConfigExtension for PoolExtension {
    const PREFIX: &'static str = "memory_pool";
}

impl ExtensionOptions for PoolExtension {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, _: &str) -> Result<()> {
        config_err!("there is no setting {key}")
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        Vec::new()
    }
}

/// Makes the calls that are planned or evaluated with `options` take their memory from `pool`.
pub fn set_pool(options: &mut ConfigOptions, pool: Arc<dyn MemoryPool>) {
    options.extensions.insert(PoolExtension(pool));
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
    let Some(PoolExtension(pool)) = call.config_options.extensions.get() else { return Ok(None) };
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
