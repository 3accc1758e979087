//! Decompresses within a limit. What passes the limit is only counted, so a bomb takes little memory.

use std::io::{self, Read};

use bytes::Bytes;
use tidemill_common::{Kind, Result};

use super::limits::expands_past;

/// Up to this much is kept before it is known that all of it fits.
const ON_TRUST: u64 = 32 << 20;

const FOREIGN: [(&[u8], &str); 5] = [
    (b"PK\x03\x04", "a zip archive or an Excel workbook"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook"),
    (b"BZh91AY&SY", "compressed with bzip2"),
    (b"\xfd7zXZ\0", "compressed with xz"),
    (b"\x04\x22\x4d\x18", "compressed with lz4"),
];

/// The name of the compression that data with this start has.
pub(super) fn detect(start: &[u8]) -> Option<&'static str> {
    match start {
        [0x1f, 0x8b, ..] => Some("gzip"),
        // The second is a frame to skip, which parallel compressors put first.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some("zstd"),
        _ => None,
    }
}

pub fn is_compressed(start: &[u8]) -> bool {
    detect(start).is_some()
}

/// `input`, decompressed if the first four bytes of it, `start`, call for that.
pub(super) fn plain<'a>(start: &[u8], input: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    Ok(match detect(start) {
        Some("gzip") => Box::new(flate2::read::MultiGzDecoder::new(input)),
        Some(_) => Box::new(zstd::Decoder::new(input)?),
        None => Box::new(input),
    })
}

/// All that `open` gives.
pub(super) fn expand<'a>(name: &str, limit: u64, open: impl Fn() -> io::Result<Box<dyn Read + 'a>>) -> Result<Vec<u8>> {
    let read = || {
        let mut input = open()?.take(limit.saturating_add(1));
        let mut bytes = Vec::new();
        input.by_ref().take(ON_TRUST).read_to_end(&mut bytes)?;
        let size = bytes.len() as u64 + io::copy(&mut input, &mut io::sink())?;
        if size > ON_TRUST && size <= limit {
            bytes = Vec::with_capacity(size as usize);
            open()?.read_to_end(&mut bytes)?;
        }
        Ok((size <= limit).then_some(bytes))
    };
    let bytes = read().map_err(|error: io::Error| Kind::Data.error(format!("the {name} data is corrupt: {error}")))?;
    bytes.ok_or_else(|| expands_past(limit))
}

pub fn decompress(mut bytes: Bytes, limit: u64) -> Result<Bytes> {
    // A compressed file may be sent with a compressed transfer.
    for _ in 0..2 {
        if let Some(name) = detect(&bytes) {
            bytes = expand(name, limit, || plain(&bytes, bytes.as_ref()))?.into();
        }
    }
    check_supported(&bytes)?;
    Ok(bytes)
}

/// Fails for data that starts like an archive or a compression that is not read.
pub(super) fn check_supported(bytes: &[u8]) -> Result<()> {
    match FOREIGN.iter().find(|(start, _)| bytes.starts_with(start)) {
        Some((_, what)) => Err(Kind::Data
            .error(format!("the data is {what}, which is not supported"))
            .hint("save it as CSV, JSON or Parquet, and compress it with gzip or zstd")),
        None => Ok(()),
    }
}
