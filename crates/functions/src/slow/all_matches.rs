//! The functions that find every match of a regular expression, for one row with a long text.
//!
//! Finding one match can scan all the rest of the text, so finding them all can take quadratic time. These versions
//! check for cancellation after each match. They answer only the plain cases, and give `None` for the others, such as a
//! NULL or a pattern that does not compile, which DataFusion then answers.

use std::sync::LazyLock;

use datafusion::common::config::ConfigOptions;
use datafusion::common::{Result, ScalarValue};
use datafusion::functions::regex::compile_regex;
use regex::Regex;

use crate::cancel::PeriodicCheck;

fn text(value: &ScalarValue) -> Option<&str> {
    value.try_as_str().flatten()
}

/// The text from the start position on, and the pattern with its flags.
fn count_arguments(arguments: &[ScalarValue]) -> Option<(&str, Regex)> {
    let (whole, pattern, start, flags) = match arguments {
        [whole, pattern] => (whole, pattern, 1, None),
        [whole, pattern, ScalarValue::Int64(Some(start))] => (whole, pattern, *start, None),
        [whole, pattern, ScalarValue::Int64(Some(start)), flags] => (whole, pattern, *start, Some(text(flags)?)),
        _ => return None,
    };
    let whole = text(whole)?;
    let (offset, _) = whole.char_indices().nth(usize::try_from(start).ok()?.checked_sub(1)?)?;
    Some((&whole[offset..], compile_regex(text(pattern)?, flags).ok()?))
}

pub(super) fn regexp_count(arguments: &[ScalarValue], options: &ConfigOptions) -> Result<Option<ScalarValue>> {
    let Some((whole, regex)) = count_arguments(arguments) else { return Ok(None) };
    let mut check = PeriodicCheck::new(options);
    let mut count = 0_i64;
    for _ in regex.find_iter(whole) {
        check.advance(whole.len())?;
        count += 1;
    }
    Ok(Some(count.into()))
}

/// The text, the pattern with its flags, and the replacement in the `regex` crate's notation, if the flags have `g`.
fn replace_arguments(arguments: &[ScalarValue]) -> Option<(&str, Regex, String)> {
    static GROUP: LazyLock<Option<Regex>> = LazyLock::new(|| Regex::new(r"\\{1,2}(\d+)").ok());
    let [whole, pattern, replacement, flags] = arguments else { return None };
    let pattern = text(pattern)?;
    let regex = match text(flags)? {
        "g" => Regex::new(pattern),
        flags if flags.contains('g') => Regex::new(&format!("(?{}){pattern}", flags.replace('g', ""))),
        _ => return None,
    };
    let replacement = GROUP.as_ref()?.replace_all(text(replacement)?, "$${$1}");
    Some((text(whole)?, regex.ok()?, replacement.into_owned()))
}

pub(super) fn regexp_replace(arguments: &[ScalarValue], options: &ConfigOptions) -> Result<Option<ScalarValue>> {
    let Some((whole, regex, replacement)) = replace_arguments(arguments) else { return Ok(None) };
    let mut check = PeriodicCheck::new(options);
    let mut replaced = String::with_capacity(whole.len());
    let mut end = 0;
    if replacement.contains('$') {
        for groups in regex.captures_iter(whole) {
            check.advance(whole.len())?;
            let found = groups.get_match();
            replaced.push_str(&whole[end..found.start()]);
            groups.expand(&replacement, &mut replaced);
            end = found.end();
        }
    } else {
        // A search that needs no groups is several times faster.
        for found in regex.find_iter(whole) {
            check.advance(whole.len())?;
            replaced.push_str(&whole[end..found.start()]);
            replaced.push_str(&replacement);
            end = found.end();
        }
    }
    replaced.push_str(&whole[end..]);
    Ok(Some(replaced.into()))
}
