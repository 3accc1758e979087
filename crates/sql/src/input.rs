//! The streams, queries and tables that a plan scans.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use datafusion::logical_expr::{LogicalPlan, TableSource};

use crate::Period;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum InputKind {
    Stream,
    /// A stream's unreadable records.
    Rejected,
    Query,
    Table,
    /// The table that the plan's `MERGE` writes, as it is before that.
    Target,
    /// The rows on which a query's expressions failed.
    RejectedByQuery,
    /// The rows that a sink's format or target refused.
    RejectedBySink,
}

/// Something in the catalog that has rows in each batch.
#[derive(Clone, Debug)]
pub struct Input {
    pub id: u64,
    pub name: String,
    pub kind: InputKind,
    pub schema: SchemaRef,
    /// `None` for a table, which fits any period.
    pub period: Option<Period>,
    /// Whether it is maintained incrementally, so that its changelog can be read without comparing two versions.
    pub is_maintained: bool,
    /// Columns in which no two of its rows agree.
    pub key: Option<Vec<usize>>,
    /// The columns that have a watermark.
    pub event_times: Vec<usize>,
}

impl Input {
    /// `REJECTED` of a query or a sink.
    pub fn rejected_by(kind: InputKind, id: u64, name: &str) -> Self {
        Self {
            id,
            name: name.to_owned(),
            kind,
            schema: tidemill_common::rejected_schema(),
            period: Some(Period::Batch),
            is_maintained: false,
            key: None,
            event_times: Vec::new(),
        }
    }

    /// Whether it is `REJECTED` of a query or a sink, whose rows are kept apart from the object's results.
    pub fn is_rejected_by(&self) -> bool {
        matches!(self.kind, InputKind::RejectedByQuery | InputKind::RejectedBySink)
    }

    pub fn is_table(&self) -> bool {
        matches!(self.kind, InputKind::Table | InputKind::Target)
    }

    /// Its schema with each column named by its position, as in the nodes of a dataflow.
    pub fn numbered(&self) -> SchemaRef {
        let fields = self.schema.fields().iter().enumerate();
        let fields = fields.map(|(index, field)| field.as_ref().clone().with_name(format!("#{index}")));
        Arc::new(Schema::new(fields.collect::<Vec<_>>()))
    }

    pub fn of(plan: &LogicalPlan) -> Option<&Self> {
        let LogicalPlan::TableScan(scan) = plan else { return None };
        (scan.source.as_ref() as &dyn std::any::Any).downcast_ref()
    }
}

impl TableSource for Input {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }
}

impl fmt::Display for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            InputKind::RejectedByQuery => write!(f, "Rejected by query: {}", self.name),
            InputKind::RejectedBySink => write!(f, "Rejected by sink: {}", self.name),
            kind => write!(f, "{kind:?}: {}", self.name),
        }
    }
}
