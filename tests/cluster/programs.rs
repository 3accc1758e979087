//! A Rust program's closures on executors that are the same program.

use std::io::Write;
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tidemill::prelude::*;

use super::{Executor, free_address};
use crate::dstream::examples::Running;
use crate::dstream::{Helper, Seen, manual};
use crate::support::eventually;

const ROWS: i64 = 20_000;

/// Returns how many rows its first closure has been given.
fn declare(ssc: &StreamingContext, seen: &[Seen; 3]) -> Arc<AtomicUsize> {
    let (calls, mapped) = (Arc::new(AtomicUsize::new(0)), ssc.accumulator("mapped"));
    let (counter, input) = (Arc::clone(&calls), (0..4).map(|batch| (batch..batch + ROWS).collect::<Vec<i64>>()));
    let pair = move |n: i64| (counter.fetch_add(1, Ordering::Relaxed), mapped.add(1), ((n % 5000) as i32, n)).2;
    let pairs = ssc.queue_stream(input).map(pair).persist();
    // Its key is wider than its input's, and its state depends on the order of a key's rows.
    let digits =
        |new: Vec<i64>, old: Option<i64>| Some(new.iter().fold(old.unwrap_or(0), |sum, n| (sum * 31 + n) % 9973));
    let streams = [
        pairs.update_state_by_key_from([(7_i64, 1), (-1, 2)], digits),
        pairs.reduce_by_key(|a: i64, b: i64| a.max(b)),
        pairs.reduce_by_key_and_window(
            Invertible::new(|a: i64, b: i64| a + b, |a: i64, b: i64| a - b),
            seconds(2),
            seconds(1),
        ),
    ];
    for (stream, seen) in streams.iter().zip(seen) {
        seen.watch::<(i64, i64)>(&stream.reduce([count(lit(1)), sum(col("key") * col("value"))]));
    }
    calls
}

#[test]
fn closures_and_their_state_are_shared_and_rebuilt() {
    let ([calm, rough], [wanted, found]) =
        ([(); 2].map(|()| tempfile::tempdir().unwrap()), <[[Seen; 3]; 2]>::default());
    let alone = manual(calm.path());
    declare(&alone, &wanted);
    alone.start().and_then(|()| alone.tick(4)).unwrap();

    let (scheduler, mut calls) = (free_address(), Vec::new());
    let mut helpers: Vec<_> =
        (0..3).map(|_| Helper::start(&scheduler, |ssc| calls.push(declare(ssc, &found)))).collect();
    let stranger = Executor::start(&scheduler, &[]);
    for round in 0..2 {
        let leader = manual(rough.path());
        let own_calls = declare(&leader, &found);
        Helper::lead(&leader, &scheduler, helpers.len());
        leader.tick(1).unwrap();
        helpers.truncate(2);
        leader.tick(1).unwrap();
        eventually("it is refused", || stranger.output().contains("not run the same program"));
        assert_eq!(leader.accumulator("mapped").value(), (round + 1) * 2 * ROWS);
        assert_eq!(own_calls.load(Ordering::Relaxed), 0);
        leader.stop().unwrap();
    }
    assert!(calls[..2].iter().all(|calls| calls.load(Ordering::Relaxed) > 0));
    assert_eq!(found.map(|seen| seen.text()), wanted.map(|seen| seen.text()));
}

#[test]
fn the_example_counts_words_in_two_processes() {
    let ([own, other], server) =
        ([(); 2].map(|()| tempfile::tempdir().unwrap()), TcpListener::bind("127.0.0.1:0").unwrap());
    let arguments = ["executor", &server.local_addr().unwrap().to_string(), &free_address()];
    let _executor = Running::start(other.path(), "clustered_word_count", &arguments);
    let leader = Running::start(own.path(), "clustered_word_count", &arguments[1..]);
    let mut peer = server.accept().unwrap().0;
    writeln!(peer, "to be or not to be").unwrap();
    leader.await_output("| be | 2 |");
}
