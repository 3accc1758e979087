//! The Postgres protocol. A client logs in with a token as its password, and then has what that token
//! gives over HTTP. Each statement takes effect by itself, so a transaction is only a formality.

mod catalog;
mod command;
mod copy;
mod copy_in;
mod cursor;
mod extended;
mod rows;
mod session;
mod transaction;
mod values;
mod wire;

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use pgwire::messages::PgWireBackendMessage as Out;
use pgwire::messages::startup::{Authentication, BackendKeyData, NegotiateProtocolVersion, SecretKey};
use tidemill_common::{Error, Kind};
use tidemill_engine::CancellationToken;
use tokio::net::TcpStream;

use crate::access::{Access, Role};
use crate::{App, Port, Settings, listen};
use session::Session;
use wire::{Greeting, Message, Wire};

/// For each connection's secret key, what ends the statement that it is running.
type Cancels = Arc<Mutex<HashMap<u64, CancellationToken>>>;

/// Why a statement or a connection ended.
enum Stop {
    /// With its SQLSTATE, and its position among the statement's characters.
    Refused(Error, &'static str, Option<usize>),
    /// The same, and the connection is closed.
    Fatal(Error, &'static str),
    Gone,
}

type Outcome<T = ()> = Result<T, Stop>;

impl From<Error> for Stop {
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

impl From<std::io::Error> for Stop {
    fn from(_: std::io::Error) -> Self {
        Self::Gone
    }
}

#[derive(Clone)]
struct Door {
    app: App,
    access: Arc<Access>,
    settings: Settings,
    cancels: Cancels,
}

pub(crate) async fn accept(Port { listener, access }: Port, app: App, settings: Settings) {
    let door = Door { app, access: Arc::new(access), settings, cancels: Cancels::default() };
    listen::accept(listener, &door.settings, &door.app.closing, |stream, has_place| {
        door.clone().connection(stream, has_place)
    })
    .await;
}

impl Door {
    async fn connection(self, stream: TcpStream, has_place: bool) {
        let greeted = tokio::time::timeout(self.settings.client_timeout, self.greet(stream)).await;
        let Ok(Ok((mut wire, greeting))) = greeted else { return };
        let logged_in = match greeting {
            Greeting::Cancel(key) => {
                return self.cancels.lock().get(&key).into_iter().for_each(CancellationToken::cancel);
            }
            _ if !has_place => Err(Stop::Fatal(self.settings.no_place(), "53300")),
            greeting => self.log_in(&mut wire, greeting).await,
        };
        let ended = match logged_in {
            Ok((role, key)) => {
                let ended = Session::new(&mut wire, self.app, role, (key, Arc::clone(&self.cancels))).run().await;
                self.cancels.lock().remove(&key);
                ended
            }
            Err(stop) => Err(stop),
        };
        if let Err(Stop::Fatal(error, code) | Stop::Refused(error, code, _)) = ended {
            wire.report("FATAL", &error, code, None);
            wire.flush().await.ok();
        }
    }

    /// Answers the requests for encryption that come before all else.
    async fn greet(&self, stream: TcpStream) -> Outcome<(Wire, Greeting)> {
        let mut wire = Wire::new(stream, Arc::clone(&self.app.bodies));
        loop {
            match (wire.greeting().await?, &self.settings.tls) {
                (Greeting::Tls, Some(tls)) if !wire.is_secure => wire = wire.secured(tls).await?,
                (Greeting::Tls | Greeting::Gss, _) => wire.decline().await?,
                (greeting, _) => return Ok((wire, greeting)),
            }
        }
    }

    async fn log_in(&self, wire: &mut Wire, greeting: Greeting) -> Outcome<(Role, u64)> {
        let Greeting::Start { version: [3, minor], options } = greeting else {
            return Err(Stop::Fatal(Kind::Unsupported.error("only version 3 of the protocol is spoken"), "0A000"));
        };
        if self.settings.tls.is_some() && !wire.is_secure {
            return Err(Stop::Fatal(
                Kind::Forbidden.error("this server needs TLS").hint("use sslmode=verify-full"),
                "28000",
            ));
        }
        if minor > 0 || !options.is_empty() {
            wire.send(Out::NegotiateProtocolVersion(NegotiateProtocolVersion::new(3 << 16, options)));
        }
        let mut role = Role::Admin;
        if let Access::Tokens(tokens) = self.access.as_ref() {
            wire.send(Out::Authentication(Authentication::CleartextPassword));
            wire.flush().await?;
            let given = if let Message::Password(given) = wire.password().await? { tokens.role(&given) } else { None };
            let wrong = || Kind::Forbidden.error("the token is wrong").hint("give the token as the password");
            role = given.ok_or_else(|| Stop::Fatal(wrong(), "28P01"))?;
        }
        let key = tidemill_storage::random_id()? >> 1;
        wire.send(Out::Authentication(Authentication::Ok));
        wire.send(Out::BackendKeyData(BackendKeyData::new((key >> 32) as i32, SecretKey::I32(key as i32))));
        Ok((role, key))
    }
}
