//! Parses the dialect's own statements, and hands SELECT and its kin to DataFusion's parser.
//! Every error has a place.

mod create;

use std::ops::Range;

use datafusion::sql::parser::DFParserBuilder;
use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Span, Token, TokenWithSpan};
use tidemill_common::{DEEPEST, Error, Kind, Place, Result};

use super::script::SqlScript;
use super::{Action, Alteration, Dialect, Name, ObjectKind, ParsedSql, Skip, Statement, parse_budget};

const KINDS: [(&str, &str, ObjectKind); 6] = [
    ("STREAM", "STREAMS", ObjectKind::Stream),
    ("TABLE", "TABLES", ObjectKind::Table),
    ("VIEW", "VIEWS", ObjectKind::View),
    ("FUNCTION", "FUNCTIONS", ObjectKind::Function),
    ("QUERY", "QUERIES", ObjectKind::Query),
    ("SINK", "SINKS", ObjectKind::Sink),
];

const FIRST_WORDS: [&str; 15] = [
    "SELECT",
    "WITH",
    "VALUES",
    "CREATE",
    "DROP",
    "INSERT",
    "UPDATE",
    "DELETE",
    "MERGE",
    "ALTER",
    "REFRESH",
    "SHOW",
    "DESCRIBE",
    "EXPLAIN",
    "CHECKPOINT",
];

/// How many of `tokens` come before the first comma outside brackets.
fn length_of_item(tokens: &[TokenWithSpan]) -> usize {
    let mut depth = 0;
    for (position, token) in tokens.iter().enumerate() {
        match token.token {
            Token::LParen | Token::LBracket | Token::LBrace => depth += 1,
            Token::RParen | Token::RBracket | Token::RBrace => depth -= 1,
            Token::Comma if depth == 0 => return position,
            _ => {}
        }
    }
    tokens.len()
}

/// Parses a script of statements separated by semicolons.
pub fn parse(text: &str) -> Result<Vec<Statement>> {
    parse_in(Dialect::LATEST, text)
}

/// The same, for text that was written in any version of the dialect.
pub fn parse_in(dialect: Dialect, text: &str) -> Result<Vec<Statement>> {
    let script = SqlScript::new(text);
    let parse_one = |tokens: Vec<TokenWithSpan>| {
        let action = StatementParser::new(&script, &tokens).whole(StatementParser::statement)?;
        Ok(Statement { action, place: tokens.first().and_then(|t| Place::of(t.span.start)) })
    };
    script.statements(dialect)?.into_iter().map(parse_one).collect()
}

/// Parses text that must be exactly one SELECT or MERGE.
pub fn parse_select(text: &str) -> Result<ParsedSql> {
    let script = SqlScript::new(text);
    match script.statements(Dialect::LATEST)?.as_slice() {
        [tokens] => StatementParser::new(&script, tokens).whole(StatementParser::query),
        [] => Err(Kind::Sql.error("the query is empty").at(Place { line: 1, column: 1 })),
        [_, second, ..] => Err(Kind::Sql
            .error("a query is one SELECT, but a second statement starts here")
            .at(second.first().and_then(|token| Place::of(token.span.start)))),
    }
}

/// Parses the definition of one column.
pub fn parse_column(text: &str) -> Result<ParsedSql<ast::ColumnDef>> {
    let script = SqlScript::new(text);
    StatementParser::new(&script, &script.statements(Dialect::LATEST)?.concat()).whole(StatementParser::column)
}

/// Parses one statement from its tokens.
struct StatementParser<'a> {
    script: &'a SqlScript<'a>,
    tokens: &'a [TokenWithSpan],
    /// sqlparser's parser, which holds the position.
    inner: Parser<'static>,
}

impl<'a> StatementParser<'a> {
    fn new(script: &'a SqlScript<'a>, tokens: &'a [TokenWithSpan]) -> Self {
        let inner =
            Parser::new(&GenericDialect).with_recursion_limit(DEEPEST).with_tokens_with_locations(tokens.to_vec());
        Self { script, tokens, inner }
    }

    /// Runs `parse`, which must use up every token.
    fn whole<T>(mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let parsed = parse(&mut self).and_then(|parsed| match self.inner.peek_token_ref().token {
            Token::EOF => Ok(parsed),
            _ => Err(self.expected(&["the end of the statement"])),
        });
        parsed.map_err(|error| error.at(self.tokens.last().and_then(|t| Place::of(t.span.end))))
    }

    fn place(&self) -> Option<Place> {
        Place::of(self.inner.peek_token_ref().span.start)
    }

    fn expected(&self, what: &[&str]) -> Error {
        let found = match &self.inner.peek_token_ref().token {
            Token::EOF => "the end of the statement".to_owned(),
            token => token.to_string(),
        };
        let wanted = match what {
            [others @ .., last] if others.len() > 1 => format!("{} or {last}", others.join(", ")),
            _ => what.join(" or "),
        };
        Kind::Sql.error(format!("expected {wanted}, found {found}")).suggest(&found, what).at(self.place())
    }

