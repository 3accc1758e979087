//! Spark Streaming's DStream API, on Tidemill's engine.
//!
//! A [`StreamingContext`] cuts its inputs into batches, and a [`DStream`] says what to do with each. Steps are
//! DataFusion [expressions](datafusion::logical_expr::Expr) or Rust closures, and both compile to the plans that SQL does.
//!
//! ```
//! use tidemill::prelude::*;
//!
//! let ssc = StreamingContext::new(seconds(1));
//! ssc.set("clock", "manual");
//! let lines = ssc.queue_stream([vec!["to be or not to be".to_owned()]]);
//! let words = lines.flat_map(|line: String| line.split(' ').map(str::to_owned).collect::<Vec<_>>());
//! let counts = words.map(|word: String| (word, 1)).reduce_by_key(|a: i32, b: i32| a + b);
//! counts.named("counts").print();
//!
//! ssc.start()?;
//! ssc.tick(1)?;
//! let twice: Vec<String> = tidemill::from_batches(&ssc.execute("SELECT key FROM counts WHERE value = 2 ORDER BY key")?)?;
//! assert_eq!(twice, ["be", "to"]);
//! ssc.stop()?;
//! # Ok::<(), tidemill::Error>(())
//! ```
//!
//! A mistake in a step is reported by [`StreamingContext::start`], with the file and line that made it. A closure may be
//! called again for the same batch after a crash, and must then give the same rows.

#![warn(missing_docs)]

mod context;
mod duration;
mod error;
mod event;
mod flat;
mod graph;
mod input;
mod options;
mod output;
mod row;
mod shared;
mod stream;

pub use context::StreamingContext;
pub use datafusion;
pub use datafusion::arrow;
pub use error::{BoxError, Error, Result};
pub use event::Event;
pub use input::{Inlet, Receiver};
pub use options::Options;
pub use output::{Batch, FileFormat, Sink};
pub use row::{Row, from_batches};
pub use shared::{Accumulator, Broadcast};
pub use stream::{
    DStream, FlatMapper, Invertible, MapWithStateDStream, Mapper, Predicate, Reducer, State, StateSpec, Updater,
};

#[cfg(doctest)]
#[doc = include_str!("../../../docs/rust.md")]
struct Manual;

/// What most programs need, with DataFusion's usual expressions.
pub mod prelude {
    use std::time::Duration;

    pub use datafusion::functions_aggregate::expr_fn::{avg, count, max, min, sum};
    pub use datafusion::prelude::{DataFrame, Expr, col, lit};

    pub use crate::{Batch, BoxError, DStream, Invertible, Options, State, StateSpec, StreamingContext};

    /// The parts of `text` between separators, as a list. It is SQL's `string_to_array`.
    pub fn split(text: Expr, separator: &str) -> Expr {
        datafusion::functions_nested::string::string_to_array_udf().call(vec![text, lit(separator)])
    }

    /// As Spark's `Milliseconds`.
    pub const fn milliseconds(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    /// As Spark's `Seconds`.
    pub const fn seconds(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    /// As Spark's `Minutes`.
    pub const fn minutes(count: u64) -> Duration {
        Duration::from_secs(count.saturating_mul(60))
    }
}
