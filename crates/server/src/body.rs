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

use crate::error::Failure;
use crate::request::Call;

pub(crate) const LARGEST_BODY: usize = 256 << 20;
/// A body up to this size is never refused for the sake of others, and never waits for a turn.
const SMALL_BODY: usize = 256 << 10;
const LEAST_BYTES_PER_SECOND: u32 = 1024;

pub(crate) struct Bodies {
    pub patience: Duration,
    /// In bytes.
    memory: Arc<Semaphore>,
    /// Turns at work that can take many times the body's size.
    turns: Arc<Semaphore>,
}

/// A body, which counts towards the bound until it is dropped.
#[derive(Default)]
pub(crate) struct Held {
    bytes: Vec<u8>,
    charged: usize,
    permits: Vec<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Bodies {
    pub fn new(config: &Config, patience: Duration) -> Self {
        let memory =
            usize::try_from(config.memory_limit / 8).unwrap_or(usize::MAX).clamp(LARGEST_BODY, Semaphore::MAX_PERMITS);
        Self {
            patience,
            memory: Arc::new(Semaphore::new(memory)),
            turns: Arc::new(Semaphore::new(config.parallelism + 1)),
        }
    }

    /// Waits, if `body` is large or may expand, until few others are being decoded.
    pub async fn turn(&self, body: &[u8]) -> Option<OwnedSemaphorePermit> {
        (body.len() > SMALL_BODY || is_compressed(body) || Format::from_magic(body).is_some()).then_some(())?;
        Arc::clone(&self.turns).acquire_owned().await.ok()
    }

    pub async fn read(&self, call: &Call, body: Body, limit: usize) -> Result<Bytes, Failure> {
        let is_known = |name: &&str| ["gzip", "x-gzip", "zstd", "identity"].contains(&&*name.to_lowercase());
        if let Some(encoding) = call.header(header::CONTENT_ENCODING).filter(|name| !is_known(name)) {
            let error = Kind::Request
                .error(format!("the Content-Encoding {encoding} is not supported"))
                .hint("use gzip or zstd");
            return Err(Failure::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "unsupported", error));
        }
        let too_slow = |_| {
            let error = Kind::Request.error("the body comes too slowly").hint("raise --client-timeout");
            Failure::new(StatusCode::REQUEST_TIMEOUT, "slow_client", error)
        };
        let declared = call.header(header::CONTENT_LENGTH).and_then(|length| length.parse::<usize>().ok()).unwrap_or(0);
        if declared > limit {
            return Err(too_large(limit).into());
        }
        let mut held = Held { bytes: Vec::with_capacity(declared.min(SMALL_BODY)), ..Held::default() };
        let (mut frames, mut deadline) = (body.into_data_stream(), Instant::now() + self.patience);
        while let Some(frame) = timeout_at(deadline, frames.next()).await.map_err(too_slow)? {
            let frame = frame.map_err(|error| Kind::Request.error(format!("the body was cut off: {error}")))?;
            self.add(&mut held, &frame, limit)?;
            deadline = self.extended(deadline, frame.len());
        }
        Ok(Bytes::from_owner(held))
    }

    /// Each byte buys a little time, so that a trickle does not pass for progress.
    pub fn extended(&self, deadline: Instant, bytes: usize) -> Instant {
        (deadline + Duration::from_secs(bytes as u64) / LEAST_BYTES_PER_SECOND).min(Instant::now() + self.patience)
    }

    pub fn add(&self, held: &mut Held, more: &[u8], limit: usize) -> Result<(), Error> {
        let size = held.bytes.len() + more.len();
        if size > limit {
            return Err(too_large(limit));
        }
        if size > SMALL_BODY + held.charged {
            let charge = (size - SMALL_BODY - held.charged).next_multiple_of(SMALL_BODY);
            let no_room =
                |_| Kind::Backlog.error("too many large bodies are being received").hint("send it again shortly");
            held.permits.push(Arc::clone(&self.memory).try_acquire_many_owned(charge as u32).map_err(no_room)?);
            held.charged += charge;
        }
        held.bytes.extend_from_slice(more);
        Ok(())
    }
}

pub(crate) fn too_large(limit: usize) -> Error {
    Kind::TooLarge.error(format!("the body is larger than {}", format_size(limit as u64))).hint("send it in parts")
}
