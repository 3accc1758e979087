//! Decides whether a new file is read whole or in sections. The batch logs the decision, so it may depend
//! on the memory limit and on a look at the file.

use std::fs::File;
use std::io;
use std::path::Path;

use tidemill_formats::Format;
use tidemill_formats::read::{Reader, Section, USUAL_EXPANSION, expansion};
use tidemill_storage::named;

use super::listing::FileLocation;

/// About how large a section is once it is expanded, unless the memory limit is low.
const SECTION_BYTES: u64 = 128 << 20;
const SHORTEST_SECTION: u64 = 4 << 10;
/// About the most that gzip can expand. A file that would fit even then is not looked at.
const MOST_EXPANSION: u64 = 1000;

/// For a file that can only be judged by its name.
fn expansion_by_name(name: &str, reader: &Reader) -> u64 {
    let is_compressed = [".gz", ".zst"].iter().any(|ending| name.to_ascii_lowercase().ends_with(ending));
    let is_binary = reader.format.or(Format::from_file_name(Path::new(name))).is_some_and(|format| format.is_binary());
    if is_compressed || is_binary { USUAL_EXPANSION } else { 1 }
}

/// `None` if the file is small enough to be read whole. It fails if the server may not read the file.
pub(super) fn first_section(
    location: &FileLocation,
    name: &str,
    size: u64,
    reader: &Reader,
) -> io::Result<Option<Section>> {
    // The rest of the reader's limit is for rows that take more room than their text.
    let largest_whole = reader.limit() / 4;
    let mut factor = expansion_by_name(name, reader);
    if location.bucket.is_none() {
        let path = location.root.join(name);
        match File::open(&path) {
            Ok(file) if size.saturating_mul(MOST_EXPANSION) > largest_whole && location.paths.check(&path).is_ok() => {
                factor = expansion(&file, size).unwrap_or(factor);
            }
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => return Err(named("read", &path, error)),
            _ => {}
        }
    }
    if size.saturating_mul(factor) <= largest_whole {
        return Ok(None);
    }
    Ok(Some(Section { start: 0, length: (largest_whole.min(SECTION_BYTES) / factor).max(SHORTEST_SECTION) }))
}
