//! Runs a client's commands, whichever protocol they came by.

use arrow::array::AsArray;
use arrow::datatypes::Int64Type;
use pgwire::messages::PgWireBackendMessage as Out;
use pgwire::messages::copy::{CopyData, CopyDone, CopyOutResponse};
use pgwire::messages::response::EmptyQueryResponse;
use tidemill_common::Kind;

use super::command::PgCommand;
use super::copy::{CopyFormat, CopyOptions};
use super::copy_in::copy_in;
use super::cursor;
use super::error::PgResult;
use super::prepared::PreparedStatements;
use super::rows::PgColumns;
use super::session::PgSession;

/// Drivers set these unasked, so a notice that they do nothing would only be noise.
const ROUTINE_SETTINGS: [&str; 4] = ["application_name", "extra_float_digits", "characteristics", "transaction"];
const MOST_SETTINGS: usize = 100;

/// Answers a message of the simple protocol, which may hold several statements.
pub(super) async fn simple_query(
    session: &mut PgSession<'_>,
    prepared: &mut PreparedStatements,
    text: String,
) -> PgResult {
    let commands = session.classify(text, true).await?;
    if commands.is_empty() {
        session.wire.send(Out::EmptyQueryResponse(EmptyQueryResponse::new()));
    }
    for command in commands {
        run_command(session, prepared, command).await?;
    }
    Ok(())
}

/// Runs one command, and sends its rows and its completion tag.
pub(super) async fn run_command(
    session: &mut PgSession<'_>,
    prepared: &mut PreparedStatements,
    command: PgCommand,
) -> PgResult {
    let tag = match command {
        PgCommand::Read(read) => {
            let mut cursor = cursor::open(session, read, true).await?;
            let columns = PgColumns::new(&cursor.schema, &[])?;
            session.wire.send(Out::RowDescription(columns.description()));
            let (sent, _) = cursor.send_rows(session, &columns, None, usize::MAX).await?;
            format!("SELECT {sent}")
        }
        PgCommand::Change(request, tag) => {
            let reply = session.execute(request).await?;
            let count = reply
                .batches
                .first()
                .and_then(|batch| batch.columns().first()?.as_primitive_opt::<Int64Type>()?.iter().next()?);
            count.map_or(tag.clone(), |count| format!("{tag} {count}"))
        }
        PgCommand::CopyIn { stream, columns, options } => {
            format!("COPY {}", copy_in(session, stream, columns, options).await?)
        }
        PgCommand::CopyOut(_, CopyOptions { format: CopyFormat::Binary, .. }) => {
            return Err(Kind::Unsupported.error("COPY TO STDOUT gives text or CSV").into());
        }
        PgCommand::CopyOut(read, options) => {
            let mut cursor = cursor::open(session, read, true).await?;
            let columns = PgColumns::new(&cursor.schema, &[])?;
            let width = columns.names().len();
            session.wire.send(Out::CopyOutResponse(CopyOutResponse::new(0, width as i16, vec![0; width])));
            if options.header {
                session.wire.send(Out::CopyData(CopyData::new(
                    options.line(columns.names().map(|name| Some(name.as_bytes()))),
                )));
            }
            let (sent, _) = cursor.send_rows(session, &columns, Some(&options), usize::MAX).await?;
            session.wire.send(Out::CopyDone(CopyDone::new()));
            format!("COPY {sent}")
        }
        PgCommand::Begin => {
            session.transaction.begin();
            "BEGIN".to_owned()
        }
        PgCommand::Commit => {
            session.transaction.commit();
            "COMMIT".to_owned()
        }
        PgCommand::Savepoint(name) => {
            session.transaction.save(name);
            "SAVEPOINT".to_owned()
        }
        PgCommand::Release(name) => {
            session.transaction.release(&name);
            "RELEASE".to_owned()
        }
        PgCommand::Rollback => {
            session.transaction.roll_back()?;
            "ROLLBACK".to_owned()
        }
        PgCommand::RollbackTo(name) => {
            session.transaction.roll_back_to(&name)?;
            "ROLLBACK".to_owned()
        }
        PgCommand::Set(name, value) => {
            if !ROUTINE_SETTINGS.contains(&&*name) {
                let notice = Kind::Sql.error(format!("SET {name} has no effect in Tidemill"));
                session.wire.report("NOTICE", &notice, "00000", None);
            }
            if session.settings.len() < MOST_SETTINGS && name.len() + value.len() < 1024 {
                session.settings.insert(name, value);
            }
            "SET".to_owned()
        }
        PgCommand::Deallocate(name) => {
            prepared.deallocate(name.as_deref());
            let tag = if name.is_some() { "DEALLOCATE" } else { "DEALLOCATE ALL" };
            tag.to_owned()
        }
        PgCommand::Idle(tag) => tag.to_owned(),
    };
    session.wire.complete(tag);
    Ok(())
}
