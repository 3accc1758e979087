//! The one thread that writes the log. It syncs all waiting records together, and applies them to
//! the ledger only then, in the log's order.

use std::sync::{Arc, mpsc};

use tidemill_common::{Error, Kind, Result};
use tidemill_storage::{Encoded, Log, Reserve};

use crate::catalog::Catalog;
use crate::ledger::{Accepted, Change, Ledger, Record};
use crate::shared::{Shared, stopped};

const MOST_IN_GROUP: usize = 1024;

type Outcome = Option<(Accepted, bool)>;

pub(crate) struct Append {
    records: Vec<Record>,
    encoded: Vec<Encoded>,
    /// Takes over at the same moment as the records.
    catalog: Option<Arc<Catalog>>,
    reply: mpsc::SyncSender<Result<Outcome>>,
}

impl Append {
    /// Whether it brings rows, as opposed to saying what becomes of those that are there.
    fn is_input(&self) -> bool {
        let brings_rows = |change: &Change| matches!(change, Change::Insert { .. } | Change::LoadTable { .. });
        self.records.iter().any(|record| match record {
            Record::Input { .. } => true,
            Record::Changes(changes) => changes.iter().any(brings_rows),
            _ => false,
        })
    }

    /// Whether it is a statement that frees room, by dropping something or by letting it go on.
    fn frees_room(&self) -> bool {
        let frees = |change: &Change| {
            matches!(change, Change::Drop { .. } | Change::Resume { .. } | Change::PauseSink { is_paused: false, .. })
        };
        self.records.iter().any(|record| matches!(record, Record::Changes(changes) if changes.iter().any(frees)))
    }
}

pub(crate) enum Job {
    Append(Append),
    /// Asks for a copy of the ledger, and the position in the log that it reflects.
    Capture(mpsc::SyncSender<Result<(Ledger, u64)>>),
    Stop,
}

impl Shared {
    /// Makes `records` durable and applies them, all or none. Returns what the last one did.
    pub(crate) fn commit(&self, records: Vec<Record>, catalog: Option<Arc<Catalog>>) -> Result<Outcome> {
        let encoded = records.iter().map(Encoded::new).collect::<Result<_, _>>()?;
        self.ask(|reply| Job::Append(Append { records, encoded, catalog, reply }))
    }

    /// For what reaches the outside before the log has it.
    pub(super) fn check_tenure(&self) -> Result<()> {
        self.folder.check_epoch().map_err(|error| failure(self, error))
    }

    pub(super) fn capture(&self) -> Result<(Ledger, u64)> {
        self.ask(Job::Capture)
    }

    fn ask<T>(&self, job: impl FnOnce(mpsc::SyncSender<Result<T>>) -> Job) -> Result<T> {
        let (reply, answer) = mpsc::sync_channel(1);
        self.log.send(job(reply)).map_err(|_| stopped())?;
        answer.recv().map_err(|_| stopped())?
    }
}

pub(crate) fn write_log(shared: &Shared, mut log: Log, jobs: &mpsc::Receiver<Job>) {
    let mut bytes = 0;
    let mut reserve = shared.folder.reserve();
    while let Ok(first) = jobs.recv() {
        let (mut appends, mut captures) = (Vec::new(), Vec::new());
        for job in std::iter::once(first).chain(jobs.try_iter().take(MOST_IN_GROUP)) {
            match job {
                Job::Append(append) => appends.push(append),
                Job::Capture(reply) => captures.push(reply),
                Job::Stop => return,
            }
        }
        let is_disk_full = !appends.is_empty() && refuse_without_room(&mut reserve, &mut appends);
        if !appends.is_empty() {
            bytes += append_all(shared, &mut log, &mut reserve, appends, is_disk_full);
        }
        for reply in captures {
            bytes = 0;
            reply
                .send(log.roll().map(|()| (capture(shared), log.position())).map_err(|error| failure(shared, error)))
                .ok();
        }
        if bytes > shared.config().backlog_bytes() {
            bytes = 0;
            shared.update(|core| core.log_is_long = true);
            shared.checkpoint_signal.raise();
        }
    }
}

fn failure(shared: &Shared, error: std::io::Error) -> Error {
    if error.kind() == std::io::ErrorKind::ResourceBusy && shared.environment.tenure > 0 {
        shared.deposed.cancel();
        return Kind::Unavailable.error(error.to_string());
    }
    error.into()
}

/// Refuses the input among `appends` if the disk has no room for it, and says whether that is so.
fn refuse_without_room(reserve: &mut Reserve, appends: &mut Vec<Append>) -> bool {
    let input = appends.iter().filter(|append| append.is_input()).flat_map(|append| &append.encoded);
    let Err(error) = reserve.check_room(input.map(Encoded::bytes).sum()) else { return false };
    let error = Error::from(error).hint("drop or resume what holds input, or make the disk larger");
    for append in appends.extract_if(.., |append| append.is_input()) {
        append.reply.send(Err(error.clone())).ok();
    }
    true
}

fn append_all(shared: &Shared, log: &mut Log, reserve: &mut Reserve, appends: Vec<Append>, is_disk_full: bool) -> u64 {
    let encoded: Vec<&Encoded> = appends.iter().flat_map(|append| &append.encoded).collect();
    // The checkpoints that follow such a statement need the room as much as its record does.
    if is_disk_full && appends.iter().any(Append::frees_room) {
        reserve.release();
    }
    let written = log.append(&encoded).map_err(|error| failure(shared, error));
    shared.update(|core| {
        let time = core.ledger.time;
        core.is_disk_full = is_disk_full;
        core.ledger.now = shared.now().unwrap_or(0);
        for Append { records, catalog, reply, .. } in appends {
            let outcome = written.clone().map(|_| {
                core.catalog = catalog.unwrap_or_else(|| Arc::clone(&core.catalog));
                records.into_iter().fold(None, |_, record| core.ledger.apply(record))
            });
            reply.send(outcome).ok();
        }
        if core.ledger.time > time {
            core.sample(core.ledger.time);
            let catalog = Arc::clone(&core.catalog);
            catalog.streams().for_each(|(id, _)| core.trim(id));
            let first =
                catalog.queries().filter(|(_, query)| query.upstream().all(|input| catalog.query(input).is_none()));
            first.for_each(|(id, _)| core.wake(id));
        }
    });
    written.unwrap_or(0)
}

fn capture(shared: &Shared) -> Ledger {
    let mut core = shared.core.lock();
    Arc::clone(&core.catalog).all().for_each(|object| core.trim(object.id));
    let time = core.ledger.time;
    for stream in core.ledger.streams.values_mut() {
        // A batch that was only read ahead is released once a query has had it.
        let in_source = stream
            .feed
            .after(stream.saved)
            .find(|entry| entry.content.is_none() || stream.unread.contains(&entry.time));
        stream.saved = in_source.map_or(time, |entry| entry.time - 1);
    }
    core.ledger.clone()
}
