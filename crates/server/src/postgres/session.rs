//! A client that has logged in, and the commands that it runs.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::Int64Type;
use pgwire::messages::PgWireBackendMessage as Out;
use pgwire::messages::copy::{CopyData, CopyDone, CopyOutResponse};
use pgwire::messages::response::{EmptyQueryResponse, ReadyForQuery, TransactionStatus};
use pgwire::messages::startup::ParameterStatus;
use tidemill_common::{Kind, Result};
use tidemill_engine::{CancellationToken, Engine, Origin, Reply};

use super::catalog::{Catalog, SETTINGS};
use super::command::{Command, Request, Sorter};
use super::copy::{Form, Layout};
use super::extended::Prepared;
use super::rows::Columns;
use super::transaction::Transaction;
use super::wire::{Message, Wire};
use super::{Cancels, Outcome, Stop};
use crate::App;
use crate::access::Role;
use crate::admission::Workload;

/// Drivers set these unasked, so a notice that they do nothing would only be noise.
const ROUTINE_SETTINGS: [&str; 4] = ["application_name", "extra_float_digits", "characteristics", "transaction"];
const MOST_SETTINGS: usize = 100;

pub(super) struct Session<'a> {
    pub wire: &'a mut Wire,
    pub app: App,
    pub role: Role,
    key: (u64, Cancels),
    cancel: CancellationToken,
    pub transaction: Transaction,
    pub settings: HashMap<String, String>,
    pub catalog: Option<Arc<Catalog>>,
    pub prepared: Prepared,
}

impl<'a> Session<'a> {
    pub fn new(wire: &'a mut Wire, app: App, role: Role, key: (u64, Cancels)) -> Self {
        let (cancel, settings, prepared, transaction) = Default::default();
        Self { wire, app, role, key, cancel, transaction, settings, catalog: None, prepared }
    }

    pub async fn run(mut self) -> Outcome {
        for (name, value) in &SETTINGS[..6] {
            self.wire.send(Out::ParameterStatus(ParameterStatus::new(name.to_string(), value.to_string())));
        }
        self.ready().await?;
        // After an error, the rest of a client's pipeline is passed over.
        let mut is_skipping = false;
        loop {
            let closing = || Stop::Fatal(Kind::Unavailable.error("Tidemill is shutting down"), "57P01");
            let message = self.app.closing.run_until_cancelled(self.wire.next()).await.ok_or_else(closing)??;
            self.cancel = self.app.closing.child_token();
            self.key.1.lock().insert(self.key.0, self.cancel.clone());
            let is_last = matches!(message, Message::Sync) || (matches!(message, Message::Query(_)) && !is_skipping);
            let outcome = match message {
                Message::Terminate => return Ok(()),
                _ if is_skipping => Ok(()),
                Message::Query(text) => self.query(text).await,
                other => self.extended(other).await,
            };
            match outcome {
                Err(Stop::Refused(error, code, position)) => {
                    self.wire.report("ERROR", &error, code, position);
                    self.wire.flush().await?;
                    is_skipping = true;
                }
                other => other?,
            }
            if is_last {
                is_skipping = false;
                self.ready().await?;
            }
            self.wire.flush_if_full().await?;
        }
    }

    async fn ready(&mut self) -> Outcome {
        if !self.transaction.is_open() {
            self.prepared.close_portals();
        }
        let status = if self.transaction.is_open() { TransactionStatus::Transaction } else { TransactionStatus::Idle };
        self.wire.send(Out::ReadyForQuery(ReadyForQuery::new(status)));
        self.wire.flush().await
    }

    pub fn check_cancelled(&self) -> Outcome {
        match self.cancel.is_cancelled() {
            true => Err(Stop::Refused(Kind::Unavailable.error("the statement was cancelled"), "57014", None)),
            false => Ok(()),
        }
    }

    /// Waits for `event`, unless the client cancels or leaves.
    pub async fn watch<T>(&mut self, event: impl Future<Output = T>) -> Outcome<T> {
        tokio::select! {
            biased;
            value = event => Ok(value),
            () = self.wire.departure() => Err(Stop::Gone),
            () = self.cancel.cancelled() => self.check_cancelled().and(Err(Stop::Gone)),
        }
    }

