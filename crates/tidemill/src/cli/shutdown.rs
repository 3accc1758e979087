//! How the process ends. The first SIGTERM or Ctrl-C starts an orderly stop, and a second one exits at once.

use std::sync::mpsc;
use std::time::Duration;

use tidemill_common::Result;
use tidemill_engine::{CancellationToken, STACK_BYTES};
use tokio::signal::unix::{SignalKind, signal};

/// It leaves time for the server's last replies, which have a shorter timeout of their own.
const TEARDOWN_TIMEOUT: Duration = Duration::from_secs(5);

/// Runs `teardown`, which drops a stopped engine, and waits for it only a few seconds.
///
/// Dropping an engine joins its threads, and one may be stuck in work that cannot be cancelled. The engine has saved
/// all that it will by then, so the process can exit without that thread.
pub fn tear_down(teardown: impl FnOnce() + Send + 'static) {
    let (done, finished) = mpsc::channel();
    let thread = std::thread::Builder::new().name("teardown".into()).stack_size(STACK_BYTES).spawn(move || {
        teardown();
        done.send(()).ok();
    });
    if thread.is_ok() {
        finished.recv_timeout(TEARDOWN_TIMEOUT).ok();
    }
}

/// Exits the process on a signal that comes before `opened` is cancelled.
///
/// A standby that is still waiting has nothing to finish. As a container's first process, it would not end by itself.
pub fn exit_on_signal_until(signalled: CancellationToken, opened: CancellationToken) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    std::thread::Builder::new().name("standby".into()).spawn(move || {
        if runtime.block_on(opened.run_until_cancelled(signalled.cancelled())).is_some() {
            std::process::exit(0);
        }
    })?;
    Ok(())
}

/// Returns a token that the first SIGTERM or Ctrl-C cancels. A second one ends the process.
pub fn watch_signals() -> Result<CancellationToken> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let (mut interrupt, mut terminate) = runtime.block_on(async {
        Ok::<_, std::io::Error>((signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?))
    })?;
    let signalled = CancellationToken::new();
    let first = signalled.clone();
    std::thread::Builder::new().name("signals".into()).spawn(move || {
        loop {
            let code = runtime.block_on(async {
                tokio::select! {
                    _ = interrupt.recv() => 130,
                    _ = terminate.recv() => 143,
                }
            });
            if first.is_cancelled() {
                std::process::exit(code);
            }
            first.cancel();
        }
    })?;
    Ok(signalled)
}
