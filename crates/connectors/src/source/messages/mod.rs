//! Messages, as Kafka, Kinesis and Flume carry them: a value, and metadata that a stream can declare as columns. They
//! are kept column by column, so that fetching allocates nothing for each message.

mod decode;
mod registry;

use std::ops::Range;
use std::sync::Arc;

use arrow::array::builder::{MapBuilder, MapFieldNames, StringBuilder};
use arrow::array::{
    ArrayRef, BinaryArray, BooleanArray, Int32Array, Int64Array, StringViewArray, TimestampMillisecondArray,
};
use serde::{Deserialize, Serialize};
use tidemill_common::Result;
use tidemill_formats::read::PackedBytes;

pub(super) use decode::MessageDecoder;

/// What holding a message costs besides its bytes.
const OVERHEAD: usize = 48;

/// A message's place in its partition. In Kafka, `number` is the offset and `sequence` is empty. In Kinesis, `sequence`
/// is the record's sequence number, and `number` counts the messages that were aggregated into that record.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct MessageOffset {
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub sequence: String,
    #[serde(rename = "offset")]
    pub number: i64,
}

impl MessageOffset {
    pub fn at(number: i64) -> Self {
        Self { sequence: String::new(), number }
    }
}

impl PartialOrd for MessageOffset {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        (self.sequence.len(), &self.sequence, self.number).partial_cmp(&(
            other.sequence.len(),
            &other.sequence,
            other.number,
        ))
    }
}

#[derive(Default)]
pub(super) struct BrokerMessage<'a> {
    /// `None` for a tombstone.
    pub value: Option<&'a [u8]>,
    pub key: Option<&'a [u8]>,
    pub sequence: &'a str,
    pub offset: i64,
    pub time_ms: Option<i64>,
}

/// What a stream can declare as a column besides the fields of a message's value.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum MetadataColumn {
    Key,
    /// A topic or a shard.
    Source,
    Partition,
    Sequence,
    Offset,
    Time,
    Headers,
    Tombstone,
}

/// Messages that another process reads, of which only the place and the size are known here.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct MessageSummary {
    pub first: MessageOffset,
    pub last: MessageOffset,
    pub count: usize,
    pub bytes: usize,
}

#[derive(Default)]
pub(super) struct Messages {
    /// If it is set, there is nothing else.
    summary: Option<Box<MessageSummary>>,
    pub values: PackedBytes,
    keys: PackedBytes,
    sequences: PackedBytes,
    offsets: Vec<i64>,
    times: Vec<Option<i64>>,
    /// Names and values in turn, and for each message where its own end.
    headers: PackedBytes,
    header_ends: Vec<usize>,
}

/// Some neighbouring messages of one partition.
#[derive(Clone)]
pub(super) struct MessageRun {
    pub messages: Arc<Messages>,
    pub items: Range<usize>,
}

impl Messages {
    /// Gives a header to the message that is pushed next.
    pub fn header(&mut self, name: &[u8], value: Option<&[u8]>) {
        self.headers.push(Some(name));
        self.headers.push(value);
    }

    #[inline]
    pub fn push(&mut self, message: BrokerMessage<'_>) {
        self.values.push(message.value);
        self.keys.push(message.key);
        if !message.sequence.is_empty() {
            self.sequences.push(Some(message.sequence.as_bytes()));
        }
        self.offsets.push(message.offset);
        self.times.push(message.time_ms);
        self.header_ends.push(self.headers.len());
    }

    pub fn len(&self) -> usize {
        self.summary.as_ref().map_or(self.offsets.len(), |summary| summary.count)
    }

    pub fn offset(&self, item: usize) -> MessageOffset {
        match self.summary.as_deref() {
            Some(MessageSummary { last, count, .. }) if item + 1 == *count => return last.clone(),
            Some(MessageSummary { first, .. }) => {
                return MessageOffset { number: first.number + item as i64, ..first.clone() };
            }
            None => {}
        }
        let sequence = (item < self.sequences.len()).then(|| self.sequences.get(item)).flatten().unwrap_or_default();
        MessageOffset { sequence: String::from_utf8_lossy(sequence).into_owned(), number: self.offsets[item] }
    }

    fn headers_of(&self, items: Range<usize>) -> Range<usize> {
        let end_before = |item: usize| item.checked_sub(1).map_or(0, |last| self.header_ends[last]);
        end_before(items.start)..end_before(items.end)
    }

    pub fn bytes_of(&self, items: Range<usize>) -> usize {
        if let Some(summary) = &self.summary {
            return summary.bytes.div_ceil(summary.count).saturating_mul(items.len());
        }
        let headers = self.headers.bytes_of(self.headers_of(items.clone()));
        self.values.bytes_of(items.clone()) + self.keys.bytes_of(items.clone()) + headers + items.len() * OVERHEAD
    }

