//! Where a stream starts, and what the log says of a batch. The serde forms are stored.

use serde::{Deserialize, Serialize};
use tidemill_common::{Options, Result};

use crate::source::messages::MessageOffset;

/// The messages from `first` up to `end`.
#[derive(Clone, Serialize, Deserialize)]
pub(in crate::source) struct OffsetSpan {
    pub first: MessageOffset,
    pub end: MessageOffset,
    pub count: usize,
}

#[derive(Serialize, Deserialize)]
pub(super) struct PartitionSlice {
    #[serde(rename = "lane")]
    pub partition: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub span: Option<OffsetSpan>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_behind: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_ended: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct PartitionedRange {
    /// How many of the stream's columns it is read with.
    pub columns: usize,
    #[serde(rename = "pieces")]
    pub slices: Vec<PartitionSlice>,
}

/// A number that follows from the partition's name alone, and which neighbouring partitions have in turn.
pub(in crate::source) fn partition_number(partition: &str) -> usize {
    let (name, digits) = partition.split_at(partition.trim_end_matches(|c: char| c.is_ascii_digit()).len());
    name.bytes().map(usize::from).sum::<usize>().wrapping_add(digits.parse().unwrap_or(0))
}

impl PartitionedRange {
    pub fn spans(&self) -> Vec<(&str, &OffsetSpan)> {
        self.slices.iter().filter_map(|slice| Some((slice.partition.as_str(), slice.span.as_ref()?))).collect()
    }

    /// One part for each of `count` readers, which always have the same partitions.
    pub fn split(self, count: usize) -> Vec<Self> {
        let mut parts: Vec<Self> = (0..count).map(|_| Self { columns: self.columns, slices: Vec::new() }).collect();
        // A partition with nothing to read is worth no task of its own.
        let busy = self.spans().first().map_or(0, |(partition, _)| partition_number(partition));
        for slice in self.slices {
            parts[slice.span.as_ref().map_or(busy, |_| partition_number(&slice.partition)) % count].slices.push(slice);
        }
        parts
    }
}

/// Where the option `start` says to begin.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::source) enum Start {
    Earliest,
    Latest,
    /// A timestamp of the broker, in milliseconds since 1970.
    At(i64),
}

impl Start {
    pub fn of(options: &Options) -> Result<Self> {
        let start = options.parse("start", |text| match text.to_ascii_lowercase().as_str() {
            "earliest" => Ok(Self::Earliest),
            "latest" => Ok(Self::Latest),
            _ => tidemill_formats::read::parse_instant(text)
                .map(Self::At)
                .map_err(|error| error.hint("give earliest, latest or a time")),
        });
        Ok(start?.unwrap_or(Self::Earliest))
    }
}
