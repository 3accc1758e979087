//! Works out every change to a state table. Nothing else reads its rows by key in order to change them.
//!
//! A change is always a delta against the latest published version, and the table has it only once it is published or
//! logged. So a failed batch or request leaves the table untouched. The table has one *turn*, which its task has for
//! each batch, and lends to a request for each edit. So the version cannot change under either.

mod batch;
mod edit;

pub(super) use batch::TableWriter;
pub(crate) use edit::TableEdit;
pub(super) use edit::redo_edit;
