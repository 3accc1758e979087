//! Runs the statements of one request. Their effects are gathered in a transaction and logged as one record, so they
//! take hold together between two batches, or not at all.

mod alter;
mod alter_query;
mod alter_sink;
mod alter_stream;
mod build;
mod commit;
mod create;
mod drop;
mod edit;
mod execute;
mod external;
mod hold;
mod insert;
mod locking;
mod lookup;
mod replace;
mod select;
mod select_inputs;
mod show;
mod transaction;
mod trial;

pub(crate) use execute::execute;
pub(crate) use lookup::try_lookup;
pub use transaction::Origin;
