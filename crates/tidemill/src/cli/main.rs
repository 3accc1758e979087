//! The `tidemill` command. A failure is one line on standard error and a non-zero exit.

mod client;
mod flags;
mod run;
mod script;
mod serve;
mod shutdown;

use std::io::{IsTerminal, Write};
use std::process::ExitCode;
use std::sync::OnceLock;

use clap::{CommandFactory, Parser};
use tidemill_common::{Kind, Result};
use tidemill_formats::write::printable;
use tracing_subscriber::EnvFilter;

use flags::{Cli, Command, LogFormat};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Set if standard error is a log of JSON lines.
static JSON_LOG: OnceLock<()> = OnceLock::new();

/// Writes a line for the user. Nobody may be listening, which is no reason to fail.
fn note(line: impl std::fmt::Display) {
    match (JSON_LOG.get(), line.to_string()) {
        (None, line) => drop(writeln!(std::io::stderr(), "{line}")),
        (_, line) if line.starts_with("error: ") => tracing::error!(target: "note", "{line}"),
        (_, line) if line.starts_with("warning: ") => tracing::warn!(target: "note", "{line}"),
        (_, line) => tracing::info!(target: "note", "{line}"),
    }
}

fn start_log(format: LogFormat) {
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

fn main() -> ExitCode {
    let Cli { command, log_format } = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error)
            if !error.use_stderr()
                || error.kind() == clap::error::ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand =>
        {
            error.exit()
        }
        Err(error) => {
            let text = error.to_string();
            let lines = text
                .lines()
                .map(str::trim)
                .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
            note(lines.filter(|line| !line.is_empty()).collect::<Vec<_>>().join(" "));
            return ExitCode::from(2);
        }
    };
    start_log(log_format);
    match on_large_stack(command) {
        Ok(code) => code,
        Err(error) => {
            note(format_args!("error: {}", printable(&error.to_string())));
            ExitCode::FAILURE
        }
    }
}

fn completions(shell: clap_complete::Shell) -> ExitCode {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "tidemill", &mut script);
    client::exit(client::print(&script))
}

fn on_large_stack(command: Command) -> Result<ExitCode> {
    let done = |()| ExitCode::SUCCESS;
    let thread = std::thread::Builder::new().stack_size(tidemill_engine::STACK_BYTES).spawn(move || match command {
        Command::Serve(flags) => serve::serve(*flags).map(done),
        Command::Executor(flags) => serve::execute(flags).map(done),
        Command::Run(flags) => run::run(flags).map(done),
        Command::Demo(flags) => serve::demo(flags).map(done),
        Command::Sql(flags) => Ok(client::exit(client::sql(flags))),
        Command::Send(flags) => Ok(client::exit(client::send(flags))),
        Command::Ready(target) => Ok(client::exit(client::ready(&target))),
        Command::Completions { shell } => Ok(completions(shell)),
    })?;
    thread.join().unwrap_or_else(|_| Err(Kind::Internal.error("the command panicked")))
}
