//! Which field feeds which column, in every format. An exact name wins over one in another case.

use std::fmt;

use arrow::datatypes::{Fields, Schema};
use serde::de::{DeserializeSeed, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

/// Finds the fields of an object that name columns: exactly, or else in another case.
pub(super) struct Matcher<'f> {
    pub names: Vec<&'f str>,
    /// Where to look first, since fields mostly come in the same order.
    next: usize,
}

impl<'f> Matcher<'f> {
    pub fn new(fields: &'f Fields) -> Self {
        Self { names: fields.iter().map(|field| field.name().as_str()).collect(), next: 0 }
    }

    /// The column for a field's name, and whether the name is exact.
    #[inline]
    pub fn find(&mut self, name: &str) -> Option<(usize, bool)> {
        let exact = (self.names.get(self.next) == Some(&name)).then_some(self.next);
        let exact = exact.or_else(|| self.names.iter().position(|known| *known == name));
        let alike = |known: &&str| {
            known.eq_ignore_ascii_case(name) || (!name.is_ascii() && known.to_lowercase() == name.to_lowercase())
        };
        let column = exact.or_else(|| self.names.iter().position(alike))?;
        self.next = if column + 1 == self.names.len() { 0 } else { column + 1 };
        Some((column, exact.is_some()))
    }

    /// For each column, the position among `names` of the first that is exactly its name, or else of the first alike.
    pub fn positions<S: AsRef<str>>(&mut self, names: impl IntoIterator<Item = S>) -> Vec<Option<usize>> {
        let mut best: Vec<Option<(usize, bool)>> = vec![None; self.names.len()];
        for (position, name) in names.into_iter().enumerate() {
            if let Some((column, is_exact)) = self.find(name.as_ref().trim())
                && best[column].is_none_or(|(_, was_exact)| is_exact && !was_exact)
            {
                best[column] = Some((position, is_exact));
            }
        }
        best.into_iter().map(|found| found.map(|(position, _)| position)).collect()
    }

    /// Reads exactly one object into `values`. Says whether it has a field for some column.
    #[inline]
    pub fn read<'a>(&mut self, text: &'a str, values: &mut [Option<&'a str>]) -> serde_json::Result<bool> {
        values.fill(None);
        let mut parser = serde_json::Deserializer::from_str(text);
        let matches = parser.deserialize_map(ObjectVisitor { matcher: self, values })?;
        parser.end().map(|()| matches)
    }
}

struct ObjectVisitor<'m, 'f, 'a> {
    matcher: &'m mut Matcher<'f>,
    values: &'m mut [Option<&'a str>],
}

impl<'a> Visitor<'a> for ObjectVisitor<'_, '_, 'a> {
    type Value = bool;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut fields: A) -> Result<bool, A::Error> {
        let mut matches = false;
        while let Some(column) = fields.next_key_seed(&mut *self.matcher)? {
            let value = fields.next_value::<&RawValue>()?.get();
            matches |= column.is_some();
            if let Some((column, is_exact)) = column
                && (is_exact || self.values[column].is_none())
            {
                self.values[column] = Some(value).filter(|value| *value != "null");
            }
        }
        Ok(matches)
    }
}

impl<'a> DeserializeSeed<'a> for &mut Matcher<'_> {
    type Value = Option<(usize, bool)>;

    fn deserialize<D: Deserializer<'a>>(self, name: D) -> Result<Self::Value, D::Error> {
        name.deserialize_str(self)
    }
}

impl Visitor<'_> for &mut Matcher<'_> {
    type Value = Option<(usize, bool)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a field's name")
    }

    #[inline]
    fn visit_str<E>(self, name: &str) -> Result<Self::Value, E> {
        Ok(self.find(name))
    }
}

/// For each column of `schema`, which of `names` feeds it.
pub fn positions_of<'a>(schema: &Schema, names: impl IntoIterator<Item = &'a str>) -> Vec<Option<usize>> {
    Matcher::new(schema.fields()).positions(names)
}
