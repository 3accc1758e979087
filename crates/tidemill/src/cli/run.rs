//! `tidemill run`: a backfill or a test, with no port.

use std::sync::Arc;

use indicatif::{ProgressBar, ProgressStyle};
use tidemill_common::{Error, Kind, Result};
use tidemill_engine::{CancellationToken, Clock, Engine, STACK_BYTES};
use tidemill_formats::write::printable;
use tidemill_sql::ObjectKind;

use crate::allocator::keep_near;
use crate::flags::RunFlags;
use crate::log::note;
use crate::script::ScriptFile;
use crate::shutdown::{tear_down, watch_signals};

pub fn run(flags: RunFlags) -> Result<()> {
    let script = ScriptFile::read(&flags.script)?;
    let temporary = flags.data.is_none().then(|| tempfile::Builder::new().prefix("tidemill-").tempdir()).transpose()?;
    let data = flags.data.or(temporary.as_ref().map(|folder| folder.path().to_owned())).unwrap_or_default();
    let is_final = flags.is_final || temporary.is_some();
    let clock = Clock::Backfill { start: flags.start.unwrap_or_else(Clock::system_now), is_final };
    let config = flags.engine.config(data, clock);
    keep_near(config.memory_limit)?;
    let engine = Arc::new(Engine::open(config)?);
    script.apply(&engine)?;
    let outcome = backfill(&engine, &watch_signals()?).and_then(|()| {
        print_warnings(&engine);
        script.print_reads(&engine)
    });
    tear_down(move || drop(engine));
    outcome
}

/// Runs the engine until its sources are exhausted, it fails or it is interrupted, and then stops it.
fn backfill(engine: &Arc<Engine>, interrupted: &CancellationToken) -> Result<()> {
    // The bar draws only on a terminal.
    let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left")
        .map_err(|error| Kind::Internal.error(format!("the progress bar's template must be valid: {error}")))?;
    let bar = ProgressBar::new(0).with_style(style);
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;

    // A backfill waits for the batches that it has cut. It runs on its own thread, so that a signal need not wait too.
    let ended = CancellationToken::new();
    let thread = std::thread::Builder::new().name("backfill".into()).stack_size(STACK_BYTES).spawn({
        let engine = Arc::clone(engine);
        let interrupted = interrupted.clone();
        let bar = bar.clone();
        let ended = ended.clone();
        move || {
            let _cancel_on_drop = ended.drop_guard();
            engine.backfill(&interrupted, |progress| {
                bar.set_length(progress.total);
                bar.set_position(progress.done);
            })
        }
    })?;
    runtime.block_on(ended.run_until_cancelled(interrupted.cancelled()));
    bar.finish_and_clear();

    if interrupted.is_cancelled() {
        engine.stop_promptly()?;
        if let Some(error) = engine.first_error() {
            return Err(error);
        }
    } else {
        let outcome =
            thread.join().unwrap_or_else(|_| Err(Kind::Internal.error("the backfill's thread must not panic")));
        // What was done before a failure is flushed too, so that a run with --data can go on from there.
        let finished = engine.finish();
        outcome.and(finished)?;
    }
    if interrupted.is_cancelled() {
        return Err(Error::from(std::io::Error::other("the run was interrupted")));
    }
    Ok(())
}

fn print_warnings(engine: &Engine) {
    for stream in engine.statuses(ObjectKind::Stream) {
        let name = stream["name"].as_str().unwrap_or_default();
        let rejected = &stream["rejected"];
        if rejected != 0 {
            let first = engine.first_rejection(name).map(|first| format!(", the first at {first}")).unwrap_or_default();
            let first = printable(&first);
            note(format_args!(
                "warning: {name} rejected {rejected} of its records{first}; a query on REJECTED({name}) gives them"
            ));
        }
        if let Some(warning) = stream["warning"].as_str() {
            note(format_args!("warning: {name}: {}", printable(warning)));
        }
    }
    for (kind, field, prefix) in [(ObjectKind::Query, "failed_rows", ""), (ObjectKind::Sink, "rejected", "sink.")] {
        for status in engine.statuses(kind).iter().filter(|status| status[field] != 0) {
            let name = status["name"].as_str().unwrap_or_default();
            let rejected = &status[field];
            note(format_args!(
                "warning: the {kind} {name} rejected {rejected} of its rows; a query on REJECTED({prefix}{name}) gives them"
            ));
        }
    }
    for query in engine.statuses(ObjectKind::Query).iter().filter(|query| query["late_rows"] != 0) {
        let name = query["name"].as_str().unwrap_or_default();
        let late = &query["late_rows"];
        note(format_args!("warning: {name} left out {late} of its rows, which came too late"));
    }
}
