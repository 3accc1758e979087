//! Classifies a client's statements. Those of Tidemill's dialect go to the engine. Those that only Postgres has, such
//! as `BEGIN`, `SET`, `COPY` and SELECTs on its catalog, are answered by this port.

use std::ops::Range;

use datafusion::sql::sqlparser::tokenizer::Token;
use tidemill_common::{Error, Kind, Place};
use tidemill_sql::{Statement, Word, parse, words};

use super::copy::CopyOptions;
use super::error::{PgError, PgResult};
use super::tokens::{TokenReader, unquoted};

const CATALOG_SCHEMAS: [&str; 2] = ["pg_catalog", "information_schema"];
const CATALOG_FUNCTIONS: [&str; 5] =
    ["version", "current_schema", "current_schemas", "current_database", "current_setting"];
const CATALOG_WORDS: [&str; 2] = ["current_user", "session_user"];
const DIALECT_SHOWS: [&str; 7] = ["create", "streams", "tables", "views", "functions", "queries", "sinks"];

#[derive(Clone)]
pub(super) struct Subscription {
    pub query: String,
    pub after: Option<i64>,
    pub limit: Option<usize>,
}

/// Statements of the dialect, which take effect together.
#[derive(Clone)]
pub(super) struct StatementGroup {
    pub statements: Vec<Statement>,
    pub text: String,
    /// How many characters of the client's message come before it. It is `None` if parameters were filled in.
    pub start: Option<usize>,
}

#[derive(Clone)]
pub(super) enum ReadCommand {
    Dialect(StatementGroup),
    Catalog(String),
    Setting(String),
    Subscribe(Subscription),
}

#[derive(Clone)]
pub(super) enum PgCommand {
    Read(ReadCommand),
    /// Statements that give no rows, and the completion tag of the last.
    Change(StatementGroup, String),
    CopyIn {
        stream: String,
        columns: Vec<String>,
        options: CopyOptions,
    },
    CopyOut(ReadCommand, CopyOptions),
    Begin,
    Commit,
    Rollback,
    Savepoint(String),
    RollbackTo(String),
    Release(String),
    Set(String, String),
    /// Forgets one prepared statement, or all.
    Deallocate(Option<String>),
    /// Does nothing, and is answered with this completion tag.
    Idle(&'static str),
}

impl StatementGroup {
    /// Turns an error's line and column into the position in the client's message, which is what the protocol reports.
    pub fn locate(&self, error: Error) -> PgError {
        let position = |(start, Place { line, column }): (usize, Place)| {
            let before = self.text.split_inclusive('\n').take((line as usize).saturating_sub(1));
            start + before.map(|line| line.chars().count()).sum::<usize>() + column as usize
        };
        let position = self.start.zip(error.place).map(position);
        match error.into() {
            PgError::Refused(error, code, _) => PgError::Refused(Error { place: None, ..error }, code, position),
            other => other,
        }
    }
}

fn span(words: &[Word]) -> Range<usize> {
    words.first().map_or(0, |first| first.1.start)..words.last().map_or(0, |last| last.1.end)
}

/// Turns the text of one message into commands. Adjacent statements of the dialect become one command.
pub(super) struct CommandClassifier<'a> {
    pub text: &'a str,
    pub is_as_written: bool,
    /// Whether the user has a relation of this name.
    pub is_taken: &'a dyn Fn(&str) -> bool,
}

