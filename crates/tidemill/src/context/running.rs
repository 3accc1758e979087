//! Starting, ticking and stopping a context. The engine's calls run on a thread of their own, which
//! has the stack that planning needs and is in no async runtime of the caller's.

use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;

use tidemill_common::Kind;
use tidemill_engine::{CancellationToken, Clock, Config, Engine, Origin, STACK_BYTES};
use tidemill_server::BoundPorts;
use tidemill_sql::parse;

use super::StreamingContext;
use super::lifecycle::{Phase, Running};
use super::settings::executor_flags;
use crate::error::{EngineResult, failed, mistake};
use crate::graph::attributed_to;
use crate::{Error, Result};

const WATCH_EVERY: Duration = Duration::from_millis(100);

fn on_engine_thread<T: Send>(work: impl FnOnce() -> EngineResult<T> + Send) -> Result<T> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, work)?;
        thread.join().unwrap_or_else(|_| Err(failed("the engine panicked")))
    })
    .map_err(Error)
}

impl StreamingContext {
    fn open(&self, clock: Option<Clock>) -> EngineResult<Running> {
        let (mut declared, event_queue) = self.graph.finish()?;
        if declared.program.plans.is_empty() && !declared.serves {
            return Err(mistake("no stream has an output, so there is nothing to run").hint("call print() on one"));
        }
        let (flags, config) = self.configure(&mut declared)?;
        let temporary =
            self.folder.is_none().then(|| tempfile::Builder::new().prefix("tidemill-").tempdir()).transpose()?;
        let data =
            self.folder.clone().or(temporary.as_ref().map(|folder| folder.path().to_owned())).unwrap_or_default();
        let bind = || declared.serves.then(|| BoundPorts::bind(&flags.listen)).transpose();
        let mut ports = bind()?;
        if config.is_standby {
            // A standby only tries its ports, so that clients are refused there until it leads.
            ports = None;
        }
        event_queue.deliver_to(declared.listeners)?;
        let engine = Arc::new(Engine::open(Config { data, clock: clock.unwrap_or(config.clock), ..config })?);
        let ports = match ports {
            Some(ports) => Some(ports),
            None => bind()?,
        };
        let statements = engine.config().program.statements.clone();
        engine.execute(statements, Origin::Program, &CancellationToken::new()).map_err(|error| {
            match error.place.and_then(|place| declared.definitions.get((place.line as usize).checked_sub(1)?)) {
                Some(definition) => {
                    attributed_to(tidemill_common::Error { place: None, ..error }, "the definition", definition.origin)
                }
                None => error,
            }
        })?;
        engine.start()?;
        let server = match ports {
            Some(ports) => {
                let url = ports.url.clone();
                Some((ports.serve(Arc::clone(&engine))?, url))
            }
            None => None,
        };
        Ok(Running { server, engine, _temporary: temporary })
    }

    fn begin(&self, clock: Option<Clock>) -> Result<()> {
        let running = on_engine_thread(|| self.open(clock));
        let mut phase = self.lifecycle.phase.lock();
        match running {
            Ok(running) => {
                *phase = Phase::Running(running);
                Ok(())
            }
            Err(error) => {
                // A second start fails too, and must not end a context that is running.
                if matches!(*phase, Phase::New) {
                    *phase = Phase::Ended(Err(error.0.clone()));
                }
                Err(error)
            }
        }
    }

    fn engine(&self) -> Result<Arc<Engine>> {
        self.graph.check().map_err(Error)?;
        match &*self.lifecycle.phase.lock() {
            Phase::Running(running) => Ok(Arc::clone(&running.engine)),
            Phase::New => Err(Error(mistake("the context has not been started"))),
            Phase::Executor(_) => Err(Error(mistake("the context is an executor, so only its leader can do this"))),
            Phase::Stopping | Phase::Ended(_) => Err(Error(Kind::Unavailable.error("the context has been stopped"))),
        }
    }

    /// Opens the data folder and starts the clock. It returns at once, with the first mistake in what was declared, if any.
    pub fn start(&self) -> Result<()> {
        self.begin(None)
    }

    /// In place of [`start`](Self::start), runs over what the inputs hold now as fast as it can, and then stops, as
    /// `tidemill run` does. Sockets and receivers are not started. It fails with the first query or output that does.
    pub fn backfill(&self) -> Result<()> {
        self.begin(Some(Clock::Backfill { start: Clock::system_now(), is_final: self.folder.is_none() }))?;
        self.end(|engine| {
            let outcome = engine.backfill(&CancellationToken::new(), drop);
            // What was done before a failure is flushed too.
            let finished = engine.finish();
            outcome.and(finished)
        })
    }

