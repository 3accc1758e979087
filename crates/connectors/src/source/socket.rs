//! Connects to a TCP server and reads a record from each line. Only whole lines are decoded, so it
//! does not matter where a read ends.

use std::io::{self, ErrorKind, Read};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use tidemill_plan::{Kind, Options, Result};

use super::{Batch, COMMON, Intake, PUSHED, Push, Source, SourceContext};
use crate::Format;
use crate::read::{Decoded, Reader, Reject};

const LONGEST_LINE: usize = 16 << 20;
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_secs(5);
/// How long a blocked read or connect can delay a stop.
const PATIENCE: Duration = Duration::from_millis(200);

struct Socket {
    address: String,
    reader: Reader,
}

pub(super) fn open(options: &Options, context: &SourceContext<'_>) -> Result<Source> {
    options.allow("a socket stream", &[COMMON, PUSHED, &["address"], Reader::OPTIONS])?;
    let address = options.required("a socket stream", "address")?;
    if !address.rsplit_once(':').is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok()) {
        return Err(options.blame("address", Kind::Sql.error(format!("'{address}' is not host:port"))));
    }
    if matches!(context.reader.format, Some(Format::Parquet | Format::Arrow)) {
        return Err(options.blame("format", Kind::Sql.error("a socket carries lines, so it takes json, csv or text")));
    }
    Ok(Source::Push(Arc::new(Socket { address: address.to_owned(), reader: context.reader.clone() })))
}

/// What one connection has seen so far.
struct Connection<'a> {
    address: &'a str,
    reader: Reader,
    /// A CSV header, which is put in front of each later piece.
    header: Vec<u8>,
    lines: u64,
    /// Whether the rest of a line that was too long is still coming.
    skipping: bool,
}

impl Socket {
    fn connect(&self) -> io::Result<TcpStream> {
        let mut connected = Err(io::Error::other("the name has no address"));
        for address in self.address.to_socket_addrs()? {
            connected = connected.or_else(|_| TcpStream::connect_timeout(&address, PATIENCE * 10));
        }
        connected
    }

    /// Reads until the peer closes, and says whether it sent anything.
    fn receive(&self, mut stream: TcpStream, intake: &dyn Intake) -> Result<bool> {
        stream.set_read_timeout(Some(PATIENCE))?;
        let mut connection = Connection {
            address: &self.address,
            reader: self.reader.clone(),
            header: Vec::new(),
            lines: 0,
            skipping: false,
        };
        let (mut buffer, mut pending) = (vec![0; 1 << 20], Vec::new());
        while intake.pause(Duration::ZERO) {
            match stream.read(&mut buffer) {
                Ok(0) => return connection.take(pending, intake).map(|()| connection.lines > 0),
                Ok(read) => pending.extend(&buffer[..read]),
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted) =>
                {
                    continue;
                }
                Err(error) => return Err(error.into()),
            }
            connection.take_lines(&mut pending, intake)?;
        }
        Ok(true)
    }
}

impl Connection<'_> {
    fn take_lines(&mut self, pending: &mut Vec<u8>, intake: &dyn Intake) -> Result<()> {
        if self.skipping {
            let end = memchr::memchr(b'\n', pending);
            pending.drain(..end.map_or(pending.len(), |end| end + 1));
            self.skipping = end.is_none();
        }
        let whole = memchr::memrchr(b'\n', pending).map_or(0, |end| end + 1);
        let lines: Vec<u8> = pending.drain(..whole).collect();
        self.take(lines, intake)?;
        if pending.len() > LONGEST_LINE {
            let reject = Reject::whole(&std::mem::take(pending), Kind::Data.error("the line is longer than 16 MB"));
            self.push(Decoded { batches: Vec::new(), rejects: vec![reject] }, 0, intake)?;
            (self.skipping, self.lines) = (true, self.lines + 1);
        }
        Ok(())
    }

    fn take(&mut self, lines: Vec<u8>, intake: &dyn Intake) -> Result<()> {
        if lines.is_empty() {
            return Ok(());
        }
        let schema = intake.schema();
        let format =
            *self.reader.format.get_or_insert_with(|| Format::guess(&String::from_utf8_lossy(&lines), &schema));
        let decoded = self.reader.read_or_reject([&self.header[..], &lines].concat().into(), &schema)?;
        self.push(decoded, u64::from(!self.header.is_empty()), intake)?;
        if format == Format::Csv && self.reader.has_header() && self.header.is_empty() {
            let mut lines = lines.split_inclusive(|byte| *byte == b'\n');
            self.header = lines.find(|line| !line.trim_ascii().is_empty()).unwrap_or_default().to_vec();
        }
        self.lines += memchr::memchr_iter(b'\n', &lines).count() as u64;
        Ok(())
    }

    fn push(&self, decoded: Decoded, added_lines: u64, intake: &dyn Intake) -> Result<()> {
        let mut batch = Batch::default();
        batch.extend(decoded, |line| {
            format!("{}, line {}", self.address, (self.lines + line).saturating_sub(added_lines))
        })?;
        if !batch.rows.is_empty() || !batch.rejected.is_empty() {
            intake.push(batch);
        }
        Ok(())
    }
}

impl Push for Socket {
    fn run(&self, intake: &dyn Intake) {
        let mut wait = Duration::ZERO;
        while intake.pause(wait) {
            let received = self.connect().map_err(Into::into).and_then(|stream| {
                intake.report(None);
                self.receive(stream, intake)
            });
            wait = if matches!(received, Ok(true)) { FIRST_RETRY } else { (wait * 2).clamp(FIRST_RETRY, LAST_RETRY) };
            let cause = received.map_or_else(|error| error.message, |_| "the connection closed".to_owned());
            intake.report(Some(format!("{}: {cause}; reconnecting", self.address)));
        }
    }
}
