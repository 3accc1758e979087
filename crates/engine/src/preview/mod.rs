//! A SELECT that runs batch by batch for one viewer. It is in no catalog, log or checkpoint, and takes nothing: of a
//! stream that no query reads, it has its own view of the waiting input.

mod inputs;
mod run;
mod stream;

pub use run::Preview;
