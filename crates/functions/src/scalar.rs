//! A scalar function as a row of a table: its name, its parameters, its documentation and its kernel.
//!
//! A kernel gets one array for each argument, all of one length and of the types that `coerce` chose. It reads a
//! pattern, a zone or a unit before it looks at the other arguments, so a wrong one fails even on NULLs.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{ArrayRef, new_null_array};
use arrow::datatypes::{DataType, IntervalUnit, TimeUnit};
use datafusion::common::config::ConfigOptions;
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

use crate::cancel::PeriodicCheck;

/// Times that come from dates or text have this unit, which reaches the year 9999.
pub(crate) const TIMESTAMP: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);

/// The type of an `INTERVAL`.
pub const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);

#[derive(Debug)]
pub(crate) struct Scalar {
    /// The first is its name, and the others are aliases.
    pub names: &'static [&'static str],
    /// How a call is written. Two forms have " or " between them.
    pub syntax: &'static str,
    pub description: &'static str,
    /// The types to cast the arguments to, if they fit.
    pub coerce: fn(&[DataType]) -> Option<Vec<DataType>>,
    pub returns: fn(&[DataType]) -> DataType,
    pub kernel: ScalarKernel,
}

/// Computes a function's value for each row.
#[derive(Debug)]
pub(crate) enum ScalarKernel {
    /// It takes time in proportion to the size of its arguments.
    Linear(fn(&[ArrayRef]) -> Result<ArrayRef>),
    /// It can take far longer, so it checks for cancellation as it goes.
    Cancellable(fn(&[ArrayRef], &mut PeriodicCheck<'_>) -> Result<ArrayRef>),
}

impl ScalarKernel {
    fn invoke(&self, arguments: &[ArrayRef], options: &ConfigOptions) -> Result<ArrayRef> {
        match self {
            Self::Linear(kernel) => kernel(arguments),
            Self::Cancellable(kernel) => kernel(arguments, &mut PeriodicCheck::new(options)),
        }
    }
}

/// What a parameter takes. NULL fits any.
#[derive(Clone, Copy)]
pub(crate) enum Parameter {
    Text,
    Integer,
    Float,
    /// A timestamp, or a date or text that stands for one.
    Timestamp,
    /// An interval, or a difference of times.
    Interval,
}

impl Parameter {
    pub fn coerce(self, given: &DataType) -> Option<DataType> {
        use DataType::{Date32, Date64, Dictionary, Duration, Interval, Null, Timestamp};
        match (self, given) {
            (_, Dictionary(_, values)) => self.coerce(values),
            (Self::Text, _) if given.is_string() || given.is_null() => Some(DataType::Utf8View),
            (Self::Integer, _) if given.is_integer() || given.is_null() => Some(DataType::Int64),
            (Self::Float, _) if given.is_numeric() || given.is_null() => Some(DataType::Float64),
            (Self::Timestamp, Timestamp(..)) | (Self::Interval, Duration(_)) => Some(given.clone()),
            (Self::Timestamp, Date32 | Date64 | Null) => Some(TIMESTAMP),
            (Self::Timestamp, _) if given.is_string() => Some(TIMESTAMP),
            (Self::Interval, Interval(_) | Null) => Some(INTERVAL),
            _ => None,
        }
    }
}

/// The types for arguments that fit `parameters`, of which the last `optional` may be left out.
pub(crate) fn fit(given: &[DataType], parameters: &[Parameter], optional: usize) -> Option<Vec<DataType>> {
    if given.len() > parameters.len() || given.len() + optional < parameters.len() {
        return None;
    }
    parameters.iter().zip(given).map(|(parameter, given)| parameter.coerce(given)).collect()
}

impl Scalar {
    pub fn function(&'static self) -> Arc<ScalarUDF> {
        Arc::new(Function { scalar: self, signature: Signature::user_defined(Volatility::Immutable) }.into())
    }

    pub fn call(&'static self, arguments: Vec<Expr>) -> Expr {
        self.function().call(arguments)
    }

    pub fn is(&'static self, function: &ScalarUDF) -> bool {
        function.inner().downcast_ref::<Function>().is_some_and(|function| std::ptr::eq(function.scalar, self))
    }
}

#[derive(Debug)]
struct Function {
    scalar: &'static Scalar,
    signature: Signature,
}

impl PartialEq for Function {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.scalar, other.scalar)
    }
}

