//! Finds the files that a `path` covers. A listing is whole or it is an error, since a file that is
//! missing from one counts as gone.

use std::collections::BTreeMap;
use std::fs::{self, Metadata};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};
use tidemill_common::{Options, Result};
use tidemill_storage::{Bucket, named, unless_gone};

use crate::AllowedPaths;

/// A listing is reused for this many times as long as it took, so a fast clock is not spent listing.
pub(super) const LISTING_REUSE: u32 = 10;

/// What tells one state of a file from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct FileStamp {
    pub size: u64,
    pub modified_ns: i64,
}

impl FileStamp {
    pub fn of(metadata: &Metadata) -> io::Result<Self> {
        let since = metadata.modified()?.duration_since(UNIX_EPOCH).unwrap_or_default();
        Ok(Self { size: metadata.len(), modified_ns: i64::try_from(since.as_nanos()).unwrap_or(i64::MAX) })
    }

    /// Rounded up, so that a file never lands in a batch from before it was written.
    pub fn modified_ms(self) -> i64 {
        (self.modified_ns as u64).div_ceil(1_000_000) as i64
    }
}

/// Which files the option `path` covers.
#[derive(Clone)]
pub(super) struct FileLocation {
    /// `None` for local files.
    pub bucket: Option<Bucket>,
    /// The folder that files are named within.
    pub root: PathBuf,
    /// What `path` names, if it is not a glob. It may be a folder or a file, or not exist yet.
    pub named: Option<String>,
    pub pattern: Option<glob::Pattern>,
    pub paths: Arc<AllowedPaths>,
}

#[derive(Default)]
pub(super) struct Listing {
    pub files: BTreeMap<String, FileStamp>,
    /// Something that was passed over, and why.
    pub warning: Option<String>,
}

impl FileLocation {
    /// The place that the option `path` gives, and the part of it before any wildcard.
    pub fn of(options: &Options, paths: &Arc<AllowedPaths>) -> Result<(Self, PathBuf)> {
        let path = options.required("a files stream", "path")?;
        let (path, pattern) = paths.check_glob(path).map_err(|error| options.blame("path", error))?;
        let bucket = Bucket::of(&path).map_err(|error| options.blame("path", error.into()))?;
        let is_named = pattern.is_none() && bucket.as_ref().is_none_or(|bucket| path != Path::new(bucket.root()));
        let named = if is_named { path.file_name().and_then(|name| name.to_str()).map(str::to_owned) } else { None };
        let root = match path.parent() {
            Some(parent) if named.is_some() => parent.to_owned(),
            _ => path.clone(),
        };
        Ok((Self { bucket, root, named, pattern, paths: Arc::clone(paths) }, path))
    }

    pub fn list(&self) -> io::Result<Listing> {
        let mut listing = Listing::default();
        let start = self.named.as_ref().map_or(self.root.clone(), |name| self.root.join(name));
        if let Some(bucket) = &self.bucket {
            return self.list_objects(bucket, &start);
        }
        // A link may have taken the place of the folder since the stream was made.
        if start.exists() && self.paths.check(&start).is_err() {
            return Err(io::Error::other(format!("{} now links outside the allowed paths", start.display())));
        }
        match unless_gone(fs::metadata(&start)).map_err(|error| named("open", &start, error))? {
            Some(metadata) if metadata.is_dir() => self.walk(&start, self.pattern.is_none(), &mut listing)?,
            Some(metadata) => {
                listing.files.insert(self.named.clone().unwrap_or_default(), FileStamp::of(&metadata)?);
            }
            None => listing.warning = Some(format!("{} does not exist", start.display())),
        }
        Ok(listing)
    }

    /// `is_wanted` says that the path or its glob covers this whole folder.
    fn walk(&self, folder: &Path, is_wanted: bool, listing: &mut Listing) -> io::Result<()> {
        let failed = |error| named("list", folder, error);
        for entry in unless_gone(fs::read_dir(folder)).map_err(failed)?.into_iter().flatten() {
            let entry = entry.map_err(failed)?;
            let path = entry.path();
            if matches!(entry.file_name().as_encoded_bytes(), [b'.' | b'_', ..]) || self.paths.is_private(&path) {
                continue;
            }
            let Some(name) = path.strip_prefix(&self.root).ok().and_then(Path::to_str) else {
                listing.warning = Some(format!("{} is skipped, as its name is not UTF-8", path.display()));
                continue;
            };
            let is_wanted = is_wanted || self.matches(name);
            let kind = entry.file_type().map_err(failed)?;
            if kind.is_dir() && (is_wanted || self.may_match_below(name)) {
                self.walk(&path, is_wanted, listing)?;
            } else if is_wanted && kind.is_symlink() && self.paths.check(&path).is_err() {
                listing.warning = Some(format!("{} is skipped, as it links outside the allowed paths", path.display()));
            } else if is_wanted
                && let Some(metadata) = unless_gone(fs::metadata(&path)).map_err(failed)?.filter(Metadata::is_file)
            {
                listing.files.insert(name.to_owned(), FileStamp::of(&metadata)?);
            }
        }
        Ok(())
    }

    pub fn matches(&self, name: &str) -> bool {
        let options = glob::MatchOptions { require_literal_separator: true, ..glob::MatchOptions::new() };
        self.pattern.as_ref().is_none_or(|pattern| pattern.matches_with(name, options))
    }

    fn may_match_below(&self, folder: &str) -> bool {
        let pattern = self.pattern.as_ref().map_or("", glob::Pattern::as_str);
        pattern.contains("**") || pattern.matches('/').count() > folder.matches('/').count()
    }
}
