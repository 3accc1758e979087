//! The options of a source or a sink.

use tidemill_common::OptionSource;

use crate::error::EngineResult;

/// What `WITH (...)` says in SQL, under the same names.
///
/// ```
/// let options = tidemill::Options::new("kafka").set("brokers", "localhost:9092").set("topics", "clicks");
/// ```
#[derive(Clone)]
pub struct Options(Vec<(String, OptionSource, String)>);

impl Options {
    /// The options of a `connector`, such as `files` or `kafka`.
    pub fn new(connector: &str) -> Self {
        Self(Vec::new()).set("connector", connector)
    }

    /// Sets an option. Its value is stored in the data folder.
    #[must_use]
    pub fn set(self, name: &str, value: impl ToString) -> Self {
        self.with(name, OptionSource::Written, value.to_string())
    }

    /// Takes a secret from an environment variable whenever it is needed, so that it is never stored.
    #[must_use]
    pub fn set_from_env(self, name: &str, variable: &str) -> Self {
        self.with(name, OptionSource::InEnvironment, variable.to_owned())
    }

    fn with(mut self, name: &str, kept: OptionSource, value: String) -> Self {
        self.0.retain(|(known, ..)| known != name);
        self.0.push((name.to_owned(), kept, value));
        self
    }

    pub(crate) fn checked(&self) -> EngineResult<tidemill_common::Options> {
        let mut options = tidemill_common::Options::default();
        for (name, kept, value) in self.0.clone() {
            match kept {
                OptionSource::Written => options.insert(&name, value, None)?,
                _ => options.insert_fetched(&name, kept, value, None)?,
            }
        }
        Ok(options)
    }
}
