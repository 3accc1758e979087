//! Bounds the functions whose result can be far larger than their arguments.
//!
//! The memory pool does not see a result while it is built, and an allocation that fails ends the process. So the
//! *growth* of a call, which is what its result adds to its largest argument, is worked out first. Two limits apply:
//!
//! - A fixed one, which is the same on every server. It can therefore blame a row, and reject it in a replay too.
//! - The free memory of the pool. That differs from run to run, so it fails the whole batch or statement.

mod concatenation;
mod growth;
mod memory;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF};

pub(crate) use concatenation::Concatenation;
pub use concatenation::concatenation;
use memory::reserve;
pub use memory::set_pool;

use crate::wrapper::wrap;

/// These make a value of any size from numbers. The planner evaluates some calls of them, so the session has them.
const GENERATORS: [&str; 7] = ["repeat", "lpad", "rpad", "range", "generate_series", "array_repeat", "array_resize"];
/// These copy an argument any number of times.
const COPIERS: [&str; 6] = ["replace", "regexp_replace", "concat", "concat_ws", "array_concat", "array_to_string"];

pub(crate) fn register(session: &mut SessionState) -> Result<()> {
    for name in GENERATORS {
        session.register_udf(wrap(session.udf(name)?, invoke))?;
    }
    Ok(())
}

/// `function`, with a bound on its result if it needs one and the session has given it none.
pub fn bounded(function: Arc<ScalarUDF>) -> Arc<ScalarUDF> {
    if COPIERS.contains(&function.name()) { wrap(function, invoke) } else { function }
}

fn invoke(original: &ScalarUDF, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
    let bytes = growth::of_call(original.name(), &call)?;
    let _memory = reserve(format_args!("{}()", original.name()), bytes, &call)?;
    original.invoke_with_args(call)
}
