//! The unit in which batches take files. A range is a list of splits, so their serde form is stored.

use serde::{Deserialize, Serialize};
use tidemill_formats::read::Section;

use super::queue::TakenFile;

pub(super) const PUT_BACK: &str = "put it back and resume the query, or resume with SKIP BATCH";

/// A file or a section of it, or under `max_rate` some of the rows of that.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct FileSplit {
    pub name: String,
    #[serde(flatten)]
    pub file: TakenFile,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rows: Option<(u64, u64)>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub section: Option<Section>,
    /// The reader's limit when it was planned. What passes that is rejected. With none, it fails the batch.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub limit: Option<u64>,
    /// Why it could not be opened when it was planned. It is rejected, even if it can be opened later.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unreadable: Option<String>,
    /// Whether an executor reads it. That fails where the file must be kept, which only the leader can note.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_shared: bool,
    /// Which of how many stretches of it one executor reads. It is never logged.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stretch: Option<(u64, u64)>,
    /// Whether its path fills any column. It is logged, so that a range from a release that filled none gives
    /// the same rows again.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_path_columns: bool,
}

impl FileSplit {
    /// How many of the file's stored bytes it covers.
    pub fn bytes(&self) -> u64 {
        let size = self.file.stamp.size;
        self.section.map_or(size, |section| section.end().min(size) - section.start)
    }

    pub fn is_same_file(&self, other: &Self) -> bool {
        self.name == other.name && self.file.stamp == other.file.stamp
    }
}
