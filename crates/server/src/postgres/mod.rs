//! The Postgres protocol. A client logs in with a token as its password, and then has what that token
//! gives over HTTP. Each statement takes effect by itself, so a transaction is only a formality.
//!
//! `startup` logs a client in, and `connection` then reads its messages from the `wire`. `command` classifies their
//! statements, `dispatch` runs them, and `cursor` sends their rows. `extended` adds prepared statements to that.

mod catalog;
mod command;
mod connection;
mod copy;
mod copy_in;
mod cursor;
mod dispatch;
mod error;
mod extended;
mod prepared;
mod rows;
mod session;
mod startup;
mod tokens;
mod transaction;
mod values;
mod wire;

pub(crate) use startup::accept;
