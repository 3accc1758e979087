//! A sum of floats from which any term can be taken out again without a trace.
//!
//! Terms are whole numbers in bins of like magnitude, so nothing is rounded until the sum is read,
//! and the order of terms does not matter.

const BIN_BITS: u32 = 32;
/// These bins count the terms that are not numbers.
const NAN: u8 = 64;
const INFINITY: u8 = 65;
const NEGATIVE_INFINITY: u8 = 66;
const STORED_BYTES: usize = 1 + size_of::<i128>();

/// In order of bin, and with no empty one.
#[derive(Clone, Default)]
pub(super) struct ExactSum(Vec<(u8, i128)>);

impl ExactSum {
    /// `sign` is 1 or -1.
    pub fn add(&mut self, term: f64, sign: i64) {
        let (exponent, fraction) =
            ((term.to_bits() >> 52 & 0x7ff) as u32, i128::from(term.to_bits() & ((1 << 52) - 1)));
        let (bin, amount) = match term {
            _ if term.is_nan() => (NAN, 1),
            f64::INFINITY => (INFINITY, 1),
            f64::NEG_INFINITY => (NEGATIVE_INFINITY, 1),
            _ => {
                // The term is this whole number times 2 to the power of `exponent - 1075`.
                let whole = if exponent == 0 { fraction << 1 } else { fraction | 1 << 52 };
                ((exponent / BIN_BITS) as u8, (if term < 0.0 { -whole } else { whole }) << (exponent % BIN_BITS))
            }
        };
        let at = self.0.partition_point(|(other, _)| *other < bin);
        if self.0.get(at).is_none_or(|(other, _)| *other != bin) {
            self.0.reserve_exact(1);
            self.0.insert(at, (bin, 0));
        }
        self.0[at].1 = self.0[at].1.wrapping_add(amount * i128::from(sign));
        if self.0[at].1 == 0 {
            self.0.remove(at);
        }
    }

    pub fn value(&self) -> f64 {
        let worth = |(bin, amount): &(u8, i128)| match *bin {
            NAN => f64::NAN,
            INFINITY => f64::INFINITY,
            NEGATIVE_INFINITY => f64::NEG_INFINITY,
            // In two steps, as the whole factor may be too small for a float.
            bin => {
                let power = i32::from(bin) * BIN_BITS as i32 - 1075;
                *amount as f64 * 2f64.powi(power / 2) * 2f64.powi(power - power / 2)
            }
        };
        self.0.iter().rev().map(worth).fold(0.0, |sum, worth| sum + worth)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.0.iter().flat_map(|(bin, amount)| std::iter::once(*bin).chain(amount.to_le_bytes())).collect()
    }

    pub fn from_bytes(bytes: &[u8]) -> Self {
        let bin = |[bin, amount @ ..]: &[u8; STORED_BYTES]| (*bin, i128::from_le_bytes(*amount));
        Self(bytes.as_chunks().0.iter().map(bin).collect())
    }
}
