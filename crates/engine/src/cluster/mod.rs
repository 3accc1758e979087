//! The engine on several machines. The leader plans, logs and commits, and executors do the rest.
//!
//! An executor only ever adds files that nothing refers to until the leader has its reply, so one that
//! is cut off, or works for a leader that is deposed, can do no harm.

mod executor;
mod failures;
mod leader;
mod reading;
mod staging;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidemill_connectors::AllowedHosts;
use tidemill_connectors::sink::FolderNames;
use tidemill_operators::Rows;
use tidemill_operators::remote::Order;
use tidemill_storage::Chunk;

pub use executor::work_as_executor;
pub(crate) use leader::{Leader, is_large};
pub(crate) use staging::{Courier, Sent};

use crate::Id;
use crate::catalog::Object;
use crate::ledger::Stored;

/// What an executor learns when it joins.
#[derive(Serialize, Deserialize)]
struct Terms {
    version: String,
    /// Tells Rust programs apart.
    program: u64,
    data: PathBuf,
    working_folder: PathBuf,
    allow_paths: Vec<PathBuf>,
    allow_hosts: AllowedHosts,
    allow_env: Vec<String>,
    allow_secrets: Vec<PathBuf>,
    private_files: Vec<PathBuf>,
    batch_interval: i64,
    tenure: u64,
}

/// Of the lives before `next`, only these go on.
#[derive(Serialize, Deserialize)]
struct Living {
    next: u64,
    lives: BTreeSet<u64>,
}

/// What it takes to plan a query as the leader did.
#[derive(Serialize, Deserialize)]
struct Blueprint {
    life: u64,
    query: Id,
    definitions: BTreeMap<Id, Stored>,
}

/// What it takes to open a stream's source or a sink as the leader did.
#[derive(Clone, Serialize, Deserialize)]
struct Connector {
    id: Id,
    sql: String,
    /// A chunk of no rows.
    columns: Chunk,
}

impl Connector {
    fn of(object: &Object, schema: &SchemaRef) -> Self {
        let columns = Chunk::passing(RecordBatch::new_empty(Arc::clone(schema)));
        Self { id: object.id, sql: object.stored.sql.clone(), columns }
    }
}

/// Results for a sink to stage.
#[derive(Serialize, Deserialize)]
struct Delivery {
    sink: Connector,
    folder_names: FolderNames,
    /// The sink's name in hidden files, and that of its query.
    names: [String; 2],
    results: Vec<(i64, Rows)>,
    flush: bool,
    /// If the sink stays open afterwards: its life, and how many deliveries it has had.
    seat: Option<(u64, u64)>,
}

#[derive(Serialize, Deserialize)]
enum Errand {
    Flow(Arc<Blueprint>, Order),
    Read {
        stream: Connector,
        range: Value,
        event_time: Option<usize>,
    },
    /// Each question has a number, which its answer gets too.
    Scout {
        stream: Connector,
        questions: Vec<(usize, Value)>,
    },
    Stage(Delivery),
}

#[derive(Serialize, Deserialize)]
struct Assignment {
    /// Under which it files chunks.
    trip: u64,
    /// That of its job.
    life: u64,
    /// The job's task on the same executor, whose parcel need not travel.
    own_task: Option<usize>,
    errand: Errand,
}
