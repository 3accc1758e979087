//! Starts threads that can run SQL, and lets a thread wait for a future.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{JoinHandle, Thread};
use std::time::{Duration, Instant};

use tidemill_common::{Kind, Result};

/// The stack of any thread that plans or runs SQL, which recurses. Only what is touched takes memory.
pub const STACK_BYTES: usize = 128 << 20;

pub(crate) fn spawn_thread(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    let started = std::thread::Builder::new().name(name.to_owned()).stack_size(STACK_BYTES).spawn(work);
    started.map_err(|error| Kind::Unavailable.error(format!("cannot start a thread: {error}")))
}

struct Unparker(Thread);

impl Wake for Unparker {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Returns `None` if `timeout` passes first. It needs no runtime, so `future` must not use one's timers or I/O.
pub(crate) fn block_on<T>(timeout: Option<Duration>, future: impl Future<Output = T>) -> Option<T> {
    let deadline = timeout.map(|timeout| Instant::now() + timeout);
    let waker = Waker::from(Arc::new(Unparker(std::thread::current())));
    let mut future = pin!(future);
    loop {
        if let Poll::Ready(value) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Some(value);
        }
        match deadline {
            Some(deadline) => std::thread::park_timeout(deadline.checked_duration_since(Instant::now())?),
            None => std::thread::park(),
        }
    }
}
