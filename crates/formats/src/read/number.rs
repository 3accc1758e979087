//! Numbers and truth values from text. The plain spelling is tried first; others are taken only where
//! they can mean one thing, and nothing is wrapped or cut to fit.

use std::borrow::Cow;
use std::str::FromStr;

use super::decoded::Reason;

pub(super) const OUT_OF_RANGE: &str = "out of range for its type";

pub(super) fn boolean(text: &str) -> Result<bool, Reason> {
    let is_any = |words: [&str; 5]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
    match (is_any(["true", "t", "yes", "y", "1"]), is_any(["false", "f", "no", "n", "0"])) {
        (false, false) => Err("not true or false".into()),
        (truth, _) => Ok(truth),
    }
}

/// Digits, perhaps after a minus. Ids and times in nanoseconds have 19, which is as many as can fit.
#[inline]
pub(super) fn plain_integer(text: &[u8]) -> Option<i64> {
    let (sign, digits) = text.strip_prefix(b"-").map_or((1, text), |digits| (-1, digits));
    (1..=19).contains(&digits.len()).then_some(())?;
    let add = |sum: u64, byte: &u8| byte.is_ascii_digit().then(|| sum * 10 + u64::from(byte - b'0'));
    let magnitude = digits.iter().try_fold(0, add)?;
    Some(sign * i64::try_from(magnitude).ok()?)
}

#[inline]
pub(super) fn integer<T: lexical_core::FromLexical + TryFrom<i128>>(
    text: &str,
    point: Option<char>,
) -> Result<T, Reason> {
    lexical_core::parse(text.as_bytes()).or_else(|_| {
        let whole = scaled(&plain(text, point)?, 0)?;
        let hint = "not a whole number; declare the column as DOUBLE or DECIMAL, or if that marks thousands, set decimal_separator";
        whole.ok_or(hint)?.try_into().map_err(|_| OUT_OF_RANGE.into())
    })
}

#[inline]
pub(super) fn float<T: FromStr + Copy + Into<f64>>(text: &str, point: Option<char>) -> Result<T, Reason> {
    let value: T = match text.parse() {
        Ok(value) if point != Some(',') => value,
        _ => plain(text, point)?.parse().map_err(|_| "not a number")?,
    };
    let overflows = value.into().is_infinite() && text.contains(|c: char| c.is_ascii_digit());
    let vanishes = || text.split(['e', 'E']).next().is_some_and(|digits| digits.contains(|c| matches!(c, '1'..='9')));
    if overflows || (value.into() == 0.0 && vanishes()) { Err(OUT_OF_RANGE.into()) } else { Ok(value) }
}

pub(super) fn decimal(text: &str, point: Option<char>, precision: u8, scale: i8) -> Result<i128, Reason> {
    let value = scaled(&plain(text, point)?, scale)?
        .ok_or_else(|| format!("more exact than the column's {scale} decimal places"))?;
    if value.unsigned_abs() < 10u128.pow(precision.into()) { Ok(value) } else { Err(OUT_OF_RANGE.into()) }
}

/// Refuses a number such as `1.200`, for where others beside it have a decimal comma.
pub(super) fn unless_thousands(text: &str) -> Result<&str, Reason> {
    let is_ambiguous = text.contains('.') && is_grouped(text, &['.']);
    if is_ambiguous {
        Err("ambiguous beside numbers with a decimal comma; set the stream option decimal_separator".into())
    } else {
        Ok(text)
    }
}

/// Whether a number can only be read with a comma for its decimals.
pub(super) fn has_decimal_comma(text: &str) -> bool {
    let text = text.trim_matches(' ');
    text.rsplit_once(',')
        .is_some_and(|(whole, fraction)| !fraction.contains('.') && !whole.contains(',') && !is_grouped(text, &[',']))
        && float::<f64>(text, None).is_ok()
}

/// The number times ten to the power of `scale`, or `None` if that is not whole.
fn scaled(plain: &str, scale: i8) -> Result<Option<i128>, Reason> {
    let (mantissa, exponent) = plain.split_once(['e', 'E']).unwrap_or((plain, "0"));
    let unsigned = mantissa.strip_prefix(['-', '+']).unwrap_or(mantissa);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let digits = [whole, fraction].concat();
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    if !is_number {
        return Err("not a number".into());
    }
    let exponent: i32 = exponent.parse().map_err(|_| "not a number")?;
    let significant = digits.trim_end_matches('0');
    if significant.is_empty() {
        return Ok(Some(0));
    }
    let shift = i64::from(exponent) + i64::from(scale) + whole.len() as i64 - significant.len() as i64;
    let value = || significant.parse::<i128>().ok()?.checked_mul(10i128.checked_pow(shift.try_into().ok()?)?);
    let sign = if mantissa.starts_with('-') { -1 } else { 1 };
    if shift < 0 { Ok(None) } else { Ok(Some(sign * value().ok_or(OUT_OF_RANGE)?)) }
}

/// The number with a point for decimals and nothing between thousands.
fn plain(text: &str, point: Option<char>) -> Result<Cow<'_, str>, Reason> {
    const SPACERS: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '\u{2019}'];
    let is_plain = text.is_ascii()
        && !text.contains([',', ' ', '\''])
        && text.matches('.').count() <= usize::from(point != Some(','));
    if is_plain {
        return Ok(text.into());
    }
    let text = text.replace('\u{2212}', "-");
    let last = text.rfind(['.', ',']).map(|at| char::from(text.as_bytes()[at]));
    let point = match (point, last) {
        (Some(point), _) => point,
        (_, Some(',')) if text.matches(',').count() > 1 => '.',
        (_, Some('.')) if text.matches('.').count() > 1 => ',',
        (_, Some(',')) if !text.contains('.') && is_grouped(&text, &[',']) => {
            return Err(
                "ambiguous, as its comma may mark decimals or thousands; set the stream option decimal_separator"
                    .into(),
            );
        }
        (_, last) => last.unwrap_or('.'),
    };
    let (whole, fraction) =
        text.split_once(point).map_or((text.as_str(), None), |(whole, fraction)| (whole, Some(fraction)));
    let marks = [&SPACERS[..], &[if point == ',' { '.' } else { ',' }]].concat();
    if whole.contains(&marks[..]) && !is_grouped(whole, &marks) {
        return Err("not a number".into());
    }
    Ok((whole.replace(&marks[..], "") + &fraction.map(|fraction| format!(".{fraction}")).unwrap_or_default()).into())
}

/// Whether `marks` cut the digits into thousands.
fn is_grouped(text: &str, marks: &[char]) -> bool {
    let mut groups = text.trim_start_matches(['-', '+']).split(marks);
    let leads = groups.next().is_some_and(|first| (1..=3).contains(&first.len()) && !first.starts_with('0'));
    leads && groups.all(|group| group.len() == 3 && group.bytes().all(|byte| byte.is_ascii_digit()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plain_integer_is_exact_or_left_to_the_general_reader() {
        assert_eq!(plain_integer(b"9223372036854775807"), Some(i64::MAX));
        assert_eq!(plain_integer(b"-9223372036854775807"), Some(-i64::MAX));
        for other in ["9223372036854775808", "9999999999999999999", "18446744073709551616", "-", "1e3"] {
            assert_eq!(plain_integer(other.as_bytes()), None, "{other}");
        }
    }
}