    fn sees(&self, ahead: usize, word: &str) -> bool {
        matches!(&self.inner.peek_nth_token_ref(ahead).token,
            Token::Word(seen) if seen.quote_style.is_none() && seen.value.eq_ignore_ascii_case(word))
    }

    /// Takes the words of `phrase` if they all come next.
    fn eat(&mut self, phrase: &str) -> bool {
        let found = phrase.split(' ').enumerate().all(|(ahead, word)| self.sees(ahead, word));
        if found {
            for _ in phrase.split(' ') {
                self.inner.advance_token();
            }
        }
        found
    }

    fn expect(&mut self, phrase: &str) -> Result<()> {
        if self.eat(phrase) { Ok(()) } else { Err(self.expected(&[phrase])) }
    }

    fn name(&mut self) -> Result<Name> {
        let place = self.place();
        let Token::Word(word) = self.inner.peek_token().token else {
            return Err(self.expected(&["a name"]));
        };
        self.inner.advance_token();
        let text = if word.quote_style.is_some() { word.value } else { word.value.to_ascii_lowercase() };
        Ok(Name { text, place })
    }

    fn kind(&mut self) -> Result<ObjectKind> {
        for (word, _, kind) in KINDS {
            if self.eat(word) {
                return Ok(kind);
            }
        }
        Err(self.expected(&KINDS.map(|(word, ..)| word)))
    }

    /// Takes a word such as `QUERY` only if a name follows, since it could be the name itself.
    fn optional_kind(&mut self) -> Option<ObjectKind> {
        let followed = self.inner.peek_nth_token_ref(1).token != Token::EOF;
        if followed { self.kind().ok() } else { None }
    }

    fn body<T>(&self, ast: T, range: Range<usize>) -> ParsedSql<T> {
        let tokens = self.tokens.get(range).unwrap_or_default();
        ParsedSql { text: self.script.text_of(tokens).to_owned(), ast, tokens: tokens.to_vec() }
    }

    /// Runs `parse` and keeps the text that it read.
    fn with_text<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<ParsedSql<T>> {
        let start = self.inner.index();
        let ast = parse(self)?;
        Ok(self.body(ast, start..self.inner.index().min(self.tokens.len())))
    }

