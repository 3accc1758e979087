//! The `tidemill` command. A failure is one line on standard error and a non-zero exit.

mod flags;
mod run;
mod script;
mod serve;

use std::io::{IsTerminal, Write};
use std::process::ExitCode;

use clap::Parser;
use tidemill_connectors::write::printable;
use tidemill_plan::{Kind, Result};
use tracing_subscriber::EnvFilter;

use flags::{Cli, Command};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Writes a line for the user. Nobody may be listening, which is no reason to fail.
fn note(line: impl std::fmt::Display) {
    writeln!(std::io::stderr(), "{line}").ok();
}

fn main() -> ExitCode {
    let command = match Cli::try_parse() {
        Ok(cli) => cli.command,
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
    let filter = EnvFilter::try_from_env("TIDEMILL_LOG").unwrap_or_else(|_| EnvFilter::new("error,tidemill=warn"));
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).with_writer(std::io::stderr);
    log.with_ansi(std::io::stderr().is_terminal()).log_internal_errors(false).init();
    match on_large_stack(command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            note(format_args!("error: {}", printable(&error.to_string())));
            ExitCode::FAILURE
        }
    }
}

fn on_large_stack(command: Command) -> Result<()> {
    let thread = std::thread::Builder::new().stack_size(tidemill_engine::STACK_BYTES).spawn(|| match command {
        Command::Serve(flags) => serve::serve(flags),
        Command::Run(flags) => run::run(flags),
        Command::Demo(flags) => serve::demo(flags),
    })?;
    thread.join().unwrap_or_else(|_| Err(Kind::Internal.error("the command panicked")))
}
