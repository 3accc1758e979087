//! Prepared statements. One is kept as its text, and each run parses it anew with its parameters
//! written in as literals. So any statement can have parameters, and none outlives a change of the catalog.

use std::collections::HashMap;
use std::ops::Range;

use arrow::datatypes::{Field, SchemaRef};
use datafusion::sql::sqlparser::tokenizer::Token;
use pgwire::api::Type;
use tidemill_common::{Error, Kind, Result};
use tidemill_engine::Engine;
use tidemill_sql::{parse, words};

use super::command::PgCommand;
use super::cursor::RowCursor;
use super::error::{PgError, PgResult};
use super::rows::{PgColumns, is_binary, postgres_type};
use super::values::PgValue;
use super::wire::Bind;
use crate::body::too_large;
use crate::statements::LONGEST_SQL;

pub(super) struct PreparedStatement {
    pub text: String,
    pub placeholders: Vec<ParameterUse>,
    /// The type of each parameter.
    pub types: Vec<Type>,
    /// The columns that the client was told of, which it will decode by.
    pub described: Option<SchemaRef>,
}

/// One use of a parameter, such as `$1`, in a statement's text.
pub(super) struct ParameterUse {
    range: Range<usize>,
    /// Counts from zero.
    parameter: usize,
    /// Whether it is a whole column of a SELECT, which then needs a name of its own.
    is_column: bool,
}

/// A statement with its parameters bound, whose rows the client may fetch in parts.
pub(super) struct Portal {
    /// It is `None` for an empty statement, and once the portal has been opened.
    pub command: Option<PgCommand>,
    pub described: Option<SchemaRef>,
    pub formats: Vec<i16>,
    pub open: Option<(RowCursor, PgColumns)>,
}

#[derive(Default)]
pub(super) struct PreparedStatements {
    pub statements: HashMap<String, PreparedStatement>,
    pub portals: HashMap<String, Portal>,
}

impl PreparedStatements {
    pub fn close_portals(&mut self) {
        self.portals.clear();
    }

    /// Forgets the statement of that name, or all of them.
    pub fn deallocate(&mut self, name: Option<&str>) {
        match name {
            Some(name) => {
                self.statements.remove(name);
            }
            None => self.statements.clear(),
        }
    }

    pub fn statement(&mut self, name: &str) -> PgResult<&mut PreparedStatement> {
        self.statements.get_mut(name).ok_or_else(|| unknown("prepared statement", name, "26000"))
    }
}

pub(super) fn unknown(what: &str, name: &str, code: &'static str) -> PgError {
    PgError::Refused(Kind::NotFound.error(format!("there is no {what} named \"{name}\"")), code, None)
}

fn find_placeholders(text: &str) -> Result<Vec<ParameterUse>> {
    let words = words(text)?.concat();
    // A function's $1 is its own argument.
    if words.iter().take(4).any(|word| word.0.to_string().eq_ignore_ascii_case("function")) {
        return Ok(Vec::new());
    }
    // The start and the end of the text match anything.
    let is_any = |at: Option<usize>, known: &[&str]| {
        at.and_then(|at| words.get(at))
            .is_none_or(|word| known.iter().any(|known| word.0.to_string().eq_ignore_ascii_case(known)))
    };
    let mut placeholders = Vec::new();
    // For each level of brackets that is open, this says whether it is in the column list of a SELECT.
    let mut in_select_list = vec![false];
    for (at, (token, range)) in words.iter().enumerate() {
        match (token, in_select_list.last_mut()) {
            (Token::LParen | Token::LBracket, _) => in_select_list.push(false),
            (Token::RParen | Token::RBracket, _) => {
                in_select_list.pop();
            }
            (Token::Word(_), Some(innermost)) if is_any(Some(at), &["select", "from", "order", "values"]) => {
                *innermost = is_any(Some(at), &["select"]);
            }
            (Token::Placeholder(name), Some(innermost)) if let Some(parameter) = parameter_index(name) => {
                let is_column = *innermost
                    && is_any(at.checked_sub(1), &["select", ","])
                    && is_any(Some(at + 1), &[",", ")", "from"]);
                placeholders.push(ParameterUse { range: range.clone(), parameter, is_column });
            }
            _ => {}
        }
    }
    Ok(placeholders)
}

fn parameter_index(name: &str) -> Option<usize> {
    usize::from(name.strip_prefix('$')?.parse::<u16>().ok()?).checked_sub(1)
}

impl PreparedStatement {
    /// `given` has the OIDs of the types that the client has declared. The others are inferred from the catalog if the
    /// client `may_read` it, and are text otherwise.
    pub fn new(engine: &Engine, text: String, given: &[u32], may_read: bool) -> Result<Self> {
        let _memory = engine.reserve_for_sql(&text)?;
        let placeholders = find_placeholders(&text)?;
        let count = placeholders.iter().map(|placeholder| placeholder.parameter + 1).fold(given.len(), usize::max);
        let given = |at: usize| Type::from_oid(*given.get(at)?).filter(|kind| *kind != Type::UNKNOWN);
        let infers = may_read && (0..count).any(|at| given(at).is_none());
        let statement = if infers { parse(&text).ok().and_then(|mut statements| statements.pop()) } else { None };
        let found = statement.map(|statement| engine.parameter_types(&statement)).unwrap_or_default();
        let inferred =
            |at: usize| Some(postgres_type(&Field::new("", found.get(&format!("${}", at + 1))?.clone(), true)));
        let types = (0..count).map(|at| given(at).or_else(|| inferred(at)).unwrap_or(Type::TEXT)).collect();
        Ok(Self { text, placeholders, types, described: None })
    }

    fn filled(&self, literals: &[String]) -> Result<String> {
        let mut text = String::new();
        let mut from = 0;
        for (at, ParameterUse { range, parameter, is_column }) in self.placeholders.iter().enumerate() {
            text.extend([&self.text[from..range.start], " ", &literals[*parameter], " "]);
            if *is_column {
                text.push_str(&format!("AS \"${}\" ", at + 1));
            }
            from = range.end;
            if text.len() > 2 * LONGEST_SQL {
                return Err(too_large(2 * LONGEST_SQL));
            }
        }
        Ok(text + &self.text[from..])
    }

    /// The text with the values of a Bind message in place of its parameters.
    pub fn bound(&self, Bind { formats, values, .. }: &Bind) -> Result<String> {
        if values.len() != self.types.len() {
            return Err(Kind::Request.error(format!(
                "the statement has {} parameters, and {} are given",
                self.types.len(),
                values.len()
            )));
        }
        let literal = |(at, kind): (usize, &Type)| {
            let literal =
                PgValue::read(kind, values[at].clone(), is_binary(formats, at)).and_then(|value| value.literal(kind));
            literal.map_err(|error: Error| error.context(format_args!("the parameter ${}", at + 1)))
        };
        self.filled(&self.types.iter().enumerate().map(literal).collect::<Result<Vec<_>>>()?)
    }

    /// The text with a stand-in of the right type for each parameter, from which its columns can be found. The stand-in
    /// for text is a length of time, so that it also fits a window's width.
    pub fn sample(&self) -> Result<String> {
        let literal = |kind: &Type| {
            if *kind == Type::TEXT || *kind == Type::VARCHAR {
                Ok("'1 hour'".into())
            } else {
                PgValue::Null.literal(kind)
            }
        };
        self.filled(&self.types.iter().map(literal).collect::<Result<Vec<_>>>()?)
    }
}
