//! The parts of a request, read so that every mistake gets an error of our own form.

use axum::extract::{FromRequestParts, Path};
use axum::http::request::Parts;
use axum::http::{HeaderMap, header};
use tidemill_common::{Error, Kind, Options};

use crate::access::TokenRole;
use crate::error::ApiError;

/// The name in the URL, the query string, the headers, and what the caller may do.
pub(crate) struct ApiRequest {
    pub name: String,
    parameters: Options,
    pub headers: HeaderMap,
    pub role: TokenRole,
}

impl<S: Send + Sync> FromRequestParts<S> for ApiRequest {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let path = Option::<Path<String>>::from_request_parts(parts, state).await;
        let name =
            path.map_err(|error| Kind::Request.error(error.body_text()))?.map(|Path(name)| name).unwrap_or_default();
        let mut parameters = Options::default();
        for (key, value) in url::form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes()) {
            parameters.insert(&key, value.into_owned(), None).map_err(as_parameter)?;
        }
        // A route that `access::guard` does not cover gets the role that allows the least.
        let role = parts.extensions.get().copied().unwrap_or(TokenRole::Ingest);
        Ok(Self { name, parameters, role, headers: std::mem::take(&mut parts.headers) })
    }
}

/// Rewords an error about an option as one about a parameter of the URL.
fn as_parameter(error: Error) -> Error {
    Error { kind: Kind::Request, message: error.message.replacen("option", "parameter", 1), ..error }
}

impl ApiRequest {
    /// Reads the query string, in which only the names in `known` may appear.
    pub fn parameters<T>(
        &self,
        known: &[&str],
        read: impl FnOnce(&Options) -> Result<T, Error>,
    ) -> Result<T, ApiError> {
        self.parameters.allow("this route", &[known]).map_err(as_parameter)?;
        Ok(read(&self.parameters).map_err(as_parameter)?)
    }

    pub fn header(&self, name: impl header::AsHeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// The body's media type in lower case, and its character set.
    pub fn content_type(&self) -> (String, Option<String>) {
        let lower = self.header(header::CONTENT_TYPE).unwrap_or_default().to_ascii_lowercase();
        let mut parts = lower.split(';').map(str::trim);
        let media_type = parts.next().unwrap_or_default().to_owned();
        let charset = parts.find_map(|part| part.strip_prefix("charset="));
        (media_type, charset.map(|charset| charset.trim_matches('"').to_owned()))
    }
}
