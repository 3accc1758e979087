//! The same input and queries, for servers that a test disturbs and for one process that it does not.

use std::collections::BTreeMap;
use std::path::Path;

use datafusion::parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use tempfile::TempDir;

use crate::support::{Server, eventually, files_under, lines, write};

/// Enough for a batch to be dealt out and shuffled.
const ROWS: usize = 20_000;

/// Each with its name. That says if its sink is `rolled`, or its rows are `sorted`.
type Queries = &'static [(&'static str, &'static str)];

/// A folder that servers share, how many batches it has been fed, and its queries.
pub struct Site(pub TempDir, usize, Queries);

impl Site {
    pub fn new(queries: Queries) -> Self {
        Self(tempfile::tempdir().unwrap(), 0, queries)
    }

    pub fn server(&self, flags: &str) -> Server {
        let root = self.0.path().display();
        Server::stopped(format!("serve --clock manual --data {root}/data --allow-path {root} {flags}").trim())
    }

    pub fn start(&self, flags: &str) -> Server {
        let mut server = self.server(flags);
        server.restart();
        server
    }

    pub fn define(&self, server: &Server) {
        let root = self.0.path().display();
        server.sql(&format!(
            "CREATE STREAM s (k VARCHAR NOT NULL, v BIGINT, ts TIMESTAMP, WATERMARK FOR ts AS ts - INTERVAL '1 second')
             WITH (connector = 'files', path = '{root}/in', settle = '0s');
             CREATE TABLE t (k VARCHAR PRIMARY KEY, total BIGINT, last BIGINT) WITH (ttl = '1s')"
        ));
        for (name, select) in self.2 {
            let options = if name.starts_with("rolled") { ", roll_interval = '3s'" } else { "" };
            server.sql(&format!(
                "CREATE QUERY {name} AS {select}; CREATE SINK {name} FROM {name} WITH (path = '{root}/out/{name}'{options})"
            ));
        }
    }

    pub fn feed(&mut self, server: &Server) {
        self.1 += 1;
        for file in 0..2 {
            let rows = (0..ROWS / 2).map(|row| (row * 7919 + self.1 * 104_729 + file * 13) % 100_003);
            // Some keys stay away for some batches, and some rows are late.
            let row = |number: usize| {
                let (key, second) = (number % 10_007 + self.1 % 3 * 1000, 2 * self.1 + number % 5);
                format!("a rather long key {key},{number},2026-01-01T00:00:{second:02}Z\n")
            };
            let text: String = rows.map(row).collect();
            write(&self.0.path().join(format!("in/{}-{file}.csv", self.1)), format!("k,v,ts\n{text}"));
        }
        server.tick();
        if self.1.is_multiple_of(2) && self.2.iter().any(|(_, select)| select.starts_with("MERGE")) {
            server.sql("UPDATE t SET total = -total WHERE last % 100 = 0; DELETE FROM t WHERE last % 100 = 1");
        }
    }

    /// The rows of each file. A tick does not wait for a query that is retrying.
    pub fn rows(&self, server: &Server) -> BTreeMap<String, Vec<String>> {
        for (name, _) in self.2 {
            for path in [format!("GET /v1/queries/{name}"), format!("GET /v1/sinks/{name}")] {
                eventually(&path, || {
                    let status = server.call(&path, "");
                    assert_ne!(status["state"], "failed", "{status}");
                    status["lag_ms"] == 0
                });
            }
        }
        let read = |path: &Path| {
            let reader = ParquetRecordBatchReaderBuilder::try_new(std::fs::File::open(path).unwrap()).unwrap();
            let mut rows = lines(&reader.build().unwrap().map(Result::unwrap).collect::<Vec<_>>());
            if !path.to_string_lossy().contains("sorted") {
                rows.sort();
            }
            (path.file_name().unwrap().to_string_lossy().into_owned(), rows)
        };
        let files = files_under(&self.0.path().join("out"));
        files.iter().filter(|path| path.extension().unwrap() == "parquet").map(|path| read(path)).collect()
    }

    #[track_caller]
    pub fn check(&self, server: &Server) {
        let mut calm = Self::new(self.2);
        let alone = calm.start("");
        calm.define(&alone);
        (0..self.1).for_each(|_| calm.feed(&alone));
        let (found, wanted) = (self.rows(server), calm.rows(&alone));
        assert!(self.2.iter().all(|(name, _)| wanted.keys().any(|file| file.starts_with(&format!("{name}-")))));
        assert_eq!(found.keys().collect::<Vec<_>>(), wanted.keys().collect::<Vec<_>>());
        for ((file, found), wanted) in found.iter().zip(wanted.values()) {
            assert_eq!(found.iter().zip(wanted).find(|(found, wanted)| found != wanted), None, "{file}");
            assert_eq!(found.len(), wanted.len(), "{file}");
        }
    }
}

pub fn leading(scheduler: &str) -> String {
    format!("--cluster-listen {scheduler} --placement cluster")
}
