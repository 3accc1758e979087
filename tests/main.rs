//! The whole suite, as one binary. Most tests drive an engine in this process on the manual clock;
//! those in `binary` start the real executable.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod binary;
mod cluster;
mod connectors;
mod damage;
mod differential;
mod dstream;
mod evaluators;
mod event_order;
mod fixture;
mod formats;
mod functions;
mod fuzz;
mod large_files;
mod large_state;
mod logic;
mod merging;
mod nexmark;
mod outages;
mod parallelism;
mod pressure;
mod recipes;
mod short_cuts;
mod simulation;
mod sink_changes;
mod sinks;
mod state_size;
mod support;
mod table_joins;
