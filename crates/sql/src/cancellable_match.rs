//! `LIKE` and the regular expression operators, evaluated so that they can be cancelled between rows.
//!
//! Unlike a function, an operator is not given the configuration, which has the token. So a match that can be slow is
//! wrapped in an expression that keeps the configuration, and that prints as the operator does.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::logical_expr::{ColumnarValue, Operator};
use datafusion::physical_expr::expressions::{BinaryExpr, Column, LikeExpr, Literal};
use datafusion::physical_expr::{PhysicalExpr, PhysicalExprRef, ScalarFunctionExpr};
use tidemill_functions::slow::{PatternSyntax, match_in_slices};

/// A constant pattern of up to this many bytes does little work for each byte of text.
const SHORT_PATTERN: usize = 64;

/// `expr`, which was planned without a token, with its calls and its matches made to check the one in `options`.
pub fn with_cancellation(expr: PhysicalExprRef, options: &Arc<ConfigOptions>) -> Result<PhysicalExprRef> {
    let configure = |part: PhysicalExprRef| {
        let Some(call) = part.downcast_ref::<ScalarFunctionExpr>() else { return Ok(Transformed::no(part)) };
        // A call keeps its field, and does not read the schema.
        let field = call.return_field(&Schema::empty())?;
        let function = Arc::new(call.fun().clone());
        let call = ScalarFunctionExpr::new(call.name(), function, call.args().to_vec(), field, Arc::clone(options));
        Ok(Transformed::yes(Arc::new(call) as PhysicalExprRef))
    };
    with_cancellable_matches(expr.transform_up(configure).data()?, options)
}

/// `expr` with each match that can be slow made to check the token in `options`.
pub(crate) fn with_cancellable_matches(expr: PhysicalExprRef, options: &Arc<ConfigOptions>) -> Result<PhysicalExprRef> {
    let wrap = |operator: PhysicalExprRef| match slow_match(&operator) {
        Some(syntax) => {
            let wrapped = CancellableMatch { operator, syntax, options: Arc::clone(options) };
            Ok(Transformed::yes(Arc::new(wrapped) as PhysicalExprRef))
        }
        None => Ok(Transformed::no(operator)),
    };
    expr.transform_up(wrap).data()
}

/// The syntax of the pattern, if `expr` is a match that can be slow.
pub(crate) fn slow_match(expr: &PhysicalExprRef) -> Option<PatternSyntax> {
    use Operator::{RegexIMatch, RegexMatch, RegexNotIMatch, RegexNotMatch};
    let (syntax, pattern) = match (expr.downcast_ref::<LikeExpr>(), expr.downcast_ref::<BinaryExpr>()) {
        (Some(like), _) => (PatternSyntax::Like, like.pattern()),
        (_, Some(binary)) if matches!(binary.op(), RegexMatch | RegexIMatch | RegexNotMatch | RegexNotIMatch) => {
            (PatternSyntax::Regex, binary.right())
        }
        _ => return None,
    };
    let Some(constant) = pattern.downcast_ref::<Literal>() else { return Some(syntax) };
    let pattern = constant.value().try_as_str().flatten()?;
    let is_slow = match syntax {
        // Without a wildcard in the middle, it is a plain search.
        PatternSyntax::Like => pattern.len() > SHORT_PATTERN && pattern.trim_matches('%').contains(['%', '_']),
        // A count, as in `a{1000}`, makes a large automaton of a short pattern.
        PatternSyntax::Regex => pattern.len() > SHORT_PATTERN || pattern.contains('{'),
    };
    is_slow.then_some(syntax)
}

/// The operator that `expr` stands for, if it is a cancellable match, and otherwise `expr`.
pub fn without_cancellation(expr: &PhysicalExprRef) -> &PhysicalExprRef {
    expr.downcast_ref::<CancellableMatch>().map_or(expr, |wrapped| &wrapped.operator)
}

struct CancellableMatch {
    operator: PhysicalExprRef,
    syntax: PatternSyntax,
    options: Arc<ConfigOptions>,
}

impl CancellableMatch {
    /// Applies the operator to operands that have been evaluated.
    fn apply(&self, operands: Vec<ColumnarValue>, rows: usize) -> Result<ColumnarValue> {
        let mut children: Vec<PhysicalExprRef> = Vec::new();
        let mut fields = Vec::new();
        let mut columns = Vec::new();
        for operand in operands {
            match operand {
                ColumnarValue::Scalar(value) => children.push(Arc::new(Literal::new(value))),
                ColumnarValue::Array(values) => {
                    children.push(Arc::new(Column::new("operand", columns.len())));
                    fields.push(Field::new("operand", values.data_type().clone(), true));
                    columns.push(values);
                }
            }
        }
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch = RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), columns, &options)?;
        Arc::clone(&self.operator).with_new_children(children)?.evaluate(&batch)
    }
}

impl PartialEq for CancellableMatch {
    fn eq(&self, other: &Self) -> bool {
        self.operator.as_ref() == other.operator.as_ref()
    }
}

impl Eq for CancellableMatch {}

impl Hash for CancellableMatch {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.operator.hash(state);
    }
}

impl fmt::Debug for CancellableMatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.operator, f)
    }
}

impl fmt::Display for CancellableMatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.operator, f)
    }
}

impl PhysicalExpr for CancellableMatch {
    fn data_type(&self, schema: &Schema) -> Result<DataType> {
        self.operator.data_type(schema)
    }

    fn nullable(&self, schema: &Schema) -> Result<bool> {
        self.operator.nullable(schema)
    }

    fn return_field(&self, schema: &Schema) -> Result<FieldRef> {
        self.operator.return_field(schema)
    }

    fn evaluate(&self, batch: &RecordBatch) -> Result<ColumnarValue> {
        let operands = self.children().into_iter().map(|operand| operand.evaluate(batch)).collect::<Result<_>>()?;
        match_in_slices(self.syntax, operands, batch.num_rows(), &self.options, &|operands, rows| {
            self.apply(operands, rows)
        })
    }

    fn children(&self) -> Vec<&PhysicalExprRef> {
        self.operator.children()
    }

    fn with_new_children(self: Arc<Self>, children: Vec<PhysicalExprRef>) -> Result<PhysicalExprRef> {
        let operator = Arc::clone(&self.operator).with_new_children(children)?;
        Ok(Arc::new(Self { operator, syntax: self.syntax, options: Arc::clone(&self.options) }))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.operator.fmt_sql(f)
    }
}
