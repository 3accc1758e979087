//! Messages, as Kafka, Kinesis and Flume carry them: a value, and facts about it that a stream can
//! declare as columns. They are kept column by column.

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
use tidemill_formats::read::Packed;

pub(super) use decode::Decoder;

/// What holding a message costs besides its bytes.
const OVERHEAD: usize = 48;

/// A message's place in its partition. Kafka has only offsets. Kinesis has sequence numbers, and
/// there the offset counts the messages that were packed into one record.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Spot {
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub sequence: String,
    pub offset: i64,
}

impl Spot {
    pub fn at(offset: i64) -> Self {
        Self { sequence: String::new(), offset }
    }
}

impl PartialOrd for Spot {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        (self.sequence.len(), &self.sequence, self.offset).partial_cmp(&(
            other.sequence.len(),
            &other.sequence,
            other.offset,
        ))
    }
}

#[derive(Default)]
pub(super) struct Message<'a> {
    /// `None` for a tombstone.
    pub value: Option<&'a [u8]>,
    pub key: Option<&'a [u8]>,
    pub sequence: &'a str,
    pub offset: i64,
    pub time_ms: Option<i64>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fact {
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
pub(super) struct Outline {
    pub first: Spot,
    pub last: Spot,
    pub count: usize,
    pub bytes: usize,
}

#[derive(Default)]
pub(super) struct Messages {
    /// If it is set, there is nothing else.
    outline: Option<Box<Outline>>,
    pub values: Packed,
    keys: Packed,
    sequences: Packed,
    offsets: Vec<i64>,
    times: Vec<Option<i64>>,
    /// Names and values in turn, and for each message where its own end.
    headers: Packed,
    header_ends: Vec<usize>,
}

/// Some neighbouring messages of one partition.
#[derive(Clone)]
pub(super) struct Run {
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
    pub fn push(&mut self, message: Message<'_>) {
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
        self.outline.as_ref().map_or(self.offsets.len(), |outline| outline.count)
    }

    pub fn spot(&self, item: usize) -> Spot {
        match self.outline.as_deref() {
            Some(Outline { last, count, .. }) if item + 1 == *count => return last.clone(),
            Some(Outline { first, .. }) => return Spot { offset: first.offset + item as i64, ..first.clone() },
            None => {}
        }
        let sequence = (item < self.sequences.len()).then(|| self.sequences.get(item)).flatten().unwrap_or_default();
        Spot { sequence: String::from_utf8_lossy(sequence).into_owned(), offset: self.offsets[item] }
    }

    fn headers_of(&self, items: Range<usize>) -> Range<usize> {
        let end_before = |item: usize| item.checked_sub(1).map_or(0, |last| self.header_ends[last]);
        end_before(items.start)..end_before(items.end)
    }

    pub fn bytes_of(&self, items: Range<usize>) -> usize {
        if let Some(outline) = &self.outline {
            return outline.bytes.div_ceil(outline.count).saturating_mul(items.len());
        }
        let headers = self.headers.bytes_of(self.headers_of(items.clone()));
        self.values.bytes_of(items.clone()) + self.keys.bytes_of(items.clone()) + headers + items.len() * OVERHEAD
    }

    /// One fact of each of `items`. `lane` is the topic or shard, and the partition.
    fn column(&self, fact: Fact, items: &[u32], lane: (&str, i32)) -> Result<ArrayRef> {
        let items = items.iter().map(|item| *item as usize);
        Ok(match fact {
            Fact::Key => Arc::new(items.map(|item| self.keys.get(item)).collect::<BinaryArray>()),
            Fact::Source => Arc::new(StringViewArray::from_iter_values(items.map(|_| lane.0))),
            Fact::Partition => Arc::new(Int32Array::from_value(lane.1, items.len())),
            Fact::Sequence => Arc::new(items.map(|item| self.sequences.get(item)).collect::<BinaryArray>()),
            Fact::Offset => Arc::new(Int64Array::from_iter_values(items.map(|item| self.offsets[item]))),
            Fact::Time => {
                Arc::new(items.map(|item| self.times[item]).collect::<TimestampMillisecondArray>().with_timezone_utc())
            }
            Fact::Tombstone => {
                Arc::new(items.map(|item| Some(self.values.get(item).is_none())).collect::<BooleanArray>())
            }
            Fact::Headers => {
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

impl From<Messages> for Run {
    fn from(messages: Messages) -> Self {
        Self { items: 0..messages.len(), messages: Arc::new(messages) }
    }
}

impl From<Outline> for Run {
    fn from(outline: Outline) -> Self {
        Messages { outline: Some(Box::new(outline)), ..Messages::default() }.into()
    }
}

impl Run {
    pub fn first(&self) -> Spot {
        self.messages.spot(self.items.start)
    }

    /// The broker's timestamp of its first message, unless it is an outline.
    pub fn first_time_ms(&self) -> Option<i64> {
        *self.messages.times.get(self.items.start)?
    }

    pub fn outline(&self) -> Outline {
        let last = self.messages.spot(self.items.end - 1);
        Outline { first: self.first(), last, count: self.items.len(), bytes: self.bytes() }
    }

    pub fn is_outline(&self) -> bool {
        self.messages.outline.is_some()
    }

    /// Whether the spot of each of its messages is known, so that a batch can end among them.
    pub fn is_divisible(&self) -> bool {
        let is_gapless = |Outline { first, last, count, .. }: &Outline| {
            first.sequence == last.sequence && last.offset - first.offset + 1 == *count as i64
        };
        self.messages.outline.as_deref().is_none_or(is_gapless)
    }

    /// It in parts whose outlines are divisible.
    pub fn gapless(&self) -> Vec<Self> {
        let (items, messages): (Vec<usize>, _) = (self.items.clone().collect(), &self.messages);
        let follows = |a: &usize, b: &usize| Self { items: *a..*a + 1, ..self.clone() }.end() == messages.spot(*b);
        items.chunk_by(follows).map(|part| Self { items: part[0]..part[0] + part.len(), ..self.clone() }).collect()
    }

    /// Takes out the messages before `spot`.
    pub fn take_before(&mut self, spot: &Spot) -> Self {
        let (start, mut end) = (self.items.start, self.items.end);
        while self.items.start < end {
            match self.items.start.midpoint(end) {
                middle if self.messages.spot(middle) < *spot => self.items.start = middle + 1,
                middle => end = middle,
            }
        }
        Self { items: start..end, ..self.clone() }
    }

    pub fn bytes(&self) -> usize {
        self.messages.bytes_of(self.items.clone())
    }

    /// The spot just after its last message.
    pub fn end(&self) -> Spot {
        let last = self.messages.spot(self.items.end - 1);
        Spot { offset: last.offset + 1, ..last }
    }
}
