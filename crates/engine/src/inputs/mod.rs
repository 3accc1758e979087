//! How a circuit reads its inputs: the rows, changes and watermarks of streams, tables and other queries.

mod live;
mod view;

pub(crate) use live::LiveInputs;
pub(crate) use view::InputView;
