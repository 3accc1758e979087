//! Accepts connections, with or without TLS. Their number is bounded, and none can stall for ever.

use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::header;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tidemill_common::{Error, Kind, Result};
use tidemill_engine::CancellationToken;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_io_timeout::TimeoutStream;
use tokio_rustls::TlsAcceptor;

use crate::access::AccessPolicy;
use crate::error::ApiError;

/// How many connections past the limit are told so at one time. Further ones are just closed.
const MOST_REFUSED: usize = 128;
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(2);
/// Closing a socket with unread input would destroy the reply, so what still comes is read for a while.
const LINGER: Duration = Duration::from_secs(5);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// A port that accepts connections, and who may use it.
pub(crate) struct ListeningPort {
    pub listener: TcpListener,
    pub access: AccessPolicy,
}

/// The settings and the limit on connections that both ports share.
#[derive(Clone)]
pub(crate) struct ConnectionSettings {
    pub tls: Option<Tls>,
    /// How long a client may stall, whether it is sending or receiving.
    pub client_timeout: Duration,
    max_connections: usize,
    /// Each open connection holds one permit.
    slots: Arc<Semaphore>,
}

impl ConnectionSettings {
    pub fn new(tls: Option<Tls>, max_connections: usize, client_timeout: Duration) -> Self {
        Self { tls, client_timeout, max_connections, slots: Arc::new(Semaphore::new(max_connections)) }
    }

    pub fn too_many_connections(&self) -> Error {
        let error = Kind::Backlog.error(format!("the server has {} connections already", self.max_connections));
        error.hint("close some, or raise --max-connections")
    }
}

#[derive(Clone)]
pub(crate) struct Tls(pub TlsAcceptor);

impl Tls {
    /// Both files are PEM. The first has the server's certificate, and then its chain.
    pub fn load(certificates: &Path, key: &Path) -> Result<Self> {
        let unreadable = |what: &str, path: &Path, why| {
            Kind::Request.error(format!("cannot read {what} from {}: {why}", path.display()))
        };
        let chain = CertificateDer::pem_file_iter(certificates).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let chain = chain.map_err(|why| unreadable("certificates", certificates, why))?;
        let secret = PrivateKeyDer::from_pem_file(key).map_err(|why| unreadable("a private key", key, why))?;
        let config = rustls::ServerConfig::builder_with_provider(Arc::new(tidemill_connectors::crypto_provider()))
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, secret))
            .map_err(|why| {
                Kind::Request.error(format!("{} and {} are no pair: {why}", certificates.display(), key.display()))
            })?;
        Ok(Self(Arc::new(config).into()))
    }
}

#[derive(Clone)]
struct HttpService {
    router: Router,
    tls: Option<Tls>,
    timeout: Duration,
    closing: CancellationToken,
}

impl HttpService {
    async fn connection(self, stream: TcpStream) {
        let mut stream = TimeoutStream::new(stream);
        stream.set_write_timeout(Some(self.timeout));
        let stream = Box::pin(stream);
        match &self.tls {
            None => self.requests(stream).await,
            Some(Tls(acceptor)) => {
                if let Ok(Ok(stream)) = timeout(self.timeout, acceptor.accept(stream)).await {
                    self.requests(stream).await;
                }
            }
        }
    }

    async fn requests(&self, mut stream: impl AsyncRead + AsyncWrite + Unpin) {
        let outcome = {
            let mut builder = http1::Builder::new();
            builder.timer(TokioTimer::new()).header_read_timeout(self.timeout);
            let mut served = pin!(
                builder.serve_connection(TokioIo::new(&mut stream), TowerToHyperService::new(self.router.clone()))
            );
            match self.closing.run_until_cancelled(served.as_mut()).await {
                Some(outcome) => outcome,
                None => {
                    served.as_mut().graceful_shutdown();
                    served.await
                }
            }
        };
        if outcome.is_ok() || outcome.is_err_and(|error| error.is_parse()) {
            let mut discard = tokio::io::sink();
            self.closing.run_until_cancelled(timeout(LINGER, tokio::io::copy(&mut stream, &mut discard))).await;
        }
    }
}

/// Serves HTTP until `closing` is cancelled and every connection of either port has ended.
pub(crate) async fn accept_http(
    listener: TcpListener,
    router: Router,
    settings: ConnectionSettings,
    closing: CancellationToken,
) {
    let error = settings.too_many_connections();
    let refuse = move || std::future::ready(([(header::CONNECTION, "close")], ApiError::from(error.clone())));
    let service =
        HttpService { router, tls: settings.tls.clone(), timeout: settings.client_timeout, closing: closing.clone() };
    let refusal = HttpService { router: Router::new().fallback(refuse), ..service.clone() };
    let serve = |stream, has_slot| {
        let service = if has_slot { &service } else { &refusal };
        service.clone().connection(stream)
    };
    accept(listener, &settings, &closing, serve).await;
    // All slots are free only once the last connection has ended.
    settings.slots.acquire_many(settings.max_connections as u32).await.ok();
}

/// Spawns `serve` for each connection, until `closing` is cancelled. Its second argument is false for a connection past
/// the limit, which gets only a moment to tell the client so.
pub(crate) async fn accept<F: Future<Output = ()> + Send + 'static>(
    listener: TcpListener,
    settings: &ConnectionSettings,
    closing: &CancellationToken,
    serve: impl Fn(TcpStream, bool) -> F,
) {
    let refusals = Arc::new(Semaphore::new(MOST_REFUSED));
    while let Some(accepted) = closing.run_until_cancelled(listener.accept()).await {
        let Ok((stream, _)) = accepted else {
            // The usual cause is a lack of file descriptors, which passes.
            tokio::time::sleep(ACCEPT_RETRY).await;
            continue;
        };
        // Events are small writes that must not wait for one another.
        stream.set_nodelay(true).ok();
        if let Ok(slot) = Arc::clone(&settings.slots).try_acquire_owned() {
            let served = serve(stream, true);
            tokio::spawn(async move {
                served.await;
                drop(slot);
            });
        } else if let Ok(slot) = Arc::clone(&refusals).try_acquire_owned() {
            let refused = timeout(REFUSAL_TIMEOUT, serve(stream, false));
            tokio::spawn(async move {
                refused.await.ok();
                drop(slot);
            });
        }
    }
}
