//! Why a client command ends early, and the exit code that says so.

use std::process::ExitCode;

use tidemill_common::{Error, Place};
use tidemill_formats::write::printable;

use crate::log::note;

/// Why a command ends early.
pub enum ClientError {
    /// The statement or the data is at fault. The status is the server's, if it was asked.
    Refused(Option<u16>, Error),
    /// A statement was refused, and the user has been told already.
    Reported,
    /// The server cannot be reached, or cannot work now.
    Unreachable(String),
    /// Some records went to `REJECTED`.
    Rejected,
    Interrupted,
    /// Nobody reads the output any more.
    OutputClosed,
}

pub type ClientResult<T = ()> = Result<T, ClientError>;

impl From<Error> for ClientError {
    fn from(error: Error) -> Self {
        Self::Refused(None, error)
    }
}

impl From<std::io::Error> for ClientError {
    fn from(error: std::io::Error) -> Self {
        Error::from(error).into()
    }
}

impl ClientError {
    pub fn report(&self) {
        match self {
            Self::Refused(_, error) => note(format_args!("error: {}", printable(&error.to_string()))),
            Self::Unreachable(why) => note(format_args!("error: {}", printable(why))),
            _ => {}
        }
    }

    /// Makes a place count from the start of a text of which only a part was sent.
    pub fn moved(mut self, start: Place) -> Self {
        if let Self::Refused(_, Error { place: Some(place), .. }) = &mut self {
            if place.line == 1 {
                place.column += start.column - 1;
            }
            place.line += start.line - 1;
        }
        self
    }
}

/// Reports the error, if there is one, and gives the exit code.
pub fn exit(outcome: ClientResult) -> ExitCode {
    if let Err(error) = &outcome {
        error.report();
    }
    ExitCode::from(match outcome {
        Ok(()) | Err(ClientError::OutputClosed) => 0,
        Err(ClientError::Refused(..) | ClientError::Reported) => 1,
        Err(ClientError::Unreachable(_)) => 3,
        Err(ClientError::Rejected) => 4,
        Err(ClientError::Interrupted) => 130,
    })
}
