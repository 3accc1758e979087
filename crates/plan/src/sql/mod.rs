//! From text to statements, and from a SELECT to a DataFusion logical plan.

mod function;
mod json_arrows;
mod parser;
mod planner;
mod relation;
mod scalar_subquery;
mod script;
mod session;
mod statement;
mod table_function;

pub use parser::{parse, parse_select};
pub use planner::{Lookup, Planner, Resolved};
pub use relation::{Extent, Input, InputKind};
pub(crate) use relation::{Temporal, TemporalKind};
pub use session::session;
pub use statement::{Action, Body, Create, Definition, Name, ObjectKind, Statement, quote};
pub(crate) use table_function::TimedCall;
