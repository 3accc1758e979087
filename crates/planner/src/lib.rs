//! Compiles a logical plan into a [`Flow`]: a tree of stateless DataFusion plans, and the stateful operators between
//! them. It runs nothing; `tidemill-operators` does that.
//!
//! The list of nodes depends only on the query's text and its [`Rules`], so stored state can be matched to it by
//! position. A change that alters the list for an existing query makes that query's state unreadable.
//!
//! `normalize` rewrites the plan, `compile` cuts it into nodes, `rules` choose the incremental operators, and `kinds`
//! describes each kind of node.

mod branches;
mod changes;
mod columns;
mod compile;
mod event_time;
mod explain;
mod flow;
mod implied_keys;
mod inspect;
mod kinds;
mod normalize;
mod partial;
mod period;
mod rules;
mod shape;
mod spread;
mod stages;
mod table_lookup;

pub use columns::InputSlot;
pub use compile::{Compiler, Rules};
pub use explain::Explained;
pub use flow::{Flow, Node, NodeId, Watermark, WatermarkSource};
pub use kinds::Op;
pub use kinds::aggregate::{AggregateOutput, Aggregation, Fold, FoldKind, PaneAggregateSpec, RetractableAggregateSpec};
pub use kinds::changes::ChangesSpec;
pub use kinds::event_time_window::EventTimeWindowSpec;
pub use kinds::fragment::Fragment;
pub use kinds::groups::GroupsSpec;
pub use kinds::input::ChangelogScanSpec;
pub use kinds::join::{JoinSpec, TableLookup};
pub use kinds::top_n::TopNSpec;
pub use kinds::watermark_filter::WatermarkFilterSpec;
pub use spread::flat_columns;
pub use stages::FragmentStages;
