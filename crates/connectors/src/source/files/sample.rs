//! Infers a stream's columns from the first of its files, and from the folders of them all.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use tidemill_common::{Error, Kind, Options, Result};
use tidemill_formats::Format;
use tidemill_formats::read::{Inference, Reader, is_compressed};
use tidemill_storage::{Disk, named};

use super::listing::FileLocation;
use super::path_columns::partitions;
use crate::AllowedPaths;

const FILES: usize = 10;
const TEXT_BYTES: u64 = 4 << 20;

fn read_all(mut input: impl Read) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    input.read_to_end(&mut bytes).map(|_| bytes)
}

/// The whole lines in the `start` of a file, or the `whole` of one that cannot be cut.
fn read(start: impl Read, whole: impl FnOnce() -> std::io::Result<Vec<u8>>) -> std::io::Result<Vec<u8>> {
    let mut bytes = read_all(start)?;
    if (bytes.len() as u64) < TEXT_BYTES {
        return Ok(bytes);
    } else if is_compressed(&bytes) || Format::from_magic(&bytes).is_some() {
        return whole();
    }
    bytes.truncate(memchr::memrchr(b'\n', &bytes).unwrap_or(bytes.len()));
    Ok(bytes)
}

pub(in crate::source) fn infer(options: &Options, reader: &Reader, paths: &Arc<AllowedPaths>) -> Result<Vec<String>> {
    let (location, path) = FileLocation::of(options, paths)?;
    let mut files: Vec<_> = location.list()?.files.into_iter().filter(|(_, stamp)| stamp.size > 0).collect();
    files.sort_by_key(|(_, stamp)| stamp.modified_ns);
    let mut inference = Inference::default();
    let mut failures = Vec::new();
    for (name, stamp) in files.iter().take(FILES) {
        let path = paths.check(location.root.join(name))?;
        let is_log = path.extension().is_some_and(|extension| extension == "log");
        let bytes = match &location.bucket {
            Some(bucket) => {
                let part = |most: u64| bucket.read(&path, Some(0..stamp.size.min(most)));
                read(&part(TEXT_BYTES)?[..], || part(reader.limit()))?
            }
            None => {
                let part = |most: u64| Ok::<_, std::io::Error>(File::open(&path)?.take(most));
                let sample = part(TEXT_BYTES).and_then(|start| read(start, || read_all(part(reader.limit())?)));
                sample.map_err(|error| named("read", &path, error))?
            }
        };
        let fallback = (is_log && !bytes.starts_with(b"{")).then_some(Format::Text);
        let reader = reader.with(reader.format.or(Format::from_file_name(&path)).or(fallback), None, u64::MAX)?;
        if let Err(error) = inference.add(bytes.into(), &reader) {
            failures.push(Error { place: None, ..error }.context(name));
        }
    }
    for (name, _) in &files {
        for (column, given) in partitions(Path::new(name)).into_iter().rev() {
            inference.add_partition(column, given.text.ok().flatten().as_deref(), reader);
        }
    }
    let columns = if files.is_empty() {
        Err(Kind::Sql.error(format!("{} has no file to infer columns from", path.display())).hint("declare them"))
    } else {
        inference.columns().map_err(|error| failures.into_iter().next().unwrap_or(error))
    };
    columns.map_err(|error| options.blame("path", error))
}
