//! The versions of the dialect. A definition is stored with the version that it was written in, and is
//! read in that one wherever a correction would change the rows or the state that are already stored.

use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Location, Span, Token, TokenWithSpan, Tokenizer};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Dialect {
    /// A definition that was stored without a version has this one.
    #[default]
    V1,
    /// In `STRUCT<a STRUCT<b INT>>[]`, the brackets belong to the outer struct.
    V2,
    /// It has the corrections to DataFusion's answers: exact decimals, time zones, `USING` and the rest.
    V3,
}

impl Dialect {
    pub const LATEST: Self = Self::V3;

    pub fn has_corrections(self) -> bool {
        self >= Self::V3
    }

    /// Describes how this version parses `sql` otherwise than the latest version, if it does.
    pub fn difference(self, sql: &str) -> Option<&'static str> {
        if self >= Self::V2 || !sql.contains(">>") {
            return None;
        }
        let mut tokens = Tokenizer::new(&GenericDialect, sql).tokenize_with_location().ok()?;
        tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
        let differs = separate_closing_brackets(&tokens).len() > tokens.len();
        differs.then_some("the [] after >> makes a list of the inner type, and not of the outer one")
    }

    /// The tokens of a statement as the parser must see them.
    pub(crate) fn correct(self, tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
        if self >= Self::V2 { separate_closing_brackets(&tokens) } else { tokens }
    }
}

/// Splits each `>>` that ends a type before a `[`. The parser would take both halves with the inner type, and
/// then the `[]` too.
fn separate_closing_brackets(tokens: &[TokenWithSpan]) -> Vec<TokenWithSpan> {
    let mut separated = Vec::with_capacity(tokens.len());
    let mut has_type = false;
    for (at, token) in tokens.iter().enumerate() {
        match (&token.token, tokens.get(at + 1).map(|next| &next.token)) {
            (Token::Word(word), Some(Token::Lt)) => {
                has_type |= matches!(word.keyword, Keyword::STRUCT | Keyword::ARRAY)
            }
            (Token::ShiftRight, Some(Token::LBracket)) if has_type => {
                let Span { start, end } = token.span;
                let middle = Location::new(start.line, start.column + 1);
                separated.push(TokenWithSpan::new(Token::Gt, Span::new(start, middle)));
                separated.push(TokenWithSpan::new(Token::Gt, Span::new(middle, end)));
                continue;
            }
            _ => {}
        }
        separated.push(token.clone());
    }
    separated
}

/// Undoes `Dialect::correct`, so that a text gives the same tokens in every version.
pub(crate) fn as_written(mut tokens: &[TokenWithSpan]) -> Vec<&Token> {
    let mut written = Vec::with_capacity(tokens.len());
    while let [first, rest @ ..] = tokens {
        match rest {
            [second, after @ ..]
                if first.token == Token::Gt && second.token == Token::Gt && first.span.end == second.span.start =>
            {
                written.push(&Token::ShiftRight);
                tokens = after;
            }
            _ => {
                written.push(&first.token);
                tokens = rest;
            }
        }
    }
    written
}
