//! The statements of the dialect. A `Create` prints as SQL that parses back to an equal one, which
//! is how the catalog stores it.

use std::fmt;

use datafusion::sql::parser::Statement as Parsed;
use datafusion::sql::sqlparser::ast::{self, ColumnDef, DataType, Expr};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use serde::{Deserialize, Serialize};
use tidemill_common::{Error, Options, Place};

use crate::Name;
use crate::dialect::as_written;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ObjectKind {
    Stream,
    Table,
    View,
    Function,
    Query,
    Sink,
}

impl fmt::Display for ObjectKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Stream => "stream",
            Self::Table => "table",
            Self::View => "view",
            Self::Function => "function",
            Self::Query => "query",
            Self::Sink => "sink",
        })
    }
}

/// A part of a statement that DataFusion plans, with the text that it was parsed from.
#[derive(Clone, Debug)]
pub struct ParsedSql<T = Box<Parsed>> {
    pub text: String,
    pub ast: T,
    pub(crate) tokens: Vec<TokenWithSpan>,
}

impl<T> ParsedSql<T> {
    /// Gives a place to an error that has none: the first word that the message quotes or names.
    pub fn locate(&self, error: Error) -> Error {
        let mentions =
            |text: &str| ['\'', '"', '`'].iter().any(|quote| error.message.contains(&format!("{quote}{text}{quote}")));
        let named = self.tokens.iter().find(|token| match &token.token {
            Token::Word(word) => mentions(&word.value) || mentions(&word.value.to_lowercase()),
            Token::SingleQuotedString(text) => mentions(text),
            _ => false,
        });
        let token = named.or_else(|| self.only_mention(&error.message)).or(self.tokens.first());
        let place = token.and_then(|token| Place::of(token.span.start));
        error.at(place)
    }

    /// The first call or keyword that `message` names without quotes, unless the statement repeats that word.
    fn only_mention(&self, message: &str) -> Option<&TokenWithSpan> {
        let words: Vec<&str> = message.split(|c: char| !c.is_alphanumeric() && c != '_').collect();
        let is_mentioned = |pair: &&[TokenWithSpan]| match (&pair[0].token, &pair[1].token) {
            (Token::Word(word), Token::LParen) if word.keyword == Keyword::NoKeyword || word.value.contains('_') => {
                words.contains(&word.value.to_lowercase().as_str())
            }
            (Token::Word(word), _) => {
                let is_common = matches!(word.keyword, Keyword::NoKeyword | Keyword::SELECT | Keyword::NULL);
                !is_common && words.contains(&word.value.to_uppercase().as_str())
            }
            _ => false,
        };
        let mut mentions = self.tokens.windows(2).filter(is_mentioned);
        let first = mentions.next()?;
        let is_repeated = mentions.any(|other| other[0].token == first[0].token);
        if is_repeated { None } else { Some(&first[0]) }
    }
}

impl ParsedSql {
    pub fn is_explain(&self) -> bool {
        matches!(self.ast.as_ref(), Parsed::Explain(_))
            || matches!(self.statement(), Some(ast::Statement::Explain { .. }))
    }

    pub(crate) fn statement(&self) -> Option<&ast::Statement> {
        if let Parsed::Statement(statement) = self.ast.as_ref() { Some(statement) } else { None }
    }

    /// Another statement that is made of this one's parts.
    pub(crate) fn with(&self, statement: ast::Statement) -> Self {
        Self { text: String::new(), ast: Box::new(Parsed::Statement(Box::new(statement))), tokens: self.tokens.clone() }
    }
}

/// Two are equal when they differ only in spacing, comments and the case of unquoted words.
impl<T> PartialEq for ParsedSql<T> {
    fn eq(&self, other: &Self) -> bool {
        let same = |pair: (&Token, &Token)| match pair {
            (Token::Word(a), Token::Word(b)) if a.quote_style.or(b.quote_style).is_none() => {
                a.value.eq_ignore_ascii_case(&b.value)
            }
            (a, b) => a == b,
        };
        // The two may have been read in different versions of the dialect.
        let [ours, theirs] = [self, other].map(|body| as_written(&body.tokens));
        ours.len() == theirs.len() && ours.into_iter().zip(theirs).all(same)
    }
}

