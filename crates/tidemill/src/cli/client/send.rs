//! `tidemill send`. Each request has a key of its own and is repeated under that key until it is
//! answered, so a retry never adds a row twice.

use std::fs::File;
use std::io::{Cursor, ErrorKind, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use clap::Args;
use clap::builder::BoolishValueParser;
use reqwest::RequestBuilder;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::error::{ClientError, ClientResult};
use super::output::count;
use super::remote::{ApiClient, ServerFlags, ServerProblem, segment};
use crate::log::note;
use tidemill_common::{Error, Kind, Options, Place};
use tidemill_formats::Format;
use tidemill_formats::read::{Frames, Piece, Reader, decompressing};
use tidemill_formats::write::printable;
use tidemill_server::flags::duration;
use tidemill_sql::{Action, parse};

/// A file up to this size is one request. A larger one is sent in parts, as a pipe is.
const WHOLE_FILE_BYTES: u64 = 16 << 20;
const READ_BYTES: usize = 64 << 10;
const READS_IN_REQUEST: usize = 64;
/// How long whole lines wait for the rest of their record.
const RECORD_TIMEOUT: Duration = Duration::from_secs(10);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(300);

#[derive(Args)]
pub struct SendFlags {
    stream: String,
    /// [default: standard input, as - is too]
    files: Vec<PathBuf>,
    #[command(flatten)]
    target: ServerFlags,
    /// The format of the input [default: by the file's name, the stream's format or the content]
    #[arg(long, value_parser = ["json", "csv", "text", "parquet", "arrow", "avro"])]
    format: Option<String>,
    /// Stop at a bad record, and do not send it to REJECTED
    #[arg(long, env = "TIDEMILL_STRICT", value_parser = BoolishValueParser::new())]
    strict: bool,
    /// Wait until the queries have processed the rows
    #[arg(long, env = "TIDEMILL_WAIT", value_parser = BoolishValueParser::new())]
    wait: bool,
    /// How long to keep trying a server that is down or busy
    #[arg(long, env = "TIDEMILL_RETRY_FOR", value_name = "TIME", default_value = "5m", value_parser = duration)]
    retry_for: Duration,
}

#[derive(Deserialize)]
struct SendReply {
    rows: usize,
    rejected: Option<usize>,
    first_error: Option<ServerProblem>,
}

struct RowSender {
    flags: SendFlags,
    remote: ApiClient,
    /// What the server says of the stream, which a token that can only ingest is not told.
    schema: Option<SchemaRef>,
    reader: Reader,
    rows: usize,
    rejected: usize,
}

impl RowSender {
    /// Repeats the request, with exponential backoff, while the server is down or busy and `--retry-for` allows.
    fn with_retries<T: DeserializeOwned>(&self, request: impl Fn() -> RequestBuilder) -> ClientResult<T> {
        let start = Instant::now();
        let mut wait = Duration::ZERO;
        loop {
            match self.remote.json(request().timeout(REQUEST_TIMEOUT)) {
                Err(ClientError::Unreachable(why)) if start.elapsed() < self.flags.retry_for => {
                    if wait.is_zero() {
                        note(format_args!("warning: {}; trying again", printable(&why)));
                    }
                    wait = (wait * 2).clamp(Duration::from_millis(50), Duration::from_secs(2));
                    self.remote.sleep(wait)?;
                }
                outcome => return outcome,
            }
        }
    }

    fn learn_stream(&mut self) -> ClientResult {
        let status: serde_json::Value =
            match self.with_retries(|| self.remote.get(&format!("/v1/streams/{}", segment(&self.flags.stream)))) {
                Err(ClientError::Refused(Some(403), _)) => return Ok(()),
                other => other?,
            };
        let field = |column: &serde_json::Value| {
            let data_type = if column["type"] == "VARCHAR" { DataType::Utf8View } else { DataType::Null };
            Field::new(column["name"].as_str().unwrap_or_default(), data_type, true)
        };
        self.schema = Some(Arc::new(Schema::new(
            status["columns"].as_array().into_iter().flatten().map(field).collect::<Vec<_>>(),
        )));
        if let Some(Action::Create { create, .. }) =
            parse(status["sql"].as_str().unwrap_or_default())?.pop().map(|last| last.action)
        {
            self.reader = Reader::new(&create.options, u64::MAX)?;
        }
        Ok(())
    }

    fn post(&mut self, name: &str, piece: Piece, content_type: &str) -> ClientResult {
        let start = Place { line: piece.line_offset + 1, column: 1 };
        let in_input = |error: ClientError| match error.moved(start) {
            ClientError::Refused(status, error) => ClientError::Refused(status, crate::script::in_file(name, error)),
            other => other,
        };
        if piece.is_too_long {
            return Err(in_input(
                Kind::TooLarge.error("the record is too long").at(Place { line: 1, column: 1 }).into(),
            ));
        }
        let SendFlags { stream, strict, wait, .. } = &self.flags;
        let path = format!("/v1/streams/{}?wait={wait}&lenient={}", segment(stream), !strict);
        let key = format!("{:016x}{:016x}", tidemill_storage::random_id()?, tidemill_storage::random_id()?);
        let request = || {
            self.remote
                .post(&path, piece.bytes.clone())
                .header("content-type", content_type)
                .header("idempotency-key", &key)
        };
        let accepted: SendReply = self.with_retries(request).map_err(in_input)?;
        if let Some(ClientError::Refused(_, error)) =
            accepted.first_error.map(|first| in_input(Error::from(first).into()))
        {
            note(format_args!("warning: {}", printable(&error.to_string())));
        }
        self.rows += accepted.rows;
        self.rejected += accepted.rejected.unwrap_or(0);
        Ok(())
    }

    fn post_whole(&mut self, name: &str, bytes: Vec<u8>, format: Option<Format>) -> ClientResult {
        self.post(name, Piece { bytes, line_offset: 0, is_too_long: false }, media_type(format))
    }

    /// Sends what has come whenever no request is in flight, so a slow pipe is prompt and a fast one is batched.
    fn post_as_it_comes(
        &mut self,
        name: &str,
        input: impl Read + Send + 'static,
        format: Option<Format>,
    ) -> ClientResult {
        let reads = read_ahead(input)?;
        let mut bytes = reads.recv().unwrap_or(Ok(Vec::new()))?;
        // Without the schema, the content is the only clue that the text is JSON.
        let is_json = self.schema.is_none() && Format::is_json(&String::from_utf8_lossy(&bytes));
        let format = Format::from_magic(&bytes).or(format).or(self.reader.format).or(is_json.then_some(Format::Json));
        if format.is_some_and(Format::is_binary) {
            for more in &reads {
                bytes.extend(more?);
            }
            return self.post_whole(name, bytes, format);
        }
        if format.is_none() && self.schema.is_none() && !bytes.is_empty() {
            return Err(Kind::Request
                .error("this token cannot ask for the stream's format")
                .hint("give --format")
                .into());
        }
        let mut frames = Frames::new(self.reader.with(format, None, u64::MAX)?);
        let mut is_last = false;
        loop {
            for more in reads.try_iter().take(READS_IN_REQUEST) {
                bytes.extend(more?);
            }
            frames.feed(&std::mem::take(&mut bytes), is_last);
            while let Some(piece) = frames.take(self.schema.as_ref(), is_last) {
                let charset = if frames.is_utf8() { "; charset=utf-8" } else { "" };
                self.post(name, piece, &format!("{}{charset}", media_type(frames.reader.format)))?;
            }
            match reads.recv_timeout(RECORD_TIMEOUT) {
                Ok(more) => bytes = more?,
                Err(mpsc::RecvTimeoutError::Timeout) => frames.end_record(),
                Err(_) if is_last => return Ok(()),
                Err(_) => is_last = true,
            }
        }
    }

    fn post_file(&mut self, path: &Path, format: Option<Format>) -> ClientResult {
        if path == Path::new("-") {
            if std::io::stdin().is_terminal() {
                note("Type the rows, and end with Ctrl-D.");
            }
            return self.post_as_it_comes("standard input", std::io::stdin(), format);
        }
        let name = path.display().to_string();
        let format = format.or(Format::from_file_name(path));
        let unreadable = |why: std::io::Error| Kind::Request.error(format!("cannot read {name}: {why}"));
        let mut file = File::open(path).map_err(unreadable)?;
        if !file.metadata().map_err(unreadable)?.is_file() {
            return self.post_as_it_comes(&name, file, format);
        }
        let mut bytes = Vec::new();
        file.by_ref().take(WHOLE_FILE_BYTES).read_to_end(&mut bytes).map_err(unreadable)?;
        if bytes.len() as u64 == WHOLE_FILE_BYTES {
            self.post_as_it_comes(&name, Cursor::new(bytes).chain(file), format)
        } else {
            self.post_whole(&name, bytes, format)
        }
    }
}

/// It names no character set, so that the server judges the text as it would a file's.
fn media_type(format: Option<Format>) -> &'static str {
    format.and_then(|format| format.media_type().split(';').next()).unwrap_or("application/octet-stream")
}

