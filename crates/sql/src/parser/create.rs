//! The `CREATE` statements and their `WITH (...)` lists.

use datafusion::sql::sqlparser::ast::{ColumnDef, DataType};
use datafusion::sql::sqlparser::tokenizer::Token;
use tidemill_common::{Kind, OptionSource, Options, Result};

use super::StatementParser;
use crate::relation::duration;
use crate::{Action, Create, Definition, Name, ObjectKind, ParsedSql, WatermarkFor};

const LONGEST_NAME: usize = 128;

impl Name {
    /// Names end up in URLs, file names and terminals, so the unprintable and the absurd are refused.
    pub fn check(&self) -> Result<()> {
        let Self { text, place } = self;
        if text.is_empty() || text.len() > LONGEST_NAME || text.chars().any(char::is_control) {
            let message = format!("a name has 1 to {LONGEST_NAME} bytes, and no control characters");
            return Err(Kind::Sql.error(message).at(*place));
        }
        Ok(())
    }
}

impl StatementParser<'_> {
    pub(super) fn create(&mut self) -> Result<Action> {
        let or_replace = self.eat("OR REPLACE");
        let external = self.eat("EXTERNAL");
        if external && !self.sees(0, "TABLE") {
            return Err(self.expected(&["TABLE"]));
        }
        let kind = self.kind()?;
        let if_not_exists = self.eat("IF NOT EXISTS");
        let name = self.name()?;
        name.check()?;
        let mut options = Options::default();
        let definition = match kind {
            ObjectKind::Stream => {
                let (columns, watermark) = if self.sees(0, "WITH") {
                    (Vec::new(), None)
                } else {
                    self.columns_and("WATERMARK FOR", Self::watermark)?
                };
                options = self.options()?;
                Definition::Stream { columns, watermark }
            }
            ObjectKind::Table if external => Definition::ExternalTable(self.delegate(self.tokens.to_vec())?),
            ObjectKind::Table => {
                let (columns, key) = self.columns_and("PRIMARY KEY", |parser| parser.list(Self::name))?;
                options = self.options()?;
                Definition::Table { columns, key: key.unwrap_or_default() }
            }
            ObjectKind::View => {
                self.expect("AS")?;
                Definition::View(self.select()?)
            }
            ObjectKind::Function => self.function()?,
            ObjectKind::Query => {
                options = self.options()?;
                self.expect("AS")?;
                Definition::Query(self.query()?)
            }
            ObjectKind::Sink => {
                self.expect("FROM")?;
                let query = self.name()?;
                options = self.options()?;
                Definition::Sink { query }
            }
        };
        let create = Box::new(Create { name, options, definition });
        Ok(Action::Create { create, or_replace, if_not_exists })
    }

    /// A list in parentheses, which may be empty or end in a comma.
    pub(super) fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.inner.expect_token(&Token::LParen)?;
        let mut items = Vec::new();
        while !self.inner.consume_token(&Token::RParen) {
            items.push(item(self)?);
            let closes = self.inner.peek_token_ref().token == Token::RParen;
            if !closes && !self.inner.consume_token(&Token::Comma) {
                return Err(self.expected(&["','", "')'"]));
            }
        }
        Ok(items)
    }

    /// Column definitions, among which one item may start with `phrase`.
    fn columns_and<T>(
        &mut self,
        phrase: &str,
        other: impl Fn(&mut Self) -> Result<T>,
    ) -> Result<(Vec<ParsedSql<ColumnDef>>, Option<T>)> {
        let mut columns = Vec::new();
        let mut found = None;
        self.list(|parser| {
            let place = parser.place();
            if !parser.eat(phrase) {
                columns.push(parser.column()?);
                return Ok(());
            }
            let item = other(parser)?;
            if found.is_some() {
                return Err(Kind::Sql.error(format!("{phrase} is given twice")).at(place));
            }
            found = Some(item);
            Ok(())
        })?;
        Ok((columns, found))
    }

    pub(super) fn column(&mut self) -> Result<ParsedSql<ColumnDef>> {
        for (first, second, owner) in [("WATERMARK", "FOR", "CREATE STREAM"), ("PRIMARY", "KEY", "CREATE TABLE")] {
            if self.sees(0, first) && self.sees(1, second) {
                return Err(Kind::Sql.error(format!("{first} {second} belongs in {owner}")).at(self.place()));
            }
        }
        self.with_text(|parser| parser.part(|parser| parser.parse_column_def()))
    }

    fn watermark(&mut self) -> Result<WatermarkFor> {
        let column = self.name()?;
        self.expect("AS")?;
        let again = self.name()?;
        if again != column {
            return Err(Kind::Sql
                .error(format!("the watermark for {column} is {column}, or {column} minus an interval"))
                .at(again.place));
        }
        let is_delayed = self.inner.consume_token(&Token::Minus);
        Ok(WatermarkFor {
            column,
            delay: if is_delayed { duration(&self.part(|parser| parser.parse_expr())?)? } else { 0 },
        })
    }

    fn function(&mut self) -> Result<Definition> {
        let parameters = self.list(Self::parameter)?;
        self.expect("RETURNS")?;
        let returns = self.inner.parse_data_type()?;
        self.expect("RETURN")?;
        let body = self.with_text(|parser| parser.part(|parser| parser.parse_expr()))?;
        Ok(Definition::Function { parameters, returns, body: Box::new(body) })
    }

    /// `type` or `name type`.
    fn parameter(&mut self) -> Result<(Option<Name>, DataType)> {
        let alone = self.inner.maybe_parse(|parser| {
            let data_type = parser.parse_data_type()?;
            match parser.peek_token().token {
                Token::Comma | Token::RParen => Ok(data_type),
                _ => parser.expected("the next parameter", parser.peek_token()),
            }
        })?;
        match alone {
            Some(data_type) => Ok((None, data_type)),
            None => Ok((Some(self.name()?), self.inner.parse_data_type()?)),
        }
    }

    fn options(&mut self) -> Result<Options> {
        if self.eat("WITH") { self.option_list() } else { Ok(Options::default()) }
    }

    pub(super) fn option_name(&mut self) -> Result<String> {
        let mut name = self.option_text("an option's name")?;
        while self.inner.consume_token(&Token::Period) {
            name = format!("{name}.{}", self.option_text("an option's name")?);
        }
        Ok(name)
    }

    pub(super) fn option_list(&mut self) -> Result<Options> {
        let mut options = Options::default();
        self.list(|parser| {
            let place = parser.place();
            let name = parser.option_name()?;
            parser.inner.expect_token(&Token::Eq)?;
            let value = parser.option_value()?;
            if let Some(source) = OptionSource::by_function(&value)
                && parser.inner.consume_token(&Token::LParen)
            {
                let from = parser.option_text("a name in quotes")?;
                parser.inner.expect_token(&Token::RParen)?;
                return options.insert_fetched(&name, source, from, place);
            }
            options.insert(&name, value, place)
        })?;
        Ok(options)
    }

    fn option_value(&mut self) -> Result<String> {
        let interval = self.eat("INTERVAL");
        let sign = if self.inner.consume_token(&Token::Minus) { "-" } else { "" };
        let number = matches!(self.inner.peek_token_ref().token, Token::Number(..));
        let mut value = format!("{sign}{}", self.option_text("a value")?);
        // The unit of `30s` or of `INTERVAL '30' SECOND` is a token of its own.
        if (interval || number) && matches!(self.inner.peek_token_ref().token, Token::Word(_)) {
            value += &self.option_text("a unit")?;
        }
        Ok(value)
    }

    fn option_text(&mut self, what: &str) -> Result<String> {
        let text = match self.inner.peek_token().token {
            Token::Word(word) => word.value,
            Token::Number(text, _) | Token::SingleQuotedString(text) => text,
            Token::EscapedStringLiteral(text) => text,
            _ => return Err(self.expected(&[what])),
        };
        self.inner.advance_token();
        Ok(text)
    }
}
