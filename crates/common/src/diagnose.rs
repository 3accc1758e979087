//! Turns DataFusion's and the parser's errors into ours, keeping the place and dropping the jargon.

use std::borrow::Cow;

use arrow::error::ArrowError;
use datafusion_common::{DataFusionError, SchemaError, Span};
use sqlparser::parser::ParserError;
use sqlparser::tokenizer::Location;

use crate::{Error, Kind, Place, without_jargon};

/// The most levels of nesting in a statement, of which a bracket takes one and a subquery two.
pub const DEEPEST: usize = 200;

const SYNTAX_STARTS: &str = "a call is written `";

/// What one of our functions reports when its arguments do not fit. DataFusion keeps only the text of that report,
/// from which the error's hint is made.
pub fn syntax_note(syntax: &str) -> String {
    format!("{SYNTAX_STARTS}{syntax}`")
}

impl Place {
    pub fn of(location: Location) -> Option<Self> {
        (location.line > 0).then_some(Self { line: location.line, column: location.column })
    }

    fn of_span(span: Span) -> Self {
        Self { line: span.start.line, column: span.start.column }
    }
}

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(error))
    }
}

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        translate(&error)
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        match error {
            ArrowError::IoError(_, error) => error.into(),
            other => reworded(Kind::Execution, &other.to_string()),
        }
    }
}

impl From<ParserError> for Error {
    fn from(error: ParserError) -> Self {
        syntax(&error)
    }
}

fn translate(error: &DataFusionError) -> Error {
    use DataFusionError as E;
    match error {
        E::Context(_, inner) => translate(inner),
        E::Shared(inner) => translate(inner),
        E::Collection(all) if !all.is_empty() => translate(&all[0]),
        E::Diagnostic(diagnostic, inner) => {
            let mut error = translate(inner).at(diagnostic.span.map(Place::of_span));
            error.hint = error.hint.or_else(|| Some(diagnostic.helps.first()?.message.clone()));
            error
        }
        E::External(inner) => match (inner.downcast_ref::<Error>(), inner.downcast_ref::<E>()) {
            (Some(ours), _) => ours.clone(),
            (_, Some(theirs)) => translate(theirs),
            _ => Kind::Execution.error(inner.to_string()),
        },
        E::SQL(inner, _) => syntax(inner),
        E::SchemaError(inner, _) => schema(inner),
        E::Plan(message) | E::Configuration(message) => reworded(Kind::Sql, message),
        E::NotImplemented(keywords) if !keywords.contains(char::is_lowercase) => {
            reworded(Kind::Unsupported, &format!("{keywords} is not supported"))
        }
        E::NotImplemented(message) => reworded(Kind::Unsupported, message),
        E::Execution(message) | E::Internal(message) => reworded(Kind::Execution, message),
        E::ArrowError(inner, _) => reworded(Kind::Execution, &inner.to_string()),
        E::ResourcesExhausted(message) => reworded(Kind::Memory, message)
            .context("the memory limit is reached")
            .hint("raise --memory-limit, or make batches or windows smaller"),
        other => reworded(Kind::Execution, &other.strip_backtrace()),
    }
}

fn reworded(kind: Kind, message: &str) -> Error {
    const ENDINGS: [&str; 3] = [DataFusionError::BACK_TRACE_SEP, "\n\tCandidate functions", "\nThis issue was likely"];
    const REWORDED: [(&str, &str); 4] = [
        ("\nDid you mean", " Did you mean"),
        ("Execution error: ", ""),
        ("Error during planning: ", ""),
        ("While expanding wildcard, ", ""),
    ];
    if let Some(error) = wrong_arguments(kind, message) {
        return error;
    }
    // Each rejected row has a message, and `contains` is several times faster than a search for the place.
    let mut text = Cow::Borrowed(message);
    for ending in ENDINGS {
        if text.contains(ending) {
            let length = text.find(ending).unwrap_or(text.len());
            text.to_mut().truncate(length);
        }
    }
    for (theirs, ours) in REWORDED {
        if text.contains(theirs) {
            text = Cow::Owned(text.replace(theirs, ours));
        }
    }
    kind.error(without_jargon(text.trim())).at(place_in_dump(message))
}

