//! Bytes to text, in the one place that handles encodings. Bytes that are not valid are remembered,
//! so that the records that hold them are rejected and not misread.

use std::borrow::Cow;
use std::ops::{Deref, Range};

use arrow::datatypes::SchemaRef;
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use tidemill_common::{Kind, Place, Result};

use super::cells::Cells;
use super::convert::Syntax;
use super::decoded::{Converted, Flaw, Reject};
use super::reader::Reader;

/// About how much text makes one batch of rows.
pub(super) const BLOCK_BYTES: usize = 1 << 20;

/// How many blocks are cut into cells before they are converted.
pub(super) const BLOCKS_AT_ONCE: usize = 32;

/// Input with more invalid bytes than this is not text at all.
const MOST_INVALID: usize = 4 << 20;

/// The encoding that the first bytes or the user say, and the length of a byte order mark.
pub(super) fn encoding_of(start: &[u8], declared: Option<&'static Encoding>) -> (Option<&'static Encoding>, usize) {
    let unmarked = match start {
        [1..=255, 0, _, 0, ..] => Some(UTF_16LE),
        [0, 1..=255, 0, _, ..] => Some(UTF_16BE),
        _ => None,
    };
    Encoding::for_bom(start).map_or((declared.or(unmarked), 0), |(encoding, mark)| (Some(encoding), mark))
}

/// Whether a line that is not UTF-8 is plainly Windows-1252. Other scripts have runs of letters
/// beyond ASCII, and damaged UTF-8 has sound characters too or ends inside one.
fn is_western(line: &[u8]) -> bool {
    let is_unused = |byte: &u8| matches!(byte, 0..=8 | 0x81 | 0x8d | 0x8f | 0x90 | 0x9d | 0xff);
    let is_foreign = |run: &[u8]| run.len() > 5 || run.windows(3).any(|three| three.iter().all(|byte| *byte >= 0xc0));
    line.utf8_chunks().all(|chunk| chunk.valid().is_ascii())
        && !line.iter().any(is_unused)
        && !line.split(u8::is_ascii).any(is_foreign)
        && !matches!(line, [.., 0xc2 | 0xc3] | [.., 0xe0..=0xf4, 0x80..=0xbf] | [.., 0xf0, 0x80..=0xbf, 0x80..=0xbf])
}

pub(super) struct Text<'a> {
    text: Cow<'a, str>,
    encoding: &'static Encoding,
    /// Where a replacement character stands for bytes that were not valid.
    invalid: Vec<usize>,
}

impl Deref for Text<'_> {
    type Target = str;

    fn deref(&self) -> &str {
        &self.text
    }
}

impl<'a> Text<'a> {
    pub fn decode(bytes: &'a [u8], declared: Option<&'static Encoding>) -> Result<Self> {
        if bytes.starts_with(&[0xff, 0xfe, 0, 0]) || bytes.starts_with(&[0, 0, 0xfe, 0xff]) {
            return Err(Kind::Data.error("the text is UTF-32, which is not supported").hint("save it as UTF-8"));
        }
        let (encoding, mark) = encoding_of(bytes, declared);
        let mut text = Self::part(&bytes[mark..], encoding)?;
        if memchr::memchr(b'\n', text.as_bytes()).is_none() && text.contains('\r') {
            text.text = Cow::Owned(text.replace('\r', "\n"));
        }
        Ok(text)
    }

    /// Whole lines of a text. With no encoding, each is UTF-8 or else perhaps Windows-1252.
    pub fn part(bytes: &'a [u8], encoding: Option<&'static Encoding>) -> Result<Self> {
        let mut this = Self { text: Cow::Borrowed(""), encoding: encoding.unwrap_or(UTF_8), invalid: Vec::new() };
        match (simdutf8::basic::from_utf8(bytes), encoding) {
            (Ok(text), _) if this.encoding == UTF_8 => this.text = Cow::Borrowed(text),
            (_, Some(encoding)) => this.append(bytes, encoding)?,
            (_, None) => {
                for line in bytes.split_inclusive(|byte| *byte == b'\n') {
                    match simdutf8::basic::from_utf8(line) {
                        Ok(line) => this.text.to_mut().push_str(line),
                        Err(_) => this.append(line, if is_western(line) { WINDOWS_1252 } else { UTF_8 })?,
                    }
                }
            }
        }
        Ok(this)
    }

    pub fn is_valid(&self) -> bool {
        self.invalid.is_empty()
    }

