//! The crate's errors. The engine's own type stays inside.

use std::fmt;

use tidemill_common::Kind;

/// Any error of a closure's. `?` makes one from another error, and `.into()` from a string.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// The result of a call to Tidemill.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A result with the engine's error, which is wrapped in [`Error`] only where it leaves the crate.
pub(crate) type EngineResult<T> = tidemill_common::Result<T>;

/// What went wrong, and where.
#[derive(Clone)]
pub struct Error(pub(crate) tidemill_common::Error);

impl Error {
    /// The kind of error, under the name that the HTTP API gives it, such as `invalid_sql`.
    pub fn code(&self) -> &'static str {
        self.0.kind.code()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The same as its `Display`, as this is what `main` prints.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Error {}

/// An error of the program's code while it runs.
pub(crate) fn failed(error: impl fmt::Display) -> tidemill_common::Error {
    Kind::Execution.error(error.to_string())
}

/// An error in what the program has declared or asked for.
pub(crate) fn mistake(message: impl Into<String>) -> tidemill_common::Error {
    Kind::Request.error(message)
}

/// Runs the user's code, and turns a panic in it into an error.
pub(crate) fn guarded<T>(work: impl FnOnce() -> EngineResult<T>) -> EngineResult<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(failed(format_args!("it panicked: {}", message.unwrap_or("no reason given"))))
    })
}
