//! The waits between retries, which double from a moment up to a few seconds.

use std::time::Duration;

const SHORTEST: Duration = Duration::from_millis(5);
const LONGEST: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Backoff(Duration);

impl Backoff {
    pub fn next_wait(&mut self) -> Duration {
        self.0 = (self.0 * 2).clamp(SHORTEST, LONGEST);
        self.0
    }
}
