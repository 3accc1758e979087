//! The Rust API. A case is input batches and expected batches, and is run through crashes and a stop, and on executors.

mod context;
pub mod examples;
mod io;
mod operations;
mod plans;
mod state;

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use tidemill::Row;
use tidemill::prelude::*;

use crate::cluster::free_address;
use crate::support::eventually;

pub fn manual(folder: &Path) -> StreamingContext {
    let ssc = StreamingContext::get_or_create(folder.join("data"), seconds(1));
    ssc.set("clock", "manual").set("checkpoint-interval", "1h").set("parallelism", 2).add_listener(|_| {});
    ssc
}

/// A context that is an executor, on a thread of this process.
pub struct Helper(StreamingContext);

impl Helper {
    pub fn start(scheduler: &str, declare: impl FnOnce(&StreamingContext)) -> Self {
        let (ssc, scheduler) = (StreamingContext::new(seconds(1)), scheduler.to_owned());
        declare(ssc.set("parallelism", 1));
        let own = ssc.clone();
        std::thread::spawn(move || own.run_executor(&scheduler).unwrap());
        Self(ssc)
    }

    /// Starts a leader, and waits for its executors.
    pub fn lead(leader: &StreamingContext, scheduler: &str, executors: usize) {
        leader.serve("127.0.0.1:0").set("cluster-listen", scheduler).set("placement", "cluster").start().unwrap();
        let agent = ureq::Agent::config_builder().proxy(None).build().new_agent();
        eventually("the executors join", || {
            let mut listed = agent.get(leader.url().unwrap() + "/v1/executors").call().unwrap();
            listed.body_mut().read_to_string().unwrap().matches("address").count() == executors
        });
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        self.0.stop().unwrap();
    }
}

/// Batches with `|` between them, of rows with spaces between them.
pub fn words(batches: &str) -> Vec<Vec<String>> {
    batches.split('|').map(|batch| batch.split_whitespace().map(str::to_owned).collect()).collect()
}

pub fn numbers(batches: &str) -> Vec<Vec<i64>> {
    words(batches).iter().map(|batch| batch.iter().map(|word| word.parse().unwrap()).collect()).collect()
}

/// A row is a letter and a number, such as `a1`.
pub fn pairs(batches: &str) -> Vec<Vec<(String, i64)>> {
    let pair = |word: &String| (word[..1].to_owned(), word[1..].parse().unwrap());
    words(batches).iter().map(|batch| batch.iter().map(pair).collect()).collect()
}

/// What a stream has given, by batch time. A batch that is given again must be the same.
#[derive(Clone, Default)]
pub struct Seen(Arc<Mutex<BTreeMap<i64, String>>>);

impl Seen {
    pub fn watch<T: Row + Debug>(&self, stream: &DStream) {
        let seen = self.clone();
        stream.foreach_batch(move |batch| {
            let shown = |row: &T| format!("{row:?}").replace(['"', ' '], "").replace("Some", "");
            let mut rows: Vec<String> = batch.rows()?.iter().map(shown).collect();
            rows.sort();
            let rows = rows.join(" ");
            let mut seen = seen.0.lock();
            let before = seen.entry(batch.time()).or_insert(rows.clone());
            if *before != rows {
                *before = format!("{before} and then {rows}");
            }
            Ok(())
        });
    }

    pub fn text(&self) -> String {
        self.0.lock().values().cloned().collect::<Vec<_>>().join("|")
    }
}

/// Runs `batches` batches. After the first comes a crash, after the second a stop, and so on in turn.
#[track_caller]
pub fn chaos_test(folder: &Path, batches: usize, declare: impl Fn(&StreamingContext)) {
    for batch in 0..batches {
        let ssc = manual(folder);
        declare(&ssc);
        ssc.start().unwrap();
        ssc.tick(1).unwrap();
        if batch % 2 == 1 {
            ssc.stop().unwrap();
        }
    }
}

/// Undisturbed, with restarts and on executors, the stream's due batches must be `expected`.
#[track_caller]
pub fn check<I: Row + Clone, O: Row + Debug>(
    input: Vec<Vec<I>>,
    expected: &str,
    steps: impl Fn(&DStream, &StreamingContext) -> DStream,
) {
    let declare = |ssc: &StreamingContext, seen: &Seen| seen.watch::<O>(&steps(&ssc.queue_stream(input.clone()), ssc));
    let [(calm, undisturbed), (rough, restarted), (shared, spread)] =
        [(); 3].map(|()| (tempfile::tempdir().unwrap(), Seen::default()));
    let ssc = manual(calm.path());
    declare(&ssc, &undisturbed);
    ssc.start().unwrap();
    ssc.tick(input.len() as u64).unwrap();
    assert_eq!(undisturbed.text(), expected);
    chaos_test(rough.path(), input.len(), |ssc| declare(ssc, &restarted));
    assert_eq!(restarted.text(), expected, "with restarts");
    let (leader, scheduler) = (manual(shared.path()), free_address());
    let _helpers = [(); 2].map(|()| Helper::start(&scheduler, |ssc| declare(ssc, &spread)));
    declare(&leader, &spread);
    Helper::lead(&leader, &scheduler, 2);
    leader.tick(input.len() as u64).unwrap();
    assert_eq!(spread.text(), expected, "on executors");
}
