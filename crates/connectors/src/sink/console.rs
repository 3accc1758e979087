//! Prints each batch's time and first rows to standard output. A crash can repeat the last batches.

use std::io::Write;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use chrono::{DateTime, SecondsFormat};
use tidemill_common::{BatchTime, Options, Result};
use tidemill_formats::write::table;

use super::contract::{Sink, SinkContext, Staged};
use super::options::COMMON_OPTIONS;
use super::progress::SentProgress;

const SHOWN_ROWS: usize = 10;

struct ConsoleSink {
    query: String,
    sent: SentProgress,
}

pub(super) fn open(options: &Options, context: &SinkContext<'_>) -> Result<Box<dyn Sink>> {
    options.allow("a console sink", &[COMMON_OPTIONS])?;
    Ok(Box::new(ConsoleSink { query: context.query.to_owned(), sent: SentProgress::default() }))
}

impl Sink for ConsoleSink {
    fn write(&mut self, time: BatchTime, schema: &SchemaRef, batches: &[RecordBatch]) -> Result<()> {
        let rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
        let instant =
            DateTime::from_timestamp_millis(time.ms()).unwrap_or_default().to_rfc3339_opts(SecondsFormat::AutoSi, true);
        let mut text =
            format!("{} at {instant} ({time} ms): {rows} row{}\n", self.query, if rows == 1 { "" } else { "s" });
        if rows > 0 {
            let mut shown = Vec::new();
            let mut left = SHOWN_ROWS;
            for batch in batches {
                let part = batch.slice(0, left.min(batch.num_rows()));
                left -= part.num_rows();
                shown.push(part);
            }
            text += &table(schema, &shown)?;
            text += if rows > SHOWN_ROWS { "\n...\n" } else { "\n" };
        }
        // Nobody may be reading, as after `| head`, and that is no reason to hold results back.
        std::io::stdout().lock().write_all(text.as_bytes()).ok();
        self.sent.add(time, rows > 0);
        Ok(())
    }

    fn stage(&mut self, _: bool) -> Result<Option<Staged>> {
        Ok(self.sent.take())
    }

    fn prepare(&mut self) -> Result<()> {
        Ok(())
    }
}