impl Eq for Function {}

impl Hash for Function {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.scalar.names.hash(state);
    }
}

impl ScalarUDFImpl for Function {
    fn name(&self) -> &str {
        self.scalar.names[0]
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, given: &[DataType]) -> Result<Vec<DataType>> {
        match (self.scalar.coerce)(given) {
            Some(types) => Ok(types),
            None => plan_err!("{}", tidemill_common::syntax_note(self.scalar.syntax)),
        }
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok((self.scalar.returns)(&self.coerce_types(arguments)?))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let result = self.scalar.kernel.invoke(&ColumnarValue::values_to_arrays(&call.args)?, &call.config_options)?;
        if call.args.iter().all(|argument| matches!(argument, ColumnarValue::Scalar(_))) {
            return Ok(ColumnarValue::Scalar(ScalarValue::try_from_array(&result, 0)?));
        }
        Ok(ColumnarValue::Array(result))
    }
}

/// The name by which users call `function`. A plan may have it under another, for one form of the call.
pub fn written_name(function: &ScalarUDF) -> &str {
    let own = function.inner().downcast_ref::<Function>();
    match own.and_then(|own| own.scalar.syntax.split_once('(')) {
        Some((name, _)) if !name.contains(' ') => name,
        _ => function.name(),
    }
}

/// Fails if a call has a constant pattern, zone or unit that would fail it on any row.
pub fn check_constants(function: &ScalarUDF, arguments: &[Expr], types: &[DataType]) -> Result<()> {
    let Some(Function { scalar, .. }) = function.inner().downcast_ref::<Function>() else { return Ok(()) };
    let Some(types) = (scalar.coerce)(types) else { return Ok(()) };
    let mut row = Vec::new();
    let mut has_column = false;
    for (argument, data_type) in arguments.iter().zip(&types) {
        match argument {
            Expr::Literal(value, _) if data_type.is_string() => row.push(value.cast_to(data_type)?.to_array()?),
            _ => {
                has_column = true;
                row.push(new_null_array(data_type, 1));
            }
        }
    }
    if has_column {
        scalar.kernel.invoke(&row, &ConfigOptions::new())?;
    }
    Ok(())
}

/// What was parsed from each text of a column, which is nearly always one constant.
pub(crate) struct Parsed<'a, T> {
    parse: fn(&str) -> Result<T>,
    places: HashMap<&'a str, usize>,
    values: Vec<T>,
    last: Option<(&'a str, usize)>,
}

impl<'a, T> Parsed<'a, T> {
    /// A column of different patterns must not fill the memory with compiled ones.
    const MOST: usize = 256;

    pub fn new(parse: fn(&str) -> Result<T>) -> Self {
        Self { parse, places: HashMap::new(), values: Vec::new(), last: None }
    }

    pub fn get(&mut self, text: Option<&'a str>) -> Result<Option<&T>> {
        let Some(text) = text else { return Ok(None) };
        let place = match self.last {
            Some((last, place)) if last == text => place,
            _ => self.place(text)?,
        };
        self.last = Some((text, place));
        Ok(self.values.get(place))
    }

    fn place(&mut self, text: &'a str) -> Result<usize> {
        if let Some(place) = self.places.get(text) {
            return Ok(*place);
        }
        let value = (self.parse)(text)?;
        if self.values.len() == Self::MOST {
            self.values.clear();
            self.places.clear();
        }
        self.places.insert(text, self.values.len());
        self.values.push(value);
        Ok(self.values.len() - 1)
    }
}
