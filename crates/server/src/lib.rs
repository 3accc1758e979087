//! The HTTP API and the Postgres protocol. Handlers parse and answer; all work runs on blocking threads, so a long batch or
//! SELECT never stalls a connection.

// The two ports share helpers, so only the build with both can tell what is unused.
#![cfg_attr(not(feature = "postgres-port"), allow(dead_code, unused_variables))]

mod access;
mod admission;
mod app;
mod body;

mod console;
mod convert;
mod error;
pub mod flags;
mod host;
mod listen;
mod metrics;
mod objects;
mod open_previews;
mod openapi;
mod operations;
#[cfg(feature = "postgres-port")]
mod postgres;
mod previews;
mod render;
mod request;
mod results;
mod routes;
mod statements;
mod streams;

pub use host::{BoundPorts, RunningServer};
