//! A client's transaction and its savepoints. Every statement takes effect when it runs, so these only
//! know whether a rollback would have had something to undo, and then refuse it.

use tidemill_common::{Error, Kind, Result};

const MOST_SAVEPOINTS: usize = 10_000;

#[derive(Default)]
pub(super) struct TransactionBlock {
    /// How many changes the session has made.
    changes: u64,
    /// That number at `BEGIN`, and at each savepoint.
    began: Option<u64>,
    savepoints: Vec<(String, u64)>,
}

fn too_late() -> Error {
    let error = Kind::Unsupported.error("nothing was rolled back, as each statement took effect when it ran");
    error.hint("statements of the dialect that follow each other in one simple query take effect together")
}

impl TransactionBlock {
    pub fn is_open(&self) -> bool {
        self.began.is_some()
    }

    pub fn note_change(&mut self) {
        self.changes += 1;
    }

    pub fn begin(&mut self) {
        self.began.get_or_insert(self.changes);
    }

    pub fn commit(&mut self) {
        self.began = None;
        self.savepoints = Vec::new();
    }

    fn go_back_to(&self, changes: u64) -> Result<()> {
        if changes == self.changes { Ok(()) } else { Err(too_late()) }
    }

    pub fn roll_back(&mut self) -> Result<()> {
        let began = self.began.unwrap_or(self.changes);
        self.commit();
        self.go_back_to(began)
    }

    /// Past the limit, the oldest are forgotten.
    pub fn save(&mut self, name: String) {
        if self.savepoints.len() == MOST_SAVEPOINTS {
            self.savepoints.drain(..MOST_SAVEPOINTS / 2);
        }
        self.savepoints.push((name, self.changes));
    }

    fn find(&self, name: &str) -> Result<usize> {
        let found = self.savepoints.iter().rposition(|(known, _)| known == name);
        found.ok_or_else(|| Kind::Sql.error(format!("there is no savepoint {name}")))
    }

    pub fn release(&mut self, name: &str) {
        if let Ok(at) = self.find(name) {
            self.savepoints.truncate(at);
        }
    }

    pub fn roll_back_to(&mut self, name: &str) -> Result<()> {
        let at = self.find(name)?;
        self.savepoints.truncate(at + 1);
        self.go_back_to(self.savepoints[at].1)
    }
}
