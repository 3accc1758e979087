//! Prepared statements. One is kept as its text, and each run parses it anew with its parameters
//! written in as literals. So any statement can have parameters, and none outlives a change of the catalog.

use std::collections::HashMap;
use std::ops::Range;

use arrow::datatypes::{Field, SchemaRef};
use datafusion::sql::sqlparser::tokenizer::Token;
use pgwire::api::Type;
use pgwire::messages::PgWireBackendMessage as Out;
use pgwire::messages::data::{NoData, ParameterDescription};
use pgwire::messages::extendedquery::{BindComplete, CloseComplete, ParseComplete, PortalSuspended};
use pgwire::messages::response::EmptyQueryResponse;
use tidemill_common::{Error, Kind, Result};
use tidemill_engine::Engine;
use tidemill_sql::{parse, words};

use super::command::Command;
use super::cursor::Cursor;
use super::rows::{Columns, is_binary, postgres_type};
use super::session::Session;
use super::values::Value;
use super::wire::{Bind, Message, violation};
use super::{Outcome, Stop};
use crate::access::Role;
use crate::admission::Workload;
use crate::body::too_large;
use crate::statements::LONGEST_SQL;

const MOST_STATEMENTS: usize = 10_000;
const MOST_PORTALS: usize = 16;

struct Template {
    text: String,
    /// Where each parameter stands, which it is, and whether it is a column of a SELECT, which needs a name of its own.
    gaps: Vec<(Range<usize>, usize, bool)>,
    types: Vec<Type>,
    /// The columns that the client was told of, which it will decode by.
    described: Option<SchemaRef>,
}

struct Portal {
    /// `None` for an empty statement, and once it has begun.
    command: Option<Command>,
    described: Option<SchemaRef>,
    formats: Vec<i16>,
    open: Option<(Cursor, Columns)>,
}

#[derive(Default)]
pub(super) struct Prepared {
    statements: HashMap<String, Template>,
    portals: HashMap<String, Portal>,
}

impl Prepared {
    pub fn close_portals(&mut self) {
        self.portals.clear();
    }

    pub fn deallocate(&mut self, name: Option<&str>) -> &'static str {
        self.statements.retain(|known, _| name.is_some_and(|name| name != known));
        if name.is_some() { "DEALLOCATE" } else { "DEALLOCATE ALL" }
    }

    fn template(&mut self, name: &str) -> Outcome<&mut Template> {
        self.statements.get_mut(name).ok_or_else(|| unknown("prepared statement", name, "26000"))
    }
}

fn unknown(what: &str, name: &str, code: &'static str) -> Stop {
    Stop::Refused(Kind::NotFound.error(format!("there is no {what} named \"{name}\"")), code, None)
}

