//! The `http` sink. A request is repeated until it gets a 2xx, and always has the same
//! `Idempotency-Key` and the same rows, so a receiver that remembers keys has each row once.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::{concat_batches, take_record_batch};
use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use reqwest::StatusCode;
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue, RETRY_AFTER};
use tidemill_common::units::format_size;
use tidemill_common::{BatchTime, Error, Kind, Options, Result};
use tidemill_formats::Format;
use tidemill_formats::write::{Writer, json_rows};
use tidemill_storage::network::block_on;

use super::contract::{Sink, SinkContext, Staged};
use super::options::COMMON_OPTIONS;
use super::progress::SentProgress;
use super::refused::{Refusals, is_refusal, without_refused};
use crate::Access;
use crate::access::Endpoint;

const OPTIONS: &[&str] = &["url", "header.*", "timeout", "max_request_size", "ca_file"];
const OWN_HEADERS: &[&str] =
    &["host", "content-length", "transfer-encoding", "connection", "idempotency-key", "tidemill-batch-time"];
const MIN_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(30);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);
/// The answers that blame the request's rows. Any other may pass, or be the receiver's own fault.
const REFUSALS: [StatusCode; 3] =
    [StatusCode::BAD_REQUEST, StatusCode::PAYLOAD_TOO_LARGE, StatusCode::UNPROCESSABLE_ENTITY];

#[derive(Clone)]
struct WebhookRequest {
    key: String,
    body: Bytes,
    rows: Vec<RecordBatch>,
}

struct HttpSink {
    options: Options,
    access: Access,
    id: String,
    writer: Writer,
    timeout: Duration,
    largest: usize,
    is_new: bool,
    /// Made anew after each failure, as the name may have another address or a secret another value.
    client: Option<(Endpoint, reqwest::Client, HeaderMap)>,
    /// The requests of the current result that are not taken yet.
    unsent: VecDeque<WebhookRequest>,
    /// Whether the receiver has, or may have, taken a request of the current result.
    is_partly_sent: bool,
    backoff: Duration,
    retry_after: Option<Duration>,
    sent: SentProgress,
}

pub(super) fn open(options: &Options, context: &SinkContext<'_>) -> Result<Box<dyn Sink>> {
    options.allow("an http sink", &[COMMON_OPTIONS, OPTIONS, Writer::OPTIONS])?;
    options.required("an http sink", "url")?;
    let writer = Writer::from_options(options, Format::Json)?;
    writer.encode(context.schema, &[])?;
    Ok(Box::new(HttpSink {
        options: options.clone(),
        access: context.access.clone(),
        id: context.id.to_owned(),
        writer,
        timeout: Duration::from_millis(options.duration("timeout")?.unwrap_or(30_000) as u64),
        largest: options.size("max_request_size")?.unwrap_or(1 << 20) as usize,
        is_new: context.is_new,
        client: None,
        unsent: VecDeque::new(),
        is_partly_sent: false,
        backoff: Duration::ZERO,
        retry_after: None,
        sent: SentProgress::default(),
    }))
}

/// A number of seconds, or a date.
fn wait_in(header: &HeaderValue) -> Option<Duration> {
    let text = header.to_str().ok()?.trim();
    let until = || Some(httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).unwrap_or_default());
    text.parse().map(Duration::from_secs).ok().or_else(until)
}

/// The rows in an order that only their values decide. A replay may give them in another order, and each key
/// must still get the same ones.
fn in_fixed_order(schema: &SchemaRef, batches: &[RecordBatch]) -> Result<RecordBatch> {
    let rows = concat_batches(schema, batches)?;
    let mut order = Vec::new();
    Writer::new(Format::Json).each_row(&rows, |row, text| {
        order.push((text.to_vec(), row as u32));
        Ok(())
    })?;
    order.sort_unstable();
    Ok(take_record_batch(&rows, &UInt32Array::from_iter_values(order.iter().map(|(_, row)| *row)))?)
}

