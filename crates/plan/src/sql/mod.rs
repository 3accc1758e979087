//! From text to statements, and from a SELECT to a DataFusion logical plan.

mod columns;
mod edit;
mod function;
mod input;
mod insert;
mod json_arrows;
mod merge;
mod name;
mod parser;
mod planner;
mod point;
mod relation;
mod scalar_subquery;
mod script;
mod session;
mod short_cut;
mod split;
mod statement;
mod table;
mod table_function;
mod temporal;
mod to_char;

pub use edit::Edit;
pub use input::{Input, InputKind};
pub use merge::{Clause, Effect, Merge, When};
pub use name::{Name, quote};
pub use parser::{parse, parse_select};
pub use planner::{Lookup, Planner, Resolved};
pub use point::{PointRead, wanted_keys};
pub use session::session;
pub use statement::{Action, Body, Create, Definition, ObjectKind, Statement, WatermarkFor};
pub use table::TableShape;
pub(crate) use table_function::TimedCall;
pub(crate) use temporal::{EventCall, Ranking, Temporal, TemporalKind};
pub use temporal::{EventWindow, Extent};
