//! Calls to a server, each of which Ctrl-C ends. The server then stops what it was doing for it.

use std::error::Error as _;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Certificate, Client, Method, RequestBuilder, Response, StatusCode, Url};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tidemill_common::{Error, Kind, Place};
use tokio::runtime::Runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::error::{ClientError, ClientResult};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-');

#[derive(Args)]
pub struct ServerFlags {
    /// The server
    #[arg(long, env = "TIDEMILL_URL", default_value = "http://127.0.0.1:7070", value_parser = url)]
    url: Url,
    /// Its bearer token
    #[arg(long, env = "TIDEMILL_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Trust this PEM certificate, besides those of the system
    #[arg(long, env = "TIDEMILL_CA_CERT", value_name = "FILE")]
    ca_cert: Option<PathBuf>,
}

fn url(text: &str) -> Result<Url, &'static str> {
    let parsed = Url::parse(&if text.contains("://") { text.to_owned() } else { format!("http://{text}") }).ok();
    parsed.filter(|url| ["http", "https"].contains(&url.scheme())).ok_or("write it like http://127.0.0.1:7070")
}

/// An error as the server writes it.
#[derive(Deserialize)]
pub struct ServerProblem {
    message: String,
    hint: Option<String>,
    line: Option<u64>,
    column: Option<u64>,
}

#[derive(Deserialize)]
pub struct ServerErrorReply {
    pub error: ServerProblem,
}

impl From<ServerProblem> for Error {
    fn from(ServerProblem { message, hint, line, column }: ServerProblem) -> Self {
        Self {
            kind: Kind::Request,
            message,
            hint,
            place: line.zip(column).map(|(line, column)| Place { line, column }),
        }
    }
}

/// A name as a part of a path.
pub fn segment(name: &str) -> String {
    utf8_percent_encode(name, ESCAPED).to_string()
}

/// A blocking client of the HTTP API.
pub struct ApiClient {
    pub url: String,
    token: Option<String>,
    client: Client,
    runtime: Runtime,
    interrupts: std::cell::RefCell<Option<Signal>>,
}

impl ApiClient {
    pub fn new(ServerFlags { url, token, ca_cert }: &ServerFlags) -> ClientResult<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        // This fails only if it was done before.
        tidemill_connectors::crypto_provider().install_default().ok();
        let mut builder =
            Client::builder().connect_timeout(CONNECT_TIMEOUT).redirect(reqwest::redirect::Policy::none());
        // Nothing watches a connection between calls, so a kept one could be dead.
        builder = builder.pool_max_idle_per_host(0).tls_built_in_root_certs(url.scheme() == "https");
        if url.host_str().is_some_and(|host| ["localhost", "127.0.0.1", "[::1]"].contains(&host)) {
            builder = builder.no_proxy();
        }
        if let Some(path) = ca_cert {
            let unreadable =
                |why: &dyn std::fmt::Display| Kind::Request.error(format!("cannot read {}: {why}", path.display()));
            let pem = std::fs::read(path).map_err(|why| unreadable(&why))?;
            let certificates = Certificate::from_pem_bundle(&pem).map_err(|why| unreadable(&why))?;
            for certificate in certificates {
                builder = builder.add_root_certificate(certificate);
            }
        }
        let client = builder.build().map_err(|why| Kind::Request.error(why.to_string()))?;
        let url = url.as_str().trim_end_matches('/').to_owned();
        Ok(Self { url, token: token.clone(), client, runtime, interrupts: None.into() })
    }

    /// From now on, Ctrl-C ends the call in progress and not the process.
    pub fn catch_interrupts(&self) -> ClientResult {
        let _inside = self.runtime.enter();
        self.interrupts.replace(Some(signal(SignalKind::interrupt())?));
        Ok(())
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self.client.request(method, format!("{}{path}", self.url));
        match &self.token {
            Some(token) => request.bearer_auth(token),
            None => request,
        }
    }

    pub fn get(&self, path: &str) -> RequestBuilder {
        self.request(Method::GET, path)
    }

    pub fn post(&self, path: &str, body: impl Into<reqwest::Body>) -> RequestBuilder {
        self.request(Method::POST, path).body(body)
    }

    /// Blocks on a future until it ends or Ctrl-C comes. `start` is called inside the runtime, which a request's
    /// timer needs.
    pub fn wait<T, F: Future<Output = reqwest::Result<T>>>(&self, start: impl FnOnce() -> F) -> ClientResult<T> {
        let mut interrupts = self.interrupts.borrow_mut();
        let interrupted = next_interrupt(interrupts.as_mut());
        self.runtime.block_on(async {
            tokio::select! {
                outcome = start() => outcome.map_err(|error| {
                    let cause = std::iter::successors(error.source(), |cause| (*cause).source()).last();
                    ClientError::Unreachable(format!("cannot reach {}: {}", self.url, cause.map_or(error.to_string(), ToString::to_string)))
                }),
                () = interrupted => Err(ClientError::Interrupted),
            }
        })
    }

    pub fn sleep(&self, time: Duration) -> ClientResult {
        self.wait(async || {
            tokio::time::sleep(time).await;
            Ok(())
        })
    }

    /// Lets a connection whose reply was dropped close now, and not at the next call.
    pub fn hang_up(&self) {
        self.runtime.block_on(async { tokio::time::sleep(Duration::from_millis(5)).await });
    }

    /// Sends the request. A reply with any status but a success becomes an error.
    pub fn open(&self, request: RequestBuilder) -> ClientResult<Response> {
        let response = self.wait(|| request.send())?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let reply = serde_json::from_slice::<ServerErrorReply>(&self.wait(|| response.bytes())?);
        let error = reply.map_or_else(
            |_| Kind::Request.error(format!("{} answered {status}", self.url)),
            |reply| reply.error.into(),
        );
        Err(match status {
            StatusCode::UNAUTHORIZED => {
                ClientError::Refused(Some(401), error.hint("give it with --token or TIDEMILL_TOKEN"))
            }
            StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT => ClientError::Unreachable(error.to_string()),
            _ if status.is_server_error() => ClientError::Unreachable(error.to_string()),
            _ => ClientError::Refused(Some(status.as_u16()), error),
        })
    }

    pub fn json<T: DeserializeOwned>(&self, request: RequestBuilder) -> ClientResult<T> {
        let response = self.open(request)?;
        serde_json::from_slice(&self.wait(|| response.bytes())?)
            .map_err(|why| ClientError::Unreachable(format!("{} does not answer like Tidemill: {why}", self.url)))
    }
}

async fn next_interrupt(interrupts: Option<&mut Signal>) {
    match interrupts {
        Some(interrupts) => drop(interrupts.recv().await),
        None => std::future::pending().await,
    }
}

/// `tidemill ready`.
pub fn ready(target: &ServerFlags) -> ClientResult {
    let remote = ApiClient::new(target)?;
    remote.json::<serde_json::Value>(remote.get("/readyz").timeout(Duration::from_secs(5))).map(drop)
}
