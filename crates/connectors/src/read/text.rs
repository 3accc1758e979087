//! Bytes to text, in the one place that handles compression and encodings. Bytes that are not valid
//! are remembered, so that the records that hold them are rejected and not misread.

use std::borrow::Cow;
use std::io::Read;
use std::ops::Deref;

use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use tidemill_plan::units::format_size;
use tidemill_plan::{Kind, Place, Result};

use super::cells::{Cells, Syntax};
use super::{Converted, Flaw, Reader, Reject};

pub(super) fn decompress(bytes: Bytes, limit: u64) -> Result<Bytes> {
    let (name, reader): (_, Box<dyn Read>) = match bytes.as_ref() {
        [0x1f, 0x8b, ..] => ("gzip", Box::new(flate2::read::MultiGzDecoder::new(bytes.as_ref()))),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => ("zstd", Box::new(zstd::Decoder::new(bytes.as_ref())?)),
        _ => return Ok(bytes.clone()),
    };
    let mut plain = Vec::new();
    let read = reader.take(limit.saturating_add(1)).read_to_end(&mut plain);
    read.map_err(|error| Kind::Data.error(format!("the {name} data is corrupt: {error}")))?;
    if plain.len() as u64 > limit {
        return Err(Kind::TooLarge
            .error(format!("the data expands to more than {}", format_size(limit)))
            .hint("split it"));
    }
    Ok(plain.into())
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
        let unmarked = match bytes {
            [1..=255, 0, _, 0, ..] => UTF_16LE,
            [0, 1..=255, 0, _, ..] => UTF_16BE,
            _ => UTF_8,
        };
        let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((declared.unwrap_or(unmarked), 0));
        let mut text = match simdutf8::basic::from_utf8(&bytes[mark..]) {
            Ok(text) if encoding == UTF_8 => Self { text: Cow::Borrowed(text), encoding, invalid: Vec::new() },
            _ => Self::transcode(&bytes[mark..], encoding),
        };
        if memchr::memchr(b'\n', text.as_bytes()).is_none() && text.contains('\r') {
            text.text = Cow::Owned(text.replace('\r', "\n"));
        }
        Ok(text)
    }

    /// A part of a text that is known to be UTF-8.
    pub fn utf8(bytes: &'a [u8]) -> Self {
        let valid = |text| Self { text: Cow::Borrowed(text), encoding: UTF_8, invalid: Vec::new() };
        simdutf8::basic::from_utf8(bytes).map_or_else(|_| Self::transcode(bytes, UTF_8), valid)
    }

    pub fn is_valid(&self) -> bool {
        self.invalid.is_empty()
    }

    fn transcode(mut bytes: &[u8], encoding: &'static Encoding) -> Self {
        let mut decoder = encoding.new_decoder_without_bom_handling();
        let (mut text, mut invalid) = (String::new(), Vec::new());
        let mut buffer = "\0".repeat(1 << 12);
        loop {
            let (result, read, written) = decoder.decode_to_str_without_replacement(bytes, &mut buffer, true);
            text += &buffer[..written];
            bytes = &bytes[read..];
            match result {
                DecoderResult::InputEmpty => return Self { text: Cow::Owned(text), encoding, invalid },
                DecoderResult::OutputFull => {}
                DecoderResult::Malformed(..) => {
                    invalid.push(text.len());
                    text.push(char::REPLACEMENT_CHARACTER);
                }
            }
        }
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
            .hint("name its encoding, such as with the stream option encoding = 'windows-1252'");
        Some(Flaw { record, at, error })
    }

    pub fn locate(&self, mut flaws: Vec<Flaw<'_>>) -> Vec<Reject> {
        flaws.sort_by_key(|flaw| self.offset(flaw.at));
        let (mut place, mut seen) = (Place { line: 1, column: 1 }, 0);
        let reject = |Flaw { record, at, error }| {
            let passed = self.text.get(seen..self.offset(at)).unwrap_or_default();
            seen += passed.len();
            place.line += memchr::memchr_iter(b'\n', passed.as_bytes()).count() as u64;
            place.column = match passed.rsplit_once('\n') {
                Some((_, line)) => 1 + line.chars().count() as u64,
                None => place.column + passed.chars().count() as u64,
            };
            Reject { raw: record.to_owned(), error: error.at(place) }
        };
        flaws.into_iter().map(reject).collect()
    }
}

/// The `text` format: each line is the first column of a row.
pub(super) fn lines<'a>(text: &Text<'_>, block: &'a str, schema: &SchemaRef, reader: &Reader) -> Result<Converted<'a>> {
    let mut cells = Cells::new(schema.fields().len());
    let mut start = 0;
    let unended = (!block.is_empty() && !block.ends_with('\n')).then_some(block.len());
    for end in memchr::memchr_iter(b'\n', block.as_bytes()).chain(unended) {
        let line = &block[start..end];
        let line = line.strip_suffix('\r').unwrap_or(line);
        start = end + 1;
        match text.check(line) {
            Some(flaw) => cells.flaws.push(flaw),
            None => cells.push(line, [Some(line)]),
        }
    }
    cells.convert(schema, Syntax::Plain, reader)
}
