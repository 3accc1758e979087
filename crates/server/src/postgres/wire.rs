//! One connection's messages. What comes in is read here, within the server's limits, because
//! `pgwire`'s decoders trust the lengths in a message. What goes out is encoded by `pgwire`.

use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};
use pgwire::messages::PgWireBackendMessage as Out;
use pgwire::messages::response::{CommandComplete, ErrorResponse, NoticeResponse};
use tidemill_common::{Error, Kind};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};
use tokio_io_timeout::TimeoutStream;

use super::error::{PgError, PgResult};
use crate::body::{BodyLimits, BufferedBody, too_large};
use crate::listen::Tls;
use crate::statements::LONGEST_SQL;

/// The limit on a message from a client that has not logged in.
const LONGEST_GREETING: usize = 10_000;
const SEND_BYTES: usize = 64 << 10;

trait Io: AsyncRead + AsyncWrite + Unpin + Send + Sync {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync> Io for T {}

/// A message that comes before logging in.
pub(super) enum Greeting {
    Tls,
    Gss,
    Cancel(u64),
    /// `options` are the extensions of the protocol that the client asks for.
    Start {
        version: [u16; 2],
        options: Vec<String>,
    },
}

pub(super) struct Bind {
    pub portal: String,
    pub statement: String,
    pub formats: Vec<i16>,
    pub values: Vec<Option<Bytes>>,
    pub result_formats: Vec<i16>,
}

pub(super) enum ClientMessage {
    Password(String),
    Query(String),
    Parse { name: String, text: String, types: Vec<u32> },
    Bind(Bind),
    Describe { is_portal: bool, name: String },
    Execute { portal: String, most_rows: i32 },
    Close { is_portal: bool, name: String },
    Flush,
    Sync,
    CopyData(Bytes),
    CopyDone,
    CopyFail(String),
    Terminate,
}

fn text(body: &mut Bytes) -> Option<String> {
    let text = body.split_to(body.iter().position(|byte| *byte == 0)?);
    body.advance(1);
    String::from_utf8(text.into()).ok()
}

fn list<T>(body: &mut Bytes, mut item: impl FnMut(&mut Bytes) -> Option<T>) -> Option<Vec<T>> {
    (0..body.try_get_u16().ok()?).map(|_| item(body)).collect()
}

/// Reads a length and that many bytes. The inner `None` is NULL, and the outer one means that `body` is cut short.
pub(super) fn value(body: &mut Bytes) -> Option<Option<Bytes>> {
    match usize::try_from(body.try_get_i32().ok()?) {
        Ok(length) if length <= body.len() => Some(Some(body.split_to(length))),
        Ok(_) => None,
        Err(_) => Some(None),
    }
}

fn decode(kind: u8, body: &mut Bytes) -> Option<ClientMessage> {
    let formats = |body: &mut Bytes| list(body, |body| body.try_get_i16().ok());
    Some(match kind {
        b'p' => ClientMessage::Password(text(body)?),
        b'Q' => ClientMessage::Query(text(body)?),
        b'P' => ClientMessage::Parse {
            name: text(body)?,
            text: text(body)?,
            types: list(body, |body| body.try_get_u32().ok())?,
        },
        b'B' => ClientMessage::Bind(Bind {
            portal: text(body)?,
            statement: text(body)?,
            formats: formats(body)?,
            values: list(body, value)?,
            result_formats: formats(body)?,
        }),
        b'D' => ClientMessage::Describe { is_portal: body.try_get_u8().ok()? == b'P', name: text(body)? },
        b'E' => ClientMessage::Execute { portal: text(body)?, most_rows: body.try_get_i32().ok()? },
        b'C' => ClientMessage::Close { is_portal: body.try_get_u8().ok()? == b'P', name: text(body)? },
        b'H' => ClientMessage::Flush,
        b'S' => ClientMessage::Sync,
        b'd' => ClientMessage::CopyData(body.clone()),
        b'c' => ClientMessage::CopyDone,
        b'f' => ClientMessage::CopyFail(text(body)?),
        b'X' => ClientMessage::Terminate,
        _ => return None,
    })
}

pub(super) fn violation(what: impl Into<String>) -> PgError {
    PgError::Fatal(Kind::Request.error(what), "08P01")
}

pub(super) fn too_slow<E>(_: E) -> PgError {
    PgError::Fatal(Kind::Request.error("the client sends too slowly").hint("raise --client-timeout"), "57P05")
}

/// One connection. What is sent is buffered until the next flush.
pub(super) struct Wire {
    stream: BufReader<Box<dyn Io>>,
    unsent: BytesMut,
    bodies: Arc<BodyLimits>,
    pub is_secure: bool,
}

impl Wire {
    pub fn new(stream: TcpStream, bodies: Arc<BodyLimits>) -> Self {
        let mut stream = TimeoutStream::new(stream);
        stream.set_write_timeout(Some(bodies.timeout));
        Self { stream: BufReader::new(Box::new(Box::pin(stream))), unsent: BytesMut::new(), bodies, is_secure: false }
    }

