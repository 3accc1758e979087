//! The numbers by which the engine knows catalog objects.

/// A number is never used twice, even after its object is dropped.
pub(crate) type Id = u64;

/// The built-in stream `system.batches`. No object of a user's has this number.
pub(crate) const SYSTEM_BATCHES: Id = 0;
