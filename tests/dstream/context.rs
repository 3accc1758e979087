//! The context: failures, accumulators, listeners, functions, and a program that changes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use parking_lot::Mutex;
use tidemill::arrow::datatypes::DataType;
use tidemill::datafusion::logical_expr::{Volatility, create_udf};
use tidemill::prelude::*;
use tidemill::{Event, from_batches};

use super::{Seen, chaos_test, manual, numbers, pairs};
use crate::support::{command, eventually};

#[test]
fn a_closure_that_fails_stops_its_query_alone_and_a_mended_one_goes_on() {
    let (folder, [sound, panicking, failing]) = (tempfile::tempdir().unwrap(), [(); 3].map(|()| Seen::default()));
    let declare = |is_mended: bool| {
        let ssc = manual(folder.path());
        let input = ssc.queue_stream(numbers("1|0|2"));
        panicking.watch::<i64>(&input.map(move |n: i64| 10 / if is_mended { n.max(1) } else { n }).named("divided"));
        failing.watch::<i64>(&input.try_map(move |n: i64| if n == 0 && !is_mended { Err("no zeros") } else { Ok(n) }));
        sound.watch::<i64>(&input);
        ssc.start().unwrap();
        ssc
    };
    let ssc = declare(false);
    let error = ssc.tick(3).unwrap_err().to_string();
    assert!(
        ["the query divided", "map at", "context.rs", "divide by zero"].iter().all(|part| error.contains(part)),
        "{error}"
    );
    assert_eq!([&sound, &panicking, &failing].map(Seen::text), ["1|0|2", "10", "1"]);
    assert!(!ssc.await_termination_or_timeout(milliseconds(0)).unwrap());
    drop(ssc);
    declare(true).tick(0).unwrap();
    assert_eq!([&panicking, &failing].map(Seen::text), ["10|10|5", "1|0|2"]);
}

#[test]
fn waiting_ends_with_a_stop_or_with_the_last_query() {
    let folder = tempfile::tempdir().unwrap();
    let ssc = manual(folder.path());
    ssc.queue_stream(numbers("1")).try_map(|_: i64| Err::<i64, _>("never")).persist().count().print();
    assert!(ssc.await_termination().unwrap_err().to_string().contains("not been started"));
    ssc.start().unwrap();
    ssc.tick(1).unwrap_err();
    assert!(ssc.await_termination().unwrap_err().to_string().contains("never"));
    ssc.stop().unwrap();
    assert!(ssc.await_termination_or_timeout(seconds(60)).unwrap());
    assert_eq!(ssc.tick(1).unwrap_err().code(), "unavailable");
}

#[tokio::test]
async fn a_mistake_is_reported_at_the_start_with_its_line() {
    let refusal = |declare: &dyn Fn(&StreamingContext, DStream)| {
        let ssc = StreamingContext::new(seconds(1));
        declare(&ssc, ssc.queue_stream(numbers("1")));
        ssc.start().unwrap_err().to_string()
    };
    type Declare<'a> = &'a dyn Fn(&StreamingContext, DStream);
    let cases: [(Declare, &str); 9] = [
        (&|_, s| s.map(col("vlaue")).print(), &format!("context.rs:{}", line!())),
        (&|_, s| s.window(milliseconds(1500), seconds(1)).print(), &format!("context.rs:{}", line!())),
        (&|_, s| s.union(&s.window(seconds(2), seconds(2))).print(), "the same period"),
        (&|_, s| s.group_by_key().print(), "a key and a value"),
        (&|_, s| s.reduce(col("value")).print(), "an aggregate"),
        (&|_, s| s.map(|n: i64| serde_json::json!(n)).print(), "cannot be columns"),
        (&|_, s| s.save(Options::new("files").set("pth", "x")), "did you mean path"),
        (&|ssc, s| (ssc.set("memory-limt", "1GB"), s.print()).1, "did you mean memory-limit"),
        (&|_, _| {}, "nothing to run"),
    ];
    for (declare, expected) in cases {
        let error = refusal(declare);
        assert!(error.contains(expected), "{error} lacks {expected}");
    }
}

