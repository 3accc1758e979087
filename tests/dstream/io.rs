//! Inputs and outputs: files, receivers, channels, and a program's own formats and sinks.

use std::io::Write;
use std::sync::{Arc, mpsc};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tidemill::arrow::array::{ArrayRef, RecordBatch, StringArray};
use tidemill::arrow::datatypes::SchemaRef;
use tidemill::prelude::*;
use tidemill::{Event, FileFormat, Inlet, Receiver, Sink, from_batches};

use super::{Seen, chaos_test, manual, numbers};
use crate::support::{eventually, files_under, write};

#[derive(Debug, Serialize, Deserialize)]
struct Click {
    user: String,
    n: i64,
}

/// Records with `;` between them, in one column.
struct Semicolons;

impl FileFormat for Semicolons {
    fn read(&self, file: &[u8], schema: &SchemaRef) -> Result<Vec<RecordBatch>, BoxError> {
        let cells: ArrayRef = Arc::new(StringArray::from(str::from_utf8(file)?.split(';').collect::<Vec<_>>()));
        Ok(vec![RecordBatch::try_from_iter([(schema.field(0).name(), cells)])?])
    }

    fn write(&self, _: &SchemaRef, batches: &[RecordBatch]) -> Result<Vec<u8>, BoxError> {
        let rows: Vec<(i64, i64)> = from_batches(batches)?;
        Ok(rows.iter().map(|row| row.0.to_string()).collect::<Vec<_>>().join(";").into())
    }
}

#[test]
fn files_are_read_and_written_once() {
    let (folder, [typed, rejected, copies]) = (tempfile::tempdir().unwrap(), [(); 3].map(|()| Seen::default()));
    let path = |name: &str| folder.path().join(name).display().to_string();
    let files: [(&str, &[u8]); 4] =
        [("lines/a", b"x y\n"), ("clicks/a", b"user,n\nann,1\nbob,\n"), ("own/a", b"1;two;3"), ("own/b", b"\xff")];
    files.iter().for_each(|(name, bytes)| write(&folder.path().join(name), bytes));
    chaos_test(folder.path(), 3, |ssc| {
        ssc.register_format("semi", Semicolons);
        ssc.text_file_stream(&path("lines")).flat_map(split(col("value"), " ")).save_as_text_files(&path("text/words"));
        let clicks = ssc.file_stream::<Click>(&path("clicks/*"), "csv");
        typed.watch::<Click>(&clicks);
        clicks.save_as_parquet_files(&path("copies/p"));
        clicks.save_as_arrow_files(&path("copies/a"));
        copies.watch::<i64>(
            &ssc.typed_stream::<Click>("copies", Options::new("files").set("path", path("copies"))).map(col("n")),
        );
        ssc.file_stream::<i64>(&path("own"), "semi")
            .save(Options::new("files").set("path", path("written")).set("format", "semi").set("prefix", "n"));
        rejected.watch::<i64>(
            &ssc.sql(
                "SELECT count(*) FROM (SELECT * FROM REJECTED(input_2) UNION ALL SELECT * FROM REJECTED(input_3))",
            ),
        );
    });
    let written = |name: &str| {
        let files = files_under(&folder.path().join(name)).into_iter();
        files
            .map(|file| format!("{}: {}", file.file_name().unwrap().display(), std::fs::read_to_string(&file).unwrap()))
            .collect::<Vec<_>>()
    };
    assert_eq!([&typed, &rejected, &copies].map(Seen::text), ["Click{user:ann,n:1}||", "3|0|0", "|1 1|"]);
    assert_eq!([written("text"), written("written")], [["words-1000.txt: x\ny\n"], ["n-1000.semi: 1;3"]]);
}