    fn append(&mut self, mut bytes: &[u8], encoding: &'static Encoding) -> Result<()> {
        let mut decoder = encoding.new_decoder_without_bom_handling();
        let text = self.text.to_mut();
        let mut buffer = "\0".repeat((3 * bytes.len() + 8).min(1 << 12));
        while self.invalid.len() <= MOST_INVALID {
            let (result, read, written) = decoder.decode_to_str_without_replacement(bytes, &mut buffer, true);
            text.push_str(&buffer[..written]);
            bytes = &bytes[read..];
            match result {
                DecoderResult::InputEmpty => return Ok(()),
                DecoderResult::OutputFull => {}
                DecoderResult::Malformed(..) => {
                    self.invalid.push(text.len());
                    text.push(char::REPLACEMENT_CHARACTER);
                }
            }
        }
        Err(Kind::Data
            .error(format!("the data is not {} text", encoding.name()))
            .hint("name its format or its encoding"))
    }

    /// Where `part`, a slice of this text, starts.
    pub fn offset(&self, part: &str) -> usize {
        (part.as_ptr() as usize).saturating_sub(self.text.as_ptr() as usize).min(self.text.len())
    }

    /// The flaw of a record that holds invalid bytes.
    #[inline]
    pub fn check<'t>(&self, record: &'t str) -> Option<Flaw<'t>> {
        self.invalid.first()?;
        let start = self.offset(record);
        let next = self.invalid.get(self.invalid.partition_point(|at| *at < start))?;
        let at = record.get(next - start..).filter(|rest| !rest.is_empty())?;
        let error = Kind::Data
            .error(format!("the text is not valid {}", self.encoding.name()))
            .hint("name its encoding, such as with the stream option encoding = 'windows-1251'");
        Some(Flaw { record, at, error })
    }

    pub fn locate(&self, mut flaws: Vec<Flaw<'_>>) -> Vec<Reject> {
        flaws.sort_by_key(|flaw| self.offset(flaw.at));
        let mut place = Place { line: 1, column: 1 };
        let mut seen = 0;
        let reject = |Flaw { record, at, error }| {
            let passed = self.text.get(seen..self.offset(at)).unwrap_or_default();
            seen += passed.len();
            place.line += memchr::memchr_iter(b'\n', passed.as_bytes()).count() as u64;
            place.column = match passed.rsplit_once('\n') {
                Some((_, line)) => 1 + line.chars().count() as u64,
                None => place.column + passed.chars().count() as u64,
            };
            Reject { raw: record.to_owned(), error: error.at(place), is_abridged: false }
        };
        flaws.into_iter().map(reject).collect()
    }
}

/// Where each line is, without its ending.
pub(super) fn line_ranges(text: &str) -> impl Iterator<Item = Range<usize>> {
    let bytes = text.as_bytes();
    let mut next = 0;
    let unended = (!text.is_empty() && !text.ends_with('\n')).then_some(text.len());
    memchr::memchr_iter(b'\n', bytes).chain(unended).map(move |end| {
        let start = std::mem::replace(&mut next, end + 1);
        start..end - usize::from(bytes[start..end].ends_with(b"\r"))
    })
}

/// The `text` format: each line is the first column of a row that has no default.
pub(super) fn lines<'a>(text: &Text<'_>, block: &'a str, schema: &SchemaRef, reader: &Reader) -> Result<Converted<'a>> {
    let mut cells = Cells::new(schema.fields().len(), reader);
    let column = reader.defaults.others(schema.fields().len()).first().copied().unwrap_or(0);
    for line in line_ranges(block).map(|range| &block[range]) {
        match text.check(line) {
            Some(flaw) => cells.reject(flaw),
            None => cells.push(line, std::iter::repeat_n(None, column).chain([Some(line)])),
        }
    }
    cells.convert(schema, Syntax::Plain, reader)
}

/// Cuts `text` into blocks. Each ends with the line break that a `boundary` starts with.
pub(super) fn split<'a>(mut text: &'a str, boundary: &str) -> Vec<&'a str> {
    let mut blocks = Vec::new();
    while !text.is_empty() {
        let found = text.as_bytes().get(BLOCK_BYTES..).and_then(|rest| memchr::memmem::find(rest, boundary.as_bytes()));
        let (block, rest) = text.split_at(found.map_or(text.len(), |at| BLOCK_BYTES + at + 1));
        blocks.push(block);
        text = rest;
    }
    blocks
}
