//! End-to-end tests of the real executable.

mod api;
mod commands;
mod event_time;
mod examples;
mod tables;
