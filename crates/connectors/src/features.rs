//! The services that a build can leave out. Each has one Cargo feature, named as its `connector` or
//! as the scheme of its URLs. A service that is left out is still known by name, so that its error can say so.

use std::path::Path;

use tidemill_common::{Error, Options, Result};

/// Each feature, and whether this build has it.
const CONNECTORS: [(&str, bool); 4] = [
    ("flume", cfg!(feature = "flume")),
    ("kafka", cfg!(feature = "kafka")),
    ("kinesis", cfg!(feature = "kinesis")),
    ("postgres", cfg!(feature = "postgres")),
];
const STORES: [(&str, bool); 2] = [("hdfs", cfg!(feature = "hdfs")), ("s3", cfg!(feature = "s3"))];

/// The options of streams and sinks that can name a place in a store.
const PATH_OPTIONS: [&str; 2] = ["path", "archive_path"];

/// Whether this build has every connector and every store.
pub fn are_all_built() -> bool {
    CONNECTORS.iter().chain(&STORES).all(|(_, is_built)| *is_built)
}

/// Fails if a stream or a sink with these options needs a feature that this build lacks.
pub fn check_options(options: &Options) -> Result<()> {
    let connector = options.text("connector").unwrap_or_default();
    for (feature, is_built) in CONNECTORS {
        if !is_built && connector.eq_ignore_ascii_case(feature) {
            return Err(missing_connector(options, feature));
        }
    }
    for name in PATH_OPTIONS {
        options.parse(name, |path| check_path(Path::new(path)))?;
    }
    Ok(())
}

/// Fails if `path` is a URL of a store that this build lacks.
pub fn check_path(path: &Path) -> Result<()> {
    let text = path.to_string_lossy();
    let Some((scheme, _)) = text.split_once("://") else { return Ok(()) };
    for (feature, is_built) in STORES {
        if !is_built && scheme == feature {
            return Err(Error::missing_feature(&text, feature));
        }
    }
    Ok(())
}

pub(crate) fn missing_connector(options: &Options, feature: &str) -> Error {
    options.blame("connector", Error::missing_feature(format_args!("'{feature}'"), feature))
}
