//! A file of statements. Its errors name the file, the line and the column.

use std::io::Write;
use std::path::Path;

use tidemill_common::{Error, Kind, Place, Result};
use tidemill_engine::{CancellationToken, Engine, Origin};
use tidemill_formats::write::{printable, table};
use tidemill_sql::{Statement, parse};

use crate::log::note;

pub struct ScriptFile {
    name: String,
    statements: Vec<Statement>,
}

pub fn in_file(name: &str, error: Error) -> Error {
    match error.place {
        Some(Place { line, column }) => {
            Error { place: None, ..error }.context(format_args!("{name}, line {line}, column {column}"))
        }
        None => error.context(name),
    }
}

impl ScriptFile {
    pub fn read(path: &Path) -> Result<Self> {
        let text = std::fs::read_to_string(path)
            .map_err(|error| Kind::Request.error(format!("cannot read {}: {error}", path.display())))?;
        Self::new(&path.display().to_string(), &text)
    }

    pub fn new(name: &str, text: &str) -> Result<Self> {
        Ok(Self { name: name.to_owned(), statements: parse(text).map_err(|error| in_file(name, error))? })
    }

    /// Applies, as one request, the statements that change something.
    pub fn apply(&self, engine: &Engine) -> Result<()> {
        let changes = self.statements.iter().filter(|statement| !statement.is_read()).cloned().collect();
        let reply = engine
            .execute(changes, Origin::Script, &CancellationToken::new())
            .map_err(|error| in_file(&self.name, error))?;
        for warning in &reply.warnings {
            note(format_args!("warning: {}", printable(warning)));
        }
        Ok(())
    }

    /// Prints the answer to each statement that only reads.
    pub fn print_reads(&self, engine: &Engine) -> Result<()> {
        for statement in self.statements.iter().filter(|statement| statement.is_read()) {
            let reply = engine.execute(vec![statement.clone()], Origin::Script, &CancellationToken::new());
            let reply = reply.map_err(|error| in_file(&self.name, error))?;
            writeln!(std::io::stdout(), "{}", table(&reply.schema, &reply.batches)?).ok();
        }
        Ok(())
    }
}
