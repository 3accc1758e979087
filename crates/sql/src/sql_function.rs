//! A function that is written in SQL. The optimiser replaces each call by the body, and until then the call is as
//! volatile as the body.

use std::hash::{Hash, Hasher};

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDFImpl, Signature};
use tidemill_functions::cancel::check_cancelled;

use crate::walk::rewriter;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct SqlFunction {
    pub name: String,
    pub signature: Signature,
    pub parameters: Vec<(String, DataType)>,
    pub returns: DataType,
    /// It refers to the parameters as columns.
    pub body: Expr,
    pub inlined: InlinedSize,
}

/// The size of a call once it is inlined, with all the calls in its body. It is worked out when the function is
/// defined, so measuring a call never descends into the body.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct InlinedSize {
    /// The nodes of the body.
    pub nodes: u64,
    /// How many copies there are of each argument.
    pub copies: Vec<u64>,
}

/// Hashing the body would visit each nested function once for every call of it, which takes exponential time.
impl Hash for SqlFunction {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl ScalarUDFImpl for SqlFunction {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.returns.clone())
    }

    fn coerce_types(&self, given: &[DataType]) -> Result<Vec<DataType>> {
        if given.len() != self.parameters.len() {
            return exec_err!("{} takes {} arguments", self.name, self.parameters.len());
        }
        Ok(self.parameters.iter().map(|(_, data_type)| data_type.clone()).collect())
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        exec_err!("the function {} cannot be used in this place", self.name)
    }

    fn simplify(&self, arguments: Vec<Expr>, context: &SimplifyContext) -> Result<ExprSimplifyResult> {
        self.inline(&arguments, context).map(ExprSimplifyResult::Simplified)
    }
}

impl SqlFunction {
    /// The body for these arguments. The calls in it are inlined too, since the optimiser makes only a few passes.
    fn inline(&self, arguments: &[Expr], context: &SimplifyContext) -> Result<Expr> {
        check_cancelled(context.config_options())?;
        let inlined = self.body.clone().transform_up(rewriter(|expr| {
            if let Expr::ScalarFunction(call) = &expr
                && let Some(inner) = call.func.inner().downcast_ref::<Self>()
            {
                return inner.inline(&call.args, context).map(Transformed::yes);
            }
            let Expr::Column(column) = &expr else { return Ok(Transformed::no(expr)) };
            let index = self.parameters.iter().position(|(name, _)| *name == column.name);
            Ok(Transformed::yes(index.and_then(|i| arguments.get(i)).cloned().unwrap_or(expr)))
        }));
        inlined.data()
    }
}
