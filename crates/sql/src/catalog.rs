//! What the planner needs to know of the catalog, which belongs to the caller.

use std::sync::Arc;

use datafusion::logical_expr::{LogicalPlan, ScalarUDF};

use crate::Input;

/// What a name in `FROM` stands for.
pub enum Resolved {
    Input(Input),
    View(Arc<LogicalPlan>),
}

/// Resolves the names in a statement.
///
/// Each object comes with its id, so that the planner can report which objects a statement uses. Names arrive
/// normalised, without quotes. The planner may ask for a name several times, and must get the same answer each time.
pub trait PlanningCatalog {
    /// The stream, table, view or query of this name.
    fn relation(&self, name: &str) -> Option<(u64, Resolved)>;
    /// A relation in a built-in schema, such as `system.batches`.
    fn built_in(&self, schema: &str, name: &str) -> Option<(u64, Resolved)>;
    /// What the query or the sink of this name has rejected. Unless `only_sink`, a stream or a query goes first.
    fn rejected_by(&self, name: &str, only_sink: bool) -> Option<Input>;
    /// The names to suggest for a misspelt relation.
    fn relation_names(&self) -> Vec<String>;
    /// A function that a user has defined.
    fn function(&self, name: &str) -> Option<(u64, Arc<ScalarUDF>)>;
    /// The names to suggest for a misspelt function, besides the built-in ones.
    fn function_names(&self) -> Vec<String>;
}
