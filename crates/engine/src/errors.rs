//! The errors that any stage can end with, whatever it was doing.

use std::panic::{AssertUnwindSafe, catch_unwind};

use tidemill_common::{Error, Kind, Result};

pub(crate) fn shutting_down() -> Error {
    Kind::Unavailable.error("Tidemill is shutting down")
}

/// For work that has lost a race with `DROP`. `what` is such as "the query".
pub(crate) fn dropped(what: impl std::fmt::Display) -> Error {
    Kind::NotFound.error(format!("{what} was dropped"))
}

pub(crate) fn cancelled() -> Error {
    Kind::Unavailable.error("the query was cancelled")
}

/// Runs `work`, and turns a panic in it into an error.
pub(crate) fn catch_panic<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(outcome) => outcome,
        Err(panic) => {
            let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
            Err(Kind::Execution.error(format!("an operator gave up: {}", message.unwrap_or("no reason given"))))
        }
    }
}
