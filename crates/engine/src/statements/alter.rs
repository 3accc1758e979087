//! What `ALTER QUERY` and `ALTER SINK` have in common: the batch that `SKIP` means, and the options after a change.

use tidemill_common::{BatchTime, Kind, Options, Result};
use tidemill_sql::Name;

use crate::catalog::CatalogObject;

/// The time of the batch at which a query or a sink has failed, if that is the one that the statement names.
pub(super) fn batch_to_skip(
    object: &CatalogObject,
    failed_at: Option<BatchTime>,
    named_ms: Option<i64>,
) -> Result<BatchTime> {
    let Some(time) = failed_at else {
        return Err(Kind::Conflict.error(format!("{object} has no failed batch to skip")));
    };
    match named_ms {
        Some(named_ms) if named_ms != time.ms() => {
            Err(Kind::Conflict.error(format!("{object} has failed at the batch of {time} ms, not at {named_ms} ms")))
        }
        _ => Ok(time),
    }
}

/// The object's options without `names`. A name that it does not set gets a warning.
pub(super) fn options_without(object: &CatalogObject, names: &[Name], warnings: &mut Vec<String>) -> Options {
    let mut options = object.create.options.changed_by(&Options::default());
    for name in names {
        if options.text(&name.text).is_none() {
            warnings.push(format!("{object} does not set the option {name}"));
        }
        options.remove(&name.text);
    }
    options
}

/// Whether `options` differ from the object's own. It fails if they do and may not.
pub(super) fn changes_options(object: &CatalogObject, options: &Options) -> Result<bool> {
    if *options == object.create.options {
        return Ok(false);
    }
    if object.stored.is_from_program() {
        return Err(Kind::Conflict.error(format!("{object} belongs to a program, which gives it its options")));
    }
    Ok(true)
}