    /// Runs blocking work once its workload has a thread free. The inner result is the work's own.
    ///
    /// If the client cancels or disconnects while it is queued, it never starts. After that it runs to its end, as it may
    /// change something, and only its token is cancelled.
    pub async fn work<T: Send + 'static>(
        &mut self,
        workload: Workload,
        work: impl FnOnce(&Engine, &CancellationToken) -> Result<T> + Send + 'static,
    ) -> Outcome<Result<T>> {
        let threads = Arc::clone(&self.app.threads);
        let permit = self.watch(threads.admit(workload)).await??;
        let engine = Arc::clone(&self.app.engine);
        let cancel = self.cancel.clone();
        let running = permit.spawn(move || work(&engine, &cancel));
        let result = tokio::select! {
            result = running => result,
            () = self.wire.departure() => {
                self.cancel.cancel();
                return Err(Stop::Gone);
            }
        };
        if result.is_err() {
            // Clients recognise a cancelled statement by its SQLSTATE.
            self.check_cancelled()?;
        }
        Ok(result)
    }

    /// Waits for `query` to replay its batches after a start, so that its results can be read.
    pub async fn await_replay(&mut self, query: &str) -> Outcome {
        let engine = Arc::clone(&self.app.engine);
        self.watch(engine.await_replay(query)).await
    }

    pub async fn sort(&mut self, text: String, is_as_written: bool) -> Outcome<Vec<Command>> {
        let turn = self.app.bodies.turn(text.as_bytes()).await;
        let sort = move |engine: &Engine, _: &CancellationToken| {
            let is_taken = |name: &str| engine.relations().iter().any(|relation| relation.name == name);
            Ok((Sorter { text: &text, is_as_written, is_taken: &is_taken }.commands(), turn).0)
        };
        self.work(Workload::Parse, sort).await??
    }

    async fn query(&mut self, text: String) -> Outcome {
        let commands = self.sort(text, true).await?;
        if commands.is_empty() {
            self.wire.send(Out::EmptyQueryResponse(EmptyQueryResponse::new()));
        }
        for command in commands {
            self.command(command).await?;
        }
        Ok(())
    }

    pub async fn execute(&mut self, mut request: Request) -> Outcome<Reply> {
        if let Some(change) = request.statements.iter().find(|statement| !statement.is_read()) {
            if self.role != Role::Admin {
                return Err(request.blame(self.role.refusal().at(change.place)));
            }
        } else if let Some(reply) = self.app.engine.try_lookup(&request.text) {
            return Ok(reply);
        }
        let statements = std::mem::take(&mut request.statements);
        let changes = statements.iter().any(|statement| !statement.is_read());
        let workload = Workload::of(&statements);
        let reply = self.work(workload, |engine, cancel| engine.execute(statements, Origin::Request, cancel)).await?;
        let reply = reply.map_err(|error| request.blame(error))?;
        changes.then(|| self.transaction.note_change());
        reply.warnings.iter().for_each(|warning| self.wire.report("WARNING", &Kind::Sql.error(warning), "01000", None));
        Ok(reply)
    }

    pub async fn command(&mut self, command: Command) -> Outcome {
        let tag = match command {
            Command::Read(read) => {
                let mut cursor = self.open(read, true).await?;
                let columns = Columns::new(&cursor.schema, &[])?;
                self.wire.send(Out::RowDescription(columns.description()));
                format!("SELECT {}", self.send_rows(&mut cursor, &columns, None, usize::MAX).await?.0)
            }
            Command::Change(request, tag) => {
                let reply = self.execute(request).await?;
                let count = reply
                    .batches
                    .first()
                    .and_then(|batch| batch.columns().first()?.as_primitive_opt::<Int64Type>()?.iter().next()?);
                count.map_or(tag.clone(), |count| format!("{tag} {count}"))
            }
            Command::CopyIn { stream, columns, layout } => {
                format!("COPY {}", self.copy_in(stream, columns, layout).await?)
            }
            Command::CopyOut(_, Layout { form: Form::Binary, .. }) => {
                return Err(Kind::Unsupported.error("COPY TO STDOUT gives text or CSV").into());
            }
            Command::CopyOut(read, layout) => {
                let mut cursor = self.open(read, true).await?;
                let columns = Columns::new(&cursor.schema, &[])?;
                let width = columns.names().len();
                self.wire.send(Out::CopyOutResponse(CopyOutResponse::new(0, width as i16, vec![0; width])));
                if layout.header {
                    self.wire.send(Out::CopyData(CopyData::new(
                        layout.line(columns.names().map(|name| Some(name.as_bytes()))),
                    )));
                }
                let (sent, _) = self.send_rows(&mut cursor, &columns, Some(&layout), usize::MAX).await?;
                self.wire.send(Out::CopyDone(CopyDone::new()));
                format!("COPY {sent}")
            }
            Command::Begin => {
                self.transaction.begin();
                "BEGIN".to_owned()
            }
            Command::Commit => {
                self.transaction.commit();
                "COMMIT".to_owned()
            }
            Command::Savepoint(name) => {
                self.transaction.save(name);
                "SAVEPOINT".to_owned()
            }
            Command::Release(name) => {
                self.transaction.release(&name);
                "RELEASE".to_owned()
            }
            Command::Rollback => self.transaction.roll_back().map(|()| "ROLLBACK".to_owned())?,
            Command::RollbackTo(name) => self.transaction.roll_back_to(&name).map(|()| "ROLLBACK".to_owned())?,
            Command::Set(name, value) => {
                if !ROUTINE_SETTINGS.contains(&&*name) {
                    self.wire.report(
                        "NOTICE",
                        &Kind::Sql.error(format!("SET {name} has no effect in Tidemill")),
                        "00000",
                        None,
                    );
                }
                if self.settings.len() < MOST_SETTINGS && name.len() + value.len() < 1024 {
                    self.settings.insert(name, value);
                }
                "SET".to_owned()
            }
            Command::Deallocate(name) => self.prepared.deallocate(name.as_deref()).to_owned(),
            Command::Idle(tag) => tag.to_owned(),
        };
        self.wire.complete(tag);
        Ok(())
    }
}
