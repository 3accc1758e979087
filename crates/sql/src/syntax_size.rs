//! Estimates the memory that SQL text takes while it is parsed and planned, without parsing it. That is about a
//! thousand times the text's own size, so a long `VALUES` list can outgrow the memory limit.

/// Measured on long `VALUES` and `IN` lists. It covers the token, its syntax and its part of the plans.
const BYTES_PER_TOKEN: usize = 1024;
/// The tokenizer makes a token of each blank, which goes no further.
const BYTES_PER_BLANK: usize = 224;
/// Quoted text is copied from stage to stage.
const QUOTED_COPIES: usize = 8;

pub fn planning_bytes(sql: &str) -> usize {
    let is_in_word = |letter: char| letter.is_alphanumeric() || letter == '_';
    let mut bytes = 0;
    let mut rest = sql;
    while let Some(first) = rest.chars().next() {
        let quote = [("'", "'"), ("\"", "\""), ("$$", "$$"), ("--", "\n"), ("/*", "*/")]
            .into_iter()
            .find(|(start, _)| rest.starts_with(start));
        let length = match quote {
            Some((start, end)) => rest[start.len()..].find(end).map_or(rest.len(), |at| start.len() + at + end.len()),
            None if is_in_word(first) => rest.find(|letter| !is_in_word(letter)).unwrap_or(rest.len()),
            None => first.len_utf8(),
        };
        bytes += if first.is_whitespace() { BYTES_PER_BLANK } else { BYTES_PER_TOKEN + length * QUOTED_COPIES };
        rest = &rest[length..];
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tokens(sql: &str) -> usize {
        planning_bytes(sql) / BYTES_PER_TOKEN
    }

    #[test]
    fn quoted_text_and_comments_count_as_one_token_each() {
        assert_eq!(tokens("(12,größe_1)"), 5);
        assert_eq!(tokens("'a, b \"c'+\"d, 'e\""), 3);
        assert_eq!(tokens("--it's\n1,/*'*/2,$$'$$"), 7);
        assert_eq!(tokens("1,'open, and never closed"), 3);
        assert_eq!(planning_bytes(" \n"), 2 * BYTES_PER_BLANK);
    }
}
