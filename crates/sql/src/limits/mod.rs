//! Bounds the work of planning a statement that a request brings.
//!
//! Inlining a function, and many of the rewrites that DataFusion and we apply, copy an operand. Where such forms are
//! nested, a short statement grows exponentially, and nothing can interrupt a rewrite of one expression. So the growth
//! is worked out beforehand, without making the copies: [`syntax`] measures what DataFusion's SQL planner would do, and
//! [`plan`] what its optimiser would. Both estimate from above.
//!
//! The estimates follow the rewrites of one version of DataFusion, so review them when it is upgraded.
//!
//! A stored definition must always load, so it is planned without these limits.

mod budget;
mod expression;
mod plan;
mod relation;
mod syntax;

pub(crate) use budget::PlanningLimits;
pub(crate) use expression::inlined_size;
pub(crate) use relation::RelationTypeLimit;
