//! Reads a data folder without changing it, so that a server can refuse one before it takes it over.
//!
//! Another server may be writing the folder meanwhile. So the result may be out of date at once, and
//! an error may only mean that a file was trimmed. Recovery must read the folder again.

use std::io;
use std::path::Path;
use std::sync::Arc;

use serde::de::DeserializeOwned;

use crate::{Checkpoints, Disk, Folder, segments};

/// The newest checkpoint's document, after `apply` has given it each later record of the log.
/// `local` is used unless `root` is a URL. A folder that does not exist gives the default document.
pub fn peek<Document: DeserializeOwned + Default, Record: DeserializeOwned>(
    local: &Arc<dyn Disk>,
    root: &Path,
    mut apply: impl FnMut(&mut Document, Record),
) -> io::Result<Document> {
    let Some(folder) = Folder::read_only(local, root)? else { return Ok(Document::default()) };
    let folder = Arc::new(folder);
    let (_, restored) = Checkpoints::open::<Document>(Arc::clone(&folder))?;
    let mut document = restored.document.unwrap_or_default();
    let apply_record = |record| {
        apply(&mut document, record);
        Ok(())
    };
    match &folder.objects {
        Some(log) => log.replay(restored.log_position, &folder.files, apply_record)?,
        None => drop(segments::replay(&folder, restored.log_position, apply_record)?),
    }
    Ok(document)
}
