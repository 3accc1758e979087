//! The extended protocol, in which a client parses a statement, binds its parameters to make a portal, and executes
//! that portal, each in a message of its own.

use pgwire::api::Type;
use pgwire::messages::PgWireBackendMessage as Out;
use pgwire::messages::data::{NoData, ParameterDescription};
use pgwire::messages::extendedquery::{BindComplete, CloseComplete, ParseComplete, PortalSuspended};
use pgwire::messages::response::EmptyQueryResponse;
use tidemill_common::Kind;
use tidemill_engine::{CancellationToken, Engine};
use tidemill_sql::words;

use super::command::PgCommand;
use super::cursor;
use super::dispatch::run_command;
use super::error::PgResult;
use super::prepared::{Portal, PreparedStatement, PreparedStatements, unknown};
use super::rows::PgColumns;
use super::session::PgSession;
use super::wire::{ClientMessage, violation};
use crate::access::TokenRole;
use crate::admission::Workload;
use crate::statements::LONGEST_SQL;

const MOST_STATEMENTS: usize = 10_000;
const MOST_PORTALS: usize = 16;

async fn one_command(session: &mut PgSession<'_>, text: String, is_as_written: bool) -> PgResult<Option<PgCommand>> {
    let mut commands = session.classify(text, is_as_written).await?;
    if commands.len() > 1 {
        return Err(Kind::Sql
            .error("these statements cannot be prepared together")
            .hint("send them one at a time")
            .into());
    }
    Ok(commands.pop())
}

pub(super) async fn answer(
    session: &mut PgSession<'_>,
    prepared: &mut PreparedStatements,
    message: ClientMessage,
) -> PgResult {
    let reply = match message {
        ClientMessage::Parse { name, text, types } => {
            let others = prepared.statements.iter().filter(|(known, _)| **known != name);
            let bytes: usize =
                others.map(|(name, statement)| name.len() + statement.text.len() + 16 * statement.types.len()).sum();
            if prepared.statements.len() >= MOST_STATEMENTS || bytes > LONGEST_SQL {
                return Err(Kind::TooLarge
                    .error("the connection has too many prepared statements")
                    .hint("close some")
                    .into());
            }
            let may_read = session.role != TokenRole::Ingest;
            let decode_permit = session.app.bodies.decode_permit(text.as_bytes()).await;
            let prepare = move |engine: &Engine, _: &CancellationToken| {
                let _decode_permit = decode_permit;
                PreparedStatement::new(engine, text, &types, may_read)
            };
            let statement = session.work(Workload::Parse, prepare).await??;
            prepared.statements.insert(name, statement);
            Out::ParseComplete(ParseComplete::new())
        }
        ClientMessage::Bind(bind) => {
            if prepared.portals.len() >= MOST_PORTALS && !prepared.portals.contains_key(&bind.portal) {
                return Err(Kind::TooLarge.error(format!("a connection can have {MOST_PORTALS} open results")).into());
            }
            let statement = prepared.statement(&bind.statement)?;
            let text = statement.bound(&bind)?;
            let is_as_written = statement.placeholders.is_empty();
            let described = statement.described.clone();
            let command = one_command(session, text, is_as_written).await?;
            prepared
                .portals
                .insert(bind.portal, Portal { command, described, formats: bind.result_formats, open: None });
            Out::BindComplete(BindComplete::new())
        }
        ClientMessage::Describe { is_portal: false, name } => describe(session, prepared, &name).await?,
        ClientMessage::Describe { name, .. } => {
            let portal = open_portal(session, prepared, &name, false).await?;
            let description = portal.open.as_ref().map(|(_, columns)| Out::RowDescription(columns.description()));
            prepared.portals.insert(name, portal);
            description.unwrap_or(Out::NoData(NoData::new()))
        }
        ClientMessage::Execute { portal, most_rows } => {
            return execute_portal(session, prepared, portal, most_rows).await;
        }
        ClientMessage::Close { is_portal, name } => {
            if is_portal {
                prepared.portals.remove(&name);
            } else {
                prepared.statements.remove(&name);
            }
            Out::CloseComplete(CloseComplete::new())
        }
        ClientMessage::Flush => return session.wire.flush().await,
        // A client goes on sending a COPY that was refused halfway.
        ClientMessage::Sync | ClientMessage::CopyData(_) | ClientMessage::CopyDone | ClientMessage::CopyFail(_) => {
            return Ok(());
        }
        ClientMessage::Password(_) | ClientMessage::Query(_) | ClientMessage::Terminate => {
            return Err(violation("a message comes out of turn"));
        }
    };
    session.wire.send(reply);
    Ok(())
}

/// Sends the types of a prepared statement's parameters, and returns the message that describes its rows.
async fn describe(session: &mut PgSession<'_>, prepared: &mut PreparedStatements, name: &str) -> PgResult<Out> {
    let statement = prepared.statement(name)?;
    let text = statement.sample()?;
    let is_as_written = statement.placeholders.is_empty();
    let types = statement.types.iter().map(Type::oid).collect();
    let is_read = words(&text)?
        .concat()
        .first()
        .is_some_and(|first| !["create", "insert"].contains(&&*first.0.to_string().to_lowercase()));
    let command = if is_read { one_command(session, text, is_as_written).await? } else { None };
    let schema = match command {
        Some(PgCommand::Read(read)) => Some(cursor::open(session, read, false).await?.schema),
        _ => None,
    };
    session.wire.send(Out::ParameterDescription(ParameterDescription::new(types)));
    let columns = schema.as_ref().map(|schema| PgColumns::new(schema, &[])).transpose()?;
    prepared.statement(name)?.described = schema;
    Ok(columns.map_or(Out::NoData(NoData::new()), |columns| Out::RowDescription(columns.description())))
}

/// Takes a portal, and opens its rows if it has any. With `as_described`, they are encoded as the columns that an
/// earlier Describe of its statement reported, since the client decodes by those.
async fn open_portal(
    session: &mut PgSession<'_>,
    prepared: &mut PreparedStatements,
    name: &str,
    as_described: bool,
) -> PgResult<Portal> {
    let mut portal = prepared.portals.remove(name).ok_or_else(|| unknown("portal", name, "34000"))?;
    if let Some(PgCommand::Read(read)) = portal.command.take_if(|command| matches!(command, PgCommand::Read(_))) {
        let cursor = cursor::open(session, read, true).await?;
        let schema = match &portal.described {
            Some(described) if as_described => described,
            _ => &cursor.schema,
        };
        let columns = PgColumns::new(schema, &portal.formats)?;
        portal.open = Some((cursor, columns));
    }
    Ok(portal)
}

async fn execute_portal(
    session: &mut PgSession<'_>,
    prepared: &mut PreparedStatements,
    name: String,
    most_rows: i32,
) -> PgResult {
    let mut portal = open_portal(session, prepared, &name, true).await?;
    match (&mut portal.open, portal.command.take()) {
        (Some((cursor, columns)), _) => {
            let most = usize::try_from(most_rows).ok().filter(|most| *most > 0).unwrap_or(usize::MAX);
            let (sent, is_complete) = cursor.send_rows(session, columns, None, most).await?;
            if is_complete {
                session.wire.complete(format!("SELECT {sent}"));
            } else {
                session.wire.send(Out::PortalSuspended(PortalSuspended::new()));
            }
            prepared.portals.insert(name, portal);
        }
        (None, Some(command)) => run_command(session, prepared, command).await?,
        (None, None) => session.wire.send(Out::EmptyQueryResponse(EmptyQueryResponse::new())),
    }
    Ok(())
}
