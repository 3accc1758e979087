//! The log in a bucket: each group commit creates one numbered object, and none is ever replaced.
//!
//! A server takes the folder over by creating the next number, which the server before it then finds
//! taken. Those entries are never removed, so that a server that stalled cannot find its number free.
//! A write whose answer was lost may have landed. The entry after it then says that it is void.

use std::io::{self, ErrorKind};
use std::path::Path;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::{ObjectStoreExt, PutMode, PutPayload};
use serde::de::DeserializeOwned;

use super::{Bucket, call};
use crate::disk::{damaged, file_number, numbered_path, unless_gone};
use crate::document::take_number;
use crate::files::ChunkFiles;
use crate::random::random_id;
use crate::record::Encoded;

const EXTENSION: &str = "entry";
/// As 64-bit numbers: the checksum of all that follows, the writer, its count of attempts, and flags.
const HEADER: usize = 32;
const VOIDS_PREVIOUS: u64 = 1;
/// What an entry with no records holds, so that only a takeover is as short as a header.
const PADDING: &[u8] = &[0];
/// How often a start tries to get a number before a server that is still writing does.
const TAKEOVER_TRIES: usize = 1000;
const READ_AT_ONCE: usize = 16;

#[derive(Clone)]
pub(crate) struct ObjectLog {
    bucket: Bucket,
    folder: std::path::PathBuf,
    /// A random id, which tells this server's entries from another's.
    writer: u64,
    /// The number of the last entry to replay, which is the takeover if there was one.
    last_replayed: u64,
    next: u64,
    attempts: u64,
    voids_previous: bool,
    /// Whether a write to `next` has failed, and so may have landed.
    is_unsure: bool,
}

/// An entry's writer, attempt and flags, and its records.
fn parse<'a>(path: &Path, bytes: &'a [u8]) -> io::Result<([u64; 3], &'a [u8])> {
    let mut rest = bytes;
    let corrupt = || damaged(path, "its checksum fails");
    let checksum = take_number(&mut rest).map_err(|_| corrupt())?;
    if checksum != u64::from(crc32fast::hash(rest)) {
        return Err(corrupt());
    }
    let mut field = || take_number(&mut rest).map_err(|_| corrupt());
    Ok(([field()?, field()?, field()?], rest))
}

/// The number and size of each entry, in order.
fn entries(bucket: &Bucket, folder: &Path) -> io::Result<Vec<(u64, u64)>> {
    let listed = bucket.list_all(folder)?.into_iter();
    let mut found: Vec<_> =
        listed.filter_map(|(name, object)| Some((file_number(&name, EXTENSION)?, object.size))).collect();
    found.sort_unstable();
    Ok(found)
}

fn after_last(bucket: &Bucket, folder: &Path) -> io::Result<u64> {
    Ok(entries(bucket, folder)?.last().map_or(0, |(last, _)| last + 1))
}

/// Ends the writing of any other server. Recovery must not use anything that was read before this.
pub(crate) fn take_over(bucket: &Bucket, folder: &Path) -> io::Result<ObjectLog> {
    let mut log = ObjectLog::open_read_only(bucket, folder)?;
    for _ in 0..TAKEOVER_TRIES {
        log.last_replayed = log.next;
        log.is_unsure = false;
        match log.write(Vec::new()) {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => log.next += 1,
            Err(error) => return Err(error),
            // The number may have been free only because the log was trimmed past it meanwhile.
            Ok(()) => match after_last(bucket, folder)? {
                next if next == log.next => return Ok(log),
                next => log.next = next,
            },
        }
    }
    Err(io::Error::other(format!("another Tidemill keeps writing to {}", log.folder.display())))
}

impl ObjectLog {
    /// The entries that are there now. It can be replayed, but not appended to without a takeover.
    pub fn open_read_only(bucket: &Bucket, folder: &Path) -> io::Result<Self> {
        let next = after_last(bucket, folder)?;
        Ok(Self {
            bucket: bucket.clone(),
            folder: folder.to_owned(),
            writer: random_id()?,
            last_replayed: next.saturating_sub(1),
            next,
            attempts: 0,
            voids_previous: false,
            is_unsure: false,
        })
    }

    pub fn position(&self) -> u64 {
        self.next
    }

