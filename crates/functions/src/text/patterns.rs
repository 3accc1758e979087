//! Takes text apart with a regular expression, which is the second argument of each function.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, ListBuilder, StringViewBuilder};
use arrow::datatypes::DataType;
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use regex::Regex;

use super::{integer_or, text};
use crate::cancel::PeriodicCheck;
use crate::scalar::Parameter::{Integer, Text};
use crate::scalar::{Parsed, Scalar, ScalarKernel, fit};

/// What a row counts as, besides the bytes of its text. Its pattern may be a new one, which is slow to compile.
const ROW_WORK: usize = 1 << 16;

pub(crate) static PATTERNS: [Scalar; 5] = [
    Scalar {
        names: &["regexp_extract"],
        syntax: "regexp_extract(text, pattern [, group])",
        description: "A group of the first match, or '' if there is none. Group 0 is the whole match, and the default is 1.",
        coerce: |given| fit(given, &[Text, Text, Integer], 1),
        returns: |_| DataType::Utf8View,
        kernel: ScalarKernel::Cancellable(extract),
    },
    Scalar {
        names: &["regexp_extract_all"],
        syntax: "regexp_extract_all(text, pattern [, group])",
        description: "A list with that group of every match.",
        coerce: |given| fit(given, &[Text, Text, Integer], 1),
        returns: list_of_texts,
        kernel: ScalarKernel::Cancellable(extract_all),
    },
    Scalar {
        names: &["regexp_substr"],
        syntax: "regexp_substr(text, pattern)",
        description: "The first match, or NULL if there is none.",
        coerce: |given| fit(given, &[Text, Text], 0),
        returns: |_| DataType::Utf8View,
        kernel: ScalarKernel::Cancellable(|arguments, check| {
            texts(arguments, check, |_, text, regex| Ok(regex.find(text).map(|found| found.as_str())))
        }),
    },
    Scalar {
        names: &["regexp_split_to_array"],
        syntax: "regexp_split_to_array(text, pattern)",
        description: "A list of the parts between the matches.",
        coerce: |given| fit(given, &[Text, Text], 0),
        returns: list_of_texts,
        kernel: ScalarKernel::Cancellable(split),
    },
    Scalar {
        names: &["split"],
        syntax: "split(text, pattern [, limit])",
        description: "A list of the parts between the matches. A limit above 0 is the most parts to give.",
        coerce: |given| fit(given, &[Text, Text, Integer], 1),
        returns: list_of_texts,
        kernel: ScalarKernel::Cancellable(split),
    },
];

pub(crate) static SUBSTRING: Scalar = Scalar {
    names: &["regexp_substring"],
    syntax: "regexp_substring(text, pattern) or substring(text FROM 'pattern')",
    description: "The first group of the first match, or all of it if the pattern has no group. NULL if there is none.",
    coerce: |given| fit(given, &[Text, Text], 0),
    returns: |_| DataType::Utf8View,
    kernel: ScalarKernel::Cancellable(|arguments, check| {
        texts(arguments, check, |_, text, regex| {
            let group = usize::from(regex.captures_len() > 1);
            Ok(regex.captures(text).and_then(|groups| groups.get(group)).map(|found| found.as_str()))
        })
    }),
};

fn list_of_texts(_: &[DataType]) -> DataType {
    DataType::new_list(DataType::Utf8View, true)
}

fn compile(pattern: &str) -> Result<Regex> {
    Regex::new(pattern).map_err(|error| {
        let message = error.to_string();
        let cause = message.lines().last().unwrap_or_default().trim_start_matches("error: ");
        exec_datafusion_err!("'{pattern}' is no regular expression: {cause}")
    })
}

/// The text that `part` gives for each row that has a text and a pattern.
fn texts(
    arguments: &[ArrayRef],
    check: &mut PeriodicCheck<'_>,
    part: impl for<'a> Fn(usize, &'a str, &Regex) -> Result<Option<&'a str>>,
) -> Result<ArrayRef> {
    let mut regexes = Parsed::new(compile);
    let mut parts = StringViewBuilder::with_capacity(arguments[0].len());
    for (row, pattern) in arguments[1].as_string_view().iter().enumerate() {
        check.advance(ROW_WORK)?;
        match (regexes.get(pattern)?, text(&arguments[0], row)) {
            (Some(regex), Some(text)) => {
                check.advance(text.len())?;
                parts.append_option(part(row, text, regex)?);
            }
            _ => parts.append_null(),
        }
    }
    Ok(Arc::new(parts.finish()))
}

/// The list that `fill` makes for each row. It gets the third argument, or `default`. Finding one match can scan
/// all the rest of the text, so it must count the whole text for each.
fn lists(
    arguments: &[ArrayRef],
    check: &mut PeriodicCheck<'_>,
    default: i64,
    fill: impl Fn(&str, &Regex, i64, &mut StringViewBuilder, &mut PeriodicCheck<'_>) -> Result<()>,
) -> Result<ArrayRef> {
    let mut regexes = Parsed::new(compile);
    let mut lists = ListBuilder::with_capacity(StringViewBuilder::new(), arguments[0].len());
    for (row, pattern) in arguments[1].as_string_view().iter().enumerate() {
        check.advance(ROW_WORK)?;
        match (regexes.get(pattern)?, text(&arguments[0], row), integer_or(arguments, 2, row, default)) {
            (Some(regex), Some(text), Some(number)) => {
                check.advance(text.len())?;
                fill(text, regex, number, lists.values(), check)?;
                lists.append(true);
            }
            _ => lists.append_null(),
        }
    }
    Ok(Arc::new(lists.finish()))
}

fn group_of(regex: &Regex, number: i64) -> Result<usize> {
    match usize::try_from(number) {
        Ok(group) if group < regex.captures_len() => Ok(group),
        _ => exec_err!("the pattern '{regex}' has no group {number}; group 0 is the whole match"),
    }
}

fn extract(arguments: &[ArrayRef], check: &mut PeriodicCheck<'_>) -> Result<ArrayRef> {
    texts(arguments, check, |row, text, regex| {
        let Some(number) = integer_or(arguments, 2, row, 1) else { return Ok(None) };
        let group = group_of(regex, number)?;
        Ok(Some(regex.captures(text).and_then(|groups| groups.get(group)).map_or("", |found| found.as_str())))
    })
}

fn extract_all(arguments: &[ArrayRef], check: &mut PeriodicCheck<'_>) -> Result<ArrayRef> {
    lists(arguments, check, 1, |text, regex, number, parts, check| {
        let group = group_of(regex, number)?;
        for groups in regex.captures_iter(text) {
            check.advance(text.len())?;
            parts.append_value(groups.get(group).map_or("", |found| found.as_str()));
        }
        Ok(())
    })
}

fn split(arguments: &[ArrayRef], check: &mut PeriodicCheck<'_>) -> Result<ArrayRef> {
    lists(arguments, check, 0, |text, regex, limit, parts, check| {
        let most_cuts = if limit > 0 { limit as usize - 1 } else { usize::MAX };
        let mut start = 0;
        // An empty match at either end cuts nothing off.
        let cuts = regex.find_iter(text).filter(|found| found.end() > 0 && found.start() < text.len());
        for cut in cuts.take(most_cuts) {
            check.advance(text.len())?;
            parts.append_value(&text[start..cut.start()]);
            start = cut.end();
        }
        parts.append_value(&text[start..]);
        Ok(())
    })
}
