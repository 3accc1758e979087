//! Runs flows: the stateless fragments on DataFusion, and the operators that keep state between them.
//!
//! A [`Circuit`] is a function of its saved state, the batch time and the batch's input. It knows no
//! connector, clock or log.

mod aggregate;
mod carry;
mod changes;
mod circuit;
mod columns;
mod fragment;
mod keys;
mod operator;
mod scan;
mod window;

pub use carry::Carry;
pub use circuit::{Circuit, Figures, Inputs, Journal, Snapshot};
pub use columns::conform;
pub use fragment::Compute;

/// The rows of a relation.
pub type Rows = Vec<tidemill_store::Chunk>;
