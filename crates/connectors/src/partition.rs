//! The names of `column=value` folders, which sinks write and sources read. A value can never name a path.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

/// How Hive, Spark and DuckDB spell NULL in a folder's name.
pub(crate) const NULL_VALUE: &str = "__HIVE_DEFAULT_PARTITION__";
const LONGEST_NAME: usize = 255;
/// How much of a longer name is kept, but for an escape that the cut would split.
const KEPT_BYTES: usize = LONGEST_NAME - 32;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// A name too long for a file system is cut, and ends in a hash that keeps it apart from others.
pub(crate) fn folder_name(column: &str, value: &str) -> String {
    let name = format!("{}={}", utf8_percent_encode(column, ESCAPED), utf8_percent_encode(value, ESCAPED));
    if name.len() <= LONGEST_NAME {
        return name + "/";
    }
    let start = &name[..KEPT_BYTES];
    let whole_escapes = start.rfind('%').filter(|at| at + 3 > start.len()).unwrap_or(start.len());
    format!("{}~{:016x}/", &start[..whole_escapes], xxhash_rust::xxh3::xxh3_64(name.as_bytes()))
}

/// Whether `folder_name` has cut this name.
pub(crate) fn is_cut_short(name: &str) -> bool {
    let Some((start, hash)) = name.rsplit_once('~') else { return false };
    let is_hash = hash.len() == 16 && hash.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_hash && (KEPT_BYTES - 2..=KEPT_BYTES).contains(&start.len())
}
