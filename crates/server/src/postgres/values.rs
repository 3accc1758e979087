//! Values as clients send them, in text or in binary. One becomes a literal in a statement, so it can
//! stand wherever a literal can, and is quoted here so that it is never read as anything else.

use bytes::{Buf, Bytes};
use chrono::{DateTime, TimeDelta};
use pgwire::api::Type;
use tidemill_common::{Kind, Result};

use super::wire::value;

/// Postgres counts from the year 2000.
const EPOCH_SECONDS: i64 = 946_684_800;

/// A value in Postgres's text form, whichever form it came in.
pub(super) enum PgValue {
    Null,
    Text(String),
    List(Vec<PgValue>),
}

/// The types of lists, each with that of its items.
const LISTS: [(Type, Type); 15] = [
    (Type::BOOL_ARRAY, Type::BOOL),
    (Type::INT2_ARRAY, Type::INT2),
    (Type::INT4_ARRAY, Type::INT4),
    (Type::INT8_ARRAY, Type::INT8),
    (Type::FLOAT4_ARRAY, Type::FLOAT4),
    (Type::FLOAT8_ARRAY, Type::FLOAT8),
    (Type::NUMERIC_ARRAY, Type::NUMERIC),
    (Type::TEXT_ARRAY, Type::TEXT),
    (Type::VARCHAR_ARRAY, Type::VARCHAR),
    (Type::BYTEA_ARRAY, Type::BYTEA),
    (Type::DATE_ARRAY, Type::DATE),
    (Type::TIME_ARRAY, Type::TIME),
    (Type::TIMESTAMP_ARRAY, Type::TIMESTAMP),
    (Type::TIMESTAMPTZ_ARRAY, Type::TIMESTAMPTZ),
    (Type::INTERVAL_ARRAY, Type::INTERVAL),
];