impl CommandClassifier<'_> {
    pub fn commands(&self) -> PgResult<Vec<PgCommand>> {
        let statements = words(self.text).map_err(|error| self.unparsed(0..self.text.len()).locate(error))?;
        let classified =
            statements.iter().map(|words| Ok((self.protocol_command(words)?, words))).collect::<PgResult<Vec<_>>>()?;
        let mut commands = Vec::new();
        for run in classified.chunk_by(|a, b| a.0.is_none() && b.0.is_none()) {
            let [(first, start), (_, last)] = [&run[0], &run[run.len() - 1]];
            if let Some(command) = first {
                commands.push(command.clone());
                continue;
            }
            let request = self.request(span(start).start..span(last).end)?;
            if request.statements.last().is_some_and(Statement::is_read) {
                commands.push(PgCommand::Read(ReadCommand::Dialect(request)));
            } else {
                commands.push(PgCommand::Change(request, tag(last)));
            }
        }
        Ok(commands)
    }

    fn unparsed(&self, range: Range<usize>) -> StatementGroup {
        let start = self.is_as_written.then(|| self.text[..range.start].chars().count());
        StatementGroup { statements: Vec::new(), text: self.text[range].to_owned(), start }
    }

    fn request(&self, range: Range<usize>) -> PgResult<StatementGroup> {
        let mut request = self.unparsed(range);
        if request.text.contains("\\x") || request.text.contains("public") {
            translate(&mut request.text, (self.is_taken)("public"));
        }
        Ok(StatementGroup { statements: parse(&request.text).map_err(|error| request.locate(error))?, ..request })
    }

    fn reads_catalog(&self, words: &[Word]) -> bool {
        let is_call = |at: usize| words.get(at + 1).is_some_and(|next| next.0 == Token::LParen);
        let is_read =
            |at: usize| at > 0 && ["from", "join"].iter().any(|word| TokenReader(&words[at - 1..]).sees(word));
        let names = |(at, word): (usize, &Word)| {
            let Token::Word(word) = &word.0 else { return false };
            let name = word.value.to_ascii_lowercase();
            let is_known = [&CATALOG_SCHEMAS[..], &CATALOG_WORDS].concat().contains(&&*name)
                || (is_call(at) && CATALOG_FUNCTIONS.contains(&&*name))
                || (name.starts_with("pg_") && (is_call(at) || is_read(at)));
            is_known && !(self.is_taken)(&name)
        };
        ["select", "with"].iter().any(|word| TokenReader(words).sees(word)) && words.iter().enumerate().any(names)
    }

    /// Parses a statement that this port answers. It returns `None` for one of the dialect.
    fn protocol_command(&self, words: &[Word]) -> PgResult<Option<PgCommand>> {
        let mut rest = TokenReader(words.get(1..).unwrap_or_default());
        let savepoint = || TokenReader(&words[(words.len() - 1).max(1)..]).value("a savepoint's name");
        Ok(Some(match words.first().and_then(|first| unquoted(&first.0)).unwrap_or_default().as_str() {
            "begin" | "start" => PgCommand::Begin,
            "commit" | "end" => PgCommand::Commit,
            "rollback" | "abort" if !words.iter().any(|word| unquoted(&word.0).is_some_and(|word| word == "to")) => {
                PgCommand::Rollback
            }
            "rollback" => PgCommand::RollbackTo(savepoint()?),
            "savepoint" => PgCommand::Savepoint(savepoint()?),
            "release" => PgCommand::Release(savepoint()?),
            "close" if rest.sees("all") => PgCommand::Idle("CLOSE CURSOR ALL"),
            "unlisten" => PgCommand::Idle("UNLISTEN"),
            "reset" => PgCommand::Idle("RESET"),
            "discard" => PgCommand::Deallocate(None),
            "deallocate" => {
                rest.eat("prepare");
                PgCommand::Deallocate(if rest.eat("all") { None } else { Some(rest.value("a name")?) })
            }
            "set" => {
                if !rest.eat("session") {
                    rest.eat("local");
                }
                let name = rest.value("a setting")?;
                if !rest.eat("to") {
                    rest.eat_token(Token::Eq);
                }
                PgCommand::Set(name, rest.rest())
            }
            "show" if !DIALECT_SHOWS.iter().any(|word| rest.sees(word)) => {
                PgCommand::Read(ReadCommand::Setting(rest.rest()))
            }
            "subscribe" => {
                let query = rest.relation()?;
                let after = rest.number_after("after")?;
                let limit = rest.number_after("limit")?;
                if !rest.is_done() {
                    return Err(rest.expected("AFTER, LIMIT or the end of the statement").into());
                }
                PgCommand::Read(ReadCommand::Subscribe(Subscription { query, after, limit }))
            }
            "copy" => self.copy(rest)?,
            _ if self.reads_catalog(words) => PgCommand::Read(ReadCommand::Catalog(self.text[span(words)].to_owned())),
            _ => return Ok(None),
        }))
    }

    fn copy(&self, mut rest: TokenReader<'_>) -> PgResult<PgCommand> {
        let files = |error: Error| error.hint("COPY does not touch the server's files; in psql, use \\copy");
        if rest.eat_token(Token::LParen) {
            let is_end = |pair: &[Word]| pair[0].0 == Token::RParen && TokenReader(&pair[1..]).sees("to");
            let end =
                rest.0.windows(2).rposition(is_end).ok_or_else(|| rest.expected("a statement and ) TO STDOUT"))?;
            let inner = &rest.0[..end];
            let mut rest = TokenReader(&rest.0[end + 2..]);
            if !rest.eat("stdout") {
                return Err(files(rest.expected("STDOUT")).into());
            }
            let read = match self.protocol_command(inner)? {
                Some(PgCommand::Read(read)) => read,
                Some(_) => return Err(Kind::Sql.error("COPY takes a statement that gives rows").into()),
                None => ReadCommand::Dialect(self.request(span(inner))?),
            };
            return Ok(PgCommand::CopyOut(read, CopyOptions::read(rest)?));
        }
        let stream = rest.relation()?;
        let mut columns = Vec::new();
        while rest.eat_token(if columns.is_empty() { Token::LParen } else { Token::Comma }) {
            columns.push(rest.value("a column")?);
        }
        if (!columns.is_empty() && !rest.eat_token(Token::RParen)) || !rest.eat("from") {
            return Err(rest.expected("FROM STDIN").hint("to read rows, write COPY (SELECT ...) TO STDOUT").into());
        }
        if !rest.eat("stdin") {
            return Err(files(rest.expected("STDIN")).into());
        }
        Ok(PgCommand::CopyIn { stream, columns, options: CopyOptions::read(rest)? })
    }
}

/// Rewrites two spellings of Postgres's, and leaves every other word in its place: `'\x00'::bytea`, and the schema `public`.
fn translate(text: &mut String, is_public_taken: bool) {
    for three in words(text).unwrap_or_default().concat().windows(3) {
        let is = |at: usize, word| TokenReader(&three[at..]).sees(word);
        let start = three[0].1.start;
        if text[start..].starts_with("'\\x") && three[1].0 == Token::DoubleColon && is(2, "bytea") {
            text.replace_range(start..start + 3, " X'");
        } else if ["from", "join", "into", "table"].into_iter().any(|word| is(0, word))
            && (is(1, "public") && !is_public_taken)
            && three[2].0 == Token::Period
        {
            for (_, range) in &three[1..] {
                text.replace_range(range.clone(), &" ".repeat(range.len()));
            }
        }
    }
}

/// What a client is told that a statement was, such as `CREATE QUERY`.
fn tag(words: &[Word]) -> String {
    let mut words = words
        .iter()
        .filter_map(|word| unquoted(&word.0))
        .filter(|word| !["or", "replace", "external"].contains(&&**word));
    let first = words.next().unwrap_or_default();
    match first.as_str() {
        "insert" => "INSERT 0".to_owned(),
        "create" | "drop" | "alter" | "refresh" => {
            format!("{first} {}", words.next().unwrap_or_default()).to_uppercase()
        }
        _ => first.to_uppercase(),
    }
}
