//! Carries a value of ours in DataFusion's configuration, which reaches every optimizer rule and every function call.
//!
//! Such a value is not a setting: `SET` cannot change it, and `SHOW` does not list it.

use std::any::Any;
use std::fmt::Debug;

use datafusion::common::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::common::{Result, config_err};

/// A configuration holds at most one value of each such type.
pub(crate) trait ConfigValue: Clone + Debug + Send + Sync + 'static {
    /// No two types may have the same key.
    const KEY: &'static str;

    fn store_in(self, options: &mut ConfigOptions) {
        options.extensions.insert(ValueExtension(self));
    }

    fn find_in(options: &ConfigOptions) -> Option<&Self> {
        options.extensions.get::<ValueExtension<Self>>().map(|extension| &extension.0)
    }
}

#[derive(Clone, Debug)]
struct ValueExtension<T>(T);

impl<T: ConfigValue> ConfigExtension for ValueExtension<T> {
    const PREFIX: &'static str = T::KEY;
}

impl<T: ConfigValue> ExtensionOptions for ValueExtension<T> {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, _: &str) -> Result<()> {
        config_err!("there is no setting {key}")
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        Vec::new()
    }
}
