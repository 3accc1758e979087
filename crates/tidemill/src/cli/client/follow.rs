//! Prints a query's or a preview's batches as they come, until Ctrl-C. A query is followed through
//! a restart of the server, with no batch missed or repeated.

use std::time::Duration;

use reqwest::RequestBuilder;
use tidemill_common::Kind;

use super::error::{ClientError, ClientResult};
use super::output::{JsonRows, OutputFormat, RowPrinter, count, print};
use super::remote::{ApiClient, ServerErrorReply, segment};
use crate::log::note;

const RETRY: Duration = Duration::from_millis(500);

struct BatchFollower<'a> {
    remote: &'a ApiClient,
    output: RowPrinter,
    /// The time of the last batch that came.
    after: Option<i64>,
    has_printed: bool,
}

impl BatchFollower<'_> {
    fn show(&mut self, batch: &JsonRows) -> ClientResult {
        self.after = batch.time_ms;
        if batch.rows.is_empty() {
            return Ok(());
        }
        let time = batch.time_ms.unwrap_or(0);
        let total = batch.total_rows.unwrap_or(batch.rows.len());
        if self.output.format == OutputFormat::Table {
            let instant = arrow::temporal_conversions::timestamp_ms_to_datetime(time).unwrap_or_default();
            print(format!("{instant:?}Z: {}\n", count(total)).as_bytes())?;
        }
        let is_first = !self.has_printed;
        self.has_printed = true;
        self.output.print(batch, is_first)?;
        if total > batch.rows.len() {
            note(format_args!("warning: a preview shows only the first {} of {total} rows", batch.rows.len()));
        }
        Ok(())
    }

    fn event(&mut self, name: &str, data: &str) -> ClientResult {
        let unreadable = |why: serde_json::Error| Kind::Data.error(format!("an event cannot be read: {why}"));
        match name {
            "" => self.show(&serde_json::from_str(data).map_err(unreadable)?),
            "error" => {
                let error: tidemill_common::Error =
                    serde_json::from_str::<ServerErrorReply>(data).map_err(unreadable)?.error.into();
                Err(if data.contains("\"code\":\"unavailable\"") {
                    ClientError::Unreachable(error.to_string())
                } else {
                    error.into()
                })
            }
            _ => Ok(()),
        }
    }

    /// Returns only with the reason why the events ended.
    fn listen(&mut self, request: RequestBuilder) -> ClientResult {
        let remote = self.remote;
        let mut pending = Vec::new();
        let mut name = String::new();
        let mut response = remote.open(request)?;
        while let Some(chunk) = remote.wait(|| response.chunk())? {
            let whole = chunk.iter().rposition(|byte| *byte == b'\n').map_or(0, |end| pending.len() + end + 1);
            pending.extend(chunk);
            for line in String::from_utf8_lossy(pending.drain(..whole).as_slice()).lines() {
                match line.split_once(": ") {
                    Some(("event", event)) => name = event.to_owned(),
                    Some(("data", data)) => self.event(&std::mem::take(&mut name), data)?,
                    _ => {}
                }
            }
        }
        Err(ClientError::Unreachable(format!("{} closed the connection", remote.url)))
    }
}

/// Starts with the query's latest result.
pub fn query(remote: &ApiClient, output: RowPrinter, name: &str) -> ClientResult {
    let path = format!("/v1/queries/{}", segment(name));
    let mut follower = BatchFollower { remote, output, after: None, has_printed: false };
    follower.show(&remote.json(remote.get(&format!("{path}/result")))?)?;
    // The user is warned once for each outage, that is, until a new batch has come.
    let mut warned_at = None;
    loop {
        let after = follower.after.map(|after| format!("?after={after}")).unwrap_or_default();
        match follower.listen(remote.get(&format!("{path}/events{after}"))) {
            Err(ClientError::Unreachable(why)) => {
                if warned_at != Some(follower.after) {
                    warned_at = Some(follower.after);
                    note(format_args!("warning: {why}; trying again"));
                }
            }
            other => return other,
        }
        remote.sleep(RETRY)?;
    }
}

pub fn preview(remote: &ApiClient, output: RowPrinter, select: &str) -> ClientResult {
    BatchFollower { remote, output, after: None, has_printed: false }
        .listen(remote.post("/v1/previews", select.to_owned()))
}
