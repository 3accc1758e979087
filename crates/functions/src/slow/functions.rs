//! Cancellable versions of those of DataFusion's functions that can take far longer than linear time.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::{Result, ScalarValue};
use datafusion::functions::regex::regexpcount::RegexpCountFunc;
use datafusion::functions::regex::regexpinstr::RegexpInstrFunc;
use datafusion::functions::regex::regexplike::RegexpLikeFunc;
use datafusion::functions::regex::regexpmatch::RegexpMatchFunc;
use datafusion::functions::regex::regexpreplace::RegexpReplaceFunc;
use datafusion::functions::string::btrim::BTrimFunc;
use datafusion::functions::string::levenshtein::LevenshteinFunc;
use datafusion::functions::string::ltrim::LtrimFunc;
use datafusion::functions::string::rtrim::RtrimFunc;
use datafusion::functions_nested::array_has::{ArrayHasAll, ArrayHasAny};
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF};

use super::slices::{PatternSyntax, SLICE_WORK, in_slices, match_in_slices, rows_to_compute, sizes};
use super::{all_matches, pairwise};
use crate::wrapper::{Invoke, wrap};

/// Against a constant of up to this size, a pairwise comparison takes linear time.
const SMALL_CONSTANT: u64 = 64;
/// A text of more bytes than this is a slice by itself when it is matched with a pattern.
const LONG_TEXT: u64 = 1 << 16;

/// A function with the name, the types and the answers of `function` that can be cancelled, if `function` needs one.
pub fn cancellable(function: &Arc<ScalarUDF>) -> Option<Arc<ScalarUDF>> {
    let inner = function.inner();
    let invoke: Invoke = if inner.is::<LevenshteinFunc>() {
        |original, call| invoke_pairwise(original, call, pairwise::levenshtein)
    } else if inner.is::<BTrimFunc>() {
        |original, call| invoke_pairwise(original, call, pairwise::btrim)
    } else if inner.is::<LtrimFunc>() {
        |original, call| invoke_pairwise(original, call, pairwise::ltrim)
    } else if inner.is::<RtrimFunc>() {
        |original, call| invoke_pairwise(original, call, pairwise::rtrim)
    } else if inner.is::<ArrayHasAll>() {
        |original, call| invoke_pairwise(original, call, pairwise::array_has_all)
    } else if inner.is::<ArrayHasAny>() {
        invoke_array_has_any
    } else if inner.is::<RegexpCountFunc>() {
        |original, call| invoke_regex(original, call, Some(all_matches::regexp_count))
    } else if inner.is::<RegexpReplaceFunc>() {
        |original, call| invoke_regex(original, call, Some(all_matches::regexp_replace))
    } else if inner.is::<RegexpInstrFunc>() || inner.is::<RegexpLikeFunc>() || inner.is::<RegexpMatchFunc>() {
        |original, call| invoke_regex(original, call, None)
    } else {
        return None;
    };
    Some(wrap(Arc::clone(function), invoke))
}

/// `call` with other arguments of the same types.
fn with_arguments(call: &ScalarFunctionArgs, args: Vec<ColumnarValue>, number_rows: usize) -> ScalarFunctionArgs {
    ScalarFunctionArgs {
        args,
        number_rows,
        arg_fields: call.arg_fields.clone(),
        return_field: Arc::clone(&call.return_field),
        config_options: Arc::clone(&call.config_options),
    }
}

/// Answers one row that has a long text, or leaves it to DataFusion.
type LongTextFunction = fn(&[ScalarValue], &ConfigOptions) -> Result<Option<ScalarValue>>;

fn invoke_regex(
    original: &ScalarUDF,
    mut call: ScalarFunctionArgs,
    long_text: Option<LongTextFunction>,
) -> Result<ColumnarValue> {
    let arguments = std::mem::take(&mut call.args);
    match_in_slices(PatternSyntax::Regex, arguments, call.number_rows, &call.config_options, &|arguments, rows| {
        if let (Some(long_text), Some(text)) = (long_text, arguments.first())
            && rows_to_compute(&arguments, rows) == 1
            && sizes(text, 1)?[0] > LONG_TEXT
        {
            let values: Vec<ScalarValue> = arguments.iter().map(only_value).collect::<Result<_>>()?;
            if let Some(answer) = long_text(&values, &call.config_options)? {
                return Ok(ColumnarValue::Scalar(answer.cast_to(call.return_type())?));
            }
        }
        original.invoke_with_args(with_arguments(&call, arguments, rows))
    })
}

