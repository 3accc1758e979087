//! A source's position, as a checkpoint stores it. That of a files stream has the name of every file that it has seen,
//! so a large one is stored as pages of changes, each of which is written once.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize, Serializer};
use serde_json::Value;
use tidemill_connectors::source::Position;
use tidemill_storage::{Blob, read_in_document};

/// Up to this many entries are stored as a plain map.
const FEW_ENTRIES: usize = 256;
/// A start reads the pages one after another.
const MOST_PAGES: usize = 64;

/// For each key that has changed: its value, or nothing if it was removed. A list holds the value, as that may be null.
type PositionChanges = BTreeMap<String, Vec<Value>>;

/// Changes as JSON.
#[derive(Clone, Serialize, Deserialize)]
struct PositionPage {
    json: Blob,
    entries: usize,
}

#[derive(Clone, Default, Deserialize)]
#[serde(try_from = "SavedPosition")]
pub(crate) struct StoredPosition {
    entries: Arc<Position>,
    /// Oldest first. They give `entries` but for `unsaved`. There are none while the entries are few.
    pages: Vec<PositionPage>,
    unsaved: PositionChanges,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum SavedPosition {
    Plain(Position),
    Paged(Vec<PositionPage>, PositionChanges),
}

impl Serialize for StoredPosition {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.pages.is_empty() {
            self.entries.serialize(serializer)
        } else {
            (&self.pages, &self.unsaved).serialize(serializer)
        }
    }
}

impl TryFrom<SavedPosition> for StoredPosition {
    type Error = std::io::Error;

    fn try_from(saved: SavedPosition) -> std::io::Result<Self> {
        let (pages, unsaved) = match saved {
            SavedPosition::Plain(entries) => return Ok(Self::new(entries)),
            SavedPosition::Paged(pages, unsaved) => (pages, unsaved),
        };
        let mut position = Self::default();
        for page in &pages {
            position.apply(serde_json::from_slice(&read_in_document(&page.json)?)?);
        }
        position.apply(unsaved.clone());
        Ok(Self { pages, unsaved, ..position })
    }
}

impl StoredPosition {
    pub fn new(entries: Position) -> Self {
        Self { entries: Arc::new(entries), ..Self::default() }
    }

    pub fn entries(&self) -> &Position {
        &self.entries
    }

    pub fn remove(&mut self, keys: Vec<String>) {
        self.apply(keys.into_iter().map(|key| (key, Vec::new())).collect());
    }

    pub fn extend(&mut self, entries: Position) {
        self.apply(entries.into_iter().map(|(key, value)| (key, vec![value])).collect());
    }

    fn apply(&mut self, changes: PositionChanges) {
        if !self.pages.is_empty() {
            self.unsaved.extend(changes.clone());
        }
        for (key, mut value) in changes {
            let entries = Arc::make_mut(&mut self.entries);
            match value.pop() {
                Some(value) => entries.insert(key, value),
                None => entries.remove(&key),
            };
        }
    }

    /// Turns what has changed into a page, before a checkpoint. All is written anew once the pages are many or mostly dead.
    pub fn seal(&mut self) {
        if self.entries.len() <= FEW_ENTRIES {
            *self = Self { entries: Arc::clone(&self.entries), ..Self::default() };
            return;
        }
        let paged_entries: usize = self.pages.iter().map(|page| page.entries).sum();
        if self.pages.is_empty() || self.pages.len() >= MOST_PAGES || paged_entries > 2 * self.entries.len() {
            self.pages.clear();
            self.unsaved = self.entries.iter().map(|(key, value)| (key.clone(), vec![value.clone()])).collect();
        }
        // A few changes are listed in the manifest, so that pages are never tiny.
        if self.unsaved.len() > FEW_ENTRIES
            && let Ok(json) = serde_json::to_vec(&self.unsaved)
        {
            self.pages.push(PositionPage { json: Blob::new(json), entries: self.unsaved.len() });
            self.unsaved.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use tidemill_storage::{CacheSizes, Checkpoints, Folder, LeaseRole, LocalDisk};

    use super::*;

    fn names(numbers: std::ops::Range<usize>) -> Position {
        numbers.map(|number| (format!("in/{number}.csv"), [Value::Null, number.into()][number % 2].clone())).collect()
    }

    #[test]
    fn a_checkpoint_lists_few_names_and_restores_them_all() {
        let root = tempfile::tempdir().unwrap();
        let folder = Folder::open(Arc::new(LocalDisk), root.path(), LeaseRole::Sole, CacheSizes::default());
        let folder = Arc::new(folder.unwrap());
        let mut position = StoredPosition::default();
        for round in 0..40 {
            position.extend(names(round * 150..(round + 1) * 150));
            // The names grow for a while, and then most of them go.
            let removed = if round < 30 { 0..0 } else { (round - 30) * 590..(round - 29) * 590 };
            position.remove(names(removed).into_keys().collect());
            position.seal();
            assert!(position.unsaved.len() <= FEW_ENTRIES);
            assert_eq!(position.pages.is_empty(), position.entries().len() <= FEW_ENTRIES);

            let open = || Checkpoints::open::<StoredPosition>(Arc::clone(&folder)).unwrap();
            open().0.write(&position, 0).unwrap();
            let restored = open().1.document.unwrap();
            assert_eq!(restored.entries(), position.entries());
            position = restored;
        }
        assert_eq!(position.entries(), &names(5900..6000));
    }
}
