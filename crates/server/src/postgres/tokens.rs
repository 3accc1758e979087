//! A small reader of SQL tokens, for the statements that only the Postgres protocol has.

use datafusion::sql::sqlparser::tokenizer::Token;
use tidemill_common::{Error, Kind, Result};
use tidemill_sql::Word;

/// The tokens of a statement that have not been read yet.
pub(super) struct TokenReader<'a>(pub &'a [Word]);

impl TokenReader<'_> {
    /// Whether the next token is the keyword `word`, which must be in lower case.
    pub fn sees(&self, word: &str) -> bool {
        self.0.first().and_then(|first| unquoted(&first.0)).is_some_and(|first| first == word)
    }

    /// Consumes the keyword `word` if it is next, and says whether it was.
    pub fn eat(&mut self, word: &str) -> bool {
        let is_next = self.sees(word);
        if is_next {
            self.advance();
        }
        is_next
    }

    pub fn eat_token(&mut self, token: Token) -> bool {
        let is_next = self.0.first().is_some_and(|first| first.0 == token);
        if is_next {
            self.advance();
        }
        is_next
    }

    fn advance(&mut self) {
        self.0 = &self.0[1..];
    }

    pub fn is_done(&self) -> bool {
        self.0.is_empty()
    }

    pub fn expected(&self, what: &str) -> Error {
        let found = self.0.first().map_or("the end of the statement".to_owned(), |first| first.0.to_string());
        Kind::Sql.error(format!("expected {what}, found {found}"))
    }

    /// Reads a name, a number or a string. The error calls it `what`.
    pub fn value(&mut self, what: &str) -> Result<String> {
        let text = match self.0.first().map(|first| &first.0) {
            Some(Token::Word(word)) if word.quote_style.is_none() => word.value.to_ascii_lowercase(),
            Some(Token::Word(word)) => word.value.clone(),
            Some(Token::Number(text, _) | Token::SingleQuotedString(text) | Token::EscapedStringLiteral(text)) => {
                text.clone()
            }
            _ => return Err(self.expected(what)),
        };
        self.advance();
        Ok(text)
    }

    /// Reads a relation's name, without the `public.` that clients put in front.
    pub fn relation(&mut self) -> Result<String> {
        let name = self.value("a name")?;
        if name == "public" && self.eat_token(Token::Period) { self.value("a name") } else { Ok(name) }
    }

    pub fn number_after<T: std::str::FromStr>(&mut self, word: &str) -> Result<Option<T>> {
        if !self.eat(word) {
            return Ok(None);
        }
        let text = self.value("a number")?;
        let number = text.parse().map_err(|_| {
            Kind::Sql.error(format!("{} takes a whole number, and {text} is none", word.to_uppercase()))
        })?;
        Ok(Some(number))
    }

    pub fn rest(&mut self) -> String {
        std::iter::from_fn(|| self.value("").ok()).collect::<Vec<_>>().join(" ")
    }
}

pub(super) fn unquoted(token: &Token) -> Option<String> {
    let Token::Word(word) = token else { return None };
    word.quote_style.is_none().then(|| word.value.to_ascii_lowercase())
}
