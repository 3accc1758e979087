//! End-to-end tests of the real executable.

mod api;
mod commands;
mod examples;
