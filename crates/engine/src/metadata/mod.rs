//! Everything that survives a restart: definitions, batch times, input, results, state snapshots and sink progress.
//!
//! [`Metadata`] changes in two ways only. [`apply`] carries out a [`LogRecord`] once that is in the write-ahead
//! log. Its own methods add what may be lost in a crash, because the work is then done again: a query's result,
//! or how far a sink has delivered. So a checkpoint of it, plus the log after that checkpoint, is all a start needs.
//!
//! Its serde form is the stored format. A field may be added with a default, but its stored name and its meaning
//! never change.

mod apply;
mod batch_times;
mod changelog;
mod content;
mod definition;
mod idempotency;
mod position;
mod query;
mod record;
mod rejected;
mod root;
mod sink;
mod stream;
mod timeline;
mod version;

pub(crate) use apply::{InputReceipt, apply};
pub(crate) use changelog::{Changelog, Remember, SinceSnapshot};
pub(crate) use content::{BatchContent, kept_rows};
pub(crate) use definition::StoredDefinition;
pub(crate) use idempotency::idempotency_key;
pub(crate) use query::{FailingRows, FinishedBatch, QueryMetadata, QueryOutput, QueryResult, REPLACED_NODES};
pub(crate) use record::{BatchRecord, LogRecord, PushedShare, StatementEffect};
pub(crate) use rejected::{RowCounts, rejected_rows};
pub(crate) use root::Metadata;
pub(crate) use sink::RefusedRows;
pub(crate) use stream::{PartitionWatermark, PartitionWatermarks, StreamMetadata, StreamWatermark, WatermarkUpdate};
pub(crate) use timeline::Timeline;
pub(crate) use version::{RelationSnapshot, RelationVersion, TimedChanges, VersionDifference};
