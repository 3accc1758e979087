//! `tidemill serve`, `demo` and `executor`. The first signal stops in order, and a second at once.

use std::sync::Arc;

use tidemill_common::Result;
use tidemill_engine::{CancellationToken, Clock, Config, Engine, Program};
use tidemill_server::BoundPorts;
use tidemill_server::flags::{ExecutorFlags, Listen, Serve};

use crate::allocator::keep_near;
use crate::log::note;
use crate::script::ScriptFile;
use crate::shutdown::{exit_on_signal_until, tear_down, watch_signals};

const DEMO: &str = include_str!("../../../../sql/demo.sql");

pub fn serve(flags: Serve) -> Result<()> {
    let script = flags.file.as_deref().map(ScriptFile::read).transpose()?;
    start(&flags.listen, flags.config()?, script, |url| note(format_args!("Tidemill is listening on {url}")))
}

pub fn execute(flags: ExecutorFlags) -> Result<()> {
    if let Some(limit) = flags.memory_limit {
        keep_near(limit)?;
    }
    flags.run(Program::default(), note, &watch_signals()?)
}

pub fn demo(listen: Listen) -> Result<()> {
    let data = tempfile::Builder::new().prefix("tidemill-").tempdir()?;
    let private_files = listen.tls_key.iter().cloned().collect();
    let config = Config { private_files, ..Config::new(data.path(), Clock::system()) };
    start(&listen, config, Some(ScriptFile::new("the demo", DEMO)?), |url| {
        note(format_args!(
            "Tidemill is listening on {url} and running this:\n\n{DEMO}\nOpen {url} in a browser, or try these in another terminal. Stop with Ctrl-C.\n\n  \
             curl {url}/v1/queries/top_pages/result\n  \
             curl -N {url}/v1/queries/top_pages/events\n  \
             curl {url}/v1/sql -d \"SELECT country, count(*) AS n FROM SLIDING(clicks, '30 seconds') GROUP BY country\"\n  \
             ls out/page_views\n"
        ));
    })
}

/// Serves until a signal comes, or another server takes the data folder over.
fn start(listen: &Listen, config: Config, script: Option<ScriptFile>, announce: impl FnOnce(&str)) -> Result<()> {
    keep_near(config.memory_limit)?;
    let ports = BoundPorts::bind(listen)?;
    let (engine, ports, standby_signals) = if config.is_standby {
        // A standby only tries its ports, so that clients are refused there until it leads.
        drop(ports);
        let signalled = watch_signals()?;
        let engine = stand_by(config, &signalled)?;
        (engine, BoundPorts::bind(listen)?, Some(signalled))
    } else {
        (Engine::open(config)?, ports, None)
    };
    let engine = Arc::new(engine);
    if let Some(script) = script {
        script.apply(&engine)?;
        script.print_reads(&engine)?;
    }
    let signalled = match standby_signals {
        Some(signalled) => signalled,
        None => watch_signals()?,
    };
    if let Some(address) = &ports.postgres_address {
        note(format_args!("Postgres clients can connect to {address}"));
    }
    if let Some(address) = engine.cluster_address() {
        note(format_args!("Executors can join at {address}"));
    }
    announce(&ports.url);
    engine.start()?;

    let server = ports.serve(Arc::clone(&engine))?;
    let waiting = tokio::runtime::Builder::new_current_thread().build()?;
    waiting.block_on(engine.deposed().run_until_cancelled(signalled.cancelled()));
    if engine.deposed().is_cancelled() {
        // Its threads may be waiting on the network, and there is nothing of theirs to keep.
        note(format_args!("error: another Tidemill has taken over {}", engine.config().data.display()));
        std::process::exit(1);
    }
    note("Stopping; a second signal exits at once");
    let stopped = engine.stop_promptly();
    tear_down(move || server.close(&engine));
    stopped
}

/// Waits until no other server leads the data folder, and opens it. A signal meanwhile ends the process.
fn stand_by(config: Config, signalled: &CancellationToken) -> Result<Engine> {
    let opened = CancellationToken::new();
    exit_on_signal_until(signalled.clone(), opened.clone())?;
    note("Tidemill is standing by");
    let engine = Engine::open(config)?;
    opened.cancel();
    Ok(engine)
}