/// A call that fits no signature is reported after the details of each attempt, of which few help.
fn wrong_arguments(kind: Kind, message: &str) -> Option<Error> {
    if !message.contains("No function matches") {
        return None;
    }
    let (details, call) = message.split_once("No function matches the given name and argument types '")?;
    let (name, types) = call.split_once("'. You might")?.0.split_once('(')?;
    let error = kind.error(format!("the function '{name}' does not take ({}", without_jargon(types)));
    if let Some(syntax) = details.split_once(SYNTAX_STARTS).and_then(|(_, rest)| Some(rest.split_once('`')?.0)) {
        return Some(error.hint(format!("write {syntax}")));
    }
    let wanted =
        details.split_once(&format!("Function '{name}' ")).and_then(|(_, rest)| rest.split_once(" but received"));
    Some(match wanted {
        // For a function with several signatures, the details describe only the first, which would mislead.
        Some((wanted, _)) if !details.contains("any signature") => {
            error.hint(format!("it {}", without_jargon(wanted.trim_end_matches(','))))
        }
        _ => error.hint("check the arguments, and cast any that has the wrong type"),
    })
}

/// The dump of a piece of syntax says where its first word is.
fn place_in_dump(message: &str) -> Option<Place> {
    if !message.contains("span: ") {
        return None;
    }
    let (line, rest) = message.split_once("span: Span(Location(")?.1.split_once(',')?;
    Place::of(Location::new(line.parse().ok()?, rest.split_once(')')?.0.parse().ok()?))
}

fn schema(error: &SchemaError) -> Error {
    match error {
        SchemaError::FieldNotFound { field, valid_fields } => {
            let mut error = Kind::Sql.error(format!("there is no column {}", field.flat_name()));
            // `clicks.url` is fine as a name when the column exists and only the qualifier is off.
            let exists = valid_fields.iter().any(|valid| valid.name == field.name);
            let mut known: Vec<String> = valid_fields
                .iter()
                .map(|valid| if exists { valid.quoted_flat_name() } else { quoted(&valid.name) })
                .collect();
            let mut listed = std::collections::HashSet::new();
            known.retain(|name| listed.insert(name.clone()));
            if !known.is_empty() {
                error = error.hint(format!("the columns are {}", known.join(", ")));
            }
            let written = if exists { field.flat_name() } else { field.name.clone() };
            error.suggest(&written, known).at(field.spans().first().map(Place::of_span))
        }
        SchemaError::AmbiguousReference { field } => Kind::Sql
            .error(format!("the column {} is ambiguous", field.flat_name()))
            .hint("put its relation's name in front of it")
            .at(field.spans().first().map(Place::of_span)),
        other => Kind::Sql.error(other.to_string()),
    }
}

fn quoted(name: &str) -> String {
    datafusion_common::utils::quote_identifier(name).into_owned()
}

/// The parser writes the place into its message, so it is taken out of there.
fn syntax(error: &ParserError) -> Error {
    let message = match error {
        ParserError::TokenizerError(message) | ParserError::ParserError(message) => message,
        ParserError::RecursionLimitExceeded => {
            return Kind::Sql.error(format!("the statement is nested too deeply: the limit is {DEEPEST} levels"));
        }
    };
    let placed = message.rsplit_once(" at Line: ").and_then(|(text, place)| {
        let (line, column) = place.split_once(", Column: ")?;
        Some((text, Place { line: line.parse().ok()?, column: column.trim().parse().ok()? }))
    });
    let (text, place) = placed.map_or((message.as_str(), None), |(text, at)| (text, Some(at)));
    let text = match text.strip_prefix("No infix parser for token ") {
        Some(_) => "this is not an operator".to_owned(),
        None => text.replace("Expected: ", "expected ").replace("found: ", "found "),
    };
    Kind::Sql.error(text.replace("found EOF", "found the end of the statement")).at(place)
}
