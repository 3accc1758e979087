//! Shares a batch's room among the lanes evenly, so that a busy one starves no other.

use std::collections::{BTreeMap, VecDeque};

use super::board::Lane;
use crate::source::messages::Run;

#[derive(Clone, Copy)]
pub(super) struct Room {
    pub rows: usize,
    pub bytes: usize,
    pub rows_per_lane: usize,
    /// Which lane goes first. It changes from batch to batch.
    pub turn: usize,
}

/// What a batch takes of a lane, and what it leaves.
pub(super) struct Share {
    pub taken: Vec<Run>,
    pub rows: usize,
    pub left: VecDeque<Run>,
}

impl Share {
    /// Takes up to `rows` messages and about `bytes`, and returns how much of each that was.
    fn take(&mut self, rows: usize, bytes: usize) -> (usize, usize) {
        let (mut rows_taken, mut bytes_taken) = (0, 0);
        while let Some(run) = self.left.front_mut().filter(|_| rows_taken < rows && bytes_taken < bytes) {
            let fitting = (bytes - bytes_taken).saturating_mul(run.items.len()).div_ceil(run.bytes());
            let most = if run.is_divisible() { fitting.min(rows - rows_taken) } else { usize::MAX };
            let end = run.items.start + most.min(run.items.len());
            let part = Run { items: run.items.start..end, ..run.clone() };
            (rows_taken, bytes_taken, run.items.start) =
                (rows_taken + part.items.len(), bytes_taken + part.bytes(), end);
            self.left.pop_front_if(|run| run.items.is_empty());
            self.taken.push(part);
        }
        self.rows += rows_taken;
        (rows_taken, bytes_taken)
    }
}

/// A share for each lane, in their order.
pub(super) fn share(lanes: &BTreeMap<String, Lane>, mut room: Room) -> Vec<Share> {
    let mut shares: Vec<_> =
        lanes.values().map(|lane| Share { taken: Vec::new(), rows: 0, left: lane.runs.clone() }).collect();
    let names: Vec<&String> = lanes.keys().collect();
    while room.rows > 0 && room.bytes > 0 {
        // Parents have lower names, so one pass knows of grandparents too.
        let mut is_held_up = vec![false; shares.len()];
        for (at, lane) in lanes.values().enumerate() {
            let mut parents = lane.parents.iter().filter_map(|parent| names.binary_search(&parent).ok());
            is_held_up[at] = parents.any(|parent| is_held_up[parent] || !shares[parent].left.is_empty());
        }
        let wants =
            |at: &usize| !is_held_up[*at] && !shares[*at].left.is_empty() && shares[*at].rows < room.rows_per_lane;
        let mut wanting: Vec<usize> = (0..shares.len()).filter(wants).collect();
        let Some(first) = room.turn.checked_rem(wanting.len()) else { break };
        wanting.rotate_left(first);
        let (rows, bytes) = ((room.rows / wanting.len()).max(1), room.bytes.div_ceil(wanting.len()));
        for at in wanting {
            let most_rows = rows.min(room.rows).min(room.rows_per_lane - shares[at].rows);
            let (rows, bytes) = shares[at].take(most_rows, bytes.min(room.bytes));
            (room.rows, room.bytes) = (room.rows.saturating_sub(rows), room.bytes.saturating_sub(bytes));
        }
    }
    shares
}
