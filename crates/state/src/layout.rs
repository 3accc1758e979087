//! How a store's rows become entries, and where each key stands among them.
//!
//! A key's *position* is the XXH3 hash of its encoded bytes, so it is the same in every process and release. The top 16
//! bits are its *key group*. A shard is a range of key groups, and so a range of positions.

use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef};
use serde::{Deserialize, Serialize};
use tidemill_common::Result;
use xxhash_rust::xxh3::xxh3_64;

use crate::encoding::{RowEncoder, decode_columns};
use crate::entry::{Combine, StoreEntry};

const GROUP_SHIFT: u32 = 48;
const KEY_GROUPS: u64 = 1 << (u64::BITS - GROUP_SHIFT);
const WITHIN_GROUP: u64 = (1 << GROUP_SHIFT) - 1;

pub type Positions = RangeInclusive<u64>;

pub const ALL_POSITIONS: Positions = 0..=u64::MAX;

/// The key groups of shard `index`, out of `count` shards.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct KeyGroups {
    pub index: usize,
    pub count: usize,
}

impl KeyGroups {
    /// Which of `count` shards has the key at `position`.
    #[inline]
    pub fn shard_of(position: u64, count: usize) -> usize {
        ((position >> GROUP_SHIFT) * count as u64 / KEY_GROUPS) as usize
    }

    pub fn positions(self) -> Positions {
        let first_group = |shard: usize| (shard as u64 * KEY_GROUPS).div_ceil(self.count as u64);
        first_group(self.index) << GROUP_SHIFT..=(first_group(self.index + 1) - 1) << GROUP_SHIFT | WITHIN_GROUP
    }
}

/// NULLs at the end do not count, so a column that is added to some rows does not move them.
#[inline]
fn hash(mut key: &[u8]) -> u64 {
    while let [rest @ .., 0] = key {
        key = rest;
    }
    xxh3_64(key)
}

/// The position of each of `rows` keys.
pub fn key_positions(keys: &[ArrayRef], rows: usize) -> Result<Vec<u64>> {
    let encoder = RowEncoder::for_keys(keys)?;
    let mut key = Vec::new();
    let position = |row| {
        key.clear();
        encoder.write(row, &mut key);
        hash(&key)
    };
    Ok((0..rows).map(position).collect())
}

/// The columns of a store: its key, then the sub-key that orders the rows of one key, and then the value.
#[derive(Clone)]
pub struct StoreLayout {
    schema: SchemaRef,
    keys: usize,
    sub_keys: usize,
    /// How many of the key's columns decide its key group.
    group_keys: usize,
    /// Whether `-0.0` and `0.0` are different keys.
    has_exact_keys: bool,
    pub(crate) combine: Combine,
}

impl StoreLayout {
    /// A later row replaces an earlier one that has the same key and sub-key.
    pub fn new(types: impl IntoIterator<Item = DataType>, keys: usize, sub_keys: usize) -> Self {
        let field = |(index, data_type)| Field::new(format!("#{index}"), data_type, true);
        let schema = Arc::new(Schema::new(types.into_iter().enumerate().map(field).collect::<Fields>()));
        Self { schema, keys, sub_keys, group_keys: keys, has_exact_keys: false, combine: Combine::Replace }
    }

    /// The value is one integer, a weight. Weights add up, and a row whose weight comes to zero is gone.
    pub fn adding_weights(self) -> Self {
        Self { combine: Combine::Add, ..self }
    }

    pub fn with_exact_keys(self) -> Self {
        Self { has_exact_keys: true, ..self }
    }

    /// For a key that is longer than that by which its operator is sharded.
    pub fn grouped_by(self, group_keys: usize) -> Self {
        Self { group_keys, ..self }
    }

    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// The same layout for rows that were stored with the columns of `schema`.
    pub(crate) fn with_schema(&self, schema: SchemaRef) -> Self {
        Self { schema, ..self.clone() }
    }

    pub(crate) fn keys(&self) -> usize {
        self.keys
    }

    fn key_encoder(&self, keys: &[ArrayRef]) -> Result<RowEncoder> {
        if self.has_exact_keys { RowEncoder::new(keys) } else { RowEncoder::for_keys(keys) }
    }

    /// The position of each row. `columns` start with the key.
    pub fn positions(&self, columns: &[ArrayRef], rows: usize) -> Result<Vec<u64>> {
        if self.group_keys == self.keys && !self.has_exact_keys {
            return key_positions(&columns[..self.keys], rows);
        }
        let mut positions = Vec::with_capacity(rows);
        self.for_each_entry(&columns[..self.keys], rows, |entry| positions.push(entry.position))?;
        Ok(positions)
    }

    /// Gives `take` an entry for each row. `columns` may end after the key or the sub-key.
    pub(crate) fn for_each_entry(
        &self,
        columns: &[ArrayRef],
        rows: usize,
        mut take: impl FnMut(StoreEntry<'_>),
    ) -> Result<()> {
        let (key, rest) = columns.split_at(self.keys);
        let (sub_key, value) = rest.split_at(self.sub_keys.min(rest.len()));
        let group = self.key_encoder(&key[..self.group_keys])?;
        let rest_of_key = self.key_encoder(&key[self.group_keys..])?;
        let sub_key = RowEncoder::new(sub_key)?;
        let value = RowEncoder::new(value)?;
        let mut bytes = Vec::new();
        for row in 0..rows {
            bytes.clear();
            group.write(row, &mut bytes);
            let mut position = hash(&bytes);
            if self.group_keys < self.keys {
                rest_of_key.write(row, &mut bytes);
                position = position & !WITHIN_GROUP | hash(&bytes) & WITHIN_GROUP;
            }
            let key_end = bytes.len();
            sub_key.write(row, &mut bytes);
            let sub_key_end = bytes.len();
            value.write(row, &mut bytes);
            take(StoreEntry {
                position,
                key: &bytes[..key_end],
                sub_key: &bytes[key_end..sub_key_end],
                value: Some(&bytes[sub_key_end..]),
            });
        }
        Ok(())
    }

    /// How many columns name a row.
    pub(crate) fn identifying_columns(&self) -> usize {
        self.keys + self.sub_keys
    }

    /// Each of `rows` is the key, the sub-key and the value of an entry, one after another.
    pub(crate) fn decode(&self, rows: &mut [&[u8]]) -> Result<RecordBatch> {
        let columns = decode_columns(self.schema.fields(), rows)?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows.len()));
        Ok(RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &options)?)
    }
}