    /// Has the library parse a part that can hold expressions, and that ends by the next comma outside brackets.
    fn part<T>(&mut self, parse: fn(&mut Parser<'_>) -> Result<T, ParserError>) -> Result<T> {
        let rest = self.tokens.get(self.inner.index()..).unwrap_or_default();
        parse_budget::check_part(&rest[..length_of_item(rest)], parse)?;
        Ok(parse(&mut self.inner)?)
    }

    /// Has DataFusion parse `tokens`, which stand for the rest of the statement.
    fn delegate(&mut self, tokens: Vec<TokenWithSpan>) -> Result<ParsedSql> {
        parse_budget::check_statement(&tokens)?;
        let mut delegate =
            DFParserBuilder::new(tokens).with_dialect(&GenericDialect).with_recursion_limit(DEEPEST).build()?;
        let ast = Box::new(delegate.parse_statement()?);
        let start = self.inner.index();
        let stop = delegate.parser.peek_token_ref().span;
        while ![stop, Span::empty()].contains(&self.inner.peek_token_ref().span) {
            self.inner.advance_token();
        }
        Ok(self.body(ast, start..self.tokens.len()))
    }

    fn rest(&mut self) -> Result<ParsedSql> {
        self.delegate(self.tokens.get(self.inner.index()..).unwrap_or_default().to_vec())
    }

    fn select(&mut self) -> Result<ParsedSql> {
        let opens = self.inner.peek_token_ref().token == Token::LParen;
        if !opens && !["SELECT", "WITH", "VALUES", "FROM"].iter().any(|word| self.sees(0, word)) {
            return Err(self.expected(&["SELECT"]));
        }
        self.rest()
    }

    /// What a continuous query runs.
    fn query(&mut self) -> Result<ParsedSql> {
        if self.sees(0, "MERGE") { self.rest() } else { self.select() }
    }

    fn statement(&mut self) -> Result<Action> {
        if self.eat("CREATE") {
            self.create()
        } else if self.eat("DROP") {
            self.eat("EXTERNAL");
            let kind = self.kind()?;
            let if_exists = self.eat("IF EXISTS");
            let name = self.name()?;
            let cascade = !self.eat("RESTRICT") && self.eat("CASCADE");
            Ok(Action::Drop { kind, name, if_exists, cascade })
        } else if self.eat("ALTER") {
            self.alter()
        } else if self.eat("REFRESH") {
            self.expect("TABLE")?;
            Ok(Action::Refresh { if_exists: self.eat("IF EXISTS"), table: self.name()? })
        } else if self.eat("CHECKPOINT") {
            Ok(Action::Checkpoint)
        } else if self.eat("SHOW CREATE") {
            Ok(Action::ShowCreate { kind: self.optional_kind(), name: self.name()? })
        } else if self.eat("SHOW") {
            for (_, plural, kind) in KINDS {
                if self.eat(plural) {
                    return Ok(Action::Show(kind));
                }
            }
            Err(self.expected(&KINDS.map(|(_, plural, _)| plural)))
        } else if self.eat("DESCRIBE") || self.eat("DESC") {
            self.optional_kind();
            let mut name = self.name()?;
            if self.inner.consume_token(&Token::Period) {
                name.text = format!("{}.{}", name.text, self.name()?.text);
            }
            Ok(Action::Describe(name))
        } else if self.eat("EXPLAIN QUERY") {
            Ok(Action::ExplainQuery { query: self.name()?, analyze: false })
        } else if self.eat("EXPLAIN ANALYZE QUERY") {
            Ok(Action::ExplainQuery { query: self.name()?, analyze: true })
        } else if self.sees(0, "COPY") {
            let error = Kind::Unsupported.error("COPY is not supported").at(self.place());
            Err(error.hint("write files with CREATE SINK, and read them with CREATE STREAM or CREATE EXTERNAL TABLE"))
        } else if self.sees(0, "EXPLAIN") {
            self.rest().map(Action::Select)
        } else if ["INSERT", "UPDATE", "DELETE", "MERGE"].iter().any(|word| self.sees(0, word)) {
            self.edit()
        } else {
            let unknown = self.expected(&FIRST_WORDS);
            let start = self.inner.index();
            match self.select() {
                Ok(body) => Ok(Action::Select(body)),
                Err(error) if error.place == unknown.place && self.inner.index() == start => Err(unknown),
                Err(error) => Err(error),
            }
        }
    }

    fn edit(&mut self) -> Result<Action> {
        let body = self.rest()?;
        let named = |relation: &ast::TableFactor| match relation {
            ast::TableFactor::Table { name, args: None, .. } => Some(name.clone()),
            _ => None,
        };
        let name = match body.statement() {
            Some(ast::Statement::Insert(ast::Insert { table: ast::TableObject::TableName(name), .. })) => {
                Some(name.clone())
            }
            Some(ast::Statement::Update(update)) => named(&update.table.relation),
            Some(ast::Statement::Merge(merge)) => named(&merge.table),
            Some(ast::Statement::Delete(delete)) => {
                let (ast::FromTable::WithFromKeyword(from) | ast::FromTable::WithoutKeyword(from)) = &delete.from;
                from.first().and_then(|from| named(&from.relation))
            }
            _ => None,
        };
        let Some(name) = name.filter(|name| name.0.len() == 1).map(|name| Name::last_of(&name)) else {
            return Err(body.locate(Kind::Sql.error("expected the name of what to change, without dots")));
        };
        let is_insert = matches!(body.statement(), Some(ast::Statement::Insert(_)));
        Ok(if is_insert { Action::Insert { into: name, body } } else { Action::Edit { table: name, body } })
    }

    /// An optional `AT` and a time in milliseconds.
    fn batch_time(&mut self) -> Result<Option<i64>> {
        if !self.eat("AT") {
            return Ok(None);
        }
        if let Token::Number(digits, _) = &self.inner.peek_token_ref().token
            && let Ok(time) = digits.parse()
        {
            self.inner.advance_token();
            return Ok(Some(time));
        }
        Err(self.expected(&["a batch time in milliseconds"]))
    }

    fn alteration(&mut self) -> Result<Alteration> {
        if self.eat("PAUSE") {
            Ok(Alteration::Pause)
        } else if self.eat("RESUME SKIP ROWS") {
            Ok(Alteration::Resume { skip: Some(Skip::Rows), at: self.batch_time()? })
        } else if self.eat("RESUME SKIP BATCH") {
            Ok(Alteration::Resume { skip: Some(Skip::Batch), at: self.batch_time()? })
        } else if self.eat("RESUME SKIP") {
            Err(self.expected(&["ROWS", "BATCH"]))
        } else if self.eat("RESUME") {
            Ok(Alteration::Resume { skip: None, at: None })
        } else if self.eat("SET") {
            self.option_list().map(Alteration::Set)
        } else if self.eat("RESET") {
            let name =
                |parser: &mut Self| Ok(Name { place: parser.place(), text: parser.option_name()?.to_lowercase() });
            self.list(name).map(Alteration::Reset)
        } else {
            Err(self.expected(&["PAUSE", "RESUME", "SET", "RESET"]))
        }
    }

    fn alter(&mut self) -> Result<Action> {
        if self.sees(0, "QUERY") || self.sees(0, "SINK") {
            let kind = self.kind()?;
            let if_exists = self.eat("IF EXISTS");
            Ok(Action::Alter { kind, if_exists, name: self.name()?, alteration: self.alteration()? })
        } else if self.eat("STREAM") {
            let if_exists = self.eat("IF EXISTS");
            let stream = self.name()?;
            if self.eat("RESUME") {
                self.expect("SKIP LOST")?;
                return Ok(Action::SkipLost { stream, if_exists });
            }
            self.expect("ADD")?;
            self.eat("COLUMN");
            let if_not_exists = self.eat("IF NOT EXISTS");
            Ok(Action::AddColumn { stream, if_exists, if_not_exists, column: self.column()?.into() })
        } else {
            Err(self.expected(&["QUERY", "SINK", "STREAM"]))
        }
    }
}
