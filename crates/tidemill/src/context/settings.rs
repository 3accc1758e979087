//! What a program has set and declared, as the settings of a server or of an executor.

use std::sync::Arc;

use clap::{Args, Command};
use tidemill_engine::{Config, EngineEvent};
use tidemill_server::flags::{ExecutorFlags, Serve};

use super::StreamingContext;
use crate::Accumulator;
use crate::duration::whole_milliseconds;
use crate::error::{EngineResult, mistake};
use crate::graph::Declared;

/// The flags that an executor takes. A server ignores the first, and an executor ignores all that are not here, so
/// that one program can set the flags of both.
const EXECUTOR_FLAGS: [&str; 4] = ["executor-listen", "token", "memory-limit", "parallelism"];

/// The program's flags, without the `TIDEMILL_*` variables, which are for the command.
fn parsed<T: Args>(given: &[(String, String)]) -> EngineResult<T> {
    let command =
        T::augment_args(Command::new("").no_binary_name(true).args_override_self(true)).mut_args(|flag| flag.env(None));
    let mut words = Vec::new();
    for (name, value) in given {
        let known =
            || command.get_arguments().filter_map(|flag| Some((flag.get_long()?, flag.get_action().takes_values())));
        let unknown = || mistake(format!("there is no flag {name}")).suggest(name, known().map(|(name, _)| name));
        match (known().find(|(known, _)| known == name).ok_or_else(unknown)?.1, value.as_str()) {
            (false, "true") => words.push(format!("--{name}")),
            (false, "false") => {}
            _ => words.push(format!("--{name}={value}")),
        }
    }
    let parsed = command.try_get_matches_from(words).and_then(|found| T::from_arg_matches(&found));
    parsed.map_err(|error| {
        mistake(error.to_string().split("\n\n").next().unwrap_or_default().trim_start_matches("error: "))
    })
}

pub(super) fn executor_flags(declared: &Declared, schedulers: &str) -> EngineResult<ExecutorFlags> {
    let own = declared.flags.iter().filter(|(name, _)| EXECUTOR_FLAGS.contains(&&**name)).cloned();
    parsed(&own.chain([("scheduler".to_owned(), schedulers.to_owned())]).collect::<Vec<_>>())
}

impl StreamingContext {
    pub(super) fn configure(&self, declared: &mut Declared) -> EngineResult<(Serve, Config)> {
        let interval = ("batch-interval".to_owned(), format!("{}ms", whole_milliseconds(self.interval)?));
        if let Some((name, _)) =
            declared.flags.iter().find(|(name, _)| ["data", "batch-interval", "file"].contains(&&**name))
        {
            return Err(mistake(format!("a program cannot set {name}")).hint("use get_or_create, or execute"));
        }
        let given = declared.flags.iter().filter(|(name, _)| name != EXECUTOR_FLAGS[0]).cloned().chain([interval]);
        let flags: Serve = parsed(&given.collect::<Vec<_>>())?;
        if !declared.serves && declared.flags.iter().any(|(name, _)| ["listen", "pg-listen"].contains(&&**name)) {
            return Err(mistake("the context listens only if serve() is called"));
        }
        declared.write_statements()?;
        let mut config = flags.config()?;
        let (paths, variables) = declared.named_places();
        if config.allow_paths.is_empty() {
            config.allow_paths.push(".".into());
        }
        config.allow_paths.extend(paths);
        config.allow_env.extend(variables);
        let accumulators = Arc::clone(&self.graph.accumulators);
        let events = self.graph.events.clone();
        declared.program.observer = Some(Box::new(move |event| match event {
            EngineEvent::Counted(counts) => {
                let mut accumulators = accumulators.lock();
                for (name, count) in counts {
                    accumulators.entry(name).or_insert_with_key(|name| Accumulator::new(name)).settle(count);
                }
            }
            other => events.tell(other),
        }));
        Ok((flags, Config { program: Arc::new(std::mem::take(&mut declared.program)), ..config }))
    }
}
