//! Reads a request's body within bounds: on its size, on how slowly it comes, and on the memory that
//! all bodies take together.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::http::{StatusCode, header};
use bytes::Bytes;
use futures::StreamExt;
use tidemill_common::units::format_size;
use tidemill_common::{Error, Kind};
use tidemill_engine::Config;
use tidemill_formats::Format;
use tidemill_formats::read::is_compressed;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

use crate::error::ApiError;
use crate::request::ApiRequest;

pub(crate) const LARGEST_BODY: usize = 256 << 20;
/// A body up to this size is never refused for the sake of others, and is decoded without a permit.
const SMALL_BODY: usize = 256 << 10;
const LEAST_BYTES_PER_SECOND: u32 = 1024;

/// The limits that the bodies of HTTP requests and the messages of Postgres clients share.
pub(crate) struct BodyLimits {
    /// How long a client may stall.
    pub timeout: Duration,
    /// Has a permit for each byte that large bodies may take together.
    memory: Arc<Semaphore>,
    /// Bounds how many large bodies are decoded at once, as decoding can take many times a body's size.
    decode_permits: Arc<Semaphore>,
}

/// A body in memory. It counts against the memory for bodies until it is dropped.
#[derive(Default)]
pub(crate) struct BufferedBody {
    bytes: Vec<u8>,
    charged: usize,
    permits: Vec<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for BufferedBody {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl BodyLimits {
    pub fn new(config: &Config, timeout: Duration) -> Self {
        let memory =
            usize::try_from(config.memory_limit / 8).unwrap_or(usize::MAX).clamp(LARGEST_BODY, Semaphore::MAX_PERMITS);
        Self {
            timeout,
            memory: Arc::new(Semaphore::new(memory)),
            decode_permits: Arc::new(Semaphore::new(config.parallelism + 1)),
        }
    }

    /// If `body` is large or may expand, this waits until few others are being decoded. Hold the permit only while
    /// decoding, and never while a statement runs, or slow statements would keep large POSTs out.
    pub async fn decode_permit(&self, body: &[u8]) -> Option<OwnedSemaphorePermit> {
        let may_expand = is_compressed(body) || Format::from_magic(body).is_some();
        if body.len() <= SMALL_BODY && !may_expand {
            return None;
        }
        Arc::clone(&self.decode_permits).acquire_owned().await.ok()
    }

    pub async fn read(&self, request: &ApiRequest, body: Body, limit: usize) -> Result<Bytes, ApiError> {
        let is_known = |name: &&str| ["gzip", "x-gzip", "zstd", "identity"].contains(&&*name.to_lowercase());
        if let Some(encoding) = request.header(header::CONTENT_ENCODING).filter(|name| !is_known(name)) {
            let error = Kind::Request
                .error(format!("the Content-Encoding {encoding} is not supported"))
                .hint("use gzip or zstd");
            return Err(ApiError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "unsupported", error));
        }
        let too_slow = |_| {
            let error = Kind::Request.error("the body comes too slowly").hint("raise --client-timeout");
            ApiError::new(StatusCode::REQUEST_TIMEOUT, "slow_client", error)
        };
        let declared =
            request.header(header::CONTENT_LENGTH).and_then(|length| length.parse::<usize>().ok()).unwrap_or(0);
        if declared > limit {
            return Err(too_large(limit).into());
        }
        let mut buffered =
            BufferedBody { bytes: Vec::with_capacity(declared.min(SMALL_BODY)), ..BufferedBody::default() };
        let mut frames = body.into_data_stream();
        let mut deadline = Instant::now() + self.timeout;
        while let Some(frame) = timeout_at(deadline, frames.next()).await.map_err(too_slow)? {
            let frame = frame.map_err(|error| Kind::Request.error(format!("the body was cut off: {error}")))?;
            self.add(&mut buffered, &frame, limit)?;
            deadline = self.extended(deadline, frame.len());
        }
        Ok(Bytes::from_owner(buffered))
    }

    /// Each byte buys a little time, so that a trickle does not pass for progress.
    pub fn extended(&self, deadline: Instant, bytes: usize) -> Instant {
        (deadline + Duration::from_secs(bytes as u64) / LEAST_BYTES_PER_SECOND).min(Instant::now() + self.timeout)
    }

    /// Appends to a body, unless that would take it over `limit` or use up the memory for bodies.
    pub fn add(&self, buffered: &mut BufferedBody, more: &[u8], limit: usize) -> Result<(), Error> {
        let size = buffered.bytes.len() + more.len();
        if size > limit {
            return Err(too_large(limit));
        }
        if size > SMALL_BODY + buffered.charged {
            let charge = (size - SMALL_BODY - buffered.charged).next_multiple_of(SMALL_BODY);
            let over_budget =
                |_| Kind::Backlog.error("too many large bodies are being received").hint("send it again shortly");
            let permit = Arc::clone(&self.memory).try_acquire_many_owned(charge as u32).map_err(over_budget)?;
            buffered.permits.push(permit);
            buffered.charged += charge;
        }
        buffered.bytes.extend_from_slice(more);
        Ok(())
    }
}

pub(crate) fn too_large(limit: usize) -> Error {
    Kind::TooLarge.error(format!("the body is larger than {}", format_size(limit as u64))).hint("send it in parts")
}
