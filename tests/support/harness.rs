//! An engine in this process, in a scratch folder, with rows as lines of text.

use std::path::PathBuf;
use std::time::Duration;

use arrow::array::RecordBatch;
use serde_json::Value;
use tempfile::TempDir;
use tidemill_common::Result;
use tidemill_engine::{CancellationToken, Clock, Config, Engine, Origin, Post, Reply};
use tidemill_formats::write::json_rows;
use tidemill_sql::{ObjectKind, parse};

use super::SimDisk;

pub struct Harness {
    engine: Option<Engine>,
    pub config: Config,
    _folder: TempDir,
}

/// A value in JSON, but with strings bare.
pub fn cell(value: &Value) -> String {
    match value {
        Value::Null => "NULL".to_owned(),
        Value::String(text) if text.is_empty() => "(empty)".to_owned(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// Each row as its cells, with a space between them.
pub fn lines(batches: &[RecordBatch]) -> Vec<String> {
    let rows: Vec<serde_json::Map<String, Value>> = serde_json::from_slice(&json_rows(batches).unwrap()).unwrap();
    rows.iter().map(|row| row.values().map(cell).collect::<Vec<_>>().join(" ")).collect()
}

impl Harness {
    /// Not opened yet. Checkpoints happen only when a test asks for one.
    /// `TIDEMILL_STATE_CACHE=0` forces eviction in every test.
    pub fn closed(configure: impl FnOnce(&mut Config)) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut config = Config::new(".data", Clock::Manual);
        config.working_folder = folder.path().canonicalize().unwrap();
        (config.checkpoint_interval, config.parallelism) = (Duration::from_secs(3600), 2);
        config.state_cache_bytes = std::env::var("TIDEMILL_STATE_CACHE").ok().map(|bytes| bytes.parse().unwrap());
        configure(&mut config);
        Self { engine: None, config, _folder: folder }
    }

    pub fn with(configure: impl FnOnce(&mut Config)) -> Self {
        let mut harness = Self::closed(configure);
        harness.restart();
        harness
    }

    /// Not opened yet, and on a disk in memory. With some seeds its state is evicted after every batch, or often.
    pub fn simulated(seed: u64) -> (Self, SimDisk) {
        let mut harness = Self::closed(|_| {});
        harness.config.state_cache_bytes = [None, None, Some(0), Some(0), Some(20_000)][seed as usize % 5];
        let disk = SimDisk::new(&harness.config.working_folder, seed);
        harness.config.disk = std::sync::Arc::new(disk.clone());
        (harness, disk)
    }

    pub fn new() -> Self {
        Self::with(|_| {})
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.config.working_folder.join(path)
    }

    pub fn engine(&self) -> &Engine {
        self.engine.as_ref().unwrap()
    }

    /// Ends the engine without saving anything.
    pub fn kill(&mut self) {
        self.engine = None;
    }

    pub fn open(&mut self) -> Result<()> {
        self.kill();
        self.engine = Some(Engine::open(self.config.clone())?);
        Ok(())
    }

    #[track_caller]
    pub fn restart(&mut self) {
        self.open().unwrap();
        self.engine().settle().unwrap();
    }

    pub fn execute(&self, sql: &str) -> Result<Reply> {
        self.engine().execute(parse(sql)?, Origin::Request, &CancellationToken::new())
    }

    pub fn try_sql(&self, sql: &str) -> Result<Vec<String>> {
        Ok(lines(&self.execute(sql)?.batches))
    }

    #[track_caller]
    pub fn sql(&self, sql: &str) -> Vec<String> {
        self.try_sql(sql).unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    pub fn post(&self, stream: &str, body: impl AsRef<[u8]>, key: Option<&str>) -> Result<u64> {
        let post =
            Post { body: body.as_ref().to_vec().into(), idempotency_key: key.map(Into::into), ..Post::default() };
        Ok(self.engine().post(stream, post)?.rows)
    }

    /// Sends rows and runs the batch that takes them.
    #[track_caller]
    pub fn batch(&self, stream: &str, body: &str) {
        self.post(stream, body, None).unwrap();
        self.tick(1);
    }

    #[track_caller]
    pub fn tick(&self, count: u64) -> i64 {
        self.engine().tick(count).unwrap()
    }

    /// The batches after `after` as lines that start with the time, sorted within each batch.
    pub fn try_batches(&self, query: &str, after: i64) -> Result<Vec<String>> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        runtime.block_on(self.engine().await_replay(query));
        let mut all = Vec::new();
        for batch in self.engine().batches(query, Some(after))?.batches {
            let mut rows = lines(&batch.rows(0, usize::MAX)?);
            rows.sort();
            rows.extend(rows.is_empty().then(|| "(empty)".to_owned()));
            all.extend(rows.iter().map(|row| format!("{} {row}", batch.time.unwrap())));
        }
        Ok(all)
    }

    #[track_caller]
    pub fn batches(&self, query: &str, after: i64) -> Vec<String> {
        self.try_batches(query, after).unwrap()
    }

    #[track_caller]
    pub fn status(&self, kind: ObjectKind, name: &str) -> Value {
        self.engine().status(kind, name).unwrap()
    }
}
