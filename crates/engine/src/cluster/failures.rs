//! The streams and sinks that executors have failed at, perhaps for a folder, a host or a secret that
//! only the leader has. The leader does their work for a while, which doubles with each failure.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tidemill_common::Error;

use crate::id::Id;

const FIRST_REST: Duration = Duration::from_secs(60);
const LONGEST_REST: Duration = Duration::from_secs(86_400);

/// When each last failed, and how long it rests.
#[derive(Default)]
pub(super) struct ExecutorFailures(Mutex<BTreeMap<Id, (Instant, Duration)>>);

impl ExecutorFailures {
    pub fn note(&self, id: Id, name: &str, error: &Error) {
        let mut known = self.0.lock();
        let rest = known.get(&id).map_or(FIRST_REST, |(_, rest)| LONGEST_REST.min(*rest * 2));
        tracing::warn!(
            "the leader takes {name} over for {} s, as an executor could not do its work: {error}",
            rest.as_secs()
        );
        known.insert(id, (Instant::now(), rest));
    }

    /// Follows a success, which does not end a rest that began meanwhile.
    pub fn forget(&self, id: Id) {
        self.0.lock().retain(|other, (since, rest)| *other != id || since.elapsed() < *rest);
    }

    pub fn is_resting(&self, id: Id) -> bool {
        self.0.lock().get(&id).is_some_and(|(since, rest)| since.elapsed() < *rest)
    }
}