/// Reads on another thread, a bounded way ahead.
fn read_ahead(input: impl Read + Send + 'static) -> ClientResult<mpsc::Receiver<std::io::Result<Vec<u8>>>> {
    let (sender, reads) = mpsc::sync_channel(READS_IN_REQUEST);
    std::thread::Builder::new().name("input".into()).spawn(move || {
        let forward = || {
            let mut input = decompressing(input)?;
            let mut buffer = vec![0; READ_BYTES];
            loop {
                match input.read(&mut buffer) {
                    Err(error) if error.kind() == ErrorKind::Interrupted => {}
                    Err(error) => return Err(error),
                    Ok(0) => return Ok(()),
                    Ok(read) => {
                        if sender.send(Ok(buffer[..read].to_vec())).is_err() {
                            return Ok(());
                        }
                    }
                }
            }
        };
        if let Err(error) = forward() {
            sender.send(Err(error)).ok();
        }
    })?;
    Ok(reads)
}

pub fn send(mut flags: SendFlags) -> ClientResult {
    let mut given = Options::default();
    if let Some(format) = flags.format.take() {
        given.insert("format", format, None)?;
    }
    let format = Format::from_options(&given)?;
    let reader = Reader::new(&Options::default(), u64::MAX)?;
    let files = if flags.files.is_empty() { vec!["-".into()] } else { std::mem::take(&mut flags.files) };
    let mut sender =
        RowSender { remote: ApiClient::new(&flags.target)?, flags, schema: None, reader, rows: 0, rejected: 0 };
    sender.learn_stream()?;
    let outcome = files.iter().try_for_each(|file| sender.post_file(file, format));
    let RowSender { rows, rejected, flags: SendFlags { stream, .. }, .. } = sender;
    let others = if rejected > 0 { format!("; {rejected} more went to REJECTED({stream})") } else { String::new() };
    if outcome.is_ok() || rows + rejected > 0 {
        note(format_args!("{} sent to {stream}{others}", count(rows)));
    }
    outcome?;
    if rejected > 0 { Err(ClientError::Rejected) } else { Ok(()) }
}
