//! Cuts a script into statements' tokens. Tokens keep their place in the whole script, and no
//! statement that passes is deep enough to overflow the stack of whatever walks it.

use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::ParserError;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer};
use tidemill_common::{Error, Kind, Place, Result};

use crate::Dialect;
use crate::json_arrows::bind_arrows;

/// The most operators in one expression, each of which deepens its tree.
const MOST_OPERATORS: usize = 1000;
/// The most joins and set operations in one statement, each of which deepens its plan.
const MOST_RELATIONS: usize = 500;

pub(crate) struct SqlScript<'a> {
    text: &'a str,
    /// For every `STRIDE`th character, its place and byte offset, so that finding a place is quick.
    index: Vec<((u64, u64), usize)>,
}

const STRIDE: usize = 256;

/// The line, column and byte offset of each character of `text`, which starts at `from`.
fn places(text: &str, from: (u64, u64)) -> impl Iterator<Item = ((u64, u64), usize)> {
    text.char_indices().scan(from, |next, (offset, character)| {
        let here = *next;
        *next = if character == '\n' { (here.0 + 1, 1) } else { (here.0, here.1 + 1) };
        Some((here, offset))
    })
}

impl<'a> SqlScript<'a> {
    pub fn new(text: &'a str) -> Self {
        let text = text.trim_start_matches('\u{feff}');
        Self { text, index: places(text, (1, 1)).step_by(STRIDE).collect() }
    }

    fn tokens(&self) -> Result<Vec<TokenWithSpan>> {
        let mut tokens = Tokenizer::new(&GenericDialect, self.text)
            .tokenize_with_location()
            .map_err(|error| Error::from(ParserError::from(error)))?;
        tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
        Ok(tokens)
    }

    /// Each statement's tokens, without white space, comments and the closing semicolon.
    pub fn statements(&self, dialect: Dialect) -> Result<Vec<Vec<TokenWithSpan>>> {
        let mut statements = Vec::new();
        for statement in statements_of(&self.tokens()?) {
            check_depth(statement)?;
            statements.push(dialect.correct(bind_arrows(statement)));
        }
        Ok(statements)
    }

    /// The text from the first of `tokens` to the last, as the user wrote it.
    pub fn text_of(&self, tokens: &[TokenWithSpan]) -> &'a str {
        match (tokens.first(), tokens.last()) {
            (Some(first), Some(last)) => {
                let range = self.offset(first.span.start)..self.offset(last.span.end);
                self.text.get(range).unwrap_or_default()
            }
            _ => "",
        }
    }

    fn offset(&self, location: Location) -> usize {
        let wanted = (location.line, location.column);
        let nearest = self.index.partition_point(|(place, _)| *place <= wanted).saturating_sub(1);
        let (from, start) = self.index.get(nearest).copied().unwrap_or(((1, 1), 0));
        places(&self.text[start..], from)
            .find(|(place, _)| *place >= wanted)
            .map_or(self.text.len(), |(_, offset)| start + offset)
    }
}

/// The parser limits nesting, but builds a chain such as `1 + 1 + ...` to any depth.
fn check_depth(tokens: &[TokenWithSpan]) -> Result<()> {
    use Keyword as K;
    // For each open bracket, this has the operators since the last comma, and the depth of the deepest finished item.
    let mut open = vec![(0, 0)];
    let mut relations = 0;
    for token in tokens {
        let (mut chain, mut deepest) = open.pop().unwrap_or_default();
        match &token.token {
            Token::LParen | Token::LBracket => {
                open.push((chain + 1, deepest));
                (chain, deepest) = (0, 0);
            }
            Token::RParen | Token::RBracket => {
                let inside = deepest.max(chain);
                (chain, deepest) = open.pop().unwrap_or_default();
                deepest = deepest.max(chain + inside);
            }
            Token::Comma => (chain, deepest) = (0, deepest.max(chain)),
            Token::Word(word) => match word.keyword {
                K::JOIN | K::UNION | K::INTERSECT | K::EXCEPT => relations += 1,
                K::WHEN | K::THEN | K::SELECT => (chain, deepest) = (0, deepest.max(chain)),
                K::NoKeyword => {}
                _ => chain += 1,
            },
            Token::Number(..) | Token::SingleQuotedString(_) => {}
            _ => chain += 1,
        }
        if chain.max(deepest) > MOST_OPERATORS || relations > MOST_RELATIONS {
            return Err(Kind::TooLarge
                .error(format!(
                    "the statement is too complex: an expression may have {MOST_OPERATORS} \
                     operators, and a statement {MOST_RELATIONS} joins and unions"
                ))
                .hint("use IN (...) for a long list of alternatives")
                .at(Place::of(token.span.start)));
        }
        open.push((chain, deepest));
    }
    Ok(())
}

/// Whether `text` is empty or ends with a semicolon, outside any string or comment.
pub fn is_complete(text: &str) -> bool {
    let last = |tokens: Vec<Token>| tokens.into_iter().rfind(|token| !matches!(token, Token::Whitespace(_)));
    Tokenizer::new(&GenericDialect, text)
        .tokenize()
        .is_ok_and(|tokens| last(tokens).is_none_or(|last| last == Token::SemiColon))
}

/// A token, and where it is in the text.
pub type Word = (Token, std::ops::Range<usize>);

/// The words of each statement in `text`, as the parser would see them.
pub fn words(text: &str) -> Result<Vec<Vec<Word>>> {
    let script = SqlScript::new(text);
    let tokens = script.tokens()?;
    let skipped = text.len() - script.text.len();
    let word = |token: &TokenWithSpan| {
        (token.token.clone(), skipped + script.offset(token.span.start)..skipped + script.offset(token.span.end))
    };
    let mut statements = Vec::new();
    for statement in statements_of(&tokens) {
        check_depth(statement)?;
        statements.push(statement.iter().map(word).collect());
    }
    Ok(statements)
}

fn statements_of(tokens: &[TokenWithSpan]) -> impl Iterator<Item = &[TokenWithSpan]> {
    tokens.split(|token| token.token == Token::SemiColon).filter(|statement| !statement.is_empty())
}
