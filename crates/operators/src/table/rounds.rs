//! Orders a batch's rows so that those with one key can be applied one after another, on columns.
//!
//! Round `r` has the `r`-th row of each key that has so many. Keys with more rows come first, so each
//! round's keys are the first of the round before, and all rounds together cost what the rows do.

pub(super) struct Rounds {
    /// The rows of all rounds, one round after another; none if no key comes twice.
    pub order: Option<Vec<u32>>,
    pub sizes: Vec<usize>,
}

impl Rounds {
    /// `keys` numbers the key of each row, from zero up to `count`.
    pub fn new(keys: &[u32], count: usize) -> Self {
        if count == keys.len() {
            return Self { order: None, sizes: vec![count] };
        }
        let mut rows = vec![0; count];
        keys.iter().for_each(|key| rows[*key as usize] += 1);
        let mut busiest: Vec<usize> = (0..count).collect();
        busiest.sort_by_key(|key| std::cmp::Reverse(rows[*key]));
        let mut places = vec![0; count];
        let mut sizes = vec![0; rows[busiest[0]]];
        for (place, key) in busiest.into_iter().enumerate() {
            places[key] = place;
            sizes[..rows[key]].iter_mut().for_each(|size| *size += 1);
        }
        let mut order = vec![0; keys.len()];
        rows.fill(0);
        for (row, key) in (0..).zip(keys) {
            let key = *key as usize;
            order[places[key]] = row;
            places[key] += sizes[rows[key]];
            rows[key] += 1;
        }
        Self { order: Some(order), sizes }
    }
}
