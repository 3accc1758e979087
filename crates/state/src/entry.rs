//! One row of a store, or the tombstone of one.
//!
//! Entries are sorted by position, key and sub-key. As bytes, an entry is its position, the lengths of its three parts,
//! and the parts. The value's length is one more than the truth, or zero for a tombstone.

use std::cmp::Ordering;

use crate::encoding::numbers::{integer_of, read_length, write_integer, write_length};

#[derive(Clone, Copy)]
pub(crate) struct StoreEntry<'a> {
    /// The hash of its key, or a timer's time.
    pub position: u64,
    pub key: &'a [u8],
    pub sub_key: &'a [u8],
    /// `None` for a tombstone.
    pub value: Option<&'a [u8]>,
}

/// How the entries for one key and sub-key add up.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Combine {
    /// The newest counts.
    Replace,
    /// Their values are integers, which are summed. A sum of zero is no entry.
    Add,
}

impl<'a> StoreEntry<'a> {
    #[inline]
    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.position.to_le_bytes());
        write_length(self.key.len(), out);
        write_length(self.sub_key.len(), out);
        write_length(self.value.map_or(0, |value| value.len() + 1), out);
        out.extend_from_slice(self.key);
        out.extend_from_slice(self.sub_key);
        out.extend_from_slice(self.value.unwrap_or_default());
    }

    /// Takes an entry from the front of `bytes`. `None` if they do not start with a whole one.
    #[inline]
    pub fn read(bytes: &mut &'a [u8]) -> Option<Self> {
        let (position, mut rest) = bytes.split_first_chunk()?;
        let key_length = read_length(&mut rest)?;
        let sub_key_length = read_length(&mut rest)?;
        let value_length = read_length(&mut rest)?;
        let key = rest.split_off(..key_length)?;
        let sub_key = rest.split_off(..sub_key_length)?;
        let value = if value_length == 0 { None } else { Some(rest.split_off(..value_length - 1)?) };
        *bytes = rest;
        Some(Self { position: u64::from_le_bytes(*position), key, sub_key, value })
    }

    /// The position of the entry with which `bytes` start.
    #[inline]
    pub fn position_in(bytes: &[u8]) -> Option<u64> {
        bytes.first_chunk().map(|position| u64::from_le_bytes(*position))
    }

    /// The order of two entries that have one position.
    #[inline]
    pub fn compare_keys(&self, other: &Self) -> Ordering {
        (self.key, self.sub_key).cmp(&(other.key, other.sub_key))
    }

    /// How many rows it stands for, if entries are added up.
    pub fn weight(&self) -> i64 {
        self.value.and_then(integer_of).unwrap_or(0)
    }

    /// The same entry with the value `weight`, which is written to `scratch`. `None` if the weight is zero.
    pub fn with_weight(self, weight: i64, scratch: &'a mut Vec<u8>) -> Option<Self> {
        scratch.clear();
        write_integer(weight, scratch);
        if weight == 0 { None } else { Some(Self { value: Some(scratch), ..self }) }
    }
}
