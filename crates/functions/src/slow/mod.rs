//! Makes DataFusion's slow functions cancellable: those that can take far longer than linear time.
//!
//! A batch is evaluated in slices of rows, with a check of the [token](crate::cancel) between them. Where one row alone
//! can take long, our own version of the function answers it. A batch with little work goes to DataFusion whole.

mod all_matches;
mod functions;
mod pairwise;
mod slices;

pub use functions::cancellable;
pub use slices::{PatternSyntax, match_in_slices};
pub(crate) use slices::{rows_to_compute, sizes};
