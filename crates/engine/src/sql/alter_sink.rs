//! `ALTER SINK`, and the point at which a dropped sink stops. A request holds a sink after some result
//! until it ends, so that the sink has no open file when it is changed, and no row falls between two sinks.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tidemill_common::{Kind, Options, Result};
use tidemill_connectors::{as_user_error, sink};
use tidemill_sql::{Create, Skip};

use super::Request;
use super::alter::batch_to_skip;
use crate::Id;
use crate::catalog::{Body, Object, rejects_rows};
use crate::ledger::{Change, Stored};

/// How long a statement waits for a sink to fail again after a restart.
const FAILURE_PATIENCE: Duration = Duration::from_secs(10);

impl Request<'_> {
    /// Has the sink finish its open files and wait, and returns the last result that it has written.
    fn hold_sink(&self, id: Id) -> Result<i64> {
        self.shared.update(|core| core.live.get_mut(&id).map(|live| live.held_after = Some(i64::MIN)));
        self.shared.flush_sinks(&[id])?;
        let core = self.shared.core.lock();
        let failed_at = core.live.get(&id).and_then(|live| live.failed_at);
        Ok(if core.ledger.sinks.contains_key(&id) {
            core.progress(id).max(failed_at.unwrap_or(0) - 1)
        } else {
            i64::MIN
        })
    }

    pub(super) fn pause_sink(&mut self, sink: &Object) -> Result<()> {
        self.hold_sink(sink.id)?;
        self.changes.push(Change::PauseSink { id: sink.id, is_paused: true });
        self.altered_sinks.insert(sink.id);
        Ok(())
    }

    pub(super) fn resume_sink(&mut self, sink: &Object, skip: Option<Skip>, at: Option<i64>) -> Result<()> {
        let (id, Body::Sink { query }) = (sink.id, &sink.body) else { return Ok(()) };
        if let Some(skip) = skip {
            let latest = self.shared.core.lock().ledger.time;
            self.shared.await_replay(*query)?;
            self.shared
                .wait_for(Some(FAILURE_PATIENCE), |core| core.has_delivered(id, *query, latest).then_some(()))?;
            let failed_at = self.shared.core.lock().live.get(&id).and_then(|live| live.failed_at);
            let time = batch_to_skip(sink, failed_at, at)?;
            self.changes.push(match skip {
                Skip::Rows => Change::RejectRows { id, through: time },
                Skip::Batch => Change::SkipResult { id, time },
            });
        }
        self.changes.push(Change::PauseSink { id, is_paused: false });
        self.altered_sinks.insert(id);
        Ok(())
    }

    /// The sink goes on from where it is, with `options`.
    pub(super) fn set_sink_options(&mut self, old: &Object, options: Options) -> Result<()> {
        let before = &old.create.options;
        if !sink::connector_name(before).eq_ignore_ascii_case(sink::connector_name(&options)) {
            return Err(options.blame("connector", Kind::Sql.error("it cannot change").hint("make another sink")));
        }
        if before.text("start") != options.text("start") {
            return Err(options.blame("start", Kind::Sql.error("it cannot change, as the sink has started")));
        }
        let Body::Sink { query } = old.body else { return Ok(()) };
        let was_rejecting = rejects_rows(before)?;
        let is_rejecting = rejects_rows(&options)?;
        let create = Create { options, ..old.create.clone() };
        let stored = Stored { sql: create.to_string(), ..old.stored.clone() };
        let new = Object { id: old.id, create, stored, body: Body::Sink { query }, keeps_earlier_rules: false };
        let Some(source) = self.catalog.get(query).cloned() else { return Ok(()) };
        let mut opened = self.shared.open_sink(&new, &source, true)?;
        if self.is_trial {
            return self.install(new);
        }
        let written = self.hold_sink(old.id)?;
        let has_ticket = self.shared.core.lock().ledger.sinks.get(&old.id).is_some_and(|sink| sink.ticket.is_some());
        if has_ticket && opened.publishes_later() {
            check_fits_staged(old, &new.create.options)?;
        }
        self.check_pinned(old, &new.create.options)?;
        opened.check_target().map_err(as_user_error)?;
        if was_rejecting && !is_rejecting {
            // A restart may write those results again, and must not then stop at their rows.
            self.changes.push(Change::RejectRows { id: old.id, through: written });
        }
        self.altered_sinks.insert(old.id);
        self.install(new)
    }

    /// A target that has a part of a result must get the rest in the same form.
    fn check_pinned(&self, sink: &Object, new: &Options) -> Result<()> {
        let core = self.shared.core.lock();
        let committed = core.ledger.sinks.get(&sink.id).map_or(i64::MAX, |sink| sink.committed);
        let Some((time, names)) = core.live.get(&sink.id).and_then(|live| live.pinned.as_ref()) else { return Ok(()) };
        match names.iter().find(|name| *time > committed && sink.create.options.text(name) != new.text(name)) {
            Some(name) => Err(Kind::Conflict
                .error(format!(
                    "{sink} has sent a part of its results up to {time} ms, so its option {name} cannot change yet"
                ))
                .hint("mend its error first, or get past it with RESUME SKIP ROWS")),
            None => Ok(()),
        }
    }

    /// Has the dropped sinks write what their queries have published, and no more. A new sink with
    /// `start = 'latest'` on one of those queries starts exactly there.
    pub(super) fn finish_dropped_sinks(&mut self) -> Result<()> {
        let mut ends: BTreeMap<Id, i64> = BTreeMap::new();
        let mut held: Vec<(Arc<Object>, Id)> = Vec::new();
        self.shared.update(|core| {
            for sink in self.dropped_sinks.iter().filter_map(|id| core.catalog.get(*id)) {
                let Body::Sink { query } = sink.body else { continue };
                let end = core.progress(query);
                core.live.entry(sink.id).and_modify(|live| live.held_after = Some(end));
                ends.insert(query, end);
                held.push((Arc::clone(sink), query));
            }
        });
        self.shared.flush_sinks(&self.dropped_sinks)?;
        for change in &mut self.changes {
            if let Change::StartSink { id, after } = change
                && let Some(end) = self.latest_sinks.get(id).and_then(|query| ends.get(query))
            {
                // After a restart the old sink may be ahead of its query's replay.
                let core = self.shared.core.lock();
                let of_query = held.iter().filter(|(_, query)| self.latest_sinks.get(id) == Some(query));
                *after = of_query.map(|(sink, _)| core.progress(sink.id)).fold(*end, i64::max);
            }
        }
        let core = self.shared.core.lock();
        for (sink, query) in held.iter().filter(|(_, query)| self.latest_sinks.values().any(|own| own == query)) {
            let delivered = core.ledger.sinks.get(&sink.id).map_or(i64::MAX, |sink| sink.needs_after());
            let last = core.ledger.queries.get(query).and_then(|ledger| ledger.times.up_to(ends[query]));
            if let Some(last) = last.filter(|last| *last > delivered) {
                self.warnings
                    .push(format!("{sink} has not delivered its results after {delivered} ms, up to {last} ms"));
            }
        }
        Ok(())
    }
}

/// Staged files can be published, or written again, only under the options that they were staged with.
fn check_fits_staged(sink: &Object, new: &Options) -> Result<()> {
    let old = &sink.create.options;
    let mut names = old.iter().chain(new.iter()).map(|(name, _)| name);
    match names.find(|name| old.text(name) != new.text(name) && *name != "on_error") {
        Some(name) => Err(Kind::Conflict
            .error(format!("{sink} has files that it could not publish yet, so its option {name} cannot change"))
            .hint("mend its error first")),
        None => Ok(()),
    }
}
