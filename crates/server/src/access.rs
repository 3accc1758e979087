//! Who may use the API. With a token, whoever has it. Without one, a page on another site must not
//! be able to drive the server through its visitor's browser.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode, header, uri::Authority};
use axum::middleware::Next;
use axum::response::Response;
use subtle::ConstantTimeEq;
use tidemill_plan::Kind;

use crate::error::Failure;

pub enum Access {
    Token(String),
    /// No token, and only requests that name this machine.
    Local,
    /// No token, under any host name.
    Open,
}

/// An address, or `localhost`. Any other name could have been pointed here by a stranger's DNS.
fn is_own_name(host: &str) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let name = authority.host().trim_matches(['[', ']']).to_ascii_lowercase();
    name == "localhost" || name.ends_with(".localhost") || name.parse::<IpAddr>().is_ok()
}

impl Access {
    fn check(&self, headers: &HeaderMap) -> Result<(), Failure> {
        let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
        let (host, origin) = (text(header::HOST), text(header::ORIGIN));
        match self {
            Self::Token(token) => {
                let given = text(header::AUTHORIZATION).and_then(|value| value.split_once(' '));
                if given.is_some_and(|(scheme, given)| {
                    scheme.eq_ignore_ascii_case("bearer") && given.trim().as_bytes().ct_eq(token.as_bytes()).into()
                }) {
                    return Ok(());
                }
                let error = Kind::Forbidden
                    .error("the token is missing or wrong")
                    .hint("send the header Authorization: Bearer TOKEN");
                Err(Failure::new(StatusCode::UNAUTHORIZED, "unauthorized", error))
            }
            Self::Local if !host.is_none_or(is_own_name) => Err(Kind::Forbidden
                .error("the request names another host")
                .hint("use localhost, or start the server with --token")
                .into()),
            _ if origin.is_some_and(|origin| origin.split_once("://").map(|(_, site)| site) != host) => {
                Err(Kind::Forbidden.error("the request comes from a page on another site").into())
            }
            _ => Ok(()),
        }
    }
}

pub(crate) async fn guard(
    State(access): State<Arc<Access>>,
    request: Request,
    next: Next,
) -> Result<Response, Failure> {
    access.check(request.headers())?;
    Ok(next.run(request).await)
}
