//! The registry of open previews. It bounds their number, and keeps each one's latest result for download.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use parking_lot::Mutex;
use tidemill_common::{Kind, Result};
use tidemill_engine::{CancellationToken, Reply};

use crate::admission::Workload;

const MOST_PREVIEWS: usize = Workload::Preview.quota();

#[derive(Default)]
pub(crate) struct OpenPreviews(Mutex<PreviewRegistry>);

#[derive(Default)]
struct PreviewRegistry {
    results: HashMap<String, PreviewResult>,
    last_id: u64,
}

/// A preview's latest batch that had rows. Until there is one, it has no time and no rows.
#[derive(Clone)]
pub(crate) struct PreviewResult {
    pub time: Option<i64>,
    pub reply: Reply,
}

/// A preview's entry in the registry. Dropping it ends the preview.
pub(crate) struct PreviewRegistration {
    pub id: String,
    previews: Arc<OpenPreviews>,
    cancel: CancellationToken,
}

impl Drop for PreviewRegistration {
    fn drop(&mut self) {
        self.cancel.cancel();
        self.previews.0.lock().results.remove(&self.id);
    }
}

impl OpenPreviews {
    pub fn register(self: &Arc<Self>, schema: &SchemaRef, cancel: CancellationToken) -> Result<PreviewRegistration> {
        let mut registry = self.0.lock();
        if registry.results.len() >= MOST_PREVIEWS {
            return Err(Kind::Backlog.error(format!("{MOST_PREVIEWS} previews are open already")).hint("close one"));
        }
        registry.last_id += 1;
        let id = registry.last_id.to_string();
        let reply = Reply::new(Arc::clone(schema), Vec::new());
        registry.results.insert(id.clone(), PreviewResult { time: None, reply });
        Ok(PreviewRegistration { id, previews: Arc::clone(self), cancel })
    }

    /// Does nothing if the preview has been closed.
    pub fn set_latest(&self, id: &str, time: i64, reply: Reply) {
        if let Some(latest) = self.0.lock().results.get_mut(id) {
            *latest = PreviewResult { time: Some(time), reply };
        }
    }

    pub fn latest(&self, id: &str) -> Option<PreviewResult> {
        self.0.lock().results.get(id).cloned()
    }
}
