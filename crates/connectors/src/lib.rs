//! Formats, sources and sinks. The engine knows only the traits in [`source`] and [`sink`].

mod format;
mod paths;
pub mod read;
pub mod sink;
pub mod source;
pub mod write;

pub use format::Format;
pub use paths::AllowedPaths;
