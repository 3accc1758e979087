//! The sinks, by the name that the option `connector` gives.

use tidemill_common::{Options, Result};

use super::contract::{Sink, SinkContext};
use super::{console, files, http};

type SinkFactory = fn(&Options, &SinkContext<'_>) -> Result<Box<dyn Sink>>;

const SINKS: [(&str, SinkFactory); 5] = [
    ("files", files::open),
    ("console", console::open),
    #[cfg(feature = "kafka")]
    ("kafka", super::kafka::open),
    #[cfg(not(feature = "kafka"))]
    ("kafka", |options, _| Err(crate::features::missing_connector(options, "kafka"))),
    #[cfg(feature = "postgres")]
    ("postgres", super::postgres::open),
    #[cfg(not(feature = "postgres"))]
    ("postgres", |options, _| Err(crate::features::missing_connector(options, "postgres"))),
    ("http", http::open),
];

pub fn connector_name(options: &Options) -> &str {
    options.text("connector").unwrap_or("files")
}

/// Checks the options and makes the sink. It writes nothing yet.
pub fn open(options: &Options, context: &SinkContext<'_>) -> Result<Box<dyn Sink>> {
    options.choice("connector", &SINKS)?.unwrap_or(files::open)(options, context)
}
