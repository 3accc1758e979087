//! Errors that only a bug or damaged state can cause.

use tidemill_common::{Error, Kind};

/// `invariant` states what should have held, so that the message leads to the code that relies on it.
#[cold]
pub(crate) fn broken(invariant: &str) -> Error {
    Kind::Internal.error(format!("broken invariant: {invariant}"))
}