#[test]
fn accumulators_count_once_under_replay() {
    let (folder, calls) = (tempfile::tempdir().unwrap(), Arc::new(AtomicUsize::new(0)));
    let declare = |ssc: &StreamingContext| {
        let ([mapped, output], factor, calls) =
            (["mapped", "output"].map(|name| ssc.accumulator(name)), ssc.broadcast(10), Arc::clone(&calls));
        let counted = ssc
            .queue_stream(numbers("1 2|3|4|5|6"))
            .map(move |n: i64| (mapped.add(n * *factor), calls.fetch_add(1, Ordering::Relaxed), n).2);
        let shared = counted.persist();
        shared.window(seconds(2), seconds(1)).count().print();
        shared
            .repartition(2)
            .foreach_partition(move |part| Ok(part.rows::<i64>().map(|rows| output.add(rows.iter().sum()))?));
    };
    chaos_test(folder.path(), 5, declare);
    let ssc = manual(folder.path());
    declare(&ssc);
    ssc.start().unwrap();
    ssc.tick(0).unwrap();
    assert_eq!(["mapped", "output"].map(|name| ssc.accumulator(name).value()), [210, 21]);
    assert!(calls.load(Ordering::Relaxed) > 6, "nothing was replayed");
}

#[test]
fn outputs_take_turns_and_one_that_fails_is_tried_again() {
    let (folder, calls, is_broken) =
        (tempfile::tempdir().unwrap(), Arc::new(Mutex::new(Vec::new())), Arc::new(AtomicBool::new(false)));
    let ssc = manual(folder.path());
    let input = ssc.queue_stream(numbers("1|2|3|4|5"));
    let slow = input.flat_map(|n: i64| 0..n * 20_000).count();
    for (name, stream) in [("a", slow), ("b", input.window(seconds(2), seconds(2))), ("c", input)] {
        let (calls, is_broken) = (Arc::clone(&calls), Arc::clone(&is_broken));
        stream.foreach_batch(move |batch| match name == "a" && is_broken.load(Ordering::Relaxed) {
            true => Err("it is broken".into()),
            false => {
                calls.lock().push(format!("{name}{}", batch.time() / 1000));
                Ok(())
            }
        });
    }
    ssc.start().unwrap();
    ssc.tick(4).unwrap();
    assert_eq!(std::mem::take(&mut *calls.lock()).join(" "), "a1 c1 a2 b2 c2 a3 c3 a4 b4 c4");
    is_broken.store(true, Ordering::Relaxed);
    assert!(ssc.tick(1).unwrap_err().to_string().contains("it is broken"));
    is_broken.store(false, Ordering::Relaxed);
    eventually("it is given again", || calls.lock().join(" ") == "c5 a5");
}

#[test]
fn a_partition_has_the_same_rows_on_replay() {
    let (folder, parts) = (tempfile::tempdir().unwrap(), Arc::new(Mutex::new(Vec::new())));
    for ticks in [1, 0] {
        let (ssc, parts) = (manual(folder.path()), Arc::clone(&parts));
        let counts =
            ssc.queue_stream([(0..40_000).map(|n| n % 50).collect::<Vec<i64>>()]).count_by_value().with_tasks(3);
        counts.foreach_partition(move |part| {
            let rows: std::collections::BTreeSet<(i64, i64)> = part.rows()?.into_iter().collect();
            parts.lock().push((part.time(), part.partition(), rows));
            if ticks == 1 { Err("a crash comes first".into()) } else { Ok(()) }
        });
        ssc.start().unwrap();
        assert_eq!(ssc.tick(ticks).is_ok(), ticks == 0);
    }
    let parts = parts.lock();
    let (calls, distinct) = (parts.len(), parts.iter().cloned().collect::<std::collections::BTreeSet<_>>());
    assert!(calls > 3 && distinct.iter().all(|part| !part.2.is_empty()));
    assert_eq!((distinct.len(), distinct.iter().map(|part| part.2.len()).sum::<usize>()), (3, 50));
}

