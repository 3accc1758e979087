//! `string_to_array` with a fast path for its commonest use: a column cut at one ASCII character.
//! The parts are views of the column's own bytes. Every other call is DataFusion's.

use std::sync::Arc;

use arrow::array::{Array, AsArray, ListArray, StringViewArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::functions_nested::string::string_to_array_udf;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF};

use crate::wrapper::wrap;

/// The longest text that a view holds itself.
const INLINE: usize = 12;

pub(crate) fn function() -> Arc<ScalarUDF> {
    wrap(string_to_array_udf(), invoke)
}

fn invoke(original: &ScalarUDF, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
    if let ([ColumnarValue::Array(texts), ColumnarValue::Scalar(separator)], DataType::List(item)) =
        (&call.args[..], call.return_type())
        && let (Some(texts), Some([separator])) =
            (texts.as_string_view_opt(), separator.try_as_str().flatten().map(str::as_bytes))
        && *item.data_type() == DataType::Utf8View
        && let Some((offsets, parts)) = split(texts, *separator)
    {
        return Ok(ColumnarValue::Array(Arc::new(ListArray::try_new(
            Arc::clone(item),
            offsets,
            Arc::new(parts),
            texts.nulls().cloned(),
        )?)));
    }
    original.invoke_with_args(call)
}

/// The view of `length` bytes from `start` in `bytes`, which is buffer number `buffer`.
#[inline]
fn view(bytes: &[u8], buffer: u32, start: usize, length: usize) -> u128 {
    let head = bytes[start..]
        .first_chunk()
        .copied()
        .unwrap_or_else(|| std::array::from_fn(|at| bytes.get(start + at).copied().unwrap_or(0)));
    let head = u128::from_le_bytes(head);
    let place = (start as u128) << 64 | u128::from(buffer) << 32;
    (if length <= INLINE { head & ((1 << (8 * length)) - 1) } else { head & 0xffff_ffff | place }) << 32
        | length as u128
}

/// A bit for each of up to 64 bytes, which is set where the byte is `separator`.
#[inline]
fn separator_bits(bytes: &[u8], separator: u8) -> u64 {
    let mut is_separator = [0; 64];
    is_separator.iter_mut().zip(bytes).for_each(|(is_separator, byte)| *is_separator = u8::from(*byte == separator));
    let gather = |flags: &[u8; 8]| u64::from_le_bytes(*flags).wrapping_mul(0x0102_0408_1020_4080) >> 56;
    is_separator.as_chunks().0.iter().rev().fold(0, |bits, flags| bits << 8 | gather(flags))
}

/// A one-byte `separator` is ASCII, as it is a whole string. `None` if the parts are too many for a list.
fn split(texts: &StringViewArray, separator: u8) -> Option<(OffsetBuffer<i32>, StringViewArray)> {
    let mut views = Vec::with_capacity(texts.len() + texts.total_buffer_bytes_used() / 6);
    let mut offsets = vec![0];
    for (row, whole) in texts.views().iter().enumerate() {
        let own = whole.to_le_bytes();
        let length = *whole as u32 as usize;
        let buffer = (whole >> 64) as u32;
        if texts.is_valid(row) && length > 0 {
            let (bytes, first) = if length <= INLINE {
                (&own[..], 4)
            } else {
                (texts.data_buffers()[buffer as usize].as_slice(), (whole >> 96) as usize)
            };
            let mut start = first;
            for (from, block) in (first..).step_by(64).zip(bytes[first..first + length].chunks(64)) {
                let mut found = separator_bits(block, separator);
                while found != 0 {
                    let end = from + found.trailing_zeros() as usize;
                    views.push(view(bytes, buffer, start, end - start));
                    (start, found) = (end + 1, found & (found - 1));
                }
            }
            views.push(view(bytes, buffer, start, first + length - start));
        }
        offsets.push(i32::try_from(views.len()).ok()?);
    }
    let views = arrow::buffer::ScalarBuffer::from(views);
    let buffers = texts.data_buffers().to_vec();
    debug_assert!(StringViewArray::try_new(views.clone(), buffers.clone(), None).is_ok());
    // SAFETY: each view is of a stretch of a valid string, in that string's buffer, that starts and ends at
    // its ends or beside an ASCII character. Checking that again would take longer than making it.
    #[allow(unsafe_code)]
    let parts = unsafe { StringViewArray::new_unchecked(views, buffers, None) };
    Some((OffsetBuffer::new(offsets.into()), parts))
}