/// Does what a test tells it to, and says when it has.
struct Told(mpsc::Receiver<&'static str>, mpsc::Sender<()>);

impl Receiver for Told {
    type Row = String;

    fn receive(&mut self, inlet: &Inlet<String>) -> Result<(), BoxError> {
        while let Ok(order) = self.0.recv() {
            match order.split_once(' ').unwrap() {
                ("store", row) => inlet.store([row.to_owned()])?,
                ("buffer", row) => inlet.buffer(row.to_owned())?,
                ("report", error) => inlet.report_error(error),
                (_, error) => return Err(error.into()),
            }
            self.1.send(())?;
        }
        Ok(())
    }
}

#[test]
fn a_receiver_stores_durably_and_is_restarted() {
    let (folder, seen, events) = (tempfile::tempdir().unwrap(), Seen::default(), Arc::new(Mutex::new(Vec::new())));
    let start = || {
        let (ssc, (orders, told), (done, finished), events) =
            (manual(folder.path()), mpsc::channel(), mpsc::channel(), Arc::clone(&events));
        seen.watch::<String>(&ssc.receiver_stream(Told(told, done)));
        ssc.add_listener(move |event| match event {
            Event::ReceiverStarted { .. } => events.lock().push("started".to_owned()),
            Event::ReceiverError { error, .. } => events.lock().push(error.to_string()),
            Event::ReceiverStopped { stream, .. } => events.lock().push(format!("{stream} stopped")),
            _ => {}
        });
        ssc.start().unwrap();
        (ssc, orders, finished)
    };
    let (ssc, orders, finished) = start();
    ["buffer a", "fail it broke", "report it is slow", "store b"]
        .into_iter()
        .for_each(|order| orders.send(order).unwrap());
    assert_eq!(finished.iter().take(3).count(), 3);
    drop(orders);
    eventually("the receiver returns", || events.lock().len() == 5);
    events.lock().sort();
    assert_eq!(*events.lock(), ["input_1 stopped", "it broke", "it is slow", "started", "started"]);
    drop(ssc);
    let (ssc, orders, finished) = start();
    orders.send("buffer c").unwrap();
    finished.recv().unwrap();
    eventually("the buffer is stored by itself", || {
        ssc.tick(1).unwrap();
        seen.text().contains('c')
    });
    assert_eq!(seen.text().replace('|', " ").split_whitespace().collect::<Vec<_>>(), ["a", "b", "c"]);
}

#[test]
fn a_stop_takes_what_a_channel_and_a_socket_have_sent() {
    let (ssc, total) = (StreamingContext::new(milliseconds(20)), Arc::new(Mutex::new(0)));
    let (listener, (sender, channel)) =
        (std::net::TcpListener::bind("127.0.0.1:0").unwrap(), tokio::sync::mpsc::channel(10_000));
    let lines =
        ssc.socket_text_stream(&listener.local_addr().unwrap().to_string()).try_map(|line: String| line.parse::<i64>());
    let added = Arc::clone(&total);
    ssc.channel_stream::<i64>(channel)
        .union(&lines)
        .foreach_batch(move |batch| Ok(batch.rows::<i64>().map(|rows| *added.lock() += rows.iter().sum::<i64>())?));
    ssc.start().unwrap();
    let mut peer = listener.accept().unwrap().0;
    peer.write_all(b"1000000\n").unwrap();
    eventually("the line arrives", || *total.lock() > 0);
    (0..5000).for_each(|_| sender.blocking_send(1).unwrap());
    ssc.stop().unwrap();
    assert_eq!(*total.lock(), 1_005_000);
    assert!(sender.is_closed());
}

type Committed = Vec<(i64, Vec<i64>)>;

/// Commits, and then loses the answer to every other write.
struct Flaky(Arc<Mutex<Committed>>);

impl Sink for Flaky {
    fn open(&mut self) -> Result<Option<i64>, BoxError> {
        Ok(self.0.lock().last().map(|last| last.0))
    }

    fn write(&mut self, batch: &Batch) -> Result<(), BoxError> {
        self.0.lock().push((batch.time(), batch.rows()?));
        if batch.time() % 2000 == 0 { Ok(()) } else { Err("the answer was lost".into()) }
    }
}

#[test]
fn a_sink_that_knows_its_last_batch_gets_each_once() {
    let (folder, committed) = (tempfile::tempdir().unwrap(), Arc::default());
    for _ in 0..2 {
        let ssc = manual(folder.path());
        ssc.queue_stream(numbers("1||3|4")).save_to(Flaky(Arc::clone(&committed)));
        ssc.start().unwrap();
        ssc.tick(2).ok();
        eventually("it gets through", || ssc.tick(0).is_ok());
    }
    assert_eq!(*committed.lock(), [(1000, vec![1]), (2000, vec![]), (3000, vec![3]), (4000, vec![4])]);
}

#[test]
fn a_backfill_closes_event_time_windows_and_ends() {
    let (folder, seen, ssc) = (tempfile::tempdir().unwrap(), Seen::default(), StreamingContext::new(seconds(1)));
    write(&folder.path().join("a.json"), "{\"ts\": \"2026-01-01T00:00:01Z\"}\n{\"ts\": \"2026-01-01T00:00:02Z\"}");
    let files = Options::new("files").set("path", folder.path().display());
    let events = ssc.stream("events", "ts TIMESTAMP, WATERMARK FOR ts AS ts", files).filter(col("ts").is_not_null());
    seen.watch::<(String, i64)>(
        &events.sql("e", "SELECT window_start, count(*) FROM TUMBLE(e, ts, '1 minute') GROUP BY 1"),
    );
    ssc.backfill().unwrap();
    assert_eq!(seen.text(), "(2026-01-01T00:00:00,2)");
}

struct Buffering(mpsc::Sender<String>);

/// Only a positive number can be written.
#[derive(serde::Deserialize)]
struct Positive(i64);

impl serde::Serialize for Positive {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        if self.0 < 0 { Err(serde::ser::Error::custom("it is negative")) } else { to.serialize_i64(self.0) }
    }
}

impl Receiver for Buffering {
    type Row = Positive;

    fn name(&self) -> Option<String> {
        Some("numbers".into())
    }

    fn receive(&mut self, inlet: &Inlet<Positive>) -> Result<(), BoxError> {
        [1, -2, 3].into_iter().try_for_each(|number| inlet.buffer(Positive(number)))?;
        let error = inlet.store([]).unwrap_err();
        inlet.store([Positive(4)])?;
        Ok(self.0.send(error.to_string())?)
    }
}

#[test]
fn a_buffered_row_that_cannot_be_stored_is_reported_and_spares_the_others() {
    let (folder, seen, (errors, reported)) = (tempfile::tempdir().unwrap(), Seen::default(), mpsc::channel());
    let ssc = manual(folder.path());
    seen.watch::<i64>(&ssc.receiver_stream(Buffering(errors)).try_flat_map(|n: i64| u8::try_from(n).map(|_| [n, n])));
    ssc.start().unwrap();
    assert!(reported.recv().unwrap().contains("it is negative"));
    ssc.tick(1).unwrap();
    assert_eq!(seen.text(), "1 1 3 3 4 4");
    ssc.execute("SELECT * FROM numbers").unwrap();
}
