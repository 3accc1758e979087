//! An executor's connections to the others, kept from one shuffle to the next. Ballista's own pool is private.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ballista_core::client::BallistaClient;
use ballista_core::client_pool::{BallistaClientPool, PooledClient};
use ballista_core::extension::BallistaConfigGrpcEndpoint;
use ballista_core::utils::GrpcClientConfig;
use parking_lot::Mutex;

const KEPT: Duration = Duration::from_secs(60);

/// For each host and port, the connections that are not in use, each with its last use.
type Idle = BTreeMap<(String, u16), Vec<(BallistaClient, Instant)>>;

#[derive(Default)]
pub(crate) struct Peers(Arc<Mutex<Idle>>);

impl std::fmt::Debug for Peers {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.0.lock().keys()).finish()
    }
}

#[async_trait::async_trait]
impl BallistaClientPool for Peers {
    async fn acquire(
        &self,
        host: &str,
        port: u16,
        config: &GrpcClientConfig,
        signing: Option<Arc<BallistaConfigGrpcEndpoint>>,
    ) -> ballista_core::error::Result<PooledClient> {
        self.evict_idle().await;
        let peer = (host.to_owned(), port);
        let idle = Arc::clone(&self.0);
        let known = idle.lock().get_mut(&peer).and_then(Vec::pop);
        let client = match known {
            Some((client, _)) => client,
            None => {
                BallistaClient::try_new(
                    host,
                    port,
                    config.max_message_size,
                    config.use_tls,
                    signing,
                    config.io_retries_times,
                    config.io_retry_wait_time_ms,
                    config.initial_connection_window_size,
                    config.initial_stream_window_size,
                )
                .await?
            }
        };
        let give_back = move |client| idle.lock().entry(peer).or_default().push((client, Instant::now()));
        Ok(PooledClient::new(client, Box::new(give_back)))
    }

    async fn evict_idle(&self) {
        self.0.lock().retain(|_, clients| {
            clients.retain(|(_, used)| used.elapsed() < KEPT);
            !clients.is_empty()
        });
    }
}
