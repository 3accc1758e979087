//! The start of a connection: TLS, cancel requests and logging in.

use std::sync::Arc;

use pgwire::messages::PgWireBackendMessage as Out;
use pgwire::messages::startup::{Authentication, BackendKeyData, NegotiateProtocolVersion, SecretKey};
use tidemill_common::Kind;
use tokio::net::TcpStream;

use super::connection::{self, CancelTokens};
use super::error::{PgError, PgResult};
use super::session::PgSession;
use super::wire::{ClientMessage, Greeting, Wire};
use crate::access::{AccessPolicy, TokenRole};
use crate::app::App;
use crate::listen::{self, ConnectionSettings, ListeningPort};

#[derive(Clone)]
struct PgServer {
    app: App,
    access: Arc<AccessPolicy>,
    settings: ConnectionSettings,
    cancels: CancelTokens,
}

pub(crate) async fn accept(ListeningPort { listener, access }: ListeningPort, app: App, settings: ConnectionSettings) {
    let server = PgServer { app, access: Arc::new(access), settings, cancels: CancelTokens::default() };
    listen::accept(listener, &server.settings, &server.app.closing, |stream, has_slot| {
        server.clone().connection(stream, has_slot)
    })
    .await;
}

impl PgServer {
    async fn connection(self, stream: TcpStream, has_slot: bool) {
        let greeted = tokio::time::timeout(self.settings.client_timeout, self.greet(stream)).await;
        let Ok(Ok((mut wire, greeting))) = greeted else { return };
        let logged_in = match greeting {
            Greeting::Cancel(key) => return self.cancels.cancel(key),
            _ if !has_slot => Err(PgError::Fatal(self.settings.too_many_connections(), "53300")),
            greeting => self.log_in(&mut wire, greeting).await,
        };
        let ended = match logged_in {
            Ok((role, key)) => {
                let ended = connection::serve(PgSession::new(&mut wire, self.app, role), key, &self.cancels).await;
                self.cancels.remove(key);
                ended
            }
            Err(error) => Err(error),
        };
        if let Err(PgError::Fatal(error, code) | PgError::Refused(error, code, _)) = ended {
            wire.report("FATAL", &error, code, None);
            wire.flush().await.ok();
        }
    }

    /// Answers the requests for encryption that come before all else.
    async fn greet(&self, stream: TcpStream) -> PgResult<(Wire, Greeting)> {
        let mut wire = Wire::new(stream, Arc::clone(&self.app.bodies));
        loop {
            match (wire.greeting().await?, &self.settings.tls) {
                (Greeting::Tls, Some(tls)) if !wire.is_secure => wire = wire.secured(tls).await?,
                (Greeting::Tls | Greeting::Gss, _) => wire.decline().await?,
                (greeting, _) => return Ok((wire, greeting)),
            }
        }
    }

    /// Returns the client's role, and the secret key with which it can cancel its statements.
    async fn log_in(&self, wire: &mut Wire, greeting: Greeting) -> PgResult<(TokenRole, u64)> {
        let Greeting::Start { version: [3, minor], options } = greeting else {
            return Err(PgError::Fatal(Kind::Unsupported.error("only version 3 of the protocol is spoken"), "0A000"));
        };
        if self.settings.tls.is_some() && !wire.is_secure {
            return Err(PgError::Fatal(
                Kind::Forbidden.error("this server needs TLS").hint("use sslmode=verify-full"),
                "28000",
            ));
        }
        if minor > 0 || !options.is_empty() {
            wire.send(Out::NegotiateProtocolVersion(NegotiateProtocolVersion::new(3 << 16, options)));
        }
        let mut role = TokenRole::Admin;
        if let AccessPolicy::Tokens(tokens) = self.access.as_ref() {
            wire.send(Out::Authentication(Authentication::CleartextPassword));
            wire.flush().await?;
            let given =
                if let ClientMessage::Password(given) = wire.password().await? { tokens.role(&given) } else { None };
            let wrong = || Kind::Forbidden.error("the token is wrong").hint("give the token as the password");
            role = given.ok_or_else(|| PgError::Fatal(wrong(), "28P01"))?;
        }
        let key = tidemill_storage::random_id()? >> 1;
        wire.send(Out::Authentication(Authentication::Ok));
        wire.send(Out::BackendKeyData(BackendKeyData::new((key >> 32) as i32, SecretKey::I32(key as i32))));
        Ok((role, key))
    }
}
