//! A step of a plan that is a Rust program's own code. No rule looks into it or moves anything past
//! it, so it sees exactly its inputs' rows, once in each batch that is due.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::SchemaRef;
use datafusion::common::{DFSchema, DFSchemaRef, Result as DfResult};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};
use tidemill_common::{Counts, Result};

/// A closure's state table, in the columns of [`StateShape::schema`]. The operator that runs the closure provides it,
/// and stores it between batches.
pub trait KeyedState {
    /// The rows that have one of `keys`.
    fn get(&self, keys: &ArrayRef) -> Result<Vec<RecordBatch>>;
    /// Every row of the table.
    fn all(&self) -> Result<Vec<RecordBatch>>;
    /// Replaces `old`, which must be rows that `get` or `all` gave, by `new`. It also removes and returns the other
    /// rows that have timed out.
    fn change(&mut self, old: Vec<RecordBatch>, new: Vec<RecordBatch>) -> Result<Vec<RecordBatch>>;
}

/// One batch, as a closure sees it.
pub struct Turn<'a> {
    pub time: i64,
    pub inputs: Vec<Vec<RecordBatch>>,
    pub session: &'a SessionState,
    pub evaluate: &'a dyn Fn(&LogicalPlan) -> Result<Vec<RecordBatch>>,
    pub state: Option<&'a mut dyn KeyedState>,
    pub counts: &'a mut Counts,
}

pub type Code = dyn Fn(Turn<'_>) -> Result<Vec<RecordBatch>> + Send + Sync;

/// Which rows one call must see together.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Needs {
    OneRow,
    /// Those that agree in the first column.
    OneKey,
    AllRows,
}

#[derive(Clone)]
pub struct StateShape {
    /// The key comes first.
    pub schema: SchemaRef,
    pub timeout: Option<i64>,
    pub initial: Vec<RecordBatch>,
    /// Whether the order of a key's rows matters, so that a replay must have the same one.
    pub is_ordered: bool,
}

#[derive(Clone)]
pub struct Closure {
    pub name: &'static str,
    pub code: Arc<Code>,
    pub needs: Needs,
    pub state: Option<StateShape>,
}

impl fmt::Debug for Closure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Closure: {}", self.name)
    }
}

/// The plan node that applies a closure to its inputs.
#[derive(Clone, Debug)]
pub struct Applied {
    pub closure: Closure,
    pub inputs: Vec<LogicalPlan>,
    schema: DFSchemaRef,
}

impl Closure {
    pub fn applied_to(self, inputs: Vec<LogicalPlan>, schema: SchemaRef) -> Result<LogicalPlan> {
        let node = Applied { closure: self, inputs, schema: Arc::new(DFSchema::try_from(schema)?) };
        Ok(LogicalPlan::Extension(Extension { node: Arc::new(node) }))
    }
}

impl Applied {
    pub fn of(plan: &LogicalPlan) -> Option<&Self> {
        let LogicalPlan::Extension(extension) = plan else { return None };
        extension.node.as_any().downcast_ref()
    }
}

impl PartialEq for Applied {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.closure.code, &other.closure.code) && self.inputs == other.inputs
    }
}

impl Eq for Applied {}

impl Hash for Applied {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.closure.name, &self.inputs).hash(state);
    }
}

impl PartialOrd for Applied {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self == other).then_some(Ordering::Equal)
    }
}

impl UserDefinedLogicalNodeCore for Applied {
    fn name(&self) -> &str {
        "Closure"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        self.inputs.iter().collect()
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.closure)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, inputs: Vec<LogicalPlan>) -> DfResult<Self> {
        Ok(Self { inputs, ..self.clone() })
    }
}