fn invoke_array_has_any(original: &ScalarUDF, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
    // DataFusion puts a constant list in a hash table.
    if call.args.iter().any(|argument| matches!(argument, ColumnarValue::Scalar(_))) {
        return original.invoke_with_args(call);
    }
    invoke_pairwise(original, call, pairwise::array_has_any)
}

/// Invokes a function whose work is the product of its two arguments' sizes. `large_row` takes over where one row
/// alone is too much for a slice.
fn invoke_pairwise(
    original: &ScalarUDF,
    mut call: ScalarFunctionArgs,
    large_row: fn(&ScalarValue, &ScalarValue, &ConfigOptions) -> Result<ScalarValue>,
) -> Result<ColumnarValue> {
    let [first, second] = call.args.as_slice() else { return original.invoke_with_args(call) };
    if is_small_constant(first)? || is_small_constant(second)? {
        return original.invoke_with_args(call);
    }
    let work = pairwise_work(first, second, rows_to_compute(&call.args, call.number_rows))?;
    let arguments = std::mem::take(&mut call.args);
    in_slices(arguments, call.number_rows, &work, &call.config_options, &|arguments, rows| {
        if let [first, second] = arguments.as_slice()
            && rows_to_compute(&arguments, rows) == 1
            && pairwise_work(first, second, 1)?[0] > SLICE_WORK
        {
            let answer = large_row(&only_value(first)?, &only_value(second)?, &call.config_options)?;
            return Ok(ColumnarValue::Scalar(answer.cast_to(call.return_type())?));
        }
        original.invoke_with_args(with_arguments(&call, arguments, rows))
    })
}

fn is_small_constant(argument: &ColumnarValue) -> Result<bool> {
    Ok(matches!(argument, ColumnarValue::Scalar(_)) && sizes(argument, 1)?[0] <= SMALL_CONSTANT)
}

fn pairwise_work(first: &ColumnarValue, second: &ColumnarValue, rows: usize) -> Result<Vec<u64>> {
    let pairs = sizes(first, rows)?.into_iter().zip(sizes(second, rows)?);
    Ok(pairs.map(|(first, second)| first.saturating_mul(second)).collect())
}