    /// In place of [`start`](Self::start), works for a context that has `set("cluster-listen", ...)`, until [`stop`](Self::stop).
    /// `schedulers` has that address, and after commas those of any standbys.
    ///
    /// Closures cannot be sent, so both must be the same program, and declare the same streams.
    pub fn run_executor(&self, schedulers: &str) -> Result<()> {
        let (mut declared, event_queue) = self.graph.finish().map_err(Error)?;
        drop(event_queue);
        let stop = CancellationToken::new();
        *self.lifecycle.phase.lock() = Phase::Executor(stop.clone());
        let outcome = on_engine_thread(|| {
            declared.write_statements()?;
            let tell = |news| _ = writeln!(std::io::stderr(), "{news}");
            executor_flags(&declared, schedulers)?.run(declared.program, tell, &stop)
        });
        *self.lifecycle.phase.lock() = Phase::Ended(outcome.clone().map_err(|error| error.0));
        self.lifecycle.changed.notify_all();
        outcome
    }

    /// After `set("clock", "manual")`, runs so many batches, and returns the time of the last. Once all that can
    /// have finished them, it fails if some query, input or output has an error.
    pub fn tick(&self, batches: u64) -> Result<i64> {
        let engine = self.engine()?;
        let time = on_engine_thread(|| engine.tick(batches))?;
        self.graph.events.flush();
        engine.first_error().map_or(Ok(time), |error| Err(Error(error)))
    }

    /// Runs statements of Tidemill's SQL on the started context, and returns the rows of the last.
    /// A [named](crate::DStream::named) stream that has an output is a query there.
    pub fn execute(&self, sql: &str) -> Result<Vec<RecordBatch>> {
        let engine = self.engine()?;
        on_engine_thread(|| Ok(engine.execute(parse(sql)?, Origin::Request, &CancellationToken::new())?.batches))
    }

    /// Where the HTTP API is, while it is [served](Self::serve).
    pub fn url(&self) -> Option<String> {
        let Phase::Running(running) = &*self.lifecycle.phase.lock() else { return None };
        running.server.as_ref().map(|(_, url)| url.clone())
    }

    /// Stops the inputs, finishes what was received, flushes the outputs and saves the state. Call it from
    /// another thread or a listener, and not from a closure, for which it would wait.
    pub fn stop(&self) -> Result<()> {
        self.end(Engine::stop)
    }

    fn end(&self, finish: impl FnOnce(&Engine) -> EngineResult<()> + Send) -> Result<()> {
        let mut phase = self.lifecycle.phase.lock();
        let running = match std::mem::replace(&mut *phase, Phase::Stopping) {
            Phase::Running(running) => running,
            other => {
                if let Phase::Executor(stop) = &other {
                    stop.cancel();
                }
                *phase = other;
                drop(phase);
                return self.await_termination();
            }
        };
        drop(phase);
        let outcome = on_engine_thread(move || {
            let mut running = running;
            let finished = finish(&running.engine);
            if let Some((server, _)) = running.server.take() {
                server.close(&running.engine);
            }
            running.engine.halt();
            finished
        });
        *self.lifecycle.phase.lock() = Phase::Ended(outcome.clone().map_err(|error| error.0));
        self.lifecycle.changed.notify_all();
        self.graph.events.flush();
        outcome
    }

    /// Waits until the context is stopped. It fails once every query has, or another server has taken the data folder.
    pub fn await_termination(&self) -> Result<()> {
        self.await_termination_or_timeout(Duration::MAX).map(drop)
    }

    /// The same, but it returns `false` if `timeout` passes first.
    pub fn await_termination_or_timeout(&self, timeout: Duration) -> Result<bool> {
        let start = Instant::now();
        let mut phase = self.lifecycle.phase.lock();
        loop {
            self.graph.check().map_err(Error)?;
            match &*phase {
                Phase::New => return Err(Error(mistake("the context has not been started"))),
                Phase::Ended(outcome) => return outcome.clone().map(|()| true).map_err(Error),
                Phase::Running(running) if running.engine.deposed().is_cancelled() => {
                    return Err(Error(Kind::Unavailable.error("another Tidemill has taken the data folder over")));
                }
                Phase::Running(running) => {
                    if let Some(error) = running.engine.error_if_all_failed() {
                        return Err(Error(error));
                    }
                }
                Phase::Executor(_) | Phase::Stopping => {}
            }
            let Some(left) = timeout.checked_sub(start.elapsed()) else { return Ok(false) };
            self.lifecycle.changed.wait_for(&mut phase, left.min(WATCH_EVERY));
        }
    }
}
