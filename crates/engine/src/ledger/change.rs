//! The effects that a request can have, and what each does to the ledger. As with any record,
//! applying one cannot fail and reads nothing but the ledger.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidemill_connectors::source::Position;
use tidemill_operators::{Delta, Rows, Snapshot};
use tidemill_sql::ObjectKind;

use super::{Content, Ledger, Mark, QueryLedger, SinkLedger, Stored, StreamLedger};
use crate::Id;

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Change {
    /// Creates an object, or changes its definition and keeps its data.
    Define {
        id: Id,
        stored: Stored,
    },
    Drop {
        id: Id,
    },
    StartStream {
        id: Id,
        position: Position,
    },
    StartSink {
        id: Id,
        after: i64,
    },
    LoadTable {
        id: Id,
        rows: Rows,
    },
    /// A one-off change to a state table, as it was after the batch at `after`.
    EditTable {
        id: Id,
        after: i64,
        delta: Delta,
    },
    Insert {
        stream: Id,
        rows: Rows,
    },
    /// A stream has lost its last reader. Its watermark stays at `mark`, whatever was not read.
    Abandon {
        stream: Id,
        mark: Option<(i64, Mark)>,
    },
    Pause {
        id: Id,
        after: i64,
    },
    Resume {
        id: Id,
        skip: Option<i64>,
    },
    /// A query or a sink rejects its failing rows in the batches up to `through`.
    RejectRows {
        id: Id,
        through: i64,
    },
    PauseSink {
        id: Id,
        is_paused: bool,
    },
    /// A sink takes its query's result at `time` to be empty.
    SkipResult {
        id: Id,
        time: i64,
    },
    /// The state of a query's new definition, which takes over after the batch at `time`.
    SetState {
        id: Id,
        time: i64,
        snapshot: Arc<Snapshot>,
        resets: bool,
    },
}

impl Ledger {
    pub(super) fn change(&mut self, change: Change) -> Option<()> {
        let time = self.time;
        match change {
            Change::Define { id, stored } => {
                self.last_id = self.last_id.max(id);
                match stored.kind {
                    ObjectKind::Stream => {
                        _ = self.streams.entry(id).or_insert_with(|| StreamLedger {
                            created: time,
                            stamped: time,
                            ..Default::default()
                        })
                    }
                    ObjectKind::Table if stored.columns.is_some() => _ = self.tables.entry(id).or_default(),
                    ObjectKind::Query | ObjectKind::Table => {
                        _ = self.queries.entry(id).or_insert_with(|| QueryLedger::new(time))
                    }
                    ObjectKind::View | ObjectKind::Function | ObjectKind::Sink => {}
                }
                self.definitions.insert(id, stored);
            }
            Change::Drop { id } => {
                self.definitions.remove(&id);
                self.streams.remove(&id);
                self.tables.remove(&id);
                self.queries.remove(&id);
                self.sinks.remove(&id);
            }
            Change::StartStream { id, position } => self.streams.get_mut(&id)?.position = position,
            Change::StartSink { id, after } => _ = self.sinks.insert(id, SinkLedger::new(after)),
            Change::LoadTable { id, rows } => {
                let table = self.tables.get_mut(&id)?;
                // A query that is behind may be given the table to read.
                table.push_standing(if table.stands() { time + 1 } else { i64::MIN }, None, Some(rows), false);
            }
            Change::EditTable { id, after, delta } => {
                let table = self.queries.get_mut(&id)?;
                table.journals.retain(|time, _| *time <= after);
                match table.edits.is_empty() && after <= table.done {
                    true => table.edit(delta),
                    false => table.edits.push_back((after, delta)),
                }
                self.edited = time;
            }
            Change::Insert { stream, rows } => {
                let content = Content { rows, arrived: self.now, ..Content::default() };
                self.streams.get_mut(&stream)?.accept(content, None, time);
            }
            Change::Abandon { stream, mark } => {
                let stream = self.streams.get_mut(&stream)?;
                stream.marks.end_with(mark);
                stream.stamped = time;
            }
            Change::Pause { id, after } => _ = self.queries.get_mut(&id)?.paused_after.get_or_insert(after),
            Change::Resume { id, skip } => {
                let query = self.queries.get_mut(&id)?;
                query.paused_after = None;
                *query.skips.entry(skip?).or_default() += 1;
                // Later answers followed from the batch as it was, and so did a maintained result.
                query.journals.retain(|time, _| Some(*time) < skip);
                query.follows_on = false;
            }
            Change::RejectRows { id, through } => {
                let known = match self.sinks.get_mut(&id) {
                    Some(sink) => &mut sink.rejects_through,
                    None => &mut self.queries.get_mut(&id)?.rejects_through,
                };
                *known = Some(through).max(*known);
            }
            Change::PauseSink { id, is_paused } => self.sinks.get_mut(&id)?.is_paused = is_paused,
            Change::SkipResult { id, time } => _ = self.sinks.get_mut(&id)?.skipped.insert(time),
            Change::SetState { id, time, snapshot, resets } => {
                let query = self.queries.get_mut(&id)?;
                query.carry_failing_rows();
                if resets {
                    query.failing = Default::default();
                    query.rejects_through = None;
                }
                query.started = if resets { time } else { query.started };
                (query.snapshot, query.done, query.follows_on) = (snapshot, query.done.max(time), false);
                query.journals.clear();
                query.skips.retain(|skipped, _| *skipped <= time);
                query.saved_at(time);
            }
        }
        Some(())
    }
}
