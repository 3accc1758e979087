//! Our own kernels for SQL functions. Each must give the answers of the DataFusion function that it replaces.
//! They run on every row, so a release build optimises this crate fully, and the planner only lightly.

mod short_cut;
mod split;
mod to_char;

use datafusion::common::Result;
use datafusion::execution::{FunctionRegistry, SessionState};

pub use short_cut::short_cut;

/// Puts the functions in place of DataFusion's own.
pub fn register(state: &mut SessionState) -> Result<()> {
    state.register_udf(split::function())?;
    state.register_udf(to_char::function())?;
    Ok(())
}
