//! The stage that delivers a query's results to a sink's target, exactly once.
//!
//! A sink works in rounds. It writes the new results, which stay invisible. It logs what it has staged, and only then
//! publishes that. After a crash, what was logged is published again, and anything else is written again. A target
//! with transactions instead commits the batch time together with the rows.

mod context;
mod open;
mod refusals;
mod round;
mod task;

pub(crate) use context::SinkServices;
pub(crate) use task::SinkTask;
