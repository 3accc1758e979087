//! Where a stream starts, and what the log says of a batch. The serde forms are stored.

use serde::{Deserialize, Serialize};
use tidemill_common::{Options, Result};

use crate::source::messages::MessageOffset;

/// The messages of one partition from `first` up to, and not including, `end`. Offsets can have gaps, so they are
/// counted too.
#[derive(Clone, Serialize, Deserialize)]
pub(in crate::source) struct OffsetSpan {
    pub first: MessageOffset,
    pub end: MessageOffset,
    pub count: usize,
}

/// What a batch takes from one partition. Idle partitions are listed too, since they bear on the watermark.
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

/// What a batch takes from all the partitions.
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

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn slice(partition: &str, count: usize) -> PartitionSlice {
        let span = OffsetSpan { first: MessageOffset::at(0), end: MessageOffset::at(count as i64), count };
        PartitionSlice {
            partition: partition.to_owned(),
            span: (count > 0).then_some(span),
            is_behind: false,
            has_ended: false,
        }
    }

    #[test]
    fn a_logged_range_keeps_its_stored_form() {
        let stored = json!({"columns": 2, "pieces": [
            {"lane": "t/0", "span": {"first": {"offset": 3}, "end": {"offset": i64::MAX}, "count": 2}, "is_behind": true},
            {"lane": "s", "span": {
                "first": {"sequence": "9", "offset": 0}, "end": {"sequence": "10", "offset": 1}, "count": 2,
            }},
            {"lane": "t/1", "has_ended": true},
        ]});
        let range = PartitionedRange::deserialize(&stored).unwrap();
        let firsts: Vec<_> = range.spans().iter().map(|(partition, span)| (*partition, span.first.number)).collect();
        assert_eq!(firsts, [("t/0", 3), ("s", 0)]);
        assert_eq!(serde_json::to_value(&range).unwrap(), stored);
    }

    #[test]
    fn sequence_numbers_are_ordered_as_numbers_and_not_as_text() {
        let offsets = [("9", 0), ("9", i64::MAX), ("10", 0), ("100000000000000000000000", 0)]
            .map(|(sequence, number)| MessageOffset { sequence: sequence.to_owned(), number });
        assert!(offsets.is_sorted_by(|earlier, later| earlier < later));
    }

    #[test]
    fn a_partition_with_messages_always_goes_to_the_same_reader() {
        let names = ["t/0", "t/9", "t/10", "", "é", "shardId-000000000001", "t/99999999999999999999999"];
        for readers in 1..5 {
            for with_messages in 0..1_usize << names.len() {
                let slices =
                    names.iter().enumerate().map(|(bit, name)| slice(name, (with_messages >> bit) & 1)).collect();
                let parts = PartitionedRange { columns: 1, slices }.split(readers);
                assert_eq!(parts.len(), readers);
                assert_eq!(parts.iter().map(|part| part.slices.len()).sum::<usize>(), names.len());
                for (reader, part) in parts.iter().enumerate() {
                    assert!(part.spans().iter().all(|(name, _)| partition_number(name) % readers == reader));
                    // An idle partition makes no task of its own.
                    assert!(part.slices.is_empty() || !part.spans().is_empty() || with_messages == 0);
                }
            }
        }
    }

    #[test]
    fn neighbouring_partitions_go_to_the_readers_in_turn() {
        assert_eq!(partition_number("t/10"), partition_number("t/9") + 1);
    }
}
