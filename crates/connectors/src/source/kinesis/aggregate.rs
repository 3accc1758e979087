//! Records into which the Kinesis Producer Library has packed several messages: four magic bytes, a
//! protocol buffer, and its MD5. As in AWS's own client, a record that fails a check is one message.

use aws_sdk_kinesis::types::Record;
use md5::{Digest, Md5};
use prost::Message as _;

use crate::source::messages::{BrokerMessage, MessageOffset, Messages};

const MAGIC: &[u8] = &[0xf3, 0x89, 0x9a, 0xc2];

#[derive(prost::Message)]
struct AggregatedRecord {
    #[prost(string, repeated, tag = "1")]
    keys: Vec<String>,
    #[prost(message, repeated, tag = "3")]
    messages: Vec<UserRecord>,
}

#[derive(prost::Message)]
struct UserRecord {
    #[prost(uint64, tag = "1")]
    key: u64,
    #[prost(bytes = "vec", tag = "3")]
    value: Vec<u8>,
}

fn unpacked(data: &[u8]) -> Option<AggregatedRecord> {
    let (body, digest) = data.strip_prefix(MAGIC)?.split_last_chunk::<16>()?;
    if Md5::digest(body)[..] != digest[..] {
        return None;
    }
    AggregatedRecord::decode(body).ok()
}

/// Adds the record's messages whose offsets are `is_wanted`.
pub(super) fn copy(record: &Record, is_wanted: impl Fn(&MessageOffset) -> bool, to: &mut Messages) {
    let data = record.data().as_ref();
    let sequence = record.sequence_number();
    let time_ms = record.approximate_arrival_timestamp().and_then(|time| time.to_millis().ok());
    let packed = unpacked(data);
    let mut offset = MessageOffset { sequence: sequence.to_owned(), number: 0 };
    let mut add = |value, key: Option<&str>| {
        if is_wanted(&offset) {
            to.push(BrokerMessage {
                value: Some(value),
                key: key.map(str::as_bytes),
                sequence,
                offset: offset.number,
                time_ms,
            });
        }
        offset.number += 1;
    };
    match &packed {
        Some(AggregatedRecord { keys, messages }) => {
            for inner in messages {
                add(&inner.value, keys.get(inner.key as usize).map(String::as_str));
            }
        }
        None => add(data, record.partition_key()),
    }
}
