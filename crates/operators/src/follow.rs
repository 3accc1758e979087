//! Reads a table or a maintained result by its changes. The first evaluation inserts all its rows.

use serde::{Deserialize, Serialize};
use tidemill_common::Result;
use tidemill_sql::Input;

use crate::columns::keep;
use crate::operator::{self, Operator, Size, Step, mismatch};
use crate::{Delta, Rows};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Saved {
    /// The last batch whose changes it has taken, from its first evaluation on.
    seen: Option<i64>,
    /// Those since the last due time, which the input does not keep for us.
    pending: Delta,
}

pub(crate) struct Follow {
    input: Input,
    tells_expiry: bool,
    state: Saved,
}

impl Follow {
    pub fn new(input: Input, tells_expiry: bool) -> Self {
        Self { input, tells_expiry, state: Saved::default() }
    }
}

impl Operator for Follow {
    fn begin(&mut self, step: &mut Step<'_>, _: &[[i64; 2]]) -> Result<()> {
        if let Some(seen) = self.state.seen.as_mut() {
            let after = std::mem::replace(seen, step.time);
            self.state.pending.extend(step.inputs.changes(&self.input, after, step.time)?);
        }
        Ok(())
    }

    fn accept(&mut self, _: usize, _: i64, _: Delta) -> Result<()> {
        Err(mismatch())
    }

    fn advance(&mut self, step: &mut Step<'_>) -> Result<Delta> {
        if self.state.seen.replace(step.time).is_none() {
            return step.inputs.read(&self.input, step.time).map(Delta::inserting);
        }
        let mut delta = step.inputs.cancel(std::mem::take(&mut self.state.pending), &self.input.schema)?;
        if !self.tells_expiry {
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

    fn save(&mut self) -> Result<operator::Saved> {
        self.state.pending = std::mem::take(&mut self.state.pending).try_map(|rows| keep(&rows))?;
        Ok(operator::Saved::Follow(self.state.clone()))
    }

    fn restore(&mut self, saved: &operator::Saved) -> Result<()> {
        let operator::Saved::Follow(saved) = saved else { return Err(mismatch()) };
        self.state = saved.clone();
        Ok(())
    }

    fn size(&self) -> Size {
        Size { spillable: self.state.pending.bytes(), ..Size::default() }
    }
}
