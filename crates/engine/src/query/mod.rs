//! The stage that runs continuous queries and state tables. Each has one task, which takes the batches in order and
//! publishes a result whenever the query is due.

mod chunks;
mod context;
mod handle;
mod loaded;
mod output;
mod recent;
mod rejecting;
mod snapshots;
mod table;
mod task;

pub(crate) use context::QueryContext;
pub(crate) use handle::QueryHandle;
pub(crate) use loaded::LoadedQuery;
pub(crate) use table::TableEdit;
pub(crate) use task::QueryTask;
