//! Where a stream starts, and what the log says of a batch. The serde forms are stored.

use serde::{Deserialize, Serialize};
use tidemill_common::{Options, Result};

use crate::source::messages::Spot;

/// The messages from `first` up to `end`.
#[derive(Clone, Serialize, Deserialize)]
pub(in crate::source) struct Span {
    pub first: Spot,
    pub end: Spot,
    pub count: usize,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Piece {
    pub lane: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub span: Option<Span>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_behind: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_ended: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Range {
    /// How many of the stream's columns it is read with.
    pub columns: usize,
    pub pieces: Vec<Piece>,
}

/// A number that follows from the lane's name alone, and which neighbouring lanes have in turn.
pub(in crate::source) fn number_of(lane: &str) -> usize {
    let (name, digits) = lane.split_at(lane.trim_end_matches(|c: char| c.is_ascii_digit()).len());
    name.bytes().map(usize::from).sum::<usize>().wrapping_add(digits.parse().unwrap_or(0))
}

impl Range {
    pub fn spans(&self) -> Vec<(&str, &Span)> {
        self.pieces.iter().filter_map(|piece| Some((piece.lane.as_str(), piece.span.as_ref()?))).collect()
    }

    /// One part for each of `count` readers, which always have the same lanes.
    pub fn split(self, count: usize) -> Vec<Self> {
        let mut parts: Vec<Self> = (0..count).map(|_| Self { columns: self.columns, pieces: Vec::new() }).collect();
        // A lane with nothing to read is worth no task of its own.
        let busy = self.spans().first().map_or(0, |(lane, _)| number_of(lane));
        for piece in self.pieces {
            parts[piece.span.as_ref().map_or(busy, |_| number_of(&piece.lane)) % count].pieces.push(piece);
        }
        parts
    }
}

/// Where the option `start` says to begin.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::source) enum Start {
    Earliest,
    Latest,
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
