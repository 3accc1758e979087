//! The state of a client that has logged in, and the ways in which its statements wait and use the engine. Each of
//! them ends early if the client cancels or disconnects.

use std::collections::HashMap;
use std::sync::Arc;

use tidemill_common::{Kind, Result};
use tidemill_engine::{CancellationToken, Engine, Origin, Reply};

use super::catalog::PgCatalog;
use super::command::{CommandClassifier, PgCommand, StatementGroup};
use super::error::{PgError, PgResult};
use super::transaction::TransactionBlock;
use super::wire::Wire;
use crate::access::TokenRole;
use crate::admission::Workload;
use crate::app::App;

pub(super) struct PgSession<'a> {
    pub wire: &'a mut Wire,
    pub app: App,
    pub role: TokenRole,
    /// The token of the current statement.
    pub cancel: CancellationToken,
    pub transaction: TransactionBlock,
    pub settings: HashMap<String, String>,
    pub catalog: Option<Arc<PgCatalog>>,
}

fn cancelled() -> PgError {
    PgError::Refused(Kind::Unavailable.error("the statement was cancelled"), "57014", None)
}

impl<'a> PgSession<'a> {
    pub fn new(wire: &'a mut Wire, app: App, role: TokenRole) -> Self {
        Self {
            wire,
            app,
            role,
            cancel: CancellationToken::new(),
            transaction: TransactionBlock::default(),
            settings: HashMap::new(),
            catalog: None,
        }
    }

    pub fn check_cancelled(&self) -> PgResult {
        if self.cancel.is_cancelled() { Err(cancelled()) } else { Ok(()) }
    }

    /// Waits for `event`, unless the client cancels or leaves.
    pub async fn watch<T>(&mut self, event: impl Future<Output = T>) -> PgResult<T> {
        tokio::select! {
            biased;
            value = event => Ok(value),
            () = self.wire.disconnected() => Err(PgError::Disconnected),
            () = self.cancel.cancelled() => Err(cancelled()),
        }
    }

    /// Runs blocking work once its workload has a thread free. The inner result is the work's own.
    ///
    /// If the client cancels or disconnects while it is queued, it never starts. After that it runs to its end, as it
    /// may change something, and only its token is cancelled.
    pub async fn work<T: Send + 'static>(
        &mut self,
        workload: Workload,
        work: impl FnOnce(&Engine, &CancellationToken) -> Result<T> + Send + 'static,
    ) -> PgResult<Result<T>> {
        let threads = Arc::clone(&self.app.threads);
        let permit = self.watch(threads.admit(workload)).await??;
        let engine = Arc::clone(&self.app.engine);
        let cancel = self.cancel.clone();
        let running = permit.spawn(move || work(&engine, &cancel));
        let result = tokio::select! {
            result = running => result,
            () = self.wire.disconnected() => {
                self.cancel.cancel();
                return Err(PgError::Disconnected);
            }
        };
        if result.is_err() {
            // Clients recognise a cancelled statement by its SQLSTATE.
            self.check_cancelled()?;
        }
        Ok(result)
    }

    /// Waits for `query` to replay its batches after a start, so that its results can be read.
    pub async fn await_replay(&mut self, query: &str) -> PgResult {
        let engine = Arc::clone(&self.app.engine);
        self.watch(engine.await_replay(query)).await
    }

    /// Parses `text` into commands. `is_as_written` is false if parameters were filled in, which moves the positions.
    pub async fn classify(&mut self, text: String, is_as_written: bool) -> PgResult<Vec<PgCommand>> {
        let decode_permit = self.app.bodies.decode_permit(text.as_bytes()).await;
        let classify = move |engine: &Engine, _: &CancellationToken| {
            // This only refuses what cannot fit now. `execute` takes the memory again for planning.
            let _memory = engine.reserve_for_sql(&text)?;
            let is_taken = |name: &str| engine.relations().iter().any(|relation| relation.name == name);
            let commands = CommandClassifier { text: &text, is_as_written, is_taken: &is_taken }.commands();
            drop(decode_permit);
            Ok(commands)
        };
        self.work(Workload::Parse, classify).await??
    }

    /// Runs statements of Tidemill's dialect as one request, if the client's role allows them.
    pub async fn execute(&mut self, mut request: StatementGroup) -> PgResult<Reply> {
        if let Some(change) = request.statements.iter().find(|statement| !statement.is_read()) {
            if self.role != TokenRole::Admin {
                return Err(request.locate(self.role.refusal().at(change.place)));
            }
        } else if let Some(reply) = self.app.engine.try_lookup(&request.text) {
            return Ok(reply);
        }
        let statements = std::mem::take(&mut request.statements);
        let changes = statements.iter().any(|statement| !statement.is_read());
        let workload = Workload::of(&statements);
        let text = request.text.clone();
        let execute = move |engine: &Engine, cancel: &CancellationToken| {
            let _memory = engine.reserve_for_sql(&text)?;
            engine.execute(statements, Origin::Request, cancel)
        };
        let reply = self.work(workload, execute).await?;
        let reply = reply.map_err(|error| request.locate(error))?;
        if changes {
            self.transaction.note_change();
        }
        for warning in &reply.warnings {
            self.wire.report("WARNING", &Kind::Sql.error(warning), "01000", None);
        }
        Ok(reply)
    }
}
