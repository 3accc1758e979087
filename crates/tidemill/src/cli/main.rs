//! The `tidemill` command. A failure is one line on standard error and a non-zero exit.

mod allocator;
mod client;
mod flags;
mod log;
mod run;
mod script;
mod serve;
mod shutdown;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use tidemill_common::{Kind, Result};
use tidemill_formats::write::printable;

use flags::{Cli, CliCommand};
use log::{note, start_log};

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

/// Runs the command on a thread of its own, as planning needs a larger stack than the main thread's.
fn on_large_stack(command: CliCommand) -> Result<ExitCode> {
    let done = |()| ExitCode::SUCCESS;
    let thread = std::thread::Builder::new().stack_size(tidemill_engine::STACK_BYTES).spawn(move || match command {
        CliCommand::Serve(flags) => serve::serve(*flags).map(done),
        CliCommand::Executor(flags) => serve::execute(flags).map(done),
        CliCommand::Run(flags) => run::run(flags).map(done),
        CliCommand::Demo(flags) => serve::demo(flags).map(done),
        CliCommand::Sql(flags) => Ok(client::exit(client::sql(flags))),
        CliCommand::Send(flags) => Ok(client::exit(client::send(flags))),
        CliCommand::Ready(target) => Ok(client::exit(client::ready(&target))),
        CliCommand::Completions { shell } => Ok(completions(shell)),
    })?;
    thread.join().unwrap_or_else(|_| Err(Kind::Internal.error("the command's thread must not panic")))
}