impl Template {
    fn new(engine: &Engine, text: String, given: &[u32], may_read: bool) -> Result<Self> {
        let number = |token: &Token| {
            let Token::Placeholder(name) = token else { return None };
            usize::from(name.strip_prefix('$')?.parse::<u16>().ok()?).checked_sub(1)
        };
        let (words, mut gaps, mut is_listing) = (words(&text)?.concat(), Vec::new(), vec![false]);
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
                (_, Some(last)) => gaps.extend(number(token).map(|number| {
                    let is_item = *last
                        && is_any(at.checked_sub(1), &["select", ","])
                        && is_any(Some(at + 1), &[",", ")", "from"]);
                    (range.clone(), number, is_item)
                })),
                _ => {}
            }
        }
        let count = gaps.iter().map(|gap| gap.1 + 1).chain([given.len()]).max().unwrap_or(0);
        let given = |at: usize| Type::from_oid(*given.get(at)?).filter(|kind| *kind != Type::UNKNOWN);
        let statement =
            (may_read && (0..count).any(|at| given(at).is_none())).then(|| parse(&text).ok()?.pop()).flatten();
        let found = statement.map(|statement| engine.parameter_types(&statement)).unwrap_or_default();
        let inferred =
            |at: usize| Some(postgres_type(&Field::new("", found.get(&format!("${}", at + 1))?.clone(), true)));
        let types = (0..count).map(|at| given(at).or_else(|| inferred(at)).unwrap_or(Type::TEXT)).collect();
        Ok(Self { text, gaps, types, described: None })
    }

    fn filled(&self, literals: &[String]) -> Result<String> {
        let (mut text, mut from) = (String::new(), 0);
        for (at, (range, number, is_column)) in self.gaps.iter().enumerate() {
            text.extend([&self.text[from..range.start], " ", &literals[*number], " "]);
            text.extend(is_column.then(|| format!("AS \"${}\" ", at + 1)));
            from = range.end;
            if text.len() > 2 * LONGEST_SQL {
                return Err(too_large(2 * LONGEST_SQL));
            }
        }
        Ok(text + &self.text[from..])
    }

    fn bound(&self, Bind { formats, values, .. }: &Bind) -> Result<String> {
        if values.len() != self.types.len() {
            return Err(Kind::Request.error(format!(
                "the statement has {} parameters, and {} are given",
                self.types.len(),
                values.len()
            )));
        }
        let literal = |(at, kind): (usize, &Type)| {
            let literal =
                Value::read(kind, values[at].clone(), is_binary(formats, at)).and_then(|value| value.literal(kind));
            literal.map_err(|error: Error| error.context(format_args!("the parameter ${}", at + 1)))
        };
        self.filled(&self.types.iter().enumerate().map(literal).collect::<Result<Vec<_>>>()?)
    }

    /// With a value of the right type for each parameter. Text is a length of time, which a window also takes.
    fn sample(&self) -> Result<String> {
        let literal = |kind: &Type| {
            if *kind == Type::TEXT || *kind == Type::VARCHAR {
                Ok("'1 hour'".into())
            } else {
                Value::Null.literal(kind)
            }
        };
        self.filled(&self.types.iter().map(literal).collect::<Result<Vec<_>>>()?)
    }
}

