//! File formats that a Rust program adds. Each is read and written a whole file at a time.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use tidemill_common::{Options, Result};

/// A format that a program has registered. Any thread may call it.
pub trait CustomFormat: Send + Sync + std::fmt::Debug {
    /// The rows of a whole, decompressed file. The caller converts their columns to `schema`. A replay reads the file
    /// again, and must get the same rows.
    fn read(&self, file: &[u8], schema: &SchemaRef) -> Result<Vec<RecordBatch>>;
    /// A whole file with these rows, of which there may be none.
    fn write(&self, schema: &SchemaRef, batches: &[RecordBatch]) -> Result<Vec<u8>>;
}

/// The registered formats, by their names in lower case.
#[derive(Clone, Default)]
pub struct CustomFormats(pub BTreeMap<String, Arc<dyn CustomFormat>>);

impl CustomFormats {
    /// The one that `options` name, and those options as they would be for Arrow, which is also read whole.
    pub fn chosen(&self, options: &Options) -> Result<(Option<Arc<dyn CustomFormat>>, Options)> {
        let found = options.text("format").and_then(|name| self.0.get(&name.to_lowercase()));
        let mut rest = options.clone();
        if found.is_some() {
            rest.remove("format");
            rest.insert("format", "arrow".into(), None)?;
        }
        Ok((found.cloned(), rest))
    }
}
