//! Cuts text that arrives in any portions into pieces of whole records, for a socket or a pipe. Each
//! piece can be read alone, and all give the rows that the whole text would.

use std::io::{self, Cursor, Read};

use arrow::datatypes::SchemaRef;
use encoding_rs::{Decoder, DecoderResult, UTF_8};
use tidemill_common::Result;

use super::compression;
use super::csv::{self, DELIMITERS, HEADER_WITHIN_LINES};
use super::decoded::{Decoded, Reject};
use super::limits::{LONGEST_RECORD, Nesting, too_long};
use super::reader::Reader;
use super::text::encoding_of;
use crate::Format;

/// A quoted field of more lines than this is taken for a quote that is never closed.
const MOST_QUOTED_LINES: usize = 10_000;
/// Stands for bytes that were not valid in their encoding. It is not valid UTF-8 either.
const INVALID: u8 = 0xff;

/// `input`, decompressed if it starts like gzip or zstd. It waits for no more than it takes to tell.
pub fn decompressing<'a>(mut input: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let mut start = Vec::new();
    let may_be = |start: &[u8]| [b"\x1f\x8b\x08\0", b"\x28\xb5\x2f\xfd"].iter().any(|magic| magic.starts_with(start));
    while start.len() < 4 && may_be(&start) && input.by_ref().take(1).read_to_end(&mut start)? > 0 {}
    compression::plain(&start.clone(), Cursor::new(start).chain(input))
}

/// Whole records, after the CSV header if there is one.
pub struct Piece {
    pub bytes: Vec<u8>,
    /// What to add to a line's number within the piece, to get its number in the whole text.
    pub line_offset: u64,
    /// If set, `bytes` are only the start of one record, which is too long.
    pub is_too_long: bool,
}

/// Buffers a stream of text. The caller alternates `feed` with `take`, and gives each piece to `read`.
pub struct Frames {
    /// Reads the pieces. Its format is known from the first line on.
    pub reader: Reader,
    /// Whether the encoding is known, and the decoder of one that is not UTF-8.
    encoding: Option<Option<Decoder>>,
    undecoded: Vec<u8>,
    pending: Vec<u8>,
    /// How much of `pending` has been looked at, and how much of it is whole records.
    scanned: usize,
    whole: usize,
    header: Option<Vec<u8>>,
    lines: u64,
    previous: u8,
    nesting: Nesting,
    in_array: bool,
    /// Inside a quoted CSV field, its lines so far.
    quoted: Option<usize>,
    follows_quote: bool,
    follows_escape: bool,
    /// Whether the rest of a line that was too long is still coming.
    is_skipping: bool,
}

impl Frames {
    pub fn new(reader: Reader) -> Self {
        Self {
            header: (!reader.header).then(Vec::new),
            reader,
            encoding: None,
            undecoded: Vec::new(),
            pending: Vec::new(),
            scanned: 0,
            whole: 0,
            lines: 0,
            previous: b'\n',
            nesting: Nesting::default(),
            in_array: false,
            quoted: None,
            follows_quote: false,
            follows_escape: false,
            is_skipping: false,
        }
    }

    pub fn feed(&mut self, bytes: &[u8], is_last: bool) {
        self.undecoded.extend(bytes);
        if self.encoding.is_none() {
            if self.undecoded.len() < 4
                && !is_last
                && !matches!(self.undecoded[..], [1..=255, b'\n' | b'\r', ..] | [1..=255, 1..=255, b'\n'])
            {
                return;
            }
            let (encoding, mark) = encoding_of(&self.undecoded, self.reader.encoding);
            self.undecoded.drain(..mark);
            self.encoding =
                Some(encoding.filter(|known| *known != UTF_8).map(|other| other.new_decoder_without_bom_handling()));
            self.reader.encoding = encoding.map(|_| UTF_8);
        }
        let Some(Some(decoder)) = &mut self.encoding else { return self.pending.append(&mut self.undecoded) };
        let mut rest = &self.undecoded[..];
        let mut buffer = [0; 4096];
        loop {
            let (result, read, written) = decoder.decode_to_utf8_without_replacement(rest, &mut buffer, is_last);
            self.pending.extend(&buffer[..written]);
            rest = &rest[read..];
            match result {
                DecoderResult::InputEmpty => return self.undecoded.clear(),
                DecoderResult::OutputFull => {}
                DecoderResult::Malformed(..) => self.pending.push(INVALID),
            }
        }
    }

