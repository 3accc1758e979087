//! One of DataFusion's functions with our own way to answer a call: faster, bounded in size, or cancellable.
//!
//! It plans as the original does, and must give the same answers. It passes on only the methods below, so check that a
//! function has no others, such as `short_circuits`, before wrapping it.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::Result;
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{
    ColumnarValue, Documentation, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
};

use crate::cancel::check_cancelled;

/// Answers a call, with the original function at hand.
pub(crate) type Invoke = fn(&ScalarUDF, ScalarFunctionArgs) -> Result<ColumnarValue>;

#[derive(Debug)]
struct Wrapper {
    original: Arc<ScalarUDF>,
    invoke: Invoke,
}

pub(crate) fn wrap(original: Arc<ScalarUDF>, invoke: Invoke) -> Arc<ScalarUDF> {
    Arc::new(Wrapper { original, invoke }.into())
}

impl PartialEq for Wrapper {
    fn eq(&self, other: &Self) -> bool {
        self.original == other.original
    }
}

impl Eq for Wrapper {}

impl Hash for Wrapper {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.original.hash(state);
    }
}

impl ScalarUDFImpl for Wrapper {
    fn name(&self) -> &str {
        self.original.name()
    }

    fn aliases(&self) -> &[String] {
        self.original.aliases()
    }

    fn signature(&self) -> &Signature {
        self.original.signature()
    }

    fn coerce_types(&self, given: &[DataType]) -> Result<Vec<DataType>> {
        self.original.coerce_types(given)
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.original.inner().return_type(arguments)
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        self.original.return_field_from_args(call)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        check_cancelled(&call.config_options)?;
        (self.invoke)(&self.original, call)
    }

    fn simplify(&self, arguments: Vec<Expr>, context: &SimplifyContext) -> Result<ExprSimplifyResult> {
        let mut simplified = self.original.simplify(arguments, context)?;
        // A concatenation simplifies to a new call of itself, or of `concat`, which needs the same treatment.
        if let ExprSimplifyResult::Simplified(Expr::ScalarFunction(call)) = &mut simplified
            && (call.func == self.original || call.name() == "concat")
        {
            call.func = wrap(Arc::clone(&call.func), self.invoke);
        }
        Ok(simplified)
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.original.documentation()
    }
}
