//! How a CSV's fields are quoted. The tokeniser, the cutting of a socket's text and the values all go
//! by these rules, so they agree on where a field ends.

use std::borrow::Cow;

use tidemill_common::{Kind, Options, Result};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Quoting {
    /// `None` if no field is quoted, as in plain TSV.
    pub quote: Option<u8>,
    /// Within quotes, it makes the quote or itself an ordinary character. A doubled quote always is one.
    pub escape: Option<u8>,
}

fn character(text: &str) -> Result<Option<u8>> {
    match text.as_bytes() {
        [] => Ok(None),
        _ if text.eq_ignore_ascii_case("none") => Ok(None),
        [one] if one.is_ascii_punctuation() => Ok(Some(*one)),
        _ => Err(Kind::Sql.error("it must be one ASCII punctuation mark, or 'none'")),
    }
}

impl Quoting {
    pub fn new(options: &Options, delimiter: Option<u8>) -> Result<Self> {
        let quote = options.parse("quote", character)?.unwrap_or(Some(b'"'));
        let escape = options.parse("escape", character)?.flatten();
        if quote.is_none() && escape.is_some() {
            return Err(
                options.blame("escape", Kind::Sql.error("it works within quotes, and the option quote is 'none'"))
            );
        }
        for (name, mark) in [("quote", quote), ("escape", escape)] {
            if mark.is_some() && mark == delimiter {
                return Err(options.blame(name, Kind::Sql.error("it cannot be the delimiter too")));
            }
        }
        Ok(Self { quote, escape: if escape == quote { None } else { escape } })
    }

    /// The text that a field stands for, or `None` if something follows its closing quote.
    #[inline]
    pub fn unquote(self, field: &str) -> Option<Cow<'_, str>> {
        let Some(quote) = self.quote.map(char::from) else { return Some(field.into()) };
        let Some(inside) = field.strip_prefix(quote) else { return Some(field.into()) };
        let inside = inside.strip_suffix(quote).or_else(|| inside.trim_end().strip_suffix(quote))?;
        let escape = self.escape.map_or(quote, char::from);
        if !inside.contains(quote) && (escape == quote || !inside.contains(escape)) {
            return Some(inside.into());
        }
        let mut text = String::with_capacity(inside.len());
        let mut characters = inside.chars().peekable();
        while let Some(character) = characters.next() {
            let escaped = if character == quote {
                characters.next_if_eq(&quote)
            } else if character == escape {
                // With nothing after it, it has escaped what looked like the closing quote.
                characters.peek()?;
                characters.next_if(|next| *next == quote || *next == escape)
            } else {
                None
            };
            text.push(escaped.unwrap_or(character));
        }
        Some(text.into())
    }

    pub fn is_blank(self, field: &str) -> bool {
        match field.trim().as_bytes() {
            [] => true,
            [first, second] => first == second && Some(*first) == self.quote,
            _ => false,
        }
    }

    /// A quote that is never closed swallows the lines after it, up to the next quote or the end.
    pub fn is_unclosed(self, field: &str) -> bool {
        let [first, inside @ ..] = field.as_bytes() else { return false };
        if Some(*first) != self.quote || !inside.contains(&b'\n') {
            return false;
        }
        let mut quotes = 0;
        let mut ends_with_quote = false;
        let mut bytes = inside.trim_ascii_end().iter();
        while let Some(byte) = bytes.next() {
            ends_with_quote = byte == first;
            quotes += usize::from(ends_with_quote);
            if Some(*byte) == self.escape {
                bytes.next();
            }
        }
        !ends_with_quote || quotes.is_multiple_of(2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPARK: Quoting = Quoting { quote: Some(b'"'), escape: Some(b'\\') };

    #[test]
    fn an_escape_counts_only_within_quotes_and_before_a_quote_or_itself() {
        assert_eq!(SPARK.unquote(r#""a \"b\" ""c"" d\\""#).unwrap(), r#"a "b" "c" d\"#);
        assert_eq!(SPARK.unquote(r#""C:\temp""#).unwrap(), r"C:\temp");
        assert_eq!(SPARK.unquote(r"\\host").unwrap(), r"\\host");
        assert_eq!(SPARK.unquote(r#""open\""#), None);
    }

    #[test]
    fn an_escaped_quote_closes_nothing() {
        assert!(SPARK.is_unclosed("\"a\nb\\\""));
        assert!(!SPARK.is_unclosed("\"a\n\\\"b\""));
        assert!(!Quoting { quote: None, escape: None }.is_unclosed("\"a\nb"));
    }
}
