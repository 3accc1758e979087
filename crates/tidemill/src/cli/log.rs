//! What the command writes to standard error: the log, and notes for the user.

use std::io::{IsTerminal, Write};
use std::sync::OnceLock;

use clap::ValueEnum;
use tracing_subscriber::EnvFilter;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// Set if standard error is a log of JSON lines.
static JSON_LOG: OnceLock<()> = OnceLock::new();

/// Writes a line for the user. Nobody may be listening, which is no reason to fail.
pub fn note(line: impl std::fmt::Display) {
    let line = line.to_string();
    if JSON_LOG.get().is_none() {
        writeln!(std::io::stderr(), "{line}").ok();
    } else if line.starts_with("error: ") {
        tracing::error!(target: "note", "{line}");
    } else if line.starts_with("warning: ") {
        tracing::warn!(target: "note", "{line}");
    } else {
        tracing::info!(target: "note", "{line}");
    }
}

pub fn start_log(format: LogFormat) {
    // A bare level is for our own crates, as the libraries have much to say.
    let wanted = std::env::var("TIDEMILL_LOG").ok().filter(|wanted| !wanted.is_empty()).unwrap_or("warn".to_owned());
    let own = if wanted.parse::<tracing::Level>().is_ok() { format!("error,tidemill={wanted}") } else { wanted };
    let log = tracing_subscriber::fmt().with_env_filter(EnvFilter::new(format!("{own},note=info")));
    let log = log.with_target(false).with_writer(std::io::stderr).log_internal_errors(false);
    match format {
        LogFormat::Text => log.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => {
            log.json().flatten_event(true).init();
            JSON_LOG.get_or_init(|| ());
        }
    }
}