/// `WATERMARK FOR column AS column - delay`.
#[derive(Clone, Debug, PartialEq)]
pub struct WatermarkFor {
    pub column: Name,
    pub delay: i64,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Definition {
    Stream {
        columns: Vec<ParsedSql<ColumnDef>>,
        watermark: Option<WatermarkFor>,
    },
    /// The key is empty if a column says that it is the key.
    Table {
        columns: Vec<ParsedSql<ColumnDef>>,
        key: Vec<Name>,
    },
    /// The body's text is what follows the table's name; its tree is the whole statement.
    ExternalTable(ParsedSql),
    View(ParsedSql),
    Function {
        parameters: Vec<(Option<Name>, DataType)>,
        returns: DataType,
        body: Box<ParsedSql<Expr>>,
    },
    Query(ParsedSql),
    Sink {
        query: Name,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Create {
    pub name: Name,
    pub options: Options,
    pub definition: Definition,
}

impl Create {
    pub fn kind(&self) -> ObjectKind {
        match self.definition {
            Definition::Stream { .. } => ObjectKind::Stream,
            Definition::Table { .. } | Definition::ExternalTable(_) => ObjectKind::Table,
            Definition::View(_) => ObjectKind::View,
            Definition::Function { .. } => ObjectKind::Function,
            Definition::Query(_) => ObjectKind::Query,
            Definition::Sink { .. } => ObjectKind::Sink,
        }
    }
}

impl fmt::Display for Create {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, options, definition } = self;
        let list = |columns: &[ParsedSql<ColumnDef>], last: Option<String>| {
            columns.iter().map(|column| column.text.clone()).chain(last).collect::<Vec<_>>().join(", ")
        };
        match definition {
            Definition::Stream { columns, watermark } => {
                let watermark = watermark.as_ref().map(|WatermarkFor { column, delay }| match delay {
                    0 => format!("WATERMARK FOR {column} AS {column}"),
                    _ => format!(
                        "WATERMARK FOR {column} AS {column} - INTERVAL '{}'",
                        tidemill_common::units::format_duration(*delay)
                    ),
                });
                write!(f, "CREATE STREAM {name} ({}){options}", list(columns, watermark))
            }
            Definition::Table { columns, key } => {
                let key: Vec<String> = key.iter().map(Name::to_string).collect();
                let key = (!key.is_empty()).then(|| format!("PRIMARY KEY ({})", key.join(", ")));
                write!(f, "CREATE TABLE {name} ({}){options}", list(columns, key))
            }
            Definition::ExternalTable(body) => {
                write!(f, "CREATE EXTERNAL TABLE {name} {}", body.text)
            }
            Definition::View(body) => write!(f, "CREATE VIEW {name} AS {}", body.text),
            Definition::Function { parameters, returns, body } => {
                let parameters: Vec<String> = parameters
                    .iter()
                    .map(|parameter| match parameter {
                        (Some(name), data_type) => format!("{name} {data_type}"),
                        (None, data_type) => data_type.to_string(),
                    })
                    .collect();
                let parameters = parameters.join(", ");
                let body = &body.text;
                write!(f, "CREATE FUNCTION {name}({parameters}) RETURNS {returns} RETURN {body}")
            }
            Definition::Query(body) => write!(f, "CREATE QUERY {name}{options} AS {}", body.text),
            Definition::Sink { query } => write!(f, "CREATE SINK {name} FROM {query}{options}"),
        }
    }
}

/// What a query or a sink passes over, to get past the batch at which it stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Skip {
    /// The rows that fail, which go to `REJECTED`.
    Rows,
    Batch,
}

#[derive(Clone, Debug)]
pub enum Alteration {
    Pause,
    /// With `at`, it is refused unless that is the time of the failed batch.
    Resume {
        skip: Option<Skip>,
        at: Option<i64>,
    },
    Set(Options),
    /// Gives these options their defaults again.
    Reset(Vec<Name>),
}

#[derive(Clone, Debug)]
pub enum Action {
    Create {
        create: Box<Create>,
        or_replace: bool,
        if_not_exists: bool,
    },
    Drop {
        kind: ObjectKind,
        name: Name,
        if_exists: bool,
        cascade: bool,
    },
    Insert {
        into: Name,
        body: ParsedSql,
    },
    /// `UPDATE`, `DELETE` or a one-off `MERGE`.
    Edit {
        table: Name,
        body: ParsedSql,
    },
    /// `ALTER QUERY` or `ALTER SINK`.
    Alter {
        kind: ObjectKind,
        name: Name,
        if_exists: bool,
        alteration: Alteration,
    },
    AddColumn {
        stream: Name,
        if_exists: bool,
        if_not_exists: bool,
        column: Box<ParsedSql<ColumnDef>>,
    },
    /// Lets a stream go on after input that its source has lost.
    SkipLost {
        stream: Name,
        if_exists: bool,
    },
    Refresh {
        table: Name,
        if_exists: bool,
    },
    Checkpoint,
    Show(ObjectKind),
    ShowCreate {
        kind: Option<ObjectKind>,
        name: Name,
    },
    Describe(Name),
    ExplainQuery {
        query: Name,
        analyze: bool,
    },
    /// A one-off SELECT, or DataFusion's EXPLAIN of one.
    Select(ParsedSql),
}

#[derive(Clone, Debug)]
pub struct Statement {
    pub action: Action,
    pub place: Option<Place>,
}

impl Statement {
    /// Whether the statement only reads.
    pub fn is_read(&self) -> bool {
        use Action::{Describe, ExplainQuery, Select, Show, ShowCreate};
        matches!(self.action, Show(_) | ShowCreate { .. } | Describe(_) | ExplainQuery { .. } | Select(_))
    }
}

impl From<Action> for Statement {
    fn from(action: Action) -> Self {
        Self { action, place: None }
    }
}
