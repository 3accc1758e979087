//! One of DataFusion's functions with a faster way to answer some calls. It plans as the original
//! does, and must give the same answers.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::Result;
use datafusion::logical_expr::{
    ColumnarValue, Documentation, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
};

/// Answers a call, with the original function at hand.
pub type Invoke = fn(&ScalarUDF, ScalarFunctionArgs) -> Result<ColumnarValue>;

#[derive(Debug)]
struct ShortCut {
    original: Arc<ScalarUDF>,
    invoke: Invoke,
}

pub fn short_cut(original: Arc<ScalarUDF>, invoke: Invoke) -> Arc<ScalarUDF> {
    Arc::new(ShortCut { original, invoke }.into())
}

impl PartialEq for ShortCut {
    fn eq(&self, other: &Self) -> bool {
        self.original == other.original
    }
}

impl Eq for ShortCut {}

impl Hash for ShortCut {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.original.hash(state);
    }
}

impl ScalarUDFImpl for ShortCut {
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
        (self.invoke)(&self.original, call)
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.original.documentation()
    }
}