    /// What was sent ahead of the handshake is thrown away, as anyone on the path could have added it.
    pub async fn secured(mut self, Tls(acceptor): &Tls) -> PgResult<Self> {
        self.stream.write_all(b"S").await?;
        let stream = acceptor.accept(self.stream.into_inner()).await?;
        Ok(Self { stream: BufReader::new(Box::new(stream)), unsent: self.unsent, bodies: self.bodies, is_secure: true })
    }

    pub async fn decline(&mut self) -> PgResult {
        self.unsent.extend_from_slice(b"N");
        self.flush().await
    }

    async fn body(&mut self, limit: usize) -> PgResult<Bytes> {
        let mut deadline = Instant::now() + self.bodies.timeout;
        let length = timeout_at(deadline, self.stream.read_u32()).await.map_err(too_slow)?? as usize;
        let mut left = length.checked_sub(4).ok_or_else(|| violation("a message is too short"))?;
        let mut buffered = BufferedBody::default();
        if left > limit {
            return Err(PgError::Fatal(too_large(limit), "54000"));
        }
        while left > 0 {
            let buffer = timeout_at(deadline, self.stream.fill_buf()).await.map_err(too_slow)??;
            if buffer.is_empty() {
                return Err(PgError::Disconnected);
            }
            let part = buffer.len().min(left);
            self.bodies.add(&mut buffered, &buffer[..part], limit).map_err(|error| PgError::Fatal(error, "53000"))?;
            self.stream.consume(part);
            left -= part;
            deadline = self.bodies.extended(deadline, part);
        }
        Ok(Bytes::from_owner(buffered))
    }

    pub async fn greeting(&mut self) -> PgResult<Greeting> {
        let mut body = self.body(LONGEST_GREETING).await?;
        let mut part = || body.try_get_u16().map_err(|_| PgError::Disconnected);
        Ok(match [part()?, part()?] {
            [1234, 5678] => Greeting::Cancel(body.try_get_u64().map_err(|_| PgError::Disconnected)?),
            [1234, 5679] => Greeting::Tls,
            [1234, 5680] => Greeting::Gss,
            version => {
                let names = std::iter::from_fn(|| text(&mut body)).step_by(2);
                Greeting::Start { version, options: names.filter(|name| name.starts_with("_pq_.")).collect() }
            }
        })
    }

    async fn message(&mut self, limit: usize) -> PgResult<ClientMessage> {
        let kind = self.stream.read_u8().await?;
        let unreadable =
            || violation(format!("a message of the kind {:?} is malformed, or not UTF-8", char::from(kind)));
        decode(kind, &mut self.body(limit).await?).ok_or_else(unreadable)
    }

    pub async fn password(&mut self) -> PgResult<ClientMessage> {
        tokio::time::timeout(self.bodies.timeout, self.message(LONGEST_GREETING)).await.map_err(too_slow)?
    }

    /// Waits for as long as it takes the next message to begin.
    pub async fn next(&mut self) -> PgResult<ClientMessage> {
        self.message(LONGEST_SQL).await
    }

    /// Returns once the client has left, unless messages of its own are waiting.
    pub async fn disconnected(&mut self) {
        if self.stream.fill_buf().await.is_ok_and(|waiting| waiting.first().is_some_and(|kind| *kind != b'X')) {
            std::future::pending::<()>().await;
        }
    }

    pub fn send(&mut self, message: Out) {
        let before = self.unsent.len();
        if let Err(error) = message.encode(&mut self.unsent) {
            self.unsent.truncate(before);
            self.report("ERROR", &Kind::TooLarge.error(error.to_string()), "54000", None);
        }
    }

    pub fn complete(&mut self, tag: impl Into<String>) {
        self.send(Out::CommandComplete(CommandComplete::new(tag.into())));
    }

    pub fn report(&mut self, severity: &str, error: &Error, code: &str, position: Option<usize>) {
        let place = if position.is_some() { None } else { error.place };
        let message = Error { place, hint: None, ..error.clone() }.to_string();
        let fields =
            [(b'S', severity.to_owned()), (b'V', severity.to_owned()), (b'C', code.to_owned()), (b'M', message)];
        let more = [(b'H', error.hint.clone()), (b'P', position.map(|position| position.to_string()))];
        let fields = fields.into_iter().chain(more.into_iter().filter_map(|(code, text)| Some((code, text?))));
        // A NUL would end the field, and the rest would be read as others.
        let fields =
            fields.map(|(code, text)| (code, text[..text.floor_char_boundary(8000)].replace('\0', " "))).collect();
        self.send(match severity {
            "ERROR" | "FATAL" => Out::ErrorResponse(ErrorResponse::new(fields)),
            _ => Out::NoticeResponse(NoticeResponse::new(fields)),
        });
    }

    pub async fn flush(&mut self) -> PgResult {
        self.stream.write_all(&std::mem::take(&mut self.unsent)).await?;
        Ok(self.stream.flush().await?)
    }

    pub async fn flush_if_full(&mut self) -> PgResult {
        if self.unsent.len() >= SEND_BYTES { self.flush().await } else { Ok(()) }
    }
}