fn item_of(list: &Type) -> Option<Type> {
    LISTS.into_iter().find(|(known, _)| known == list).map(|(_, item)| item)
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub(super) fn bytea(text: &str) -> Result<Vec<u8>> {
    let Some(digits) = text.strip_prefix("\\x") else { return Ok(text.into()) };
    let byte = |at: usize| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok();
    (0..digits.len())
        .step_by(2)
        .map(byte)
        .collect::<Option<_>>()
        .ok_or_else(|| Kind::Data.error("a bytea is not in hex"))
}

/// Decodes a binary NUMERIC, whose digits are in base 10,000.
fn numeric(bytes: &mut Bytes) -> Option<String> {
    let mut next = || bytes.try_get_i16().ok();
    let count = next()?;
    let weight = i32::from(next()?);
    let sign = next()?;
    let scale = usize::try_from(next()?).ok()?;
    let digits: Vec<i16> = (0..count).map(|_| next()).collect::<Option<_>>()?;
    let group =
        |power: i32| format!("{:04}", usize::try_from(weight - power).ok().and_then(|at| digits.get(at)).unwrap_or(&0));
    if weight >= 20 || scale >= 80 || ![0, 0x4000].contains(&sign) {
        return None;
    }
    let whole: String = (0..=weight.max(0)).rev().map(group).collect();
    let fraction: String = (1..=scale.div_ceil(4) as i32).map(|place| group(-place)).collect();
    Some(
        format!("{}{whole}.{}", if sign == 0 { "" } else { "-" }, fraction.get(..scale)?)
            .trim_end_matches('.')
            .to_owned(),
    )
}

fn binary(kind: &Type, mut bytes: Bytes) -> Option<PgValue> {
    if let Some(item) = item_of(kind) {
        let [dimensions, _, _] = [(); 3].map(|()| bytes.try_get_i32().ok());
        let count = if dimensions? == 1 { (bytes.try_get_i64().ok()? >> 32) as i32 } else { 0 };
        let next = |_| value(&mut bytes)?.map_or(Some(PgValue::Null), |bytes| binary(&item, bytes));
        if dimensions? > 1 {
            return None;
        }
        return (0..count).map(next).collect::<Option<_>>().map(PgValue::List);
    }
    let instant = |since: TimeDelta| DateTime::from_timestamp(EPOCH_SECONDS, 0)?.checked_add_signed(since);
    let text = match *kind {
        Type::BOOL => (bytes.try_get_u8().ok()? != 0).to_string(),
        Type::INT2 => bytes.try_get_i16().ok()?.to_string(),
        Type::INT4 => bytes.try_get_i32().ok()?.to_string(),
        Type::INT8 => bytes.try_get_i64().ok()?.to_string(),
        Type::OID => bytes.try_get_u32().ok()?.to_string(),
        Type::FLOAT4 => bytes.try_get_f32().ok()?.to_string(),
        Type::FLOAT8 => bytes.try_get_f64().ok()?.to_string(),
        Type::NUMERIC => numeric(&mut bytes)?,
        Type::DATE => instant(TimeDelta::try_days(bytes.try_get_i32().ok()?.into())?)?.date_naive().to_string(),
        Type::TIME => instant(TimeDelta::microseconds(bytes.try_get_i64().ok()?))?.time().to_string(),
        Type::TIMESTAMP | Type::TIMESTAMPTZ => {
            instant(TimeDelta::microseconds(bytes.try_get_i64().ok()?))?.to_rfc3339()
        }
        Type::INTERVAL => {
            let (micros, days, months) =
                (bytes.try_get_i64().ok()?, bytes.try_get_i32().ok()?, bytes.try_get_i32().ok()?);
            format!("{months} months {days} days {micros} microseconds")
        }
        Type::BYTEA => format!("\\x{}", hex(&std::mem::take(&mut bytes))),
        Type::UUID => [4, 2, 2, 2, 6].map(|length| hex(&bytes.split_to(bytes.len().min(length)))).join("-"),
        Type::JSONB => String::from_utf8(std::mem::take(&mut bytes).get(1..)?.into()).ok()?,
        Type::TEXT | Type::VARCHAR | Type::BPCHAR | Type::NAME | Type::JSON | Type::UNKNOWN => {
            String::from_utf8(std::mem::take(&mut bytes).into()).ok()?
        }
        _ => return None,
    };
    bytes.is_empty().then_some(PgValue::Text(text))
}

/// A list of one dimension, such as `{1,"a b",NULL}`.
fn list(text: &str) -> Option<PgValue> {
    let inner = text.trim().strip_prefix('{')?.strip_suffix('}')?;
    // A comma is added to end the last item.
    let mut characters = inner.chars().chain((!inner.is_empty()).then_some(','));
    let mut items = Vec::new();
    let mut item = String::new();
    let mut is_quoted = false;
    let mut was_quoted = false;
    while let Some(character) = characters.next() {
        match character {
            '\\' => item.push(characters.next()?),
            '"' => {
                is_quoted = !is_quoted;
                was_quoted = true;
            }
            '{' if !is_quoted => return None,
            ' ' if !is_quoted && (item.is_empty() || was_quoted) => {}
            ',' if !is_quoted => {
                let text = std::mem::take(&mut item);
                let is_null = !was_quoted && text.eq_ignore_ascii_case("null");
                items.push(if is_null { PgValue::Null } else { PgValue::Text(text) });
                was_quoted = false;
            }
            other => item.push(other),
        }
    }
    (!is_quoted).then_some(PgValue::List(items))
}

/// JDBC ends a date or a time of day with an offset, which Postgres passes over.
fn without_zone(text: &str) -> &str {
    let is_whole = |before: &str| before.ends_with(' ') || before.contains(':');
    text.rsplit_once(['+', '-']).filter(|(before, _)| is_whole(before)).map_or(text, |(before, _)| before.trim_end())
}

fn cast_name(kind: &Type, text: &str) -> Option<String> {
    let name = match *kind {
        Type::BOOL => "BOOLEAN",
        Type::INT2 | Type::INT4 | Type::INT8 | Type::OID => "BIGINT",
        Type::FLOAT4 => "REAL",
        Type::FLOAT8 => "DOUBLE",
        Type::NUMERIC if text.contains(['e', 'E', 'N', 'I']) => "DOUBLE",
        Type::NUMERIC => {
            return Some(format!("DECIMAL(38, {})", text.split_once('.').map_or(0, |(_, part)| part.len())));
        }
        Type::DATE => "DATE",
        Type::TIME => "TIME",
        Type::TIMESTAMP | Type::TIMESTAMPTZ => "TIMESTAMP",
        Type::INTERVAL => "INTERVAL",
        Type::BYTEA => "BYTEA",
        _ => return item_of(kind).map(|item| cast_name(&item, text).unwrap_or("VARCHAR".into()) + "[]"),
    };
    Some(name.to_owned())
}

impl PgValue {
    pub fn read(kind: &Type, bytes: Option<Bytes>, is_binary: bool) -> Result<Self> {
        let Some(bytes) = bytes else { return Ok(Self::Null) };
        let read = match (is_binary, str::from_utf8(&bytes)) {
            (true, _) => binary(kind, bytes),
            (_, Ok(text)) if item_of(kind).is_some() && !text.starts_with('[') => list(text),
            (_, Ok(text)) if [Type::DATE, Type::TIME].contains(kind) => Some(Self::Text(without_zone(text).to_owned())),
            (_, Ok(text)) => Some(Self::Text(text.to_owned())),
            (_, Err(_)) => return Err(Kind::Data.error("it is not UTF-8")),
        };
        read.ok_or_else(|| Kind::Data.error(format!("it is not a value of the type {kind}")))
    }

    pub fn literal(&self, kind: &Type) -> Result<String> {
        let cast = |literal: String, text: &str| {
            cast_name(kind, text).map_or(literal.clone(), |name| format!("CAST({literal} AS {name})"))
        };
        Ok(match self {
            Self::Null => cast("NULL".into(), ""),
            Self::List(items) if items.is_empty() => cast("make_array()".into(), ""),
            Self::List(items) => {
                let items = items.iter().map(|item| item.literal(&item_of(kind).unwrap_or(Type::TEXT)));
                format!("make_array({})", items.collect::<Result<Vec<_>>>()?.join(", "))
            }
            Self::Text(text) if *kind == Type::BYTEA => format!("X'{}'", hex(&bytea(text)?)),
            // An option or a window takes a number only as it is.
            Self::Text(text)
                if cast_name(kind, "").is_some_and(|name| name == "BIGINT") && text.parse::<u64>().is_ok() =>
            {
                text.trim_start_matches('+').to_owned()
            }
            Self::Text(text) => cast(format!("'{}'", text.replace('\'', "''")), text),
        })
    }

    /// The text that a stream's column reads, in which a list is JSON.
    pub fn cell(self) -> Option<String> {
        fn json(value: PgValue) -> serde_json::Value {
            match value {
                PgValue::Null => serde_json::Value::Null,
                PgValue::Text(text) => text.into(),
                PgValue::List(items) => items.into_iter().map(json).collect(),
            }
        }
        match self {
            Self::Null => None,
            Self::Text(text) => Some(text),
            other => Some(json(other).to_string()),
        }
    }
}
