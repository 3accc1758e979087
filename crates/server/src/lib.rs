//! Tidemill's two ports: the HTTP API, with the console, and the Postgres protocol.
//!
//! [`BoundPorts`] binds them, and then serves an engine on a runtime of its own until the [`RunningServer`] is closed.
//! `listen` accepts connections, `access` checks tokens, and `routes` lists the HTTP handlers.
//!
//! A handler never blocks its connection's thread. It awaits what is async in the engine, and runs the rest on a
//! blocking thread under the quota of its workload, as `admission` describes.

// The two ports share helpers, so only the build with both can tell what is unused.
#![cfg_attr(not(feature = "postgres-port"), allow(dead_code, unused_variables))]

mod access;
mod admission;
mod app;
mod body;

mod console;
mod convert;
mod encode;
mod error;
mod events;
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
mod streamed;
mod streams;

pub use host::{BoundPorts, RunningServer};