#[test]
fn a_program_serves_its_queries_and_functions_and_listeners_hear_of_them() {
    let (folder, events) = (tempfile::tempdir().unwrap(), Arc::new(Mutex::new(Vec::new())));
    for expected in [r#"[{"n":3}]"#, r#"[{"n":7}]"#] {
        let (ssc, heard) = (manual(folder.path()), Arc::clone(&events));
        let same = create_udf(
            "same",
            vec![DataType::Int64],
            DataType::Int64,
            Volatility::Immutable,
            Arc::new(|given| Ok(given[0].clone())),
        );
        let total = tidemill::datafusion::functions_aggregate::sum::sum_udaf().as_ref().clone().with_aliases(["total"]);
        ssc.serve("127.0.0.1:0").remember(minutes(60)).register_udf(same).register_udaf(total).add_listener(
            move |event| match event {
                Event::BatchStarted { query, time, .. } if query == "doubled" => {
                    heard.lock().push(format!("started {time}"))
                }
                Event::BatchCompleted { query, input_rows, .. } if query == "doubled" => {
                    heard.lock().push(format!("{input_rows} rows"))
                }
                Event::OutputCompleted { output, .. } => heard.lock().push(output.clone()),
                _ => {}
            },
        );
        ssc.queue_stream(numbers("1 2|4")).sql("s", "SELECT same(value) * 2 AS n FROM s").named("doubled").print();
        ssc.start().unwrap();
        ssc.execute("CREATE QUERY added AS SELECT total(same(n)) / 2 AS n FROM RUNNING(doubled)").unwrap();
        ssc.tick(1).unwrap();
        let body = ureq::get(format!("{}/v1/queries/added/result", ssc.url().unwrap()))
            .config()
            .proxy(None)
            .build()
            .call()
            .unwrap()
            .into_body()
            .read_to_string();
        assert!(body.unwrap().contains(expected));
        let shown: Vec<(String, String)> = from_batches(&ssc.execute("SHOW CREATE doubled").unwrap()).unwrap();
        assert!(shown[0].1.contains("remember = '3600000ms'"), "{shown:?}");
        ssc.stop().unwrap();
    }
    assert_eq!(events.lock().join(", "), "started 1000, 2 rows, doubled_out_1, started 2000, 1 rows, doubled_out_1");
}

#[test]
fn a_changed_program_keeps_the_state_that_fits_and_drops_the_rest_only_if_told_to() {
    let (folder, seen) = (tempfile::tempdir().unwrap(), Seen::default());
    let run = |factor: i64, width: u64, resets: bool| {
        let ssc = manual(folder.path());
        let input = ssc.queue_stream(pairs("a1|a1|a1|a1")).map_values(col("value") * lit(factor));
        seen.watch::<(String, i64)>(&input.reduce_by_key_and_window(sum(col("value")), seconds(width), seconds(1)));
        resets.then(|| ssc.reset_changed());
        ssc.start().and_then(|()| ssc.tick(1)).and_then(|_| ssc.stop())
    };
    run(1, 10, false).unwrap();
    run(10, 10, false).unwrap();
    let error = run(10, 20, false).unwrap_err().to_string();
    assert!(error.contains("the query query_1 had other steps") && error.contains("reset_changed"), "{error}");
    let served = command(folder.path()).args(["serve", "--data", "data", "--listen", "127.0.0.1:0"]).output().unwrap();
    assert!(String::from_utf8_lossy(&served.stderr).contains("was made by a Rust program"));
    run(100, 10, false).unwrap();
    run(10, 20, true).unwrap();
    assert_eq!(seen.text(), "(a,1)|(a,11)|(a,111)|(a,10)");
}

#[test]
fn a_replay_repeats_what_a_transform_left_to_chance() {
    let (folder, seen) = (tempfile::tempdir().unwrap(), Seen::default());
    chaos_test(folder.path(), 4, |ssc| {
        let random = tidemill::datafusion::functions::expr_fn::random;
        let drawn =
            ssc.queue_stream(numbers("1|||")).transform(move |rows, _| Ok(rows.select([random().alias("value")])?));
        seen.watch::<f64>(&drawn.window(seconds(10), seconds(1)));
    });
    let text = seen.text();
    assert_eq!(text, [text.split('|').next().unwrap(); 4].join("|"));
}

#[test]
fn named_state_outlives_a_new_query_before_it_but_not_a_change_of_sign() {
    fn run<S: tidemill::Row + Default + Copy + std::ops::Add<Output = S> + From<u8> + std::fmt::Debug>(
        folder: &std::path::Path,
        seen: &Seen,
        has_more: bool,
    ) -> tidemill::Result<()> {
        let ssc = manual(folder);
        let input = ssc.queue_stream(pairs("a1|a1|a1"));
        has_more.then(|| input.count().print());
        let spec = StateSpec::try_function(|_: &String, _: Option<i64>, state: &mut State<S>| {
            state.update(state.get().copied().unwrap_or_default() + S::from(1));
            state.get().map(|count| format!("{count:?}")).ok_or("it has no state")
        });
        seen.watch::<String>(&input.map_with_state(spec.named("counts")).named("counted"));
        ssc.start().and_then(|()| ssc.tick(1)).and_then(|_| ssc.stop())
    }
    let (folder, seen) = (tempfile::tempdir().unwrap(), Seen::default());
    run::<i64>(folder.path(), &seen, false).unwrap();
    run::<i64>(folder.path(), &seen, true).unwrap();
    assert_eq!(seen.text(), "1|2");
    assert!(run::<u64>(folder.path(), &seen, true).unwrap_err().to_string().contains("the query counts had other"));
}
