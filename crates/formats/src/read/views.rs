//! Columns of text, built without checking again that text is UTF-8. Every view is made from a
//! `str`, which is what makes that sound.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, StringViewArray};
use arrow::buffer::{Buffer, NullBuffer, ScalarBuffer};
use arrow::datatypes::ArrowNativeType;

use super::text::line_ranges;

/// The longest text that a view holds itself.
const INLINE: usize = 12;

/// The view of `text[range]`, which if it is long lies at `offset` in the first buffer.
#[inline(always)]
fn view(text: &str, range: Range<usize>, offset: usize) -> u128 {
    let length = text[range.clone()].len();
    let rest = &text.as_bytes()[range.start..];
    let head = rest.first_chunk().copied().unwrap_or_else(|| std::array::from_fn(|at| *rest.get(at).unwrap_or(&0)));
    let head = u128::from_le_bytes(head);
    let content =
        if length <= INLINE { head & ((1 << (8 * length)) - 1) } else { head & 0xffff_ffff | (offset as u128) << 64 };
    content << 32 | length as u128
}

/// `None` if `bytes` are too many for a view to point into.
fn column(views: ScalarBuffer<u128>, bytes: Vec<u8>, nulls: Option<NullBuffer>) -> Option<ArrayRef> {
    if i32::try_from(bytes.len()).is_err() || nulls.as_ref().is_some_and(|nulls| nulls.len() != views.len()) {
        return None;
    }
    let buffers: Vec<Buffer> = if bytes.is_empty() { Vec::new() } else { vec![Buffer::from_vec(bytes)] };
    debug_assert!(StringViewArray::try_new(views.clone(), buffers.clone(), nulls.clone()).is_ok());
    // SAFETY: both callers make each view from a `str`, and have the bytes of a long one at its offset.
    #[allow(unsafe_code)]
    Some(Arc::new(unsafe { StringViewArray::new_unchecked(views, buffers, nulls) }))
}

/// The first `rows` of `values`, without the room that was made for more.
pub(super) fn first<T: ArrowNativeType>(mut values: Vec<T>, rows: usize) -> ScalarBuffer<T> {
    values.truncate(rows);
    values.shrink_to_fit();
    values.into()
}

/// A column that takes `bytes` as they are, and has their lines from `start` on as its values. If they
/// are not UTF-8, they are left.
pub(super) fn lines_within(bytes: &mut Vec<u8>, start: usize) -> Option<ArrayRef> {
    let text = simdutf8::basic::from_utf8(bytes).ok()?;
    let mut views = Vec::with_capacity(memchr::memchr_iter(b'\n', bytes).count() + 1);
    line_ranges(text.get(start..)?).for_each(|line| {
        views.push(view(text, start + line.start..start + line.end, start + line.start));
    });
    column(views.into(), std::mem::take(bytes), None)
}

/// A column that copies its values.
#[derive(Default)]
pub(super) struct Copies {
    views: Vec<u128>,
    bytes: Vec<u8>,
}

impl Copies {
    #[inline(always)]
    pub fn push(&mut self, text: &str, range: Range<usize>) {
        self.views.push(view(text, range.clone(), self.bytes.len()));
        if range.len() > INLINE {
            self.bytes.extend_from_slice(&text.as_bytes()[range]);
        }
    }

    /// Makes room for `rows` values like those so far.
    pub fn expect(&mut self, rows: usize) {
        self.bytes.reserve_exact(self.bytes.len() * rows / self.views.len().max(1));
        self.views.reserve_exact(rows);
    }

    /// The first `rows` values.
    pub fn finish(mut self, rows: usize, nulls: Option<NullBuffer>) -> Option<ArrayRef> {
        self.bytes.shrink_to_fit();
        column(first(self.views, rows), self.bytes, nulls)
    }
}
