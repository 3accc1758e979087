//! Replies that are encoded while the client reads them, so that a large one takes little memory however slow that
//! client is. Between two writes, a reply holds no thread.

use std::sync::Arc;

use axum::Extension;
use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::http::{Version, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures::{StreamExt, stream};
use tidemill_common::{Error, Kind, Result};

use crate::admission::{ThreadQuotas, Workload};
use crate::error::ApiError;

/// A reply up to about this size is encoded before its status is sent, so an error in it gets its own status.
const FIRST_WRITE_BYTES: usize = 1 << 20;
const WRITE_BYTES: usize = 256 << 10;

/// The bytes of a body, in order. Each step may load and encode rows, so it must run on a blocking thread.
pub(crate) type BodyParts = Box<dyn Iterator<Item = Result<Vec<u8>>> + Send>;

pub(crate) fn text_part(text: impl Into<Vec<u8>>) -> BodyParts {
    Box::new(std::iter::once(Ok(text.into())))
}

/// Some parts of a body, and those after them unless it has ended.
pub(crate) struct BodyWrite {
    pub bytes: Bytes,
    pub rest: Option<BodyParts>,
}

impl BodyWrite {
    fn gather(mut parts: BodyParts, least_bytes: usize) -> Result<Self> {
        let mut bytes = Vec::new();
        while bytes.len() < least_bytes {
            match parts.next() {
                Some(part) => bytes.append(&mut part?),
                None => return Ok(Self { bytes: bytes.into(), rest: None }),
            }
        }
        Ok(Self { bytes: bytes.into(), rest: Some(parts) })
    }

    pub async fn next(threads: &ThreadQuotas, parts: BodyParts) -> Result<Self> {
        threads.admit(Workload::Fetch).await?.spawn(move || Self::gather(parts, WRITE_BYTES)).await
    }
}

/// Marks a response whose body is still being encoded.
#[derive(Clone)]
struct StillEncoding;

pub(crate) struct StreamedReply {
    pub media_type: &'static str,
    /// The batch time, for a format that has no place for it.
    pub time_ms: Option<i64>,
    pub parts: BodyParts,
}

impl StreamedReply {
    /// Encodes the start of the body on the caller's thread. A later error cuts the connection, so that the client
    /// cannot take a part for the whole.
    pub fn start(self, threads: &Arc<ThreadQuotas>) -> Result<Response> {
        let BodyWrite { bytes, rest } = BodyWrite::gather(self.parts, FIRST_WRITE_BYTES)?;
        let unfinished = rest.as_ref().map(|_| Extension(StillEncoding));
        let body = match rest {
            None => Body::from(bytes),
            Some(rest) => {
                let later = stream::try_unfold((Arc::clone(threads), Some(rest)), async |(threads, rest)| {
                    let Some(parts) = rest else { return Ok(None) };
                    let write = BodyWrite::next(&threads, parts).await.inspect_err(log_cut)?;
                    Ok::<_, Error>(Some((write.bytes, (threads, write.rest))))
                });
                Body::from_stream(stream::iter([Ok(bytes)]).chain(later))
            }
        };
        let time = self.time_ms.map(|time| [("tidemill-time-ms", time.to_string())]);
        Ok(([(header::CONTENT_TYPE, self.media_type)], time, unfinished, body).into_response())
    }
}

/// HTTP/1.0 ends a body of unknown length by closing the connection, so a client could not tell that it was cut off.
pub(crate) async fn whole_for_old_clients(request: Request, next: Next) -> Result<Response, ApiError> {
    let is_old = request.version() < Version::HTTP_11;
    let response = next.run(request).await;
    if !is_old || response.extensions().get::<StillEncoding>().is_none() {
        return Ok(response);
    }
    let (head, body) = response.into_parts();
    let whole = to_bytes(body, usize::MAX).await.map_err(|error| match error.into_inner().downcast::<Error>() {
        Ok(error) => *error,
        Err(other) => Kind::Execution.error(other.to_string()),
    })?;
    Ok(Response::from_parts(head, whole.into()))
}

pub(crate) fn log_cut(error: &Error) {
    tracing::warn!("a reply was cut off: {}", tidemill_formats::write::printable(&error.to_string()));
}
