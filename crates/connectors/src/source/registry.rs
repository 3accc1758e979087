//! The sources, by the name that the option `connector` gives.

use std::sync::Arc;

use tidemill_common::{Kind, Options, Result};
use tidemill_formats::read::Reader;

use super::contract::{Source, SourceContext};
use super::options::{COMMON_OPTIONS, PUSH_OPTIONS};
use super::{files, generator, socket};
use crate::AllowedPaths;

type SourceFactory = fn(&Options, &SourceContext<'_>) -> Result<Source>;

const SOURCES: [(&str, SourceFactory); 7] = [
    ("http", http),
    ("socket", socket::open),
    ("files", files::open),
    ("generator", generator::open),
    #[cfg(feature = "kafka")]
    ("kafka", super::kafka::open),
    #[cfg(not(feature = "kafka"))]
    ("kafka", |options, _| Err(crate::features::missing_connector(options, "kafka"))),
    #[cfg(feature = "kinesis")]
    ("kinesis", super::kinesis::open),
    #[cfg(not(feature = "kinesis"))]
    ("kinesis", |options, _| Err(crate::features::missing_connector(options, "kinesis"))),
    #[cfg(feature = "flume")]
    ("flume", super::flume::open),
    #[cfg(not(feature = "flume"))]
    ("flume", |options, _| Err(crate::features::missing_connector(options, "flume"))),
];

fn http(options: &Options, _: &SourceContext<'_>) -> Result<Source> {
    options.allow("an http stream", &[COMMON_OPTIONS, PUSH_OPTIONS, Reader::OPTIONS])?;
    Ok(Source::Http)
}

pub fn connector_name(options: &Options) -> &str {
    options.text("connector").unwrap_or("http")
}

/// Checks the options and makes the source. Only a new one connects, to find mistakes.
pub fn open(options: &Options, context: &SourceContext<'_>) -> Result<Source> {
    options.choice("connector", &SOURCES)?.unwrap_or(http)(options, context).map_err(crate::as_user_error)
}

/// The columns, each as `name TYPE`, that a stream's files suggest.
pub fn infer(options: &Options, reader: &Reader, paths: &Arc<AllowedPaths>) -> Result<Vec<String>> {
    if !connector_name(options).eq_ignore_ascii_case("files") {
        return Err(Kind::Sql.error("at least one column is needed").hint("only a files stream infers its columns"));
    }
    files::infer(options, reader, paths).map_err(crate::as_user_error)
}
