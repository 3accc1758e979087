//! A key of bytes in 16 bytes: its length and the key itself if that fits, or else where it is.

use xxhash_rust::xxh3::xxh3_64;

const LONGEST_INLINE: usize = 15;
const LONG: u8 = u8::MAX;

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct KeyCell([u8; 16]);

fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    (product >> 64) as u64 ^ product as u64
}

#[inline]
pub(super) fn hash_word(word: u64) -> u64 {
    fold(fold(word ^ 0x2d35_8dcc_aa6c_78a5, 0x9e37_79b9_7f4a_7c15), 0xff51_afd7_ed55_8ccd)
}

impl KeyCell {
    /// A key that does not fit is said to be at `offset`.
    #[inline]
    pub fn new(key: &[u8], offset: usize) -> Self {
        if key.len() > LONGEST_INLINE {
            return Self(((offset as u128) << 64 | (key.len() as u128) << 8 | u128::from(LONG)).to_le_bytes());
        }
        let mut cell = [key.len() as u8; 16];
        cell[1..].fill(0);
        cell[1..=key.len()].copy_from_slice(key);
        Self(cell)
    }

    /// From an Arrow view that holds its text.
    #[inline]
    pub fn of_view(view: u128) -> Option<Self> {
        (view as u32 <= 12).then(|| Self((view >> 32 << 8 | view & 0xff).to_le_bytes()))
    }

    /// The Arrow view that holds its text, if one can.
    #[inline]
    pub fn view(self) -> Option<u128> {
        let whole = u128::from_le_bytes(self.0);
        (self.0[0] <= 12).then_some(whole >> 8 << 32 | whole & 0xff)
    }

    /// Where its key is, unless it holds it.
    #[inline]
    pub fn span(self) -> Option<std::ops::Range<usize>> {
        let whole = u128::from_le_bytes(self.0);
        (self.0[0] == LONG).then(|| (whole >> 64) as usize..(whole >> 64) as usize + (whole as u64 >> 8) as usize)
    }

    #[inline]
    pub fn bytes<'a>(&'a self, arena: &'a [u8]) -> &'a [u8] {
        self.span().map_or_else(|| &self.0[1..=usize::from(self.0[0])], |span| &arena[span])
    }

    /// `long` gives a key that it does not hold.
    #[inline]
    pub fn hash<'a>(self, long: impl FnOnce() -> &'a [u8]) -> u64 {
        let whole = u128::from_le_bytes(self.0);
        if self.0[0] == LONG {
            xxh3_64(long())
        } else {
            hash_word(whole as u64 ^ fold((whole >> 64) as u64, 0x8bb8_4b93_962e_acc9))
        }
    }
}
