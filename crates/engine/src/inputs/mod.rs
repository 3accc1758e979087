//! How a circuit reads its inputs: the rows, changes and watermarks of streams, tables and other queries.

mod live;
mod tables;
mod view;

pub(crate) use live::LiveInputs;
pub(crate) use tables::TableReader;
pub(crate) use view::InputView;
