//! Threads, and how work gets onto them. It knows nothing of streams or queries.

mod backoff;
mod pool;
mod signal;
mod threads;

pub(crate) use backoff::Backoff;
pub(crate) use pool::{NextTurn, PooledTask, TaskPool, blocking};
pub(crate) use signal::Signal;
pub use threads::STACK_BYTES;
pub(crate) use threads::{block_on, spawn_thread};