    /// Whether the pieces are known to be UTF-8, and not each to be judged.
    pub fn is_utf8(&self) -> bool {
        self.reader.encoding == Some(UTF_8)
    }

    /// Gives up waiting for the end of a record that goes on over several lines.
    pub fn end_record(&mut self) {
        self.whole = memchr::memrchr(b'\n', &self.pending[..self.scanned]).map_or(0, |end| end + 1).max(self.whole);
        if self.whole == self.scanned {
            self.nesting = Nesting::default();
            self.quoted = None;
        }
    }

    /// Whether `byte` ends a line. A lone carriage return becomes a line feed.
    fn line_ends(&mut self, at: usize) -> bool {
        if self.pending[at] == b'\r'
            && self.pending.get(at + 1).is_some_and(|next| *next != b'\n')
            && self.quoted.is_none()
        {
            self.pending[at] = b'\n';
        }
        self.pending[at] == b'\n'
    }

    fn scan_json(&mut self, at: usize) {
        let byte = self.pending[at];
        let is_outside = self.nesting.depth == 0 && !self.nesting.in_string;
        let next = || self.pending[at + 1..].trim_ascii_start().first().copied();
        match byte {
            b'[' if is_outside && !self.in_array && matches!(next(), None | Some(b'{' | b']')) => {
                self.pending[at] = b' ';
                self.in_array = true;
            }
            b']' if is_outside && self.in_array => {
                self.pending[at] = b' ';
                self.in_array = false;
            }
            // This always starts a record, so a broken one ends here.
            b'{' if self.previous == b'\n' && !self.in_array => {
                self.whole = at;
                self.nesting = Nesting::default();
            }
            _ => {}
        }
        let ends_line = self.line_ends(at);
        self.nesting.step(self.pending[at]);
        if self.nesting.depth == 0 && (ends_line || (self.in_array && byte == b'}' && !self.nesting.in_string)) {
            self.whole = at + 1;
        }
    }

    fn scan_csv(&mut self, at: usize) {
        let byte = self.pending[at];
        let follows_quote = std::mem::take(&mut self.follows_quote);
        let starts_field = self.previous == b'\n'
            || self.reader.delimiter.map_or(DELIMITERS.contains(&self.previous), |own| own == self.previous);
        let ends_line = self.line_ends(at);
        let is_escaped = std::mem::take(&mut self.follows_escape);
        let is_quote = Some(byte) == self.reader.quoting.quote && !is_escaped;
        self.follows_escape = Some(byte) == self.reader.quoting.escape && self.quoted.is_some() && !is_escaped;
        match (is_quote, self.quoted) {
            (true, Some(_)) => {
                self.quoted = None;
                self.follows_quote = true;
            }
            (true, None) if starts_field || follows_quote => self.quoted = Some(0),
            (_, Some(lines @ ..MOST_QUOTED_LINES)) => self.quoted = Some(lines + usize::from(ends_line)),
            _ if ends_line => {
                self.whole = at + 1;
                self.quoted = None;
            }
            _ => {}
        }
    }

    fn scan(&mut self, format: Format) {
        // What a carriage return means depends on the byte after it.
        let end = self.pending.len() - usize::from(self.pending.ends_with(b"\r"));
        for at in self.scanned..end {
            match format {
                Format::Json => self.scan_json(at),
                Format::Csv => self.scan_csv(at),
                _ if self.line_ends(at) => self.whole = at + 1,
                _ => {}
            }
            self.previous = self.pending[at];
        }
        self.scanned = self.scanned.max(end);
    }

