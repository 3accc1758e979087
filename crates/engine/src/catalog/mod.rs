//! The planned form of the stored definitions: each stream with its source, each query with its dataflow, and who
//! reads whom. A catalog never changes once it is shared. A request builds a new one, which takes over at the moment
//! its log record is applied.

mod build;
mod load;
mod object;
mod objects;
mod scope;
mod upgrade;

pub(crate) use build::{ObjectBuilder, rejects_rows, repeats};
pub(crate) use load::load_catalog;
pub(crate) use object::{CatalogObject, MergeWriter, ObjectBody, QueryDefinition, StreamDefinition};
pub(crate) use objects::Catalog;
pub(crate) use scope::CatalogScope;
pub use upgrade::dialect_of_program;