    /// One kind of metadata for each of `items`. `partition` is the topic and the partition's id, or the shard and
    /// zero.
    fn column(&self, metadata: MetadataColumn, items: &[u32], partition: (&str, i32)) -> Result<ArrayRef> {
        let items = items.iter().map(|item| *item as usize);
        Ok(match metadata {
            MetadataColumn::Key => Arc::new(items.map(|item| self.keys.get(item)).collect::<BinaryArray>()),
            MetadataColumn::Source => Arc::new(StringViewArray::from_iter_values(items.map(|_| partition.0))),
            MetadataColumn::Partition => Arc::new(Int32Array::from_value(partition.1, items.len())),
            MetadataColumn::Sequence => Arc::new(items.map(|item| self.sequences.get(item)).collect::<BinaryArray>()),
            MetadataColumn::Offset => Arc::new(Int64Array::from_iter_values(items.map(|item| self.offsets[item]))),
            MetadataColumn::Time => {
                Arc::new(items.map(|item| self.times[item]).collect::<TimestampMillisecondArray>().with_timezone_utc())
            }
            MetadataColumn::Tombstone => {
                Arc::new(items.map(|item| Some(self.values.get(item).is_none())).collect::<BooleanArray>())
            }
            MetadataColumn::Headers => {
                let names = MapFieldNames { entry: "entries".into(), key: "key".into(), value: "value".into() };
                let mut map = MapBuilder::new(Some(names), StringBuilder::new(), StringBuilder::new());
                for item in items {
                    // Kafka lets a name repeat, and its clients take the last.
                    let pairs = self
                        .headers_of(item..item + 1)
                        .step_by(2)
                        .map(|at| (self.headers.get(at), self.headers.get(at + 1)));
                    for (name, value) in pairs.collect::<std::collections::BTreeMap<_, _>>() {
                        map.keys().append_value(String::from_utf8_lossy(name.unwrap_or_default()));
                        map.values().append_option(value.map(String::from_utf8_lossy));
                    }
                    map.append(true)?;
                }
                Arc::new(map.finish())
            }
        })
    }
}

impl From<Messages> for MessageRun {
    fn from(messages: Messages) -> Self {
        Self { items: 0..messages.len(), messages: Arc::new(messages) }
    }
}

impl From<MessageSummary> for MessageRun {
    fn from(summary: MessageSummary) -> Self {
        Messages { summary: Some(Box::new(summary)), ..Messages::default() }.into()
    }
}

impl MessageRun {
    pub fn first(&self) -> MessageOffset {
        self.messages.offset(self.items.start)
    }

    /// The broker's timestamp of its first message, unless it is a summary.
    pub fn first_time_ms(&self) -> Option<i64> {
        *self.messages.times.get(self.items.start)?
    }

    pub fn summary(&self) -> MessageSummary {
        let last = self.messages.offset(self.items.end - 1);
        MessageSummary { first: self.first(), last, count: self.items.len(), bytes: self.bytes() }
    }

    pub fn is_summary(&self) -> bool {
        self.messages.summary.is_some()
    }

    /// Whether the offset of each of its messages is known, so that a batch can end among them.
    pub fn is_divisible(&self) -> bool {
        let is_gapless = |MessageSummary { first, last, count, .. }: &MessageSummary| {
            first.sequence == last.sequence && last.number - first.number + 1 == *count as i64
        };
        self.messages.summary.as_deref().is_none_or(is_gapless)
    }

    /// Divides the run at each gap in its offsets, so that the summary of each part is divisible.
    pub fn gapless(&self) -> Vec<Self> {
        let items: Vec<usize> = self.items.clone().collect();
        let messages = &self.messages;
        let follows = |a: &usize, b: &usize| Self { items: *a..*a + 1, ..self.clone() }.end() == messages.offset(*b);
        items.chunk_by(follows).map(|part| Self { items: part[0]..part[0] + part.len(), ..self.clone() }).collect()
    }

    /// Takes out the messages before `offset`.
    pub fn take_before(&mut self, offset: &MessageOffset) -> Self {
        let start = self.items.start;
        let mut end = self.items.end;
        while self.items.start < end {
            match self.items.start.midpoint(end) {
                middle if self.messages.offset(middle) < *offset => self.items.start = middle + 1,
                middle => end = middle,
            }
        }
        Self { items: start..end, ..self.clone() }
    }

    pub fn bytes(&self) -> usize {
        self.messages.bytes_of(self.items.clone())
    }

    /// The offset just after its last message.
    pub fn end(&self) -> MessageOffset {
        let last = self.messages.offset(self.items.end - 1);
        MessageOffset { number: last.number + 1, ..last }
    }
}
