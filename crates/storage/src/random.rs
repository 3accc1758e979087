//! Random numbers for names that must not collide between processes.

use std::io;

/// A number that no other data folder is likely to pick.
pub fn random_id() -> io::Result<u64> {
    Ok(getrandom::u64()?)
}
