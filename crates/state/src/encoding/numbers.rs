//! Lengths and integers, in as few bytes as they need.

const ZERO: u8 = 0x40;
const MINUS_ONE: u8 = 0x3f;

/// Writes seven bits to a byte, the lowest first.
#[inline]
pub fn write_length(mut length: usize, out: &mut Vec<u8>) {
    while length >= 0x80 {
        out.push(length as u8 | 0x80);
        length >>= 7;
    }
    out.push(length as u8);
}

#[inline]
pub fn read_length(bytes: &mut &[u8]) -> Option<usize> {
    let first = *bytes.split_off_first()?;
    let mut length = usize::from(first & 0x7f);
    let mut has_more = first >= 0x80;
    let mut shift = 0;
    while has_more {
        let byte = *bytes.split_off_first()?;
        shift += 7;
        length |= usize::from(byte & 0x7f).checked_shl(shift)?;
        has_more = byte >= 0x80;
    }
    Some(length)
}

#[inline]
fn tag(is_negative: bool, count: u32) -> u8 {
    if is_negative { MINUS_ONE - count as u8 } else { ZERO + count as u8 }
}

#[inline]
pub fn write_integer(value: i64, out: &mut Vec<u8>) {
    let magnitude = if value < 0 { !value } else { value };
    let count = 8 - magnitude.leading_zeros() / 8;
    out.push(tag(value < 0, count));
    // Writing all eight bytes and cutting the rest off is faster than a copy of varying length.
    out.extend_from_slice(&(value as u64).wrapping_shl(64 - 8 * count).to_be_bytes());
    out.truncate(out.len() - 8 + count as usize);
}

#[inline]
pub fn write_wide_integer(value: i128, out: &mut Vec<u8>) {
    if let Ok(narrow) = i64::try_from(value) {
        return write_integer(narrow, out);
    }
    let magnitude = if value < 0 { !value } else { value };
    let count = 16 - magnitude.leading_zeros() / 8;
    out.push(tag(value < 0, count));
    out.extend_from_slice(&value.to_be_bytes()[16 - count as usize..]);
}

/// Reads what follows `tag`. `None` if that is no integer.
#[inline]
pub fn read_integer(tag: u8, bytes: &mut &[u8]) -> Option<i128> {
    let is_negative = tag <= MINUS_ONE;
    let count = if is_negative { MINUS_ONE - tag } else { tag - ZERO };
    if count > 16 {
        return None;
    }
    let mut value = -i128::from(is_negative);
    for byte in bytes.split_off(..usize::from(count))? {
        value = value << 8 | i128::from(*byte);
    }
    Some(value)
}

/// The integer that `bytes` start with.
pub fn integer_of(mut bytes: &[u8]) -> Option<i64> {
    let tag = *bytes.split_off_first()?;
    i64::try_from(read_integer(tag, &mut bytes)?).ok()
}
