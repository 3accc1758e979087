//! Runs flows: the stateless fragments on DataFusion, and the operators that keep state between them.
//!
//! A [`Circuit`] is a function of its saved state, the batch time and the batch's input. It knows no connector, clock
//! or log, and reads everything through [`Inputs`].
//!
//! Start with `operator`, which has the contract of a stateful operator, and `registry`, which lists them. Most keep
//! their state in `keys`, which gives each key a dense *slot* number, and in `rows`, which stores rows by slot. Those
//! are the `cache` of the keyed store, so state may be larger than memory.

mod aggregate;
mod batch_size;
mod cache;
mod cancel;
mod changelog_scan;
mod changes;
mod chunk_list;
mod circuit;
mod closure;
mod columns;
mod contains;
mod delta;
mod dirty;
mod event;
mod fragment;
mod groups;
mod history;
mod inputs;
mod invariant;
mod join;
mod keys;
mod migration;
mod occupancy;
mod operator;
mod output;
mod registry;
mod reject;
mod relation;
pub mod remote;
mod result_limit;
mod rows;
mod scan;
mod scatter;
mod shards;
mod table;
mod top_n;
mod unnest;
mod window;

pub use cache::WarmUp;
pub use circuit::{Circuit, NodeMetrics, Snapshot};
pub use columns::{conform, own_bytes};
pub use delta::Delta;
pub use event::nanos;
pub use fragment::Compute;
pub use inputs::{Inputs, TableVisitor};
pub use migration::StateMigration;
pub use occupancy::Occupancy;
pub use operator::Determinants;
pub use reject::{Evaluation, OnError, RejectedRow, Rejection, Rejections};
pub use relation::{RelationWriter, StoredRelation};
pub use result_limit::ResultLimit;
pub use scatter::scatter;
pub use table::{Merged, Merger, Table, TableVersion};

/// The rows of a relation.
pub type Rows = Vec<tidemill_storage::Chunk>;

#[cfg(test)]
mod testing;
