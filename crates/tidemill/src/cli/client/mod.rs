//! The commands that talk to a server. Results go to standard output and all else to standard
//! error, and the exit code says whose fault a failure is.

mod complete;
mod error;
mod follow;
mod output;
mod remote;
mod send;
mod shell;
mod sql;
mod statements;

pub use error::exit;
pub use output::print;
pub use remote::{ServerFlags, ready};
pub use send::{SendFlags, send};
pub use sql::{SqlFlags, sql};
