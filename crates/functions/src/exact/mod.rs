//! Arithmetic that gives the exact result or an error, where DataFusion's wraps or drifts.
//!
//! The planner puts these in place just before a plan runs. Each keeps the name and the type of what it replaces, so
//! neither the columns of a result nor the shape of stored state depend on them.

mod aggregate;
mod arithmetic;
mod decimal;
mod moving;
mod normalize;
mod round;
mod unviewed;
mod wide;

use datafusion::logical_expr::{Operator, ScalarUDF};

pub use aggregate::{corrected, corrected_in_window, wide_average};
pub(crate) use arithmetic::divide;
pub use arithmetic::{can_overflow, checked, checked_negative};
pub(crate) use decimal::LONG_LITERAL;
pub use decimal::{float_to_decimal, long_literal};
pub use normalize::{with_seconds, without_negative_zero};
pub use round::round_double;
pub use wide::{narrow, wide_type, widen};

/// What the user wrote where a plan calls one of these functions.
pub enum WrittenForm {
    Operator(Operator),
    /// Only the function's argument.
    Nothing,
}

/// `None` for a function that users call by its name.
pub fn as_written(function: &ScalarUDF) -> Option<WrittenForm> {
    if let Some(checked) = function.inner().downcast_ref::<arithmetic::Checked>() {
        return Some(WrittenForm::Operator(checked.operator));
    }
    if function.inner().is::<crate::bounded::Concatenation>() {
        return Some(WrittenForm::Operator(Operator::StringConcat));
    }
    function.inner().is::<normalize::Normalize>().then_some(WrittenForm::Nothing)
}
