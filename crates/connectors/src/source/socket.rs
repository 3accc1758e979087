//! Connects to a TCP server and reads records from it. Only whole records are decoded, so it does
//! not matter where a read ends.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tidemill_common::{Kind, Options, Result};
use tidemill_formats::Format;
use tidemill_formats::read::{Frames, Reader, decompressing};

use super::contract::{Push, Source, SourceBatch, SourceContext, SourceOutput};
use super::options::{COMMON_OPTIONS, PUSH_OPTIONS};
use crate::hosts::split_address;
use crate::secrets::Secret;
use crate::{AllowedHosts, AllowedSecrets};

const MIN_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(5);
/// How long a blocked read or connect can delay a stop.
const TIMEOUT: Duration = Duration::from_millis(200);
/// How long whole lines wait for the rest of their record.
const RECORD_TIMEOUT: Duration = Duration::from_secs(10);

struct Socket {
    address: Secret,
    login: Option<Secret>,
    reader: Reader,
    hosts: AllowedHosts,
    secrets: Arc<AllowedSecrets>,
}

pub(super) fn open(options: &Options, context: &SourceContext<'_>) -> Result<Source> {
    options.allow("a socket stream", &[COMMON_OPTIONS, PUSH_OPTIONS, &["address", "login"], Reader::OPTIONS])?;
    let missing = || Kind::Sql.error("a socket stream needs the option address");
    let socket = Socket {
        address: Secret::of(options, "address").ok_or_else(missing)?,
        login: Secret::of(options, "login"),
        reader: context.reader.clone(),
        hosts: context.access.hosts.clone(),
        secrets: Arc::clone(&context.access.secrets),
    };
    if context.reader.format.is_some_and(Format::is_binary) {
        return Err(options.blame("format", Kind::Sql.error("a socket carries text, so it takes json, csv or text")));
    }
    if context.is_new {
        let checked = socket.target().and_then(|(host, port)| {
            socket.hosts.check(&host, port).map_err(|error| error.context(socket.address.label()))
        });
        checked.map_err(|error| options.blame("address", error))?;
        socket.login().map_err(|error| options.blame("login", error))?;
    }
    Ok(Source::Push(Arc::new(socket)))
}

/// A connection whose reads wait until there is something, or the source should stop.
struct Connection<'a> {
    stream: TcpStream,
    output: &'a dyn SourceOutput,
    /// Called whenever nothing has come for a while.
    on_silence: &'a dyn Fn(),
}

impl Read for Connection<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.output.pause(Duration::ZERO) {
            match self.stream.read(buffer) {
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut) => {
                    (self.on_silence)()
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                other => return other,
            }
        }
        Err(io::Error::other("the stream is stopping"))
    }
}

impl Socket {
    fn target(&self) -> Result<(String, u16)> {
        let address = self.secrets.reveal(&self.address)?;
        let found = split_address(&address).map(|(host, port)| (host.to_owned(), port));
        found.ok_or_else(|| Kind::Sql.error(format!("'{}' is not host:port", self.address.label())))
    }

    fn login(&self) -> Result<Option<String>> {
        self.login.as_ref().map(|login| self.secrets.reveal(login)).transpose()
    }

    fn connect(&self) -> Result<TcpStream> {
        let (host, port) = self.target()?;
        let mut connected = Err(io::Error::other("the name has no address"));
        for address in self.hosts.resolve(&host, port)? {
            connected = TcpStream::connect_timeout(&address, TIMEOUT * 10);
            if connected.is_ok() {
                break;
            }
        }
        let mut stream = connected?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT * 10))?;
        if let Some(login) = self.login()? {
            stream.write_all(format!("{login}\n").as_bytes())?;
        }
        Ok(stream)
    }

    /// Hands over the whole records, and says whether there were any.
    fn deliver(&self, frames: &mut Frames, is_last: bool, output: &dyn SourceOutput) -> Result<bool> {
        let schema = output.schema();
        let mut batch = SourceBatch::default();
        while let Some(piece) = frames.take(Some(&schema), is_last) {
            batch.extend(frames.read(piece, &schema)?, |line| format!("{}, line {line}", self.address.label()))?;
        }
        let has_any = !batch.rows.is_empty() || !batch.rejected.is_empty();
        if has_any {
            output.push(batch);
        }
        Ok(has_any)
    }

    /// Reads until the peer closes, and says whether it sent any record.
    fn receive(&self, stream: TcpStream, output: &dyn SourceOutput) -> Result<bool> {
        let frames = std::cell::RefCell::new(Frames::new(self.reader.clone()));
        let last_received = std::cell::Cell::new(Instant::now());
        let on_silence = || {
            if last_received.get().elapsed() > RECORD_TIMEOUT {
                last_received.set(Instant::now());
                frames.borrow_mut().end_record();
                if let Err(error) = self.deliver(&mut frames.borrow_mut(), false, output) {
                    output.report(Some(error.message));
                }
            }
        };
        let mut input = decompressing(Connection { stream, output, on_silence: &on_silence })?;
        let mut buffer = vec![0; 1 << 20];
        let mut has_any = false;
        loop {
            let read = input.read(&mut buffer)?;
            last_received.set(Instant::now());
            frames.borrow_mut().feed(&buffer[..read], read == 0);
            has_any |= self.deliver(&mut frames.borrow_mut(), read == 0, output)?;
            if read == 0 {
                return Ok(has_any);
            }
        }
    }
}

impl Push for Socket {
    fn run(&self, output: &dyn SourceOutput) {
        let mut wait = Duration::ZERO;
        while output.pause(wait) {
            let received = self.connect().and_then(|stream| {
                output.report(None);
                self.receive(stream, output)
            });
            wait = if matches!(received, Ok(true)) { MIN_BACKOFF } else { (wait * 2).clamp(MIN_BACKOFF, MAX_BACKOFF) };
            let cause = received.map_or_else(|error| error.message, |_| "the connection closed".to_owned());
            if output.pause(Duration::ZERO) {
                output.report(Some(format!("{}: {cause}; reconnecting", self.address.label())));
            }
        }
    }
}