impl Session<'_> {
    async fn one_command(&mut self, text: String, is_as_written: bool) -> Outcome<Option<Command>> {
        let mut commands = self.sort(text, is_as_written).await?;
        if commands.len() > 1 {
            return Err(Kind::Sql
                .error("these statements cannot be prepared together")
                .hint("send them one at a time")
                .into());
        }
        Ok(commands.pop())
    }

    pub async fn extended(&mut self, message: Message) -> Outcome {
        let reply = match message {
            Message::Parse { name, text, types } => {
                let others = self.prepared.statements.iter().filter(|(known, _)| **known != name);
                let bytes: usize =
                    others.map(|(name, template)| name.len() + template.text.len() + 16 * template.types.len()).sum();
                if self.prepared.statements.len() >= MOST_STATEMENTS || bytes > LONGEST_SQL {
                    return Err(Kind::TooLarge
                        .error("the connection has too many prepared statements")
                        .hint("close some")
                        .into());
                }
                let (turn, may_read) = (self.app.bodies.turn(text.as_bytes()).await, self.role != Role::Ingest);
                let template = self
                    .work(Workload::Parse, move |engine, _| (Template::new(engine, text, &types, may_read), turn).0)
                    .await??;
                self.prepared.statements.insert(name, template);
                Out::ParseComplete(ParseComplete::new())
            }
            Message::Bind(bind) => {
                if self.prepared.portals.len() >= MOST_PORTALS && !self.prepared.portals.contains_key(&bind.portal) {
                    return Err(Kind::TooLarge
                        .error(format!("a connection can have {MOST_PORTALS} open results"))
                        .into());
                }
                let template = self.prepared.template(&bind.statement)?;
                let (text, is_as_written, described) =
                    (template.bound(&bind)?, template.gaps.is_empty(), template.described.clone());
                let command = self.one_command(text, is_as_written).await?;
                self.prepared
                    .portals
                    .insert(bind.portal, Portal { command, described, formats: bind.result_formats, open: None });
                Out::BindComplete(BindComplete::new())
            }
            Message::Describe { is_portal: false, name } => self.describe(&name).await?,
            Message::Describe { name, .. } => {
                let portal = self.begin(&name, false).await?;
                let description = portal.open.as_ref().map(|(_, columns)| Out::RowDescription(columns.description()));
                self.prepared.portals.insert(name, portal);
                description.unwrap_or(Out::NoData(NoData::new()))
            }
            Message::Execute { portal, most_rows } => return self.fetch(portal, most_rows).await,
            Message::Close { is_portal, name } => {
                self.prepared.portals.retain(|known, _| !is_portal || *known != name);
                self.prepared.statements.retain(|known, _| is_portal || *known != name);
                Out::CloseComplete(CloseComplete::new())
            }
            Message::Flush => return self.wire.flush().await,
            // A client goes on sending a COPY that was refused halfway.
            Message::Sync | Message::CopyData(_) | Message::CopyDone | Message::CopyFail(_) => return Ok(()),
            Message::Password(_) | Message::Query(_) | Message::Terminate => {
                return Err(violation("a message comes out of turn"));
            }
        };
        self.wire.send(reply);
        Ok(())
    }

    async fn describe(&mut self, name: &str) -> Outcome<Out> {
        let template = self.prepared.template(name)?;
        let (text, is_as_written) = (template.sample()?, template.gaps.is_empty());
        let types = template.types.iter().map(Type::oid).collect();
        let is_read = words(&text)?
            .concat()
            .first()
            .is_some_and(|first| !["create", "insert"].contains(&&*first.0.to_string().to_lowercase()));
        let schema = match if is_read { self.one_command(text, is_as_written).await? } else { None } {
            Some(Command::Read(read)) => Some(self.open(read, false).await?.schema),
            _ => None,
        };
        self.wire.send(Out::ParameterDescription(ParameterDescription::new(types)));
        let columns = schema.as_ref().map(|schema| Columns::new(schema, &[])).transpose()?;
        self.prepared.template(name)?.described = schema;
        Ok(columns.map_or(Out::NoData(NoData::new()), |columns| Out::RowDescription(columns.description())))
    }

    /// Takes a portal, and opens its rows if it has any. They keep any columns that the client was `told` of.
    async fn begin(&mut self, name: &str, told: bool) -> Outcome<Portal> {
        let mut portal = self.prepared.portals.remove(name).ok_or_else(|| unknown("portal", name, "34000"))?;
        if let Some(Command::Read(read)) = portal.command.take_if(|command| matches!(command, Command::Read(_))) {
            let cursor = self.open(read, true).await?;
            let columns =
                Columns::new(portal.described.as_ref().filter(|_| told).unwrap_or(&cursor.schema), &portal.formats)?;
            portal.open = Some((cursor, columns));
        }
        Ok(portal)
    }

    async fn fetch(&mut self, name: String, most_rows: i32) -> Outcome {
        let mut portal = self.begin(&name, true).await?;
        match (&mut portal.open, portal.command.take()) {
            (Some((cursor, columns)), _) => {
                let most = usize::try_from(most_rows).ok().filter(|most| *most > 0).unwrap_or(usize::MAX);
                match self.send_rows(cursor, columns, None, most).await? {
                    (sent, true) => self.wire.complete(format!("SELECT {sent}")),
                    (_, false) => self.wire.send(Out::PortalSuspended(PortalSuspended::new())),
                }
                self.prepared.portals.insert(name, portal);
            }
            (None, Some(command)) => self.command(command).await?,
            (None, None) => self.wire.send(Out::EmptyQueryResponse(EmptyQueryResponse::new())),
        }
        Ok(())
    }
}
