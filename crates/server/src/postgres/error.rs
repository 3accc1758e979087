//! Errors of the Postgres port, and the SQLSTATE that each kind of error has there.

use tidemill_common::{Error, Kind};

/// Why a statement or a connection ended.
pub(super) enum PgError {
    /// The statement failed, with this SQLSTATE and at this character of its text. The connection stays open.
    Refused(Error, &'static str, Option<usize>),
    /// The client is sent the error and its SQLSTATE, and the connection is closed.
    Fatal(Error, &'static str),
    Disconnected,
}

pub(super) type PgResult<T = ()> = Result<T, PgError>;

impl From<Error> for PgError {
    fn from(error: Error) -> Self {
        let code = match error.kind {
            Kind::Sql => "42000",
            Kind::Request | Kind::Forgotten => "22023",
            Kind::Data => "22P02",
            Kind::Execution => "22000",
            Kind::Unsupported => "0A000",
            Kind::NotFound => "42P01",
            Kind::Conflict => "55000",
            Kind::Forbidden => "42501",
            Kind::TooLarge => "54000",
            Kind::TooSlow => "57014",
            Kind::Backlog => "53000",
            Kind::Memory => "53200",
            Kind::DiskFull => "53100",
            Kind::Storage => "58030",
            Kind::Unavailable => "57P03",
            Kind::Internal => "XX000",
        };
        Self::Refused(error, code, None)
    }
}

impl From<std::io::Error> for PgError {
    fn from(_: std::io::Error) -> Self {
        Self::Disconnected
    }
}
