//! The keyed store: rows by key, in sorted runs that can be far larger than memory.
//!
//! An operator works on its own hash tables, which are the store's cache. It writes the rows that have changed to a
//! [`KeyedStore`], and before it touches a key it fetches the rows that the cache may lack. While the cache has
//! everything, that costs one branch. The store is a log-structured merge tree, whose files are blobs of the data
//! folder. So checkpoints, buckets and the removal of old files work as they do for any chunk.
//!
//! From the bottom up: `encoding` turns columns into bytes, and `layout` turns rows into entries. A `segment` is a file
//! of sorted entries, and a `run` is a series of segments. `merge` reads several runs as one, and `tree` adds new runs
//! and compacts them. `store` adds what an operator needs: `fetched` and `timers`.

mod block_index;
mod buffer;
mod compaction;
mod context;
mod encoding;
mod entry;
mod fetched;
mod layout;
mod merge;
mod reader;
mod run;
mod segment;
mod store;
mod timers;
mod tree;

pub use context::{CacheShare, StateContext};
pub use layout::{ALL_POSITIONS, KeyGroups, Positions, StoreLayout, key_positions};
pub use reader::{ScanPart, StoreReader};
pub use store::{KeyedStore, SavedStore, Wanted};
pub use timers::{DueTimers, TimerQueue};

#[cfg(test)]
mod tests;
