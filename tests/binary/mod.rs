//! End-to-end tests of the real executable.

mod api;
mod client;
mod commands;
mod earlier_results;
mod event_time;
mod examples;
mod formats;
mod isolation;
mod limits;
mod memory;
mod observing;
mod outsiders;
mod postgres;
pub mod security;
mod smallest;
mod stalls;
mod status;
mod tables;
