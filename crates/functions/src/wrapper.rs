//! One of DataFusion's functions with our own way to answer a call: faster, bounded in size, or cancellable.
//!
//! It plans as the original does, and must give the same answers. It passes on only the methods below, so check that a
//! function has no others, such as `coerce_types`, before wrapping it.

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
pub type Invoke = fn(&ScalarUDF, ScalarFunctionArgs) -> Result<ColumnarValue>;

#[derive(Debug)]
struct Wrapper {
    original: Arc<ScalarUDF>,
    invoke: Invoke,
}

pub fn wrap(original: Arc<ScalarUDF>, invoke: Invoke) -> Arc<ScalarUDF> {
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
        self.original.simplify(arguments, context)
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.original.documentation()
    }
}
