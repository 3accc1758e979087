//! The operator `||` as a function, so that its result can be bounded. A chain of them doubles a text at each step.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::{Result, ScalarValue, exec_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, Operator, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{BinaryExpr, Column};

use super::growth;
use super::memory::reserve;
use crate::slow::rows_to_compute;

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Concatenation {
    returns: DataType,
    signature: Signature,
}

/// The operands have been coerced, and `returns` is the type of the operator's result.
pub fn concatenation(left: Expr, right: Expr, returns: DataType) -> Expr {
    let signature = Signature::any(2, Volatility::Immutable);
    ScalarUDF::from(Concatenation { returns, signature }).call(vec![left, right])
}

impl ScalarUDFImpl for Concatenation {
    fn name(&self) -> &str {
        "concatenation"
    }

    fn schema_name(&self, arguments: &[Expr]) -> Result<String> {
        let names: Vec<String> = arguments.iter().map(|argument| argument.schema_name().to_string()).collect();
        Ok(names.join(" || "))
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.returns.clone())
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        let is_nullable = call.arg_fields.iter().any(|field| field.is_nullable());
        Ok(Field::new(self.name(), self.returns.clone(), is_nullable).into())
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let rows = rows_to_compute(&call.args, call.number_rows);
        let _memory = reserve("||", growth::concatenated(&call.args, rows)?, &call)?;
        let [left, right] = call.args.as_slice() else { return exec_err!("|| takes two operands") };
        let columns = vec![left.to_array(rows)?, right.to_array(rows)?];
        let fields: Vec<Field> =
            columns.iter().map(|column| Field::new("", column.data_type().clone(), true)).collect();
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let operands = RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), columns, &options)?;
        let operator =
            BinaryExpr::new(Arc::new(Column::new("", 0)), Operator::StringConcat, Arc::new(Column::new("", 1)));
        let result = operator.evaluate(&operands)?;
        if call.args.iter().all(|argument| matches!(argument, ColumnarValue::Scalar(_))) {
            let value = ScalarValue::try_from_array(&result.into_array(1)?, 0)?;
            return Ok(ColumnarValue::Scalar(value));
        }
        Ok(result)
    }
}
