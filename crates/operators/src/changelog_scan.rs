//! Reads the changelog of a table or of an incrementally maintained query. The first evaluation inserts all its rows.

use serde::{Deserialize, Serialize};
use tidemill_common::{BatchTime, EventTime, Result};
use tidemill_planner::ChangelogScanSpec;
use tidemill_sql::Input;

use crate::columns::keep;
use crate::invariant::broken;
use crate::operator::{BatchContext, Operator, Persistent, StateSize};
use crate::{Delta, Rows};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ChangelogScanState {
    /// The last batch whose changes it has taken, from its first evaluation on.
    seen: Option<BatchTime>,
    /// Those since the last due time, which the input does not keep for us.
    pending: Delta,
}

pub(crate) struct ChangelogScan {
    input: Input,
    reports_expiry: bool,
    state: ChangelogScanState,
}

impl ChangelogScan {
    pub fn new(spec: &ChangelogScanSpec) -> Self {
        Self { input: spec.input.clone(), reports_expiry: spec.reports_expiry, state: ChangelogScanState::default() }
    }
}

impl Operator for ChangelogScan {
    fn begin(&mut self, step: &mut BatchContext<'_>, _: &[[EventTime; 2]]) -> Result<()> {
        if let Some(seen) = self.state.seen.as_mut() {
            let after = std::mem::replace(seen, step.time);
            self.state.pending.extend(step.inputs.changes(&self.input, after, step.time)?);
        }
        Ok(())
    }

    fn accept(&mut self, _: usize, _: BatchTime, _: Delta) -> Result<()> {
        Err(broken("a changelog scan has no input node"))
    }

    fn advance(&mut self, step: &mut BatchContext<'_>) -> Result<Delta> {
        if self.state.seen.replace(step.time).is_none() {
            return step.inputs.read(&self.input, step.time).map(Delta::inserting);
        }
        let mut delta = step.inputs.cancel(std::mem::take(&mut self.state.pending), &self.input.schema)?;
        if !self.reports_expiry {
            delta.deleted.append(&mut delta.expired);
        }
        Ok(delta)
    }

    fn rows(&mut self) -> Result<Rows> {
        Ok(Vec::new())
    }

    fn stands_for(&self) -> Option<&Input> {
        self.state.seen.map(|_| &self.input)
    }

    fn size(&self) -> StateSize {
        StateSize { spillable: self.state.pending.bytes(), ..StateSize::default() }
    }
}

impl Persistent for ChangelogScan {
    type State = ChangelogScanState;

    fn save(&mut self) -> Result<ChangelogScanState> {
        self.state.pending = std::mem::take(&mut self.state.pending).try_map(|rows| keep(&rows))?;
        Ok(self.state.clone())
    }

    fn restore(&mut self, saved: &ChangelogScanState) -> Result<()> {
        self.state = saved.clone();
        Ok(())
    }
}
