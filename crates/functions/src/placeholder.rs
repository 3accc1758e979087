//! Aggregates that are other aggregates under a shorter name. The planner replaces every call, so that the rules for
//! incremental evaluation see an aggregate that they know.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{Result, not_impl_err};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility};

#[derive(Debug, PartialEq, Eq, Hash)]
struct Placeholder {
    name: &'static str,
    signature: Signature,
    /// Without one, the result has the type of the first argument.
    returns: Option<DataType>,
}

pub(crate) fn count_if() -> Arc<AggregateUDF> {
    let signature = Signature::exact(vec![DataType::Boolean], Volatility::Immutable);
    Arc::new(Placeholder { name: "count_if", signature, returns: Some(DataType::Int64) }.into())
}

/// `max_by` or `min_by`.
pub(crate) fn extreme_by(name: &'static str) -> Arc<AggregateUDF> {
    Arc::new(Placeholder { name, signature: Signature::any(2, Volatility::Immutable), returns: None }.into())
}

pub fn is_placeholder(function: &AggregateUDF) -> bool {
    function.inner().downcast_ref::<Placeholder>().is_some()
}

impl AggregateUDFImpl for Placeholder {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(self.returns.as_ref().or(arguments.first()).cloned().unwrap_or(DataType::Null))
    }

    fn accumulator(&self, _: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        not_impl_err!("{} cannot be used in this place", self.name)
    }
}