    /// Hands every record from entry `from` on to `apply`.
    pub fn replay<T: DeserializeOwned>(
        &self,
        from: u64,
        files: &ChunkFiles,
        mut apply: impl FnMut(T) -> io::Result<()>,
    ) -> io::Result<()> {
        let path = |number| numbered_path(&self.folder, number, EXTENSION);
        if from > self.last_replayed {
            return Err(io::Error::other(format!("the log lacks {}", path(from - 1).display())));
        }
        let store = &self.bucket.store;
        let fetch = |number| async move { store.get(&self.bucket.key(&path(number))?).await?.bytes().await };
        let mut fetched = std::pin::pin!(stream::iter(from..=self.last_replayed).map(fetch).buffered(READ_AT_ONCE));
        let mut previous = Bytes::new();
        let mut apply_entry = |number, mut records: &[u8]| {
            while records.len() > PADDING.len() {
                apply(Encoded::take(&mut records, files).map_err(|error| damaged(&path(number), error))?)?;
            }
            io::Result::Ok(())
        };
        for number in from..=self.last_replayed {
            let bytes = call("read", &path(number), fetched.try_next())?.unwrap_or_default();
            let ([.., flags], records) = parse(&path(number), &bytes)?;
            if number > from && flags & VOIDS_PREVIOUS == 0 {
                apply_entry(number - 1, &previous)?;
            }
            previous = bytes.slice_ref(records);
        }
        apply_entry(self.last_replayed, &previous)
    }

    pub fn append(&mut self, records: &[&Encoded]) -> io::Result<u64> {
        let payload = records.iter().flat_map(|record| &record.pieces).map(Vec::as_slice).collect::<Vec<_>>().concat();
        let length = (HEADER + payload.len()) as u64;
        self.write(if payload.is_empty() { PADDING.to_vec() } else { payload })?;
        Ok(length)
    }

    /// Whether the entry after `next` exists, which only another server can have written.
    fn is_followed(&self) -> io::Result<bool> {
        Ok(self.bucket.about(&numbered_path(&self.folder, self.next + 1, EXTENSION))?.is_some())
    }

    fn fenced_error(&self) -> io::Error {
        let root = self.folder.parent().unwrap_or(&self.folder).display();
        io::Error::new(ErrorKind::ResourceBusy, format!("another Tidemill has taken over {root}"))
    }

    /// Creates the next entry. If an earlier attempt of ours turns out to hold that number, it goes on to the following
    /// one, and marks the earlier as void.
    fn write(&mut self, payload: Vec<u8>) -> io::Result<()> {
        let payload = Bytes::from(payload);
        loop {
            self.attempts += 1;
            let fields = [self.writer, self.attempts, u64::from(self.voids_previous) * VOIDS_PREVIOUS];
            let fields = fields.map(u64::to_le_bytes).concat();
            let mut checksum = crc32fast::Hasher::new();
            checksum.update(&fields);
            checksum.update(&payload);
            let header = [&u64::from(checksum.finalize()).to_le_bytes()[..], &fields].concat();
            let path = numbered_path(&self.folder, self.next, EXTENSION);
            let body = [header.into(), payload.clone()];
            let put = call("write", &path, async {
                self.bucket
                    .store
                    .put_opts(&self.bucket.key(&path)?, PutPayload::from_iter(body), PutMode::Create.into())
                    .await
            });
            let was_unsure = std::mem::replace(&mut self.is_unsure, true);
            let is_this_attempt = match put {
                // The earlier write may have been followed by a takeover, and then been trimmed.
                Ok(_) if was_unsure && self.is_followed()? => return Err(self.fenced_error()),
                Ok(_) => true,
                Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
                Err(error) => match parse(&path, &unless_gone(self.bucket.fetch(&path))?.ok_or(error)?.1)?.0 {
                    [writer, attempt, _] if writer == self.writer => {
                        attempt == self.attempts && !(was_unsure && self.is_followed()?)
                    }
                    _ => return Err(self.fenced_error()),
                },
            };
            self.next += 1;
            self.voids_previous = !is_this_attempt;
            self.is_unsure = false;
            if is_this_attempt {
                return Ok(());
            }
        }
    }
}

/// Removes the entries before `position`, but for the takeovers.
pub(crate) fn trim(log: &ObjectLog, position: u64) -> io::Result<()> {
    let ObjectLog { bucket, folder, .. } = log;
    let old = entries(bucket, folder)?.into_iter().filter(|(number, size)| *number < position && *size > HEADER as u64);
    let keys: Vec<_> = old.map(|(number, _)| bucket.key(&numbered_path(folder, number, EXTENSION))).collect();
    call("trim", folder, async {
        bucket.store.delete_stream(stream::iter(keys).boxed()).try_for_each(|_| async { Ok(()) }).await
    })
}
