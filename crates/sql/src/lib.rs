//! Tidemill's SQL dialect: from text to statements, and from a statement to a DataFusion logical plan.
//!
//! 1. [`parse`] cuts a script into [`Statement`]s. It parses Tidemill's own statements itself, and hands `SELECT` and
//!    the like to DataFusion's parser.
//! 2. A [`Planner`] plans a statement against the caller's [`PlanningCatalog`], and corrects DataFusion's reading of
//!    SQL as the statement's [`Dialect`] says. Windows and other relations in time stay in the plan as [`Temporal`]
//!    nodes, for `tidemill-planner` to compile into a dataflow.
//! 3. [`session`] makes the DataFusion session that runs the stateless parts of that dataflow. Its rules add exact
//!    arithmetic, `AND` and `OR` that short-circuit, and cancellation.
//!
//! The crate keeps no state and does no I/O. Definitions are stored as SQL text and planned again at every start, so
//! the text that a [`Create`] prints, and the plan that a dialect gives for it, must not change.

mod analysis;
mod cancellable_match;
mod cancellable_rule;
mod catalog;
mod closure;
mod columns;
mod corrections;
mod dialect;
mod dml;
mod edit;
mod exact;
mod expansion;
mod faulty_expr;
mod function;
mod guard_first;
mod input;
mod insert;
mod json_arrows;
mod limits;
mod merge;
mod name;
mod parse_budget;
mod parser;
mod period;
mod planner;
mod point;
mod program;
mod reference;
mod relation;
mod scalar_subquery;
mod script;
mod session;
mod short_circuit;
mod sql_function;
mod statement;
mod syntax_size;
mod table;
mod table_function;
mod temporal;
pub mod walk;

pub use analysis::{any_part, has_subquery, keys_of, passes, volatility};
pub use cancellable_match::{with_cancellation, without_cancellation};
pub use catalog::{PlanningCatalog, Resolved};
pub use closure::{Applied, Closure, Code, KeyedState, Needs, StateShape, Turn};
pub use dialect::Dialect;
pub use edit::Edit;
pub use exact::exact;
pub use input::{Input, InputKind};
pub use merge::{Effect, Merge, MergeClause, When};
pub use name::Name;
pub use parser::{parse, parse_column, parse_in, parse_select};
pub use period::Period;
pub use planner::Planner;
pub use point::{PointRead, wanted_keys};
pub use program::{changes_of, windowed};
pub use reference::{BuiltIn, built_in_functions};
pub use script::{Word, is_complete, words};
pub use session::session;
pub use short_circuit::{Usage, short_circuited};
pub use statement::{Action, Alteration, Create, Definition, ObjectKind, ParsedSql, Skip, Statement, WatermarkFor};
pub use syntax_size::planning_bytes;
pub use table::TableShape;
pub use table_function::TimedCall;
pub use temporal::{EventCall, EventWindow, Extent, Passes, Ranking, Temporal, TemporalKind};
