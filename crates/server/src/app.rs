//! The state that the handlers of both ports share.

use std::sync::Arc;
use std::time::Duration;

use axum::response::Response;
use tidemill_common::Result;
use tidemill_engine::{CancellationToken, Engine};

use crate::admission::{ThreadQuotas, Workload};
use crate::body::BodyLimits;
use crate::error::ApiError;
use crate::open_previews::OpenPreviews;
use crate::streamed::StreamedReply;

#[derive(Clone)]
pub(crate) struct App {
    pub engine: Arc<Engine>,
    /// Is cancelled when the server closes, to end the replies that would otherwise stay open.
    pub closing: CancellationToken,
    pub threads: Arc<ThreadQuotas>,
    pub bodies: Arc<BodyLimits>,
    pub previews: Arc<OpenPreviews>,
}

impl App {
    pub fn new(engine: Arc<Engine>, client_timeout: Duration, closing: CancellationToken) -> Self {
        let bodies = Arc::new(BodyLimits::new(engine.config(), client_timeout));
        Self { engine, closing, threads: Arc::new(ThreadQuotas::new()), bodies, previews: Arc::default() }
    }

    /// Runs blocking work once its workload has a thread free. The token that `work` gets is cancelled if the client
    /// disconnects, which drops this future, or if the server closes.
    pub async fn run<T: Send + 'static>(
        &self,
        workload: Workload,
        work: impl FnOnce(&Engine, &CancellationToken) -> Result<T> + Send + 'static,
    ) -> Result<T, ApiError> {
        let permit = self.threads.admit(workload).await?;
        let engine = Arc::clone(&self.engine);
        let cancel = self.closing.child_token();
        let _cancel_on_drop = cancel.clone().drop_guard();
        Ok(permit.spawn(move || work(&engine, &cancel)).await?)
    }

    /// The same for work that gives rows to send.
    pub async fn reply(
        &self,
        workload: Workload,
        work: impl FnOnce(&Engine, &CancellationToken) -> Result<StreamedReply> + Send + 'static,
    ) -> Result<Response, ApiError> {
        let threads = Arc::clone(&self.threads);
        self.run(workload, move |engine, cancel| work(engine, cancel)?.start(&threads)).await
    }
}
