//! The `WITH (name = value, ...)` list of a statement.
//!
//! Values are kept as text. Whoever owns the options first refuses unknown ones with [`Options::allow`], and then reads
//! each as a duration, a size or the like. Every error names the option and its place. A value may be a secret, so show
//! options to users only through [`Options::redacted`].

use std::collections::BTreeMap;
use std::fmt;

use crate::units::{parse_duration, parse_size};
use crate::{Error, Kind, Place, Result};

/// The options that may be fetched with `env(...)` or `file(...)`.
const FETCHABLE: &[&str] = &["login", "address", "password", "url", "schema_registry", "header.*", "kafka.*"];

/// Whether `name` is `known`, or has the start of a `known` that ends in `*`.
fn is_covered(known: &str, name: &str) -> bool {
    known.strip_suffix('*').map_or(known == name, |start| name.len() > start.len() && name.starts_with(start))
}

/// What may be shown of a value that is written out.
fn without_secret(name: &str, value: &str) -> String {
    let is_secret = match name.strip_prefix("kafka.") {
        Some(rest) => ["password", "secret", "key.pem", ".config", "passphrase"].iter().any(|part| rest.contains(part)),
        None => ["login", "password", "header.*"].iter().any(|known| is_covered(known, name)),
    };
    match name {
        _ if is_secret => "***".to_owned(),
        "url" | "schema_registry" => {
            let (scheme, rest) = value.split_at(value.find("://").map_or(0, |at| at + 3));
            // Either a password has a `?`, or the query has an `@`.
            if rest.find('?').is_some_and(|query| rest[query..].contains('@')) {
                return format!("{scheme}***");
            }
            let (user, rest) = rest.rsplit_once('@').map_or(("", rest), |(_, rest)| ("***@", rest));
            let (rest, query) = rest.split_once('?').map_or((rest, ""), |(rest, _)| (rest, "?***"));
            format!("{scheme}{user}{rest}{query}")
        }
        _ => value.to_owned(),
    }
}

/// Where an option's value is. Unless it is written out, the option's text only names it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OptionSource {
    Written,
    InEnvironment,
    InFile,
}

impl OptionSource {
    /// The source that a call such as `env(...)` stands for.
    pub fn by_function(name: &str) -> Option<Self> {
        match name.to_ascii_lowercase().as_str() {
            "env" => Some(Self::InEnvironment),
            "file" => Some(Self::InFile),
            _ => None,
        }
    }

    /// How SQL writes a value that comes from here.
    pub fn sql(self, text: &str) -> String {
        let quoted = format!("'{}'", text.replace('\'', "''"));
        match self {
            Self::Written => quoted,
            Self::InEnvironment => format!("env({quoted})"),
            Self::InFile => format!("file({quoted})"),
        }
    }
}

/// Options by their names, which are in lower case. Two lists are equal whatever the places of their options.
#[derive(Clone, Debug, Default)]
pub struct Options {
    values: BTreeMap<String, (String, Option<Place>)>,
    fetched: BTreeMap<String, OptionSource>,
}

impl Options {
    pub fn insert(&mut self, name: &str, value: String, place: Option<Place>) -> Result<()> {
        match self.values.insert(name.to_lowercase(), (value, place)) {
            Some(_) => Err(Kind::Sql.error(format!("the option {name} is given twice")).at(place)),
            None => Ok(()),
        }
    }

    /// Adds an option whose value is to be fetched from `from`.
    pub fn insert_fetched(
        &mut self,
        name: &str,
        source: OptionSource,
        from: String,
        place: Option<Place>,
    ) -> Result<()> {
        if !FETCHABLE.iter().any(|known| is_covered(known, &name.to_lowercase())) {
            let error = Kind::Sql.error(format!("the option {name} cannot be a secret, as its value would show"));
            return Err(error.hint(format!("those that can are {}", FETCHABLE.join(", "))).at(place));
        }
        self.fetched.insert(name.to_lowercase(), source);
        self.insert(name, from, place)
    }

    pub fn source_of(&self, name: &str) -> OptionSource {
        self.fetched.get(name).copied().unwrap_or(OptionSource::Written)
    }

    /// These options as they may be shown.
    pub fn redacted(&self) -> Self {
        let mut shown = self.clone();
        for (name, (value, _)) in &mut shown.values {
            if self.source_of(name) == OptionSource::Written {
                *value = without_secret(name, value);
            }
        }
        shown
    }

    pub fn remove(&mut self, name: &str) {
        self.values.remove(name);
        self.fetched.remove(name);
    }

    /// These options with `changes`. Only those keep their places, which are in the statement that makes them.
    pub fn changed_by(&self, changes: &Self) -> Self {
        let mut changed = self.clone();
        for (_, place) in changed.values.values_mut() {
            *place = None;
        }
        changed.fetched.retain(|name, _| !changes.values.contains_key(name));
        changed.values.extend(changes.values.clone());
        changed.fetched.extend(changes.fetched.clone());
        changed
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.values.iter().map(|(name, (value, _))| (name.as_str(), value.as_str()))
    }

