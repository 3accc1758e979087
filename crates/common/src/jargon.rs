//! Puts a library's message into a SQL user's words: SQL's names for Arrow's types, and a name in place of
//! each Rust debug dump. What the message quotes may be the user's own text, so that stays as it is.

use arrow::datatypes::DataType;

use crate::type_name;

/// How DataFusion starts a message that ends with the dump of something that it cannot plan.
const UNSUPPORTED: [&str; 6] = [
    "Unsupported ast node in sqltorel: ",
    "Unsupported ast node ",
    "Unsupported JOIN operator ",
    "Unsupported binary operator: ",
    "Unsupported Value '",
    "Physical plan does not support logical expression ",
];

/// The SQL for those names in a dump that do not spell it.
const CONSTRUCTS: [(&str, &str); 10] = [
    ("AsOf", "ASOF JOIN"),
    ("CompoundIdentifier", "a column"),
    ("Identifier", "a column"),
    ("InSubquery", "IN with a subquery"),
    ("JsonTable", "JSON_TABLE"),
    ("Literal", "another constant"),
    ("MatchRecognize", "MATCH_RECOGNIZE"),
    ("OuterReferenceColumn", "a reference to an outer query's column"),
    ("RLike", "RLIKE"),
    ("ScalarSubquery", "a subquery"),
];

/// A type is parsed by recursion, as deep as its brackets go.
const LONGEST_PARSED: usize = 1000;

/// A library's `message`, reworded.
pub fn without_jargon(message: &str) -> String {
    for start in UNSUPPORTED {
        if let Some(dump) = message.strip_prefix(start) {
            return format!("{} is not supported here", construct(leading_word(dump)));
        }
    }
    let mut plain = String::with_capacity(message.len());
    let mut rest = message;
    while let Some(first) = rest.chars().next() {
        // An apostrophe within a word opens no quotation.
        let is_quotation = matches!(first, '\'' | '"') && !plain.ends_with(char::is_alphanumeric);
        let length = match leading_word(rest) {
            "" if is_quotation => quotation_length(rest, first),
            "" => first.len_utf8(),
            word if first.is_uppercase() => word.len() + bracketed_length(&rest[word.len()..]),
            word => word.len(),
        };
        let (part, after) = rest.split_at(length);
        if first.is_uppercase() {
            plain += &reworded(part);
        } else {
            plain += part;
        }
        rest = after;
    }
    plain
}

/// A quotation ends at the next `quote` that is not an apostrophe within a word, or else with the text.
fn quotation_length(text: &str, quote: char) -> usize {
    let mut ends = text.match_indices(quote).skip(1).map(|(at, _)| at + 1);
    ends.find(|end| !text[*end..].starts_with(char::is_alphanumeric)).unwrap_or(text.len())
}

fn leading_word(text: &str) -> &str {
    // Nearly every word is ASCII, which needs no decoding.
    let ascii = text.bytes().take_while(|byte| byte.is_ascii_alphanumeric() || *byte == b'_').count();
    let rest = &text[ascii..];
    if rest.as_bytes().first().is_none_or(u8::is_ascii) {
        return &text[..ascii];
    }
    &text[..ascii + rest.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(rest.len())]
}

/// The length of the `(...)` or the ` { ... }` that `text` starts with, if any. One that is not closed takes the rest.
fn bracketed_length(text: &str) -> usize {
    if !text.starts_with('(') && !text.starts_with(" { ") {
        return 0;
    }
    let mut depth = 0;
    let mut in_string = false;
    let mut bytes = text.bytes().enumerate();
    while let Some((at, byte)) = bytes.next() {
        match byte {
            b'\\' if in_string => _ = bytes.next(),
            b'"' => in_string = !in_string,
            _ if in_string => {}
            b'(' | b'{' => depth += 1,
            b')' | b'}' if depth == 1 => return at + 1,
            b')' | b'}' => depth -= 1,
            _ => {}
        }
    }
    text.len()
}

/// `part` is a capitalised word, with any brackets after it.
fn reworded(part: &str) -> String {
    let word = leading_word(part);
    if part.len() > LONGEST_PARSED {
        return construct(word);
    }
    // `Binary` and `Null` are more often plain English than the names of types.
    if !["Binary", "Null"].contains(&part)
        && let Ok(data_type) = part.parse::<DataType>()
    {
        return type_name(&data_type);
    }
    if let Some(inside) = part.strip_prefix("Some(").and_then(|inside| inside.strip_suffix(')')) {
        return without_jargon(inside);
    }
    // A name in capitals is SQL, and a number with its type is short and plain enough.
    let is_dump = part.contains(['{', '"']) || part.matches('(').count() > 1;
    if is_dump && word.contains(char::is_lowercase) { construct(word) } else { part.to_owned() }
}

/// `CrossApply` as `CROSS APPLY`.
fn construct(name: &str) -> String {
    if let Some((_, sql)) = CONSTRUCTS.iter().find(|(known, _)| *known == name) {
        return (*sql).to_owned();
    }
    let mut words = String::new();
    for letter in name.chars() {
        if letter.is_uppercase() && !words.is_empty() {
            words.push(' ');
        }
        words.push(letter.to_ascii_uppercase());
    }
    words
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn types_get_their_names_in_sql() {
        assert_eq!(
            without_jargon(r#"Can't compare List(Int32) = Struct("a": Timestamp(ns)), or Utf8View"#),
            "Can't compare INTEGER[] = STRUCT<a TIMESTAMP>, or VARCHAR"
        );
    }

    #[test]
    fn a_dump_is_named_and_not_shown() {
        let cases = [
            (r#"Unsupported ast node Pivot { table: Table { name: "}" } }"#, "PIVOT is not supported here"),
            (r#"got: Identifier(Ident { value: "\")" }), alas"#, "got: a column, alas"),
            ("with last_field Some(Month)", "with last_field Month"),
        ];
        for (message, wanted) in cases {
            assert_eq!(without_jargon(message), wanted);
        }
    }

    #[test]
    fn the_users_text_stays() {
        for message in
            [r#"Cannot cast 'it's Int64 Foo { a: "b" }' for "Utf8""#, "use ANY_VALUE(max(v))", "Odd( é ' ", "É(("]
        {
            assert_eq!(without_jargon(message), message);
        }
    }
}
