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
    /// Where each parameter stands, which it is, and whether it is a column of a SELECT, which needs a name of its own.
    pub placeholders: Vec<(Range<usize>, usize, bool)>,
    pub types: Vec<Type>,
    /// The columns that the client was told of, which it will decode by.
    pub described: Option<SchemaRef>,
}

pub(super) struct Portal {
    /// `None` for an empty statement, and once it has begun.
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

    pub fn deallocate(&mut self, name: Option<&str>) -> &'static str {
        self.statements.retain(|known, _| name.is_some_and(|name| name != known));
        if name.is_some() { "DEALLOCATE" } else { "DEALLOCATE ALL" }
    }

    pub fn template(&mut self, name: &str) -> PgResult<&mut PreparedStatement> {
        self.statements.get_mut(name).ok_or_else(|| unknown("prepared statement", name, "26000"))
    }
}

pub(super) fn unknown(what: &str, name: &str, code: &'static str) -> PgError {
    PgError::Refused(Kind::NotFound.error(format!("there is no {what} named \"{name}\"")), code, None)
}

impl PreparedStatement {
    pub fn new(engine: &Engine, text: String, given: &[u32], may_read: bool) -> Result<Self> {
        let number = |token: &Token| {
            let Token::Placeholder(name) = token else { return None };
            usize::from(name.strip_prefix('$')?.parse::<u16>().ok()?).checked_sub(1)
        };
        let (words, mut placeholders, mut is_listing) = (words(&text)?.concat(), Vec::new(), vec![false]);
        // A function's $1 is its own argument.
        let is_function = words.iter().take(4).any(|word| word.0.to_string().eq_ignore_ascii_case("function"));
        for (at, (token, range)) in words.iter().enumerate().filter(|_| !is_function) {
            let is_any = |at: Option<usize>, known: &[&str]| {
                at.and_then(|at| words.get(at))
                    .is_none_or(|word| known.iter().any(|known| word.0.to_string().eq_ignore_ascii_case(known)))
            };
            match (token, is_listing.last_mut()) {
                (Token::LParen | Token::LBracket, _) => is_listing.push(false),
                (Token::RParen | Token::RBracket, _) => _ = is_listing.pop(),
                (Token::Word(_), Some(last)) if is_any(Some(at), &["select", "from", "order", "values"]) => {
                    *last = is_any(Some(at), &["select"])
                }
                (_, Some(last)) => placeholders.extend(number(token).map(|number| {
                    let is_item = *last
                        && is_any(at.checked_sub(1), &["select", ","])
                        && is_any(Some(at + 1), &[",", ")", "from"]);
                    (range.clone(), number, is_item)
                })),
                _ => {}
            }
        }
        let count = placeholders.iter().map(|placeholder| placeholder.1 + 1).chain([given.len()]).max().unwrap_or(0);
        let given = |at: usize| Type::from_oid(*given.get(at)?).filter(|kind| *kind != Type::UNKNOWN);
        let statement =
            (may_read && (0..count).any(|at| given(at).is_none())).then(|| parse(&text).ok()?.pop()).flatten();
        let found = statement.map(|statement| engine.parameter_types(&statement)).unwrap_or_default();
        let inferred =
            |at: usize| Some(postgres_type(&Field::new("", found.get(&format!("${}", at + 1))?.clone(), true)));
        let types = (0..count).map(|at| given(at).or_else(|| inferred(at)).unwrap_or(Type::TEXT)).collect();
        Ok(Self { text, placeholders, types, described: None })
    }

    fn filled(&self, literals: &[String]) -> Result<String> {
        let (mut text, mut from) = (String::new(), 0);
        for (at, (range, number, is_column)) in self.placeholders.iter().enumerate() {
            text.extend([&self.text[from..range.start], " ", &literals[*number], " "]);
            text.extend(is_column.then(|| format!("AS \"${}\" ", at + 1)));
            from = range.end;
            if text.len() > 2 * LONGEST_SQL {
                return Err(too_large(2 * LONGEST_SQL));
            }
        }
        Ok(text + &self.text[from..])
    }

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

    /// With a value of the right type for each parameter. Text is a length of time, which a window also takes.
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
