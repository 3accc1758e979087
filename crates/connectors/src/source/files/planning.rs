//! Estimates what files take once they are decoded. That decides how many a batch takes, and whether a file is read
//! whole or in sections. The batch logs the decisions, so they may depend on the memory limit and on a look at a file.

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
/// About the most that gzip can expand. Files that would fit even then are not looked at.
const MOST_EXPANSION: u64 = 1000;

/// For a file that can only be judged by its name.
fn expansion_by_name(name: &str, reader: &Reader) -> u64 {
    let is_compressed = [".gz", ".zst"].iter().any(|ending| name.to_ascii_lowercase().ends_with(ending));
    let is_binary = reader.format.or(Format::from_file_name(Path::new(name))).is_some_and(|format| format.is_binary());
    if is_compressed || is_binary { USUAL_EXPANSION } else { 1 }
}

/// The files of one batch so far, by their decoded size.
pub(super) struct DecodedSizes<'a> {
    location: &'a FileLocation,
    reader: &'a Reader,
    bytes: u64,
    /// The expansion of the last file that was looked at. It stands for small files, as neighbours are mostly alike.
    last_expansion: Option<u64>,
    /// The stored bytes that have been taken since that look.
    unseen_bytes: u64,
}

impl<'a> DecodedSizes<'a> {
    pub fn new(location: &'a FileLocation, reader: &'a Reader) -> Self {
        Self { location, reader, bytes: 0, last_expansion: None, unseen_bytes: 0 }
    }

    /// The most that a whole file, or the files of a batch before its last, may decode to. The rest of the reader's
    /// limit is for rows that take more room than their text.
    fn most_bytes(&self) -> u64 {
        self.reader.limit() / 4
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= self.most_bytes()
    }

    /// Counts a new file. Returns its first section, unless it is small enough to be read whole. It fails if the
    /// server may not read the file.
    pub fn add_file(&mut self, name: &str, size: u64) -> io::Result<Option<Section>> {
        let factor = self.expansion(name, size)?;
        if size.saturating_mul(factor) <= self.most_bytes() {
            self.bytes += size * factor;
            return Ok(None);
        }
        self.add_section();
        let length = (self.most_bytes().min(SECTION_BYTES) / factor).max(SHORTEST_SECTION);
        Ok(Some(Section { start: 0, length }))
    }

    /// Counts a section of a large file.
    pub fn add_section(&mut self) {
        self.bytes += self.most_bytes().min(SECTION_BYTES);
    }

    fn expansion(&mut self, name: &str, size: u64) -> io::Result<u64> {
        let by_name = expansion_by_name(name, self.reader);
        if self.location.bucket.is_some() {
            return Ok(by_name);
        }
        let path = self.location.root.join(name);
        let file = match File::open(&path) {
            Ok(file) => file,
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => return Err(named("read", &path, error)),
            Err(_) => return Ok(by_name),
        };
        self.unseen_bytes += size;
        if self.unseen_bytes.saturating_mul(MOST_EXPANSION) <= self.most_bytes() {
            return Ok(self.last_expansion.map_or(by_name, |last| last.max(by_name)));
        }
        if self.location.paths.check(&path).is_err() {
            return Ok(by_name);
        }
        let factor = expansion(&file, size).unwrap_or(by_name);
        self.last_expansion = Some(factor);
        self.unseen_bytes = 0;
        Ok(factor)
    }
}