impl HttpSink {
    fn connect(&self) -> Result<(Endpoint, reqwest::Client, HeaderMap)> {
        let Self { options, access, .. } = self;
        let format = self.writer.format;
        let media_type = if format == Format::Json { "application/json" } else { format.media_type() };
        let mut headers = HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static(media_type))]);
        for (option, name) in options.under("header.") {
            let name = match HeaderName::try_from(name) {
                Ok(parsed) if !OWN_HEADERS.contains(&name) => parsed,
                _ => return Err(options.blame(option, Kind::Sql.error("it is not a header that can be set"))),
            };
            let value = HeaderValue::try_from(access.reveal(options, option)?.unwrap_or_default());
            headers.insert(
                name,
                value.map_err(|_| options.blame(option, Kind::Sql.error("its value has a control character")))?,
            );
        }
        access.web(options, "url", self.timeout).map(|(endpoint, client)| (endpoint, client, headers))
    }

    fn encode(&self, batches: &[RecordBatch], schema: &SchemaRef) -> Result<Vec<u8>> {
        if self.writer.format == Format::Json { json_rows(batches) } else { self.writer.encode(schema, batches) }
    }

    fn request(&self, key: String, schema: &SchemaRef, rows: Vec<RecordBatch>) -> Result<WebhookRequest> {
        Ok(WebhookRequest { key, body: self.encode(&rows, schema)?.into(), rows })
    }

    /// Adds requests for `rows` that are small enough. Their keys go on from the number of those before.
    fn split(&self, time: BatchTime, rows: &RecordBatch, requests: &mut VecDeque<WebhookRequest>) -> Result<()> {
        let key = format!("{}-{time}-{}", self.id, requests.len());
        let request = self.request(key, rows.schema_ref(), vec![rows.clone()])?;
        let bytes = request.body.len();
        let count = rows.num_rows();
        if bytes <= self.largest || count == 0 {
            requests.push_back(request);
            return Ok(());
        } else if count == 1 {
            let size = format_size(bytes as u64);
            return Err(Kind::TooLarge.error(format!("one row takes {size}, which is over max_request_size")));
        }
        let each = count.div_ceil((bytes / self.largest.max(1) + 1).min(count));
        for first in (0..count).step_by(each) {
            self.split(time, &rows.slice(first, each.min(count - first)), requests)?;
        }
        Ok(())
    }

    fn requests(
        &self,
        time: BatchTime,
        schema: &SchemaRef,
        batches: &[RecordBatch],
    ) -> Result<VecDeque<WebhookRequest>> {
        let mut requests = VecDeque::new();
        if batches.iter().all(|batch| batch.num_rows() == 0) {
            return Ok(requests);
        }
        let whole = self.request(format!("{}-{time}-0", self.id), schema, batches.to_vec())?;
        if whole.body.len() <= self.largest {
            requests.push_back(whole);
        } else {
            self.split(time, &in_fixed_order(schema, batches)?, &mut requests)?;
        }
        Ok(requests)
    }

    /// Sends the unsent requests. With `refusals`, one that the receiver refuses is sent again in halves.
    fn send(&mut self, time: BatchTime, schema: &SchemaRef, mut refusals: Option<&mut dyn Refusals>) -> Result<()> {
        while let Some(WebhookRequest { key, body, rows }) = self.unsent.front().cloned() {
            let mut halves = Vec::new();
            match (self.post(time, &key, body), &mut refusals) {
                (Ok(()), _) => {}
                (Err((error, _)), Some(refusals)) if is_refusal(&error) && refusals.are_rejected() => {
                    let rows = in_fixed_order(schema, &rows)?;
                    let half = rows.num_rows() / 2;
                    if half == 0 {
                        refusals.report(&rows, vec![error])?;
                    } else {
                        let second = rows.slice(half, rows.num_rows() - half);
                        halves.push(self.request(format!("{key}-1"), schema, vec![second])?);
                        halves.push(self.request(format!("{key}-0"), schema, vec![rows.slice(0, half)])?);
                    }
                }
                (Err((error, asked)), _) => {
                    self.backoff = (self.backoff * 2).clamp(MIN_BACKOFF, MAX_BACKOFF);
                    self.retry_after =
                        Some(asked.map_or(self.backoff, |asked| asked.clamp(MIN_BACKOFF, LONGEST_RETRY_AFTER)));
                    return Err(error);
                }
            }
            self.backoff = Duration::ZERO;
            self.unsent.pop_front();
            for half in halves {
                self.unsent.push_front(half);
            }
        }
        self.is_partly_sent = false;
        Ok(())
    }

    /// An error comes with the wait that the receiver asked for.
    fn post(&mut self, time: BatchTime, key: &str, body: Bytes) -> Result<(), (Error, Option<Duration>)> {
        let (endpoint, client, headers) = match self.client.take() {
            Some(connected) => connected,
            None => self.connect().map_err(|error| (Error { place: None, ..error }, None))?,
        };
        let request = client.post(endpoint.url.clone()).headers(headers.clone()).header("idempotency-key", key);
        let request = request.header("tidemill-batch-time", time.ms()).body(body);
        let reply = block_on(async { Ok::<_, Error>(request.send().await) }).map_err(|error| (error, None))?;
        let may_be_taken = match &reply {
            Ok(reply) => reply.status().is_success(),
            Err(error) => !error.is_connect(),
        };
        self.is_partly_sent |= may_be_taken;
        let reply = reply.map_err(|error| (endpoint.failed(error), None))?;
        if !reply.status().is_success() {
            let kind = if REFUSALS.contains(&reply.status()) { Kind::Data } else { Kind::Unavailable };
            let error = kind.error(format!("{} answers {}", endpoint.label, reply.status()));
            return Err((error, reply.headers().get(RETRY_AFTER).and_then(wait_in)));
        }
        self.client = Some((endpoint, client, headers));
        Ok(())
    }
}

