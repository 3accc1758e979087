//! The cluster's ports. Every request must show the token, and a port beyond loopback needs one.
//!
//! Ballista lets its clients be given no header but the user agent, so the token travels in that.

use std::net::TcpListener;
use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::http::{StatusCode, header::USER_AGENT};
use axum::middleware::{Next, from_fn};
use axum::response::IntoResponse;
use ballista_core::extension::EndpointOverrideFn;
use subtle::ConstantTimeEq;
use tidemill_common::{Kind, Result};
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Endpoint, Server};

/// The most that Ballista's settings can say.
pub(crate) const LONGEST_MESSAGE: u32 = i32::MAX as u32;

#[derive(Clone)]
pub(crate) struct TokenGuard {
    password: Arc<str>,
    has_token: bool,
}

impl TokenGuard {
    pub fn new(token: Option<&str>) -> Self {
        let digits: String = token.unwrap_or_default().bytes().map(|byte| format!("{byte:02x}")).collect();
        Self { password: format!("tidemill-{digits}").into(), has_token: token.is_some() }
    }

    pub fn bind(&self, address: &str) -> Result<TcpListener> {
        let listener = TcpListener::bind(address)
            .map_err(|error| Kind::Request.error(format!("cannot listen on {address}: {error}")))?;
        if !self.has_token && !listener.local_addr()?.ip().is_loopback() {
            let error =
                Kind::Request.error(format!("{address} can be reached from other machines, and there is no token"));
            return Err(error.hint("give the server and its executors the same --token"));
        }
        listener.set_nonblocking(true)?;
        Ok(listener)
    }

    pub fn sign(&self, endpoint: Endpoint) -> Result<Endpoint, tonic::transport::Error> {
        endpoint.user_agent(&*self.password)
    }

    pub fn signing(&self) -> EndpointOverrideFn {
        let this = self.clone();
        Arc::new(move |endpoint| Ok(this.sign(endpoint)?))
    }

    /// Must be called within a runtime, and serves until that ends.
    pub fn serve(&self, listener: TcpListener, routes: Router) -> Result<()> {
        let password = Arc::clone(&self.password);
        let routes = routes.layer(from_fn(move |request: Request, next: Next| {
            let agent = request.headers().get(USER_AGENT).map_or(&[][..], |agent| agent.as_bytes());
            let shown = agent.split(|byte| *byte == b' ').next().unwrap_or_default();
            let is_known = bool::from(shown.ct_eq(password.as_bytes()));
            async move { if is_known { next.run(request).await } else { StatusCode::UNAUTHORIZED.into_response() } }
        }));
        let incoming = TcpIncoming::from(tokio::net::TcpListener::from_std(listener)?).with_nodelay(Some(true));
        let mut server = Server::builder().http2_adaptive_window(Some(true));
        tokio::spawn(server.add_routes(routes.into()).serve_with_incoming(incoming));
        Ok(())
    }
}
