//! Makes `->` and `->>` bind tightly, as they do in PostgreSQL.
//!
//! DataFusion's dialect reads `doc->>'a' = 'x'` as `doc ->> ('a' = 'x')`, which is never valid. So
//! parentheses go around each arrow with a literal key. They take up no room in the text.

use datafusion::sql::sqlparser::keywords::Keyword as K;
use datafusion::sql::sqlparser::tokenizer::{Span, Token, TokenWithSpan};

pub(crate) fn bind_arrows(tokens: &[TokenWithSpan]) -> Vec<TokenWithSpan> {
    let mut bound: Vec<TokenWithSpan> = Vec::with_capacity(tokens.len());
    for token in tokens {
        let is_key = matches!(token.token, Token::SingleQuotedString(_) | Token::Number(..));
        let start = match bound.split_last() {
            Some((arrow, before)) if is_key && matches!(arrow.token, Token::Arrow | Token::LongArrow) => {
                operand_start(before)
            }
            _ => None,
        };
        bound.push(token.clone());
        if let Some(start) = start {
            let from = bound[start].span.start;
            let to = token.span.end;
            bound.insert(start, TokenWithSpan::new(Token::LParen, Span::new(from, from)));
            bound.push(TokenWithSpan::new(Token::RParen, Span::new(to, to)));
        }
    }
    bound
}

/// Where the name, string, call or parenthesised expression that `tokens` end with starts.
fn operand_start(tokens: &[TokenWithSpan]) -> Option<usize> {
    let before = |at: usize| tokens.get(at.checked_sub(1)?).map(|token| &token.token);
    let mut start = tokens.len().checked_sub(1)?;
    match tokens[start].token {
        Token::Word(_) => {
            while before(start) == Some(&Token::Period) && matches!(before(start - 1), Some(Token::Word(_))) {
                start -= 2;
            }
        }
        Token::RParen => {
            start = opening_bracket(tokens)?;
            let is_ours = tokens[start].span.start == tokens[start].span.end;
            start -= usize::from(!is_ours && before(start).is_some_and(names_a_function));
        }
        Token::SingleQuotedString(_) | Token::Placeholder(_) => {}
        _ => return None,
    }
    let is_part_of_more =
        matches!(before(start), Some(Token::DoubleColon | Token::Period | Token::Arrow | Token::LongArrow));
    // In `x -> x ->> 'a'`, the first arrow is a lambda's.
    let first_word = tokens[start..].iter().map(|token| &token.token).find(|token| **token != Token::LParen);
    let starts_lambda = before(start) == Some(&Token::Arrow) && before(start - 1) == first_word;
    (!is_part_of_more || starts_lambda).then_some(start)
}

/// The position of the `(` that matches the `)` at the end of `tokens`.
fn opening_bracket(tokens: &[TokenWithSpan]) -> Option<usize> {
    let mut depth = 0;
    for (position, token) in tokens.iter().enumerate().rev() {
        match token.token {
            Token::RParen => depth += 1,
            Token::LParen => depth -= 1,
            _ => {}
        }
        if depth == 0 {
            return Some(position);
        }
    }
    None
}

fn names_a_function(token: &Token) -> bool {
    const BEFORE_AN_EXPRESSION: [K; 19] = [
        K::SELECT,
        K::DISTINCT,
        K::ALL,
        K::WHERE,
        K::HAVING,
        K::QUALIFY,
        K::ON,
        K::BY,
        K::AND,
        K::OR,
        K::NOT,
        K::CASE,
        K::WHEN,
        K::THEN,
        K::ELSE,
        K::BETWEEN,
        K::LIKE,
        K::FROM,
        K::RETURN,
    ];
    matches!(token, Token::Word(word) if !BEFORE_AN_EXPRESSION.contains(&word.keyword))
}
