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
        let exponent = (term.to_bits() >> 52 & 0x7ff) as u32;
        let fraction = i128::from(term.to_bits() & ((1 << 52) - 1));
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::SeededRandom;

    const AWKWARD: [f64; 10] =
        [0.0, 0.1, -1e300, 5e-324, f64::MIN_POSITIVE, f64::MAX, f64::MIN, f64::INFINITY, f64::NEG_INFINITY, f64::NAN];

    fn sum_of(terms: &[f64]) -> ExactSum {
        let mut sum = ExactSum::default();
        for term in terms {
            sum.add(*term, 1);
        }
        sum
    }

    #[test]
    fn one_term_comes_back_unchanged() {
        let mut random = SeededRandom::new(1);
        for term in (0..5000).map(|_| f64::from_bits(random.bits())).chain(AWKWARD) {
            let value = sum_of(&[term]).value();
            assert!(value == term || (value.is_nan() && term.is_nan()), "{term:e} became {value:e}");
        }
    }

    #[test]
    fn it_agrees_with_a_sum_of_integers() {
        const UNIT: f64 = 1.0 / (1 << 30) as f64;
        let mut random = SeededRandom::new(2);
        for _ in 0..200 {
            // The terms fall in several bins, and are small enough for their sum to be a float.
            let units: Vec<i64> = (0..50).map(|_| random.bits() as i64 >> (18 + random.below(45))).collect();
            let terms: Vec<f64> = units.iter().map(|units| *units as f64 * UNIT).collect();
            assert_eq!(sum_of(&terms).value(), units.iter().sum::<i64>() as f64 * UNIT);
        }
    }

    #[test]
    fn retractions_in_any_order_leave_no_trace() {
        let mut random = SeededRandom::new(3);
        for _ in 0..50 {
            let mut terms: Vec<f64> = (0..20).map(|_| f64::from_bits(random.bits())).collect();
            terms.extend((0..20).map(|_| random.pick(&AWKWARD)));
            let mut sum = sum_of(&terms);
            while !terms.is_empty() {
                sum.add(terms.swap_remove(random.below(terms.len())), -1);
                sum = ExactSum::from_bytes(&sum.to_bytes());
                assert_eq!(sum.0, sum_of(&terms).0);
            }
            assert_eq!(sum.value(), 0.0);
        }
    }

    #[test]
    fn large_terms_that_cancel_spare_the_small_ones() {
        assert_eq!(sum_of(&[1e300, 0.1, -1e300]).value(), 0.1);
        assert_eq!(sum_of(&[f64::MAX, f64::MAX, f64::MIN]).value(), f64::MAX);
        assert!(sum_of(&[f64::INFINITY, f64::NEG_INFINITY]).value().is_nan());
    }

    #[test]
    fn the_stored_form_is_a_bin_and_its_amount() {
        let amount = 1_i128 << (52 + 31);
        assert_eq!(sum_of(&[1.0]).to_bytes(), [&[31][..], &amount.to_le_bytes()].concat());
    }
}
