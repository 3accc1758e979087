//! A catalog object as it is stored: its SQL, and what it takes to plan that the same way at every start.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tidemill_common::{Kind, Result};
use tidemill_connectors::sink::FolderNames;
use tidemill_planner::Rules;
use tidemill_sql::{Action, Create, Dialect, ObjectKind, parse_in};
use tidemill_storage::Chunk;

use crate::id::Id;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct StoredDefinition {
    pub kind: ObjectKind,
    pub sql: String,
    #[serde(default)]
    pub dialect: Dialect,
    /// The objects that it names.
    pub uses: BTreeSet<Id>,
    /// How many columns each of its inputs had. It does not see the columns that were added later.
    pub widths: BTreeMap<Id, usize>,
    /// The queries among its inputs that were maintained incrementally when it was planned.
    pub follows: BTreeSet<Id>,
    pub rules: Rules,
    /// For an external table, a chunk of no rows that has its columns.
    pub columns: Option<Chunk>,
    /// Set if a Rust program made it. For a query, it describes the state that the program's plan must have.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shape: Option<String>,
    /// For a sink, how it names the folders of its partitions.
    #[serde(default)]
    pub folder_names: FolderNames,
}

impl StoredDefinition {
    pub fn new(kind: ObjectKind, rules: Rules) -> Self {
        Self {
            kind,
            sql: String::new(),
            dialect: Dialect::LATEST,
            uses: BTreeSet::new(),
            widths: BTreeMap::new(),
            follows: BTreeSet::new(),
            rules,
            columns: None,
            shape: None,
            folder_names: FolderNames::Hive,
        }
    }

    pub fn is_from_program(&self) -> bool {
        self.shape.is_some()
    }

    pub fn statement(&self) -> Result<Box<Create>> {
        Self::parse(&self.sql, self.dialect)
    }

    pub fn parse(sql: &str, dialect: Dialect) -> Result<Box<Create>> {
        match parse_in(dialect, sql)?.pop().map(|statement| statement.action) {
            Some(Action::Create { create, .. }) => Ok(create),
            _ => Err(Kind::Internal.error(format!("a stored definition is not a CREATE: {sql}"))),
        }
    }
}
