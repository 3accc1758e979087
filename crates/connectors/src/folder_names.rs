//! The names of `column=value` folders, which sinks write and sources read. A value can never name a path.

use std::borrow::Cow;

use arrow::datatypes::DataType;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};

/// How Hive, Spark and DuckDB spell NULL in a folder's name.
pub(crate) const NULL_VALUE: &str = "__HIVE_DEFAULT_PARTITION__";
const LONGEST_NAME: usize = 255;
/// How much of a longer name is kept, but for an escape or a character that the cut would split.
const KEPT_BYTES: usize = LONGEST_NAME - 32;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// What Hive escapes, besides control characters. The last three are for Windows.
const ESCAPED_BY_HIVE: &str = "\"#%'*/:=?\\{[]^<>|";

/// How a sink names its folders. It is stored with the sink, so that one value never gets two folders.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FolderNames {
    /// As in a URL. The sinks of earlier releases keep these.
    #[default]
    Url,
    Hive,
}

/// Hive reads each escape as one character, so nothing beyond ASCII may be escaped.
fn escaped_for_hive(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_ascii_control() || ESCAPED_BY_HIVE.contains(character) {
            escaped += &format!("%{:02X}", character as u8);
        } else {
            escaped.push(character);
        }
    }
    escaped
}

fn hive_value(data_type: &DataType, value: Option<&str>) -> String {
    // A folder must have a value, so Hive writes an empty string as it does NULL.
    let Some(value) = value.filter(|value| !value.is_empty()) else { return NULL_VALUE.to_owned() };
    if value == NULL_VALUE || value.eq_ignore_ascii_case("null") {
        // Readers look for these two before they decode, so one escape keeps them text.
        return format!("%{:02X}{}", value.as_bytes()[0], &value[1..]);
    }
    let value = match data_type {
        DataType::Timestamp(..) => Cow::Owned(value.trim_end_matches('Z').replacen('T', " ", 1)),
        _ => Cow::Borrowed(value),
    };
    escaped_for_hive(&value)
}

impl FolderNames {
    /// The folder for a column's `value`, which is given as text, with a final slash.
    pub(crate) fn of(self, column: &str, data_type: &DataType, value: Option<&str>) -> String {
        let as_in_url = |text| utf8_percent_encode(text, ESCAPED);
        let name = match self {
            Self::Url => format!("{}={}", as_in_url(column), as_in_url(value.unwrap_or(NULL_VALUE))),
            Self::Hive => format!("{}={}", escaped_for_hive(column), hive_value(data_type, value)),
        };
        within_limit(name) + "/"
    }
}

/// A name too long for a file system is cut, and ends in a hash that keeps it apart from others.
fn within_limit(name: String) -> String {
    if name.len() <= LONGEST_NAME {
        return name;
    }
    let start = &name[..name.floor_char_boundary(KEPT_BYTES)];
    let whole_escapes = start.rfind('%').filter(|at| at + 3 > start.len()).unwrap_or(start.len());
    format!("{}~{:016x}", &start[..whole_escapes], xxhash_rust::xxh3::xxh3_64(name.as_bytes()))
}

/// Whether a sink has cut this name.
pub(crate) fn is_cut_short(name: &str) -> bool {
    let Some((start, hash)) = name.rsplit_once('~') else { return false };
    let is_hash = hash.len() == 16 && hash.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_hash && (KEPT_BYTES - 3..=KEPT_BYTES).contains(&start.len())
}

#[cfg(test)]
mod tests {
    use super::*;
    use arrow::datatypes::TimeUnit;

    #[test]
    fn names_follow_hive_unless_the_sink_is_older() {
        let cases = [
            (Some("Zürich"), "p=Zürich/", "p=Z%C3%BCrich/"),
            (Some(""), "p=__HIVE_DEFAULT_PARTITION__/", "p=/"),
            (None, "p=__HIVE_DEFAULT_PARTITION__/", "p=__HIVE_DEFAULT_PARTITION__/"),
            (Some("../a b=%\n"), "p=..%2Fa b%3D%25%0A/", "p=..%2Fa%20b%3D%25%0A/"),
            (Some("NULL"), "p=%4EULL/", "p=NULL/"),
        ];
        for (value, hive, url) in cases {
            assert_eq!(FolderNames::Hive.of("p", &DataType::Utf8, value), hive);
            assert_eq!(FolderNames::Url.of("p", &DataType::Utf8, value), url);
        }
        let time = DataType::Timestamp(TimeUnit::Nanosecond, None);
        assert_eq!(FolderNames::Hive.of("t", &time, Some("2026-03-14T09:30:00Z")), "t=2026-03-14 09%3A30%3A00/");
    }

    #[test]
    fn a_long_name_is_cut_between_characters() {
        for start in ["", "a", "ab", "abc"] {
            let name = FolderNames::Hive.of("p", &DataType::Utf8, Some(&format!("{start}{}", "😀".repeat(100))));
            assert!(name.len() <= LONGEST_NAME && is_cut_short(name.trim_end_matches('/')), "{name}");
        }
    }
}
