//! Bounds on the result of a statement. They are checked as the rows are made, so a runaway result fails early.

use tidemill_common::units::format_size;
use tidemill_common::{Kind, Result};

#[derive(Clone, Copy)]
pub struct ResultLimit {
    /// For a SELECT, whose rows go to a client.
    pub rows: usize,
    /// For a statement that writes its rows, which are then logged as one record.
    pub bytes: usize,
}

impl ResultLimit {
    pub const NONE: Self = Self { rows: usize::MAX, bytes: usize::MAX };

    pub(crate) fn check(self, rows: usize, bytes: usize) -> Result<()> {
        if rows > self.rows {
            let error = Kind::TooLarge.error(format!("the SELECT gives more than {} rows", self.rows));
            return Err(error.hint("add a LIMIT, or raise --max-select-rows"));
        }
        if bytes > self.bytes {
            let error =
                Kind::Memory.error(format!("the statement writes more than {}", format_size(self.bytes as u64)));
            return Err(error.hint("write the rows in several requests, or raise --memory-limit"));
        }
        Ok(())
    }
}
