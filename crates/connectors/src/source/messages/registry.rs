//! Avro values in the framing of a schema registry: a zero, the schema's number in four bytes, and
//! the value. While the registry cannot be asked, nothing is rejected and the batch waits.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use arrow::datatypes::SchemaRef;
use parking_lot::Mutex;
use reqwest::StatusCode;
use serde_json::Value;
use tidemill_common::{Kind, Options, Result};
use tidemill_formats::read::{Datums, PackedBytes, Reader, Traced};
use tidemill_storage::network::block_on;

use crate::Access;
use crate::source::contract::SourceContext;

const OPTION: &str = "schema_registry";
const TIMEOUT: Duration = Duration::from_secs(10);
/// Values that are not in the framing may name any number.
const MOST_KEPT: usize = 10_000;

pub(super) struct Registry {
    options: Options,
    access: Access,
    /// A schema, or why the values that name it are rejected.
    known: Mutex<HashMap<u32, Result<String>>>,
}

fn unframed(value: &[u8]) -> Option<(u32, &[u8])> {
    value.strip_prefix(&[0])?.split_first_chunk().map(|(number, datum)| (u32::from_be_bytes(*number), datum))
}

impl Registry {
    pub fn of(options: &Options, context: &SourceContext<'_>) -> Result<Option<Self>> {
        if options.text(OPTION).is_none() {
            return Ok(None);
        }
        let this = Self { options: options.clone(), access: context.access.clone(), known: Mutex::default() };
        if context.connects {
            this.get(&["schemas", "ids", "1"]).map_err(|error| options.blame(OPTION, error))?;
        }
        Ok(Some(this))
    }

    /// `None` if the registry says that there is no such thing.
    fn get(&self, path: &[&str]) -> Result<Option<Value>> {
        let (endpoint, client) = self.access.web(&self.options, OPTION, TIMEOUT)?;
        let mut url = endpoint.url.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(path);
        }
        let (status, body) = block_on(async {
            let reply = client.get(url).send().await.map_err(|error| endpoint.failed(error))?;
            Ok::<_, tidemill_common::Error>((
                reply.status(),
                reply.bytes().await.map_err(|error| endpoint.failed(error))?,
            ))
        })?;
        match (status, serde_json::from_slice::<Value>(&body)) {
            (StatusCode::OK, Ok(found)) if found["schema"].is_string() => Ok(Some(found)),
            (StatusCode::NOT_FOUND, Ok(found)) if found["error_code"] == 40403 => Ok(None),
            _ => Err(Kind::Unavailable
                .error(format!("the schema registry {} answers {status}, and gives no schema", endpoint.label))),
        }
    }

    fn schema(&self, number: u32) -> Result<Result<String>> {
        let mut known = self.known.lock();
        if let Some(found) = known.get(&number) {
            return Ok(found.clone());
        }
        let refuse = |why: &str| Err(Kind::Data.error(format!("the schema {number} {why}")));
        let found = self.get(&["schemas", "ids", &number.to_string()]);
        let found =
            match found.map_err(|error| tidemill_common::Error { kind: Kind::Unavailable, place: None, ..error })? {
                None => refuse("is not in the registry"),
                Some(found) if found["schemaType"].as_str().is_some_and(|kind| kind != "AVRO") => refuse("is not Avro"),
                Some(found) if found["references"].get(0).is_some() => {
                    refuse("refers to other schemas, which is not supported")
                }
                Some(found) => Ok(found["schema"].as_str().unwrap_or_default().to_owned()),
            };
        if known.len() >= MOST_KEPT {
            known.clear();
        }
        Ok(known.entry(number).or_insert(found).clone())
    }

    pub fn read(
        &self,
        reader: &Reader,
        values: &PackedBytes,
        items: Range<usize>,
        schema: &SchemaRef,
    ) -> Result<Traced> {
        let mut traced = Traced::default();
        let mut framed = Vec::new();
        for (item, value) in items.filter_map(|item| Some((item as u32, values.get(item)?))) {
            match unframed(value) {
                Some((number, datum)) => framed.push((number, item, datum)),
                None => traced.reject(item, value, Kind::Data.error("the value does not start with a schema's number")),
            }
        }
        for run in framed.chunk_by(|one, other| one.0 == other.0) {
            let written = self.schema(run[0].0)?;
            // What spoils the file is in one value, so each is then read alone.
            if read_run(reader, &written, run, schema, &mut traced).is_err() {
                for one @ (_, item, datum) in run {
                    if let Err(error) = read_run(reader, &written, &[*one], schema, &mut traced) {
                        traced.reject(*item, datum, error);
                    }
                }
            }
        }
        Ok(traced)
    }
}

/// Adds nothing if it fails.
fn read_run(
    reader: &Reader,
    written: &Result<String>,
    run: &[(u32, u32, &[u8])],
    schema: &SchemaRef,
    traced: &mut Traced,
) -> Result<()> {
    let mut datums = Datums::new(written.as_ref().map_err(Clone::clone)?)?;
    run.iter().try_for_each(|(.., datum)| datums.push(datum))?;
    let owners: Vec<u32> = run.iter().map(|(_, item, _)| *item).collect();
    let is_traced = traced.add_lines(reader.read(datums.into_file().into(), schema)?, &owners);
    if is_traced { Ok(()) } else { Err(Kind::Data.error("the value is not one record")) }
}
