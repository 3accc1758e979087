//! What a leader and its executors send each other. Both run the same version, and none of it is stored.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidemill_common::BatchTime;
use tidemill_connectors::AllowedHosts;
use tidemill_connectors::sink::FolderNames;
use tidemill_operators::Rows;
use tidemill_operators::remote::Order;
use tidemill_storage::Chunk;

use crate::catalog::CatalogObject;
use crate::id::Id;
use crate::metadata::StoredDefinition;

/// What an executor learns when it joins.
#[derive(Serialize, Deserialize)]
pub(super) struct JoinTerms {
    pub version: String,
    /// Tells Rust programs apart.
    pub program: u64,
    pub data: PathBuf,
    pub working_folder: PathBuf,
    pub allow_paths: Vec<PathBuf>,
    pub allow_hosts: AllowedHosts,
    pub allow_env: Vec<String>,
    pub allow_secrets: Vec<PathBuf>,
    pub private_files: Vec<PathBuf>,
    pub batch_interval: i64,
    pub epoch: u64,
}

/// The attempts that are still running. An executor frees what it holds for any other with a number below `next`.
#[derive(Serialize, Deserialize)]
pub(super) struct LiveAttempts {
    pub next: u64,
    pub attempts: BTreeSet<u64>,
}

/// What it takes to plan a query as the leader did.
#[derive(Serialize, Deserialize)]
pub(super) struct QueryPlanSource {
    pub attempt: u64,
    pub query: Id,
    pub definitions: BTreeMap<Id, StoredDefinition>,
}

/// What it takes to open a stream's source or a sink as the leader did.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct ConnectorSpec {
    pub id: Id,
    pub sql: String,
    /// A chunk of no rows.
    pub columns: Chunk,
}

impl ConnectorSpec {
    pub fn of(object: &CatalogObject, schema: &SchemaRef) -> Self {
        let columns = Chunk::passing(RecordBatch::new_empty(Arc::clone(schema)));
        Self { id: object.id, sql: object.stored.sql.clone(), columns }
    }
}

/// Results for a sink to stage.
#[derive(Serialize, Deserialize)]
pub(super) struct StagingRequest {
    pub sink: ConnectorSpec,
    pub folder_names: FolderNames,
    /// The sink's name in hidden files, and that of its query.
    pub names: [String; 2],
    pub results: Vec<(BatchTime, Rows)>,
    pub flush: bool,
    /// If the sink stays open afterwards: its attempt, and how many deliveries it has had.
    pub placement: Option<(u64, u64)>,
}

#[derive(Serialize, Deserialize)]
pub(super) enum ExecutorRequest {
    Flow(Arc<QueryPlanSource>, Order),
    Read {
        stream: ConnectorSpec,
        range: Value,
        event_time: Option<usize>,
    },
    /// Each question has a number, which its answer gets too.
    Scout {
        stream: ConnectorSpec,
        questions: Vec<(usize, Value)>,
    },
    Stage(StagingRequest),
}

#[derive(Serialize, Deserialize)]
pub(super) struct TaskEnvelope {
    /// The number under which the task writes chunks to the data folder.
    pub job: u64,
    /// The attempt of its job.
    pub attempt: u64,
    /// The job's task on the same executor, whose shuffle block need not travel.
    pub own_task: Option<usize>,
    pub task: ExecutorRequest,
}