    /// The options that start with `prefix`, each as its whole name and the rest of that.
    pub fn under<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.iter().filter_map(move |(name, _)| Some((name, name.strip_prefix(prefix)?)))
    }

    /// The items of a list with commas between them.
    pub fn list(&self, name: &str) -> Vec<&str> {
        self.text(name).unwrap_or_default().split(',').map(str::trim).filter(|item| !item.is_empty()).collect()
    }

    /// Refuses any option that is in none of the `known` lists.
    pub fn allow(&self, owner: &str, known: &[&[&str]]) -> Result<()> {
        let known = known.concat();
        match self.values.iter().find(|(name, _)| !known.iter().any(|known| is_covered(known, name))) {
            Some((name, (_, place))) => Err(Kind::Sql
                .error(format!("{owner} has no option {name}"))
                .hint(format!("its options are {}", known.join(", ")))
                .suggest(name, known)
                .at(*place)),
            None => Ok(()),
        }
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(|(value, _)| value.as_str())
    }

    pub fn required(&self, owner: &str, name: &str) -> Result<&str> {
        self.text(name)
            .filter(|value| !value.is_empty())
            .ok_or_else(|| Kind::Sql.error(format!("{owner} needs the option {name}")))
    }

    /// Says in `error` that it is about the option `name`, and gives it that place.
    pub fn blame(&self, name: &str, mut error: Error) -> Error {
        if error.kind == Kind::Request {
            error.kind = Kind::Sql;
        }
        error.context(format_args!("option {name}")).at(self.values.get(name).and_then(|v| v.1))
    }

    pub fn parse<T>(&self, name: &str, read: impl Fn(&str) -> Result<T>) -> Result<Option<T>> {
        self.text(name).map(read).transpose().map_err(|error| self.blame(name, error))
    }

    /// A duration above zero, in milliseconds.
    pub fn duration(&self, name: &str) -> Result<Option<i64>> {
        self.parse(name, |text| match parse_duration(text)? {
            0 => Err(Kind::Sql.error("it must be more than zero")),
            ms => Ok(ms),
        })
    }

    pub fn size(&self, name: &str) -> Result<Option<u64>> {
        self.parse(name, parse_size)
    }

    /// A whole number of at least `least`.
    pub fn number(&self, name: &str, least: u64) -> Result<Option<u64>> {
        self.parse(name, |text| {
            text.trim()
                .parse()
                .ok()
                .filter(|number| *number >= least)
                .ok_or_else(|| Kind::Sql.error(format!("'{text}' is not a whole number of {least} or more")))
        })
    }

    pub fn flag(&self, name: &str) -> Result<Option<bool>> {
        self.choice(name, &[("true", true), ("false", false)])
    }

    /// The value that goes with one of a few words, in any case.
    pub fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        self.parse(name, |text| {
            let found = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
            found.map(|(_, value)| *value).ok_or_else(|| {
                let words: Vec<&str> = choices.iter().map(|(word, _)| *word).collect();
                Kind::Sql.error(format!("'{text}' is not one of {}", words.join(", "))).suggest(text, words)
            })
        })
    }
}

impl PartialEq for Options {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter()) && self.fetched == other.fetched
    }
}

/// Writes ` WITH (...)` so that it parses back to the same options, or nothing if there are none.
impl fmt::Display for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.values.is_empty() {
            return Ok(());
        }
        let pairs: Vec<String> = self
            .iter()
            .map(|(name, value)| {
                format!("{} = {}", datafusion_common::utils::quote_identifier(name), self.source_of(name).sql(value))
            })
            .collect();
        write!(f, " WITH ({})", pairs.join(", "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLACE: Option<Place> = Some(Place { line: 2, column: 7 });

    fn options(pairs: &[(&str, &str)]) -> Options {
        let mut options = Options::default();
        for (name, value) in pairs {
            options.insert(name, (*value).to_owned(), PLACE).unwrap();
        }
        options
    }

    #[test]
    fn an_error_names_the_option_and_its_place() {
        let error = options(&[("TTL", "soon")]).duration("ttl").unwrap_err();
        assert!(error.message.starts_with("option ttl: "), "{error}");
        assert_eq!((error.kind, error.place), (Kind::Sql, PLACE));
    }

    #[test]
    fn only_known_options_are_allowed() {
        let known: &[&[&str]] = &[&["format", "header.*"]];
        assert!(options(&[("format", "csv"), ("header.accept", "text")]).allow("a sink", known).is_ok());
        assert!(options(&[("header.", "text")]).allow("a sink", known).is_err());
        let error = options(&[("fromat", "csv")]).allow("a sink", known).unwrap_err();
        assert_eq!(error.hint.as_deref(), Some("did you mean format?"));
    }

    #[test]
    fn secrets_are_redacted_but_the_names_of_their_sources_are_not() {
        let mut options = options(&[("password", "secret"), ("url", "https://user:secret@host/path?key=secret")]);
        options.insert_fetched("login", OptionSource::InEnvironment, "LOGIN".to_owned(), None).unwrap();
        let shown = options.redacted();
        assert_eq!(shown.text("password"), Some("***"));
        assert_eq!(shown.text("url"), Some("https://***@host/path?***"));
        assert_eq!(shown.text("login"), Some("LOGIN"));
    }

    #[test]
    fn a_change_replaces_the_source_of_a_value_too() {
        let mut old = options(&[("format", "csv")]);
        old.insert_fetched("password", OptionSource::InFile, "password.txt".to_owned(), None).unwrap();
        let changed = old.changed_by(&options(&[("password", "new")]));
        assert_eq!(changed, options(&[("format", "csv"), ("password", "new")]));
    }
}
