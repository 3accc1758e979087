//! Checks a checkpoint's chunks at a start, without reading all of a large state.
//!
//! Every file must be there, with all its bytes. The chunks that the newest checkpoints wrote are read as well, since
//! the checkpoint before may be able to stand in for those. The rest are checked when they are read.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use crate::files::is_spill_file;
use crate::pack::{Pack, StoredChunk};

const MOST_VERIFIED_BYTES: u64 = 64 << 20;
/// A bucket answers each request slowly, but many at once.
const MOST_THREADS: usize = 16;
const CHECKS_PER_THREAD: usize = 16;

enum Check {
    Checksum(StoredChunk),
    Length(Arc<Pack>),
}

impl Check {
    fn run(&self) -> io::Result<()> {
        match self {
            Self::Checksum(chunk) => chunk.read().map(drop),
            Self::Length(pack) => pack.check_length(),
        }
    }
}

pub(crate) fn verify(mut chunks: Vec<StoredChunk>) -> io::Result<()> {
    // A spill file's number says nothing of its age.
    chunks.sort_by_key(|chunk| (is_spill_file(chunk.pack.number), Reverse(chunk.pack.number)));
    let mut checks = Vec::new();
    let mut unread_files = BTreeMap::new();
    let mut bytes = 0;
    for chunk in chunks {
        bytes += chunk.length;
        if bytes <= MOST_VERIFIED_BYTES {
            checks.push(Check::Checksum(chunk));
        } else {
            unread_files.insert(chunk.pack.number, chunk.pack);
        }
    }
    checks.extend(unread_files.into_values().map(Check::Length));

    let share = checks.len().div_ceil(MOST_THREADS).max(CHECKS_PER_THREAD);
    std::thread::scope(|scope| {
        let mut shares = checks.chunks(share);
        let own = shares.next().unwrap_or_default();
        let mut threads = Vec::new();
        for share in shares {
            threads.push(std::thread::Builder::new().spawn_scoped(scope, || share.iter().try_for_each(Check::run))?);
        }
        own.iter().try_for_each(Check::run)?;
        for thread in threads {
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        }
        Ok(())
    })
}
