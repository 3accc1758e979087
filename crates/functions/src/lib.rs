//! Tidemill's own SQL functions: faster kernels for some of DataFusion's, arithmetic that never wraps, and the
//! [`library`] of functions that PostgreSQL, Spark and Flink have and DataFusion lacks.
//! They run on every row, so a release build optimises this crate fully, and the planner only lightly.

pub mod bounded;
pub mod cancel;
mod config_value;
pub mod exact;
mod library;
mod numbers;
mod placeholder;
mod scalar;
pub mod slow;
mod split;
mod text;
pub mod time;
mod to_char;
mod wrapper;

use datafusion::common::Result;
use datafusion::execution::{FunctionRegistry, SessionState};

pub use library::{FunctionEntry, Library, internal, library};
pub use placeholder::is_placeholder;
pub use scalar::{check_constants, written_name};
pub use text::similar::similar_to_escape;

/// Puts the faster kernels, and those with a bounded result, in place of DataFusion's own.
pub fn register(state: &mut SessionState) -> Result<()> {
    state.register_udf(split::function())?;
    state.register_udf(to_char::function())?;
    bounded::register(state)
}
