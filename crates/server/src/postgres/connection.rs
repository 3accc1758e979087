//! The message loop of a client that has logged in. It reads one message at a time, hands it to the simple or the
//! extended protocol, and reports errors.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use pgwire::messages::PgWireBackendMessage as Out;
use pgwire::messages::response::{ReadyForQuery, TransactionStatus};
use pgwire::messages::startup::ParameterStatus;
use tidemill_common::Kind;
use tidemill_engine::CancellationToken;

use super::catalog::SETTINGS;
use super::error::{PgError, PgResult};
use super::prepared::PreparedStatements;
use super::session::PgSession;
use super::wire::ClientMessage;
use super::{dispatch, extended};

/// The token of each connection's current statement, by the connection's secret key. A client cancels a statement by
/// sending that key on a second connection.
#[derive(Clone, Default)]
pub(super) struct CancelTokens(Arc<Mutex<HashMap<u64, CancellationToken>>>);

impl CancelTokens {
    fn insert(&self, key: u64, token: CancellationToken) {
        self.0.lock().insert(key, token);
    }

    pub fn remove(&self, key: u64) {
        self.0.lock().remove(&key);
    }

    pub fn cancel(&self, key: u64) {
        if let Some(token) = self.0.lock().get(&key) {
            token.cancel();
        }
    }
}

/// Answers messages until the client leaves, an error is fatal, or the server closes.
pub(super) async fn serve(mut session: PgSession<'_>, key: u64, cancels: &CancelTokens) -> PgResult {
    let mut prepared = PreparedStatements::default();
    for (name, value) in &SETTINGS[..6] {
        session.wire.send(Out::ParameterStatus(ParameterStatus::new(name.to_string(), value.to_string())));
    }
    ready_for_query(&mut session, &mut prepared).await?;
    // After an error, the protocol skips the rest of the client's pipeline, up to its Sync.
    let mut is_skipping = false;
    loop {
        let Some(message) = session.app.closing.run_until_cancelled(session.wire.next()).await else {
            return Err(PgError::Fatal(Kind::Unavailable.error("Tidemill is shutting down"), "57P01"));
        };
        let message = message?;
        session.cancel = session.app.closing.child_token();
        cancels.insert(key, session.cancel.clone());
        let ends_pipeline =
            matches!(message, ClientMessage::Sync) || (matches!(message, ClientMessage::Query(_)) && !is_skipping);
        let outcome = match message {
            ClientMessage::Terminate => return Ok(()),
            _ if is_skipping => Ok(()),
            ClientMessage::Query(text) => dispatch::simple_query(&mut session, &mut prepared, text).await,
            other => extended::answer(&mut session, &mut prepared, other).await,
        };
        match outcome {
            Err(PgError::Refused(error, code, position)) => {
                session.wire.report("ERROR", &error, code, position);
                session.wire.flush().await?;
                is_skipping = true;
            }
            other => other?,
        }
        if ends_pipeline {
            is_skipping = false;
            ready_for_query(&mut session, &mut prepared).await?;
        }
        session.wire.flush_if_full().await?;
    }
}

async fn ready_for_query(session: &mut PgSession<'_>, prepared: &mut PreparedStatements) -> PgResult {
    let status = if session.transaction.is_open() {
        TransactionStatus::Transaction
    } else {
        prepared.close_portals();
        TransactionStatus::Idle
    };
    session.wire.send(Out::ReadyForQuery(ReadyForQuery::new(status)));
    session.wire.flush().await
}
