//! Authentication and authorisation. If the server has tokens, a request needs one, and gets that token's role. In any
//! case a page on another site must not be able to drive the server through its visitor's browser.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, Method, StatusCode, header, uri::Authority};
use axum::middleware::Next;
use axum::response::Response;
use serde::Serialize;
use subtle::ConstantTimeEq;
use tidemill_common::{Error, Kind};
use utoipa::ToSchema;

use crate::error::ApiError;

#[derive(Clone)]
pub struct Tokens {
    pub admin: Option<String>,
    pub read: Option<String>,
    pub ingest: Option<String>,
}

#[derive(Clone)]
pub enum AccessPolicy {
    Tokens(Tokens),
    /// No token is needed, but the `Host` header must name this machine.
    Local,
    /// No token is needed, under any host name.
    Open,
}

#[derive(Clone, Copy, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = Role)]
pub(crate) enum TokenRole {
    Admin,
    Read,
    Ingest,
}

impl TokenRole {
    /// Statements that a reader sends are checked once they are parsed.
    fn allows(self, method: &Method, path: &str) -> bool {
        match (self, method) {
            (Self::Admin, _) | (Self::Read, &Method::GET | &Method::HEAD) => true,
            (Self::Read, &Method::POST) => ["/v1/sql", "/v1/previews", "/v1/convert"].contains(&path),
            (Self::Ingest, &Method::POST) => path.starts_with("/v1/streams/"),
            _ => false,
        }
    }

    pub fn refusal(self) -> Error {
        Kind::Forbidden.error(if self == Self::Read {
            "this token can only read"
        } else {
            "this token can only send rows to a stream"
        })
    }
}

impl Tokens {
    pub fn role(&self, given: &str) -> Option<TokenRole> {
        let roles = [(&self.admin, TokenRole::Admin), (&self.ingest, TokenRole::Ingest), (&self.read, TokenRole::Read)];
        // Every token is compared, in constant time, so that timing tells nothing about any of them.
        let mut found = None;
        for (token, role) in roles {
            let Some(token) = token else { continue };
            if bool::from(token.as_bytes().ct_eq(given.as_bytes())) {
                found = found.or(Some(role));
            }
        }
        found
    }
}

/// Whether `host` is an IP address or `localhost`. Any other name could have been pointed here by a stranger's DNS.
fn is_own_name(host: &str) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let name = authority.host().trim_matches(['[', ']']).to_ascii_lowercase();
    name == "localhost" || name.ends_with(".localhost") || name.parse::<IpAddr>().is_ok()
}

impl AccessPolicy {
    fn check(&self, headers: &HeaderMap) -> Result<TokenRole, ApiError> {
        let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
        let host = text(header::HOST.as_str());
        // Behind a proxy, `Host` may differ from the page's origin, so the browser's `Sec-Fetch-Site` is trusted too.
        let is_foreign = text(header::ORIGIN.as_str())
            .is_some_and(|origin| origin.split_once("://").map(|(_, site)| site) != host)
            && text("sec-fetch-site") != Some("same-origin");
        let role = match self {
            Self::Tokens(tokens) => {
                let given = text(header::AUTHORIZATION.as_str()).and_then(|value| value.split_once(' '));
                let role = given
                    .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
                    .and_then(|(_, given)| tokens.role(given.trim()));
                let error = || {
                    Kind::Forbidden
                        .error("the token is missing or wrong")
                        .hint("send the header Authorization: Bearer TOKEN")
                };
                role.ok_or_else(|| ApiError::new(StatusCode::UNAUTHORIZED, "unauthorized", error()))?
            }
            Self::Local if !host.is_none_or(is_own_name) => {
                let error = Kind::Forbidden.error("the request names another host");
                return Err(error.hint("use localhost, or start the server with --token").into());
            }
            Self::Local | Self::Open => TokenRole::Admin,
        };
        if is_foreign {
            Err(Kind::Forbidden.error("the request comes from a page on another site").into())
        } else {
            Ok(role)
        }
    }
}

/// Middleware that refuses a request which its role does not allow, and passes the role on to the handler.
pub(crate) async fn guard(
    State(access): State<Arc<AccessPolicy>>,
    mut request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    let role = access.check(request.headers())?;
    if !role.allows(request.method(), request.uri().path()) {
        return Err(role.refusal().into());
    }
    request.extensions_mut().insert(role);
    Ok(next.run(request).await)
}
