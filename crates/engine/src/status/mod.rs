//! What the API says about each object. It only reads. Fields are added to a status, and never taken away.

mod common;
mod objects;
mod pace;
mod query;
mod sink;
mod stats;
mod stream;
mod table;
mod view;
mod watermark;

pub use objects::Dependent;
pub(crate) use objects::{dependents, object_status, status, statuses};
pub use query::QueryStatus;
pub use sink::SinkStatus;
pub use stats::QueryStats;
pub(crate) use stats::stats;
pub use stream::StreamStatus;
pub use table::TableStatus;
pub(crate) use view::StatusView;
pub(crate) use watermark::WatermarkHolder;
