//! What each stream, query and sink has done since the server started. None of it is stored, except the rows that
//! `system.batches` hands to a query.
//!
//! Its lock may be taken while the coordinator's is held, and never the other way round.

mod backpressure;
mod meter;
mod store;
mod system_batches;

pub(crate) use backpressure::{ReadBudget, tolerated_lag_ms};
pub(crate) use meter::Meter;
pub(crate) use store::{Metrics, MetricsStore};
pub(crate) use system_batches::system_batches_rows;
