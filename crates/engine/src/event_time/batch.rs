//! The event times of one batch.

use arrow::array::Int64Array;
use tidemill_common::{EventTime, Result};
use tidemill_operators::nanos;

use crate::metadata::BatchContent;

pub(crate) struct BatchEventTimes {
    columns: Vec<Int64Array>,
    /// How many of the times belong to each of the batch's partitions, in order.
    pub(super) partition_counts: Vec<usize>,
}

impl BatchEventTimes {
    pub fn of_every_row(content: &BatchContent, column: usize) -> Result<Self> {
        let mut columns = Vec::new();
        for chunk in &content.rows {
            columns.push(nanos(chunk.load()?.column(column))?);
        }
        Ok(Self { columns, partition_counts: content.partitions.iter().map(|partition| partition.rows).collect() })
    }

    /// Only the times that `greatest` returned, for a batch with so many partitions.
    pub(super) fn of_greatest(greatest: &[Option<EventTime>], partitions: usize) -> Self {
        let column = Int64Array::from_iter_values(greatest.iter().flatten().map(|time| time.nanos()));
        let partition_counts = greatest.iter().take(partitions).map(|time| usize::from(time.is_some())).collect();
        Self { columns: vec![column], partition_counts }
    }

    pub(super) fn count(&self) -> usize {
        self.columns.iter().map(Int64Array::len).sum()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = EventTime> {
        self.columns.iter().flat_map(|column| column.values().iter().copied().map(EventTime::from_nanos))
    }

    /// The greatest time of each partition, or of all rows if there are none. `None` if some time is out of range.
    pub fn greatest(&self) -> Option<Vec<Option<EventTime>>> {
        if !self.iter().all(EventTime::is_in_range) {
            return None;
        }
        if self.partition_counts.is_empty() {
            return Some(vec![self.iter().max()]);
        }
        let mut times = self.iter();
        let mut greatest = Vec::new();
        for count in &self.partition_counts {
            greatest.push(times.by_ref().take(*count).max());
        }
        Some(greatest)
    }
}