    /// Waits for the header, and for whatever stands above it.
    fn find_header(&mut self, schema: Option<&SchemaRef>, is_last: bool) -> Option<()> {
        let lines = || self.pending[..self.whole].split_inclusive(|byte| *byte == b'\n');
        let count = match schema {
            Some(schema) => {
                let text = String::from_utf8_lossy(&self.pending[..self.whole]);
                csv::preamble(&text, schema, &self.reader).map(|length| text[..length].lines().count())
            }
            None => {
                lines().position(|line| !line.trim_ascii().is_empty() && !line.starts_with(b"sep=")).map(|at| at + 1)
            }
        };
        let count = count.or((is_last || lines().count() >= HEADER_WITHIN_LINES).then_some(0))?;
        let length = lines().take(count).map(<[u8]>::len).sum::<usize>();
        self.header = Some(self.pending.drain(..length).collect());
        self.whole -= length;
        self.scanned -= length;
        Some(())
    }

    fn cut(&mut self, length: usize, is_too_long: bool) -> Piece {
        let header = if is_too_long { &[] } else { self.header.as_deref().unwrap_or_default() };
        let bytes = [header, &self.pending[..length]].concat();
        let line_offset = self.lines;
        self.lines += memchr::memchr_iter(b'\n', &self.pending[..length]).count() as u64;
        self.pending.drain(..length);
        self.whole = 0;
        self.scanned = self.scanned.saturating_sub(length);
        Piece { bytes, line_offset, is_too_long }
    }

    /// The whole records so far. Without the stream's columns, the format must be known.
    pub fn take(&mut self, schema: Option<&SchemaRef>, is_last: bool) -> Option<Piece> {
        if self.is_skipping {
            let end = memchr::memchr(b'\n', &self.pending);
            self.pending.drain(..end.map_or(self.pending.len(), |end| end + 1));
            self.is_skipping = end.is_none();
            self.lines += u64::from(end.is_some());
        }
        let start = self.pending.trim_ascii_start();
        let can_tell = is_last
            || start.len() > 4096
            || (start.iter().any(|byte| b"\r\n}".contains(byte)) && start.trim_ascii_end() != b"[");
        if self.reader.format.is_none() && can_tell && !start.is_empty() {
            self.reader.format = Some(self.reader.guess_format(&String::from_utf8_lossy(start), schema?));
        }
        let format = self.reader.format?;
        self.scan(format);
        if is_last {
            self.whole = self.pending.len();
            self.scanned = self.pending.len();
        } else if self.whole == 0 && self.pending.len() > LONGEST_RECORD {
            self.end_record();
            if self.whole == 0 {
                self.is_skipping = true;
                self.nesting = Nesting::default();
                self.quoted = None;
                self.previous = b'\n';
                return Some(self.cut(self.pending.len(), true));
            }
        }
        if format == Format::Csv && self.header.is_none() && self.whole > 0 {
            self.find_header(schema, is_last)?;
        }
        if self.whole == 0 {
            return None;
        }
        Some(self.cut(self.whole, false))
    }

    /// The rows of a piece, and its rejected records with their lines in the whole text.
    pub fn read(&self, piece: Piece, schema: &SchemaRef) -> Result<Decoded> {
        let mut decoded = if piece.is_too_long {
            Decoded { batches: Vec::new(), rejects: vec![Reject::whole(&piece.bytes, too_long())] }
        } else {
            self.reader.read_or_reject(piece.bytes.into(), schema)?
        };
        for place in decoded.rejects.iter_mut().flat_map(|reject| &mut reject.error.place) {
            place.line += piece.line_offset;
        }
        Ok(decoded)
    }
}