impl Sink for HttpSink {
    fn prepare(&mut self) -> Result<()> {
        let (endpoint, ..) = self.connect()?;
        if self.is_new { endpoint.probe().map_err(|error| self.options.blame("url", error)) } else { Ok(()) }
    }

    fn write(&mut self, time: BatchTime, schema: &SchemaRef, batches: &[RecordBatch]) -> Result<()> {
        if self.retry_after.take().is_none() {
            self.unsent = self.requests(time, schema, batches)?;
        }
        self.send(time, schema, None)?;
        self.sent.add(time, batches.iter().any(|batch| batch.num_rows() > 0));
        Ok(())
    }

    fn write_or_refuse(
        &mut self,
        time: BatchTime,
        schema: &SchemaRef,
        batches: &[RecordBatch],
        refusals: &mut dyn Refusals,
    ) -> Result<()> {
        if self.retry_after.take().is_none() {
            let writable =
                without_refused(batches, refusals, &mut |rows| self.split(time, rows, &mut VecDeque::new()))?;
            self.unsent = self.requests(time, schema, &writable)?;
        }
        self.send(time, schema, Some(refusals))?;
        self.sent.add(time, batches.iter().any(|batch| batch.num_rows() > 0));
        Ok(())
    }

    fn stage(&mut self, _: bool) -> Result<Option<Staged>> {
        Ok(self.sent.take())
    }

    fn retry_after(&self) -> Option<Duration> {
        self.retry_after
    }

    fn pinned_options(&self) -> Vec<&'static str> {
        // These decide which rows go under which key. Results that are sent but not staged would be sent again too.
        if self.is_partly_sent || self.sent.has_rows {
            [Writer::OPTIONS, &["max_request_size"]].concat()
        } else {
            Vec::new()
        }
    }
}
