//! The commands that talk to a server. Results go to standard output and all else to standard
//! error, and the exit code says whose fault a failure is.

mod complete;
mod follow;
mod output;
mod remote;
mod send;
mod shell;
mod statements;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use tidemill_common::{Error, Place};
use tidemill_formats::write::printable;

pub use remote::Target;
pub use send::{Send, send};
pub use statements::{Sql, sql};

use crate::note;

/// Why a command ends early.
pub enum Stop {
    /// The statement or the data is at fault. The status is the server's, if it was asked.
    Refused(Option<u16>, Error),
    /// The same, and the user has been told.
    Reported,
    /// The server cannot be reached, or cannot work now.
    Unreachable(String),
    /// Some records went to `REJECTED`.
    Rejected,
    Interrupted,
    /// Nobody reads the output any more.
    OutputClosed,
}

type Outcome<T = ()> = Result<T, Stop>;

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Refused(None, error)
    }
}

impl From<std::io::Error> for Stop {
    fn from(error: std::io::Error) -> Self {
        Error::from(error).into()
    }
}

impl Stop {
    fn report(&self) {
        match self {
            Self::Refused(_, error) => note(format_args!("error: {}", printable(&error.to_string()))),
            Self::Unreachable(why) => note(format_args!("error: {}", printable(why))),
            _ => {}
        }
    }

    /// Makes a place count from the start of a text of which only a part was sent.
    fn moved(mut self, start: Place) -> Self {
        if let Self::Refused(_, Error { place: Some(place), .. }) = &mut self {
            place.column += if place.line == 1 { start.column - 1 } else { 0 };
            place.line += start.line - 1;
        }
        self
    }
}

pub fn exit(outcome: Outcome) -> ExitCode {
    ExitCode::from(match outcome.inspect_err(Stop::report) {
        Ok(()) | Err(Stop::OutputClosed) => 0,
        Err(Stop::Refused(..) | Stop::Reported) => 1,
        Err(Stop::Unreachable(_)) => 3,
        Err(Stop::Rejected) => 4,
        Err(Stop::Interrupted) => 130,
    })
}

pub fn print(bytes: &[u8]) -> Outcome {
    let mut out = std::io::stdout().lock();
    out.write_all(bytes).and_then(|()| out.flush()).map_err(|error| match error.kind() {
        ErrorKind::BrokenPipe => Stop::OutputClosed,
        _ => error.into(),
    })
}

pub fn ready(target: &Target) -> Outcome {
    let remote = remote::Remote::new(target)?;
    remote.json::<serde_json::Value>(remote.get("/readyz").timeout(std::time::Duration::from_secs(5))).map(drop)
}