fn only_value(argument: &ColumnarValue) -> Result<ScalarValue> {
    match argument {
        ColumnarValue::Scalar(value) => Ok(value.clone()),
        ColumnarValue::Array(values) => ScalarValue::try_from_array(values, 0),
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{ArrayRef, ListArray, StringViewArray};
    use arrow::datatypes::{Field, Int64Type};
    use datafusion::functions::{regex, string};
    use datafusion::functions_nested::array_has::{array_has_all_udf, array_has_any_udf};
    use tidemill_common::{Error, Kind};
    use tokio_util::sync::CancellationToken;

    use super::*;
    use crate::cancel::set_token;

    fn invoke(function: &ScalarUDF, columns: &[ArrayRef], options: ConfigOptions) -> Result<ArrayRef> {
        let field = |data_type| Arc::new(Field::new("value", data_type, true));
        let types: Vec<_> = columns.iter().map(|column| column.data_type().clone()).collect();
        let call = ScalarFunctionArgs {
            args: columns.iter().cloned().map(ColumnarValue::Array).collect(),
            number_rows: columns[0].len(),
            return_field: field(function.return_type(&types)?),
            arg_fields: types.into_iter().map(field).collect(),
            config_options: Arc::new(options),
        };
        function.invoke_with_args(call)?.into_array(columns[0].len())
    }

    #[track_caller]
    fn assert_same_answers(original: Arc<ScalarUDF>, columns: &[ArrayRef]) {
        let expected = invoke(&original, columns, ConfigOptions::new()).unwrap();
        let found = invoke(&cancellable(&original).unwrap(), columns, ConfigOptions::new()).unwrap();
        assert_eq!(&found, &expected, "{}", original.name());
    }

    fn texts(values: impl IntoIterator<Item = Option<String>>) -> ArrayRef {
        Arc::new(values.into_iter().collect::<StringViewArray>())
    }

    fn cancelled() -> ConfigOptions {
        let token = CancellationToken::new();
        token.cancel();
        let mut options = ConfigOptions::new();
        set_token(&mut options, token);
        options
    }

    #[test]
    fn our_levenshtein_agrees_with_datafusion_s() {
        let words = ["", "a", "kitten", "sitting", "grüße", "gruesse", "aaaa", "abab"];
        for from in words {
            for to in words {
                let expected = datafusion::common::utils::datafusion_strsim::levenshtein(from, to) as i64;
                assert_eq!(
                    pairwise::levenshtein(&from.into(), &to.into(), &ConfigOptions::new()).unwrap(),
                    expected.into()
                );
            }
        }
    }

    #[test]
    fn large_texts_are_trimmed_as_small_ones_are() {
        let large = format!("aé{}éa", "x".repeat(10_000));
        let wholes = texts([Some("axa".to_owned()), Some(large.clone()), None, Some(large)]);
        let letters = texts([Some("a".to_owned()), Some("aé".repeat(5_000)), Some("a".to_owned()), None]);
        for function in [string::btrim(), string::ltrim(), string::rtrim()] {
            assert_same_answers(function, &[Arc::clone(&wholes), Arc::clone(&letters)]);
        }
    }

    #[test]
    fn large_lists_are_compared_as_small_ones_are() {
        let list = |first: Option<i64>, rest: i64| Some([vec![first], vec![Some(rest); 9_000]].concat());
        let lists = |rows: [_; 4]| Arc::new(ListArray::from_iter_primitive::<Int64Type, _, _>(rows)) as ArrayRef;
        let haystacks = lists([list(None, 1), list(Some(1), 2), None, Some(vec![Some(1)])]);
        let needles = lists([list(None, 1), list(Some(2), 3), list(None, 1), Some(vec![Some(2)])]);
        for function in [array_has_all_udf(), array_has_any_udf()] {
            assert_same_answers(function, &[Arc::clone(&haystacks), Arc::clone(&needles)]);
        }
    }

    #[test]
    fn rows_with_many_patterns_keep_their_order() {
        let wholes = texts((0..500).map(|row| (row % 7 != 0).then(|| format!("{row} {}", row % 100))));
        let patterns = texts((0..500).map(|row| (row % 11 != 0).then(|| format!("({})", row % 100))));
        for function in [regex::regexp_count(), regex::regexp_instr(), regex::regexp_like(), regex::regexp_match()] {
            assert_same_answers(function, &[Arc::clone(&wholes), Arc::clone(&patterns)]);
        }
    }

    #[test]
    fn every_match_in_a_long_text_is_found() {
        let column = |values: [&str; 4]| texts(values.map(|value| Some(value.to_owned())));
        let long = "grüße AB ab ".repeat(6_000);
        let wholes = column([&long, "ab", &long, &long]);
        let patterns = column(["(a)(b)", "b", "x*", "ab"]);
        assert_same_answers(regex::regexp_count(), &[Arc::clone(&wholes), Arc::clone(&patterns)]);
        let arguments = [wholes, patterns, column([r"\2$1", "", "-", "x"]), column(["gi", "g", "g", "i"])];
        assert_same_answers(regex::regexp_replace(), &arguments);
    }

    #[test]
    fn one_long_call_stops() {
        let [from, to] = ["a", "b"].map(|letter| ScalarValue::from(letter.repeat(1_000_000)));
        let error = Error::from(pairwise::levenshtein(&from, &to, &cancelled()).unwrap_err());
        assert_eq!(error.kind, Kind::Unavailable);
    }

    #[test]
    fn a_batch_stops_after_the_slice_in_which_it_is_cancelled() {
        let token = CancellationToken::new();
        let mut options = ConfigOptions::new();
        set_token(&mut options, token.clone());
        let column = ColumnarValue::Array(texts(vec![None; 10]));
        let result = in_slices(vec![column], 10, &[SLICE_WORK / 2; 10], &options, &|mut arguments, rows| {
            assert!(rows == 2 && !token.is_cancelled());
            token.cancel();
            Ok(arguments.remove(0))
        });
        assert_eq!(Error::from(result.unwrap_err()).kind, Kind::Unavailable);
    }
}
