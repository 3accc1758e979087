//! A short cut for JSON records that are laid out like an earlier one: the text between the values
//! is only compared. It takes nothing that `serde_json` would read otherwise, and gives up on the rest.

use serde_json::value::RawValue;

use super::limits::is_too_deep;
use super::matcher::Matcher;

/// What stands before each value, with the column that the value is for, and after the last.
#[derive(Default)]
pub(super) struct JsonLayout<'a> {
    pub fields: Vec<(&'a [u8], Option<usize>)>,
    pub end: &'a [u8],
}

pub(super) const ONES: u64 = u64::from_ne_bytes([1; 8]);

/// The position of the first quote, backslash or control character from `at` on.
#[inline(always)]
pub(super) fn next_special(text: &[u8], mut at: usize) -> Option<usize> {
    while let Some(word) = text[at..].first_chunk().map(|bytes| u64::from_le_bytes(*bytes)) {
        // The top bit is set in the first byte that is less than `limit`.
        let below = |word: u64, limit: u64| word.wrapping_sub(ONES * limit) & !word;
        let found =
            (below(word ^ (ONES * 0x22), 1) | below(word ^ (ONES * 0x5c), 1) | below(word, 0x20)) & (ONES * 0x80);
        if found != 0 {
            return Some(at + found.trailing_zeros() as usize / 8);
        }
        at += 8;
    }
    text[at..].iter().position(|byte| matches!(byte, b'"' | b'\\' | ..0x20)).map(|length| at + length)
}

/// The end of one digit or more from `at` on.
#[inline]
fn digits(text: &[u8], at: usize) -> Option<usize> {
    let rest = text.get(at..)?;
    let word = rest.first_chunk().map(|bytes| u64::from_le_bytes(*bytes) ^ (ONES * 0x30));
    // The top bit is set in the first byte that is 10 or more.
    let length = match word.map(|word| (word.wrapping_add(ONES * 0x76) | word) & (ONES * 0x80)) {
        Some(others @ 1..) => others.trailing_zeros() as usize / 8,
        _ => rest.iter().take_while(|byte| byte.is_ascii_digit()).count(),
    };
    (length > 0).then_some(at + length)
}

#[inline(always)]
pub(super) fn number_end(text: &[u8], start: usize) -> Option<usize> {
    let first = start + usize::from(*text.get(start)? == b'-');
    let mut end = digits(text, first).filter(|end| *end == first + 1 || text[first] != b'0')?;
    if text.get(end) == Some(&b'.') {
        end = digits(text, end + 1)?;
    }
    if matches!(text.get(end), Some(b'e' | b'E')) {
        end = digits(text, end + 1 + usize::from(matches!(text.get(end + 1), Some(b'+' | b'-'))))?;
    }
    Some(end)
}

/// The end of the value that starts at `start` and ends on its line.
#[inline(always)]
pub(super) fn value_end(text: &str, start: usize) -> Option<usize> {
    let bytes = text.as_bytes();
    match *bytes.get(start)? {
        b'"' => next_special(bytes, start + 1)
            .filter(|end| bytes[*end] == b'"')
            .map(|end| end + 1)
            .or_else(|| parsed_end(text, start)),
        b'-' | b'0'..=b'9' => number_end(bytes, start),
        b'{' | b'[' => parsed_end(text, start),
        _ => ["null", "true", "false"]
            .iter()
            .find(|word| bytes[start..].starts_with(word.as_bytes()))
            .map(|word| start + word.len()),
    }
}

#[inline(never)]
fn parsed_end(text: &str, start: usize) -> Option<usize> {
    let rest = text.get(start..)?;
    let line = &rest[..memchr::memchr(b'\n', rest.as_bytes()).unwrap_or(rest.len())];
    Some(start + first_value(line)?.ok().filter(|value| !is_too_deep(value))?.len())
}

/// As `starts_with`, but without a call for the short texts that names are.
#[inline(always)]
pub(super) fn follows(text: &[u8], at: usize, wanted: &[u8]) -> bool {
    fn ends<const N: usize>(text: &[u8]) -> (Option<&[u8; N]>, Option<&[u8; N]>) {
        (text.first_chunk(), text.last_chunk())
    }
    text.get(at..at + wanted.len()).is_some_and(|found| match wanted.len() {
        1 => found[0] == wanted[0],
        4..8 => ends::<4>(found) == ends::<4>(wanted),
        8..=16 => ends::<8>(found) == ends::<8>(wanted),
        _ => found == wanted,
    })
}

impl<'a> JsonLayout<'a> {
    /// Takes the layout of `record`, a valid object, if it is on one line and gives each column one value at most.
    pub fn learn(&mut self, record: &'a str, matcher: &mut Matcher<'_>) {
        self.fields.clear();
        if self.scan(record, matcher).is_none() || self.fields.iter().all(|(_, column)| column.is_none()) {
            self.fields.clear();
        }
    }

    fn scan(&mut self, record: &'a str, matcher: &mut Matcher<'_>) -> Option<()> {
        let bytes = record.as_bytes();
        let mut from = 0;
        while let Some(quote) = next_special(bytes, from) {
            let close = next_special(bytes, quote + 1).filter(|close| bytes[quote] == b'"' && bytes[*close] == b'"')?;
            let column = matcher.find(&record[quote + 1..close]).map(|(column, _)| column);
            let start = close + 1 + bytes[close + 1..].iter().position(|byte| !matches!(byte, b':' | b' '))?;
            if column.is_some() && self.fields.iter().any(|(_, other)| *other == column) {
                return None;
            }
            self.fields.push((&bytes[from..start], column));
            from = value_end(record, start)?;
        }
        self.end = &bytes[from..];
        Some(())
    }

    /// Reads the record that starts at `at`, and returns where it ends.
    #[inline]
    pub fn read<'t>(&self, text: &'t str, mut at: usize, values: &mut [Option<&'t str>]) -> Option<usize> {
        self.fields.first()?;
        for (before, column) in &self.fields {
            let start = follows(text.as_bytes(), at, before).then_some(at + before.len())?;
            at = value_end(text, start)?;
            if let Some(column) = column {
                values[*column] = text.get(start..at).filter(|_| text.as_bytes()[start] != b'n');
            }
        }
        follows(text.as_bytes(), at, self.end).then_some(at + self.end.len())
    }
}

pub(super) fn first_value(text: &str) -> Option<serde_json::Result<&str>> {
    Some(serde_json::Deserializer::from_str(text).into_iter::<&RawValue>().next()?.map(RawValue::get))
}
