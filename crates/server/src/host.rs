//! A server's ports. They are bound before the data folder is opened, so that a mistake in an address
//! or a token changes nothing.

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tidemill_common::{Error, Kind, Result};
use tidemill_engine::{CancellationToken, Engine, STACK_BYTES};
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;

use crate::access::{AccessPolicy, Tokens};
use crate::admission::BLOCKING_THREADS;
use crate::app::App;
use crate::flags::Listen;
use crate::listen::{ConnectionSettings, ListeningPort, Tls, accept_http};
use crate::routes::router;

/// How long replies in progress get, once the engine has stopped.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

/// Ports that are bound, and not served yet. Connections queue up until [`Self::serve`].
pub struct BoundPorts {
    http: (TcpListener, AccessPolicy),
    postgres: Option<(TcpListener, AccessPolicy)>,
    settings: ConnectionSettings,
    pub url: String,
    pub postgres_address: Option<String>,
}

/// A server that is answering requests. Dropping it closes the ports at once.
pub struct RunningServer {
    closing: CancellationToken,
    running: Option<(Runtime, JoinHandle<()>)>,
}

fn bind(address: &str, flag: &str, flags: &Listen) -> Result<(TcpListener, AccessPolicy)> {
    let listener = TcpListener::bind(address).map_err(|error| {
        Kind::Request
            .error(format!("cannot listen on {address}: {error}"))
            .hint(format!("choose another host:port with {flag}"))
    })?;
    listener.set_nonblocking(true)?;
    let tokens =
        Tokens { admin: flags.token.clone(), read: flags.read_token.clone(), ingest: flags.ingest_token.clone() };
    let access = if tokens.admin.is_some() || tokens.read.is_some() || tokens.ingest.is_some() {
        AccessPolicy::Tokens(tokens)
    } else if flags.no_auth {
        AccessPolicy::Open
    } else if listener.local_addr()?.ip().is_loopback() {
        AccessPolicy::Local
    } else {
        let error = Kind::Request.error(format!("{address} can be reached from other machines, and there is no token"));
        return Err(error.hint("add --token, or --no-auth to let anyone in"));
    };
    Ok((listener, access))
}

/// Raises the limit on open files as far as the system allows, and returns it.
fn raise_descriptor_limit() -> u64 {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let current = current.unwrap_or(u64::MAX);
    // macOS reports no maximum, and yet refuses a limit above one of its own.
    let mut wanted = maximum.unwrap_or(1 << 20);
    while wanted > current {
        if setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum }).is_ok() {
            return wanted;
        }
        wanted /= 2;
    }
    current
}

impl BoundPorts {
    pub fn bind(flags: &Listen) -> Result<Self> {
        if flags.pg_listen.is_some() && !cfg!(feature = "postgres-port") {
            return Err(Error::missing_feature("--pg-listen", "postgres-port"));
        }
        let pair = flags.tls_cert.as_ref().zip(flags.tls_key.as_ref());
        let tls = pair.map(|(certificates, key)| Tls::load(certificates, key)).transpose()?;
        let given: Vec<&String> =
            [&flags.token, &flags.read_token, &flags.ingest_token].into_iter().flatten().collect();
        if (1..given.len()).any(|at| given[..at].contains(&given[at])) {
            return Err(Kind::Request.error("two of the tokens are the same"));
        }
        let http = bind(&flags.listen, "--listen", flags)?;
        let postgres = flags.pg_listen.as_ref().map(|address| bind(address, "--pg-listen", flags)).transpose()?;
        // Connections must leave file descriptors for the log, and the usual limit is only 1,024.
        let descriptors = raise_descriptor_limit();
        let max_connections = u64::from(flags.max_connections).min(descriptors / 2) as usize;
        Ok(Self {
            url: format!("http{}://{}", if tls.is_some() { "s" } else { "" }, http.0.local_addr()?),
            postgres_address: postgres.as_ref().map(|port| port.0.local_addr()).transpose()?.map(|at| at.to_string()),
            settings: ConnectionSettings::new(tls, max_connections, flags.client_timeout),
            http,
            postgres,
        })
    }

    pub fn serve(self, engine: Arc<Engine>) -> Result<RunningServer> {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder
            .thread_name("http")
            .thread_stack_size(STACK_BYTES)
            .max_blocking_threads(BLOCKING_THREADS)
            .enable_all()
            .build()?;
        let port = |(listener, access)| {
            let _inside = runtime.enter();
            tokio::net::TcpListener::from_std(listener).map(|listener| ListeningPort { listener, access })
        };
        let http = port(self.http)?;
        let postgres = self.postgres.map(port).transpose()?;
        let closing = CancellationToken::new();
        let served = runtime.spawn(serve(http, postgres, engine, self.settings, closing.clone()));
        Ok(RunningServer { closing, running: Some((runtime, served)) })
    }
}

/// Serves until `closing` is cancelled and the requests in progress are answered.
async fn serve(
    http: ListeningPort,
    postgres: Option<ListeningPort>,
    engine: Arc<Engine>,
    settings: ConnectionSettings,
    closing: CancellationToken,
) {
    let app = App::new(engine, settings.client_timeout, closing.clone());
    #[cfg(feature = "postgres-port")]
    if let Some(port) = postgres {
        tokio::spawn(crate::postgres::accept(port, app.clone(), settings.clone()));
    }
    accept_http(http.listener, router(app, http.access), settings, closing).await;
}

impl RunningServer {
    /// Ends the engine's threads, and lets the replies in progress finish.
    pub fn close(mut self, engine: &Engine) {
        self.closing.cancel();
        engine.halt();
        if let Some((runtime, served)) = self.running.take() {
            runtime.block_on(async { tokio::time::timeout(DRAIN_TIMEOUT, served).await.ok() });
            runtime.shutdown_timeout(DRAIN_TIMEOUT / 4);
        }
    }
}

impl Drop for RunningServer {
    fn drop(&mut self) {
        self.closing.cancel();
        if let Some((runtime, _)) = self.running.take() {
            runtime.shutdown_background();
        }
    }
}
