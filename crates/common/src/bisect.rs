//! Finds the rows that make an operation on many rows fail, by trying it on halves.
//!
//! A row is blamed only if the operation fails on that row alone. The rows are tried in order, so an
//! operation may remember those that it has accepted.

use std::ops::Range;

use arrow::array::{BooleanArray, BooleanBufferBuilder};

/// The first `most` of `rows` rows that fail, each with its fault.
///
/// `attempt` gives the fault of a range of rows, if it has one. Its own error ends the search.
pub fn failing_rows<F, E>(
    rows: usize,
    most: usize,
    attempt: &mut dyn FnMut(Range<usize>) -> Result<Option<F>, E>,
) -> Result<Vec<(usize, F)>, E> {
    let mut failing = Vec::new();
    let mut untried = Vec::new();
    untried.push(0..rows);
    while failing.len() < most
        && let Some(range) = untried.pop()
    {
        if range.is_empty() {
            continue;
        }
        match attempt(range.clone())? {
            None => {}
            Some(fault) if range.len() == 1 => failing.push((range.start, fault)),
            Some(_) => {
                let middle = range.start + range.len() / 2;
                untried.push(middle..range.end);
                untried.push(range.start..middle);
            }
        }
    }
    Ok(failing)
}

/// A mask of `rows` rows that is false at `left_out`.
pub fn all_but(rows: usize, left_out: impl IntoIterator<Item = usize>) -> BooleanArray {
    let mut mask = BooleanBufferBuilder::new(rows);
    mask.append_n(rows, true);
    for row in left_out {
        mask.set_bit(row, false);
    }
    BooleanArray::new(mask.finish(), None)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn search(rows: usize, most: usize, bad: &[usize]) -> (Vec<usize>, usize) {
        let mut attempts = 0;
        let found = failing_rows::<(), ()>(rows, most, &mut |range| {
            attempts += 1;
            Ok(bad.iter().any(|row| range.contains(row)).then_some(()))
        });
        (found.unwrap().into_iter().map(|(row, ())| row).collect(), attempts)
    }

    #[test]
    fn failing_rows_are_found_in_order_with_few_attempts() {
        assert_eq!(search(1000, usize::MAX, &[]), (vec![], 1));
        assert_eq!(search(0, usize::MAX, &[]), (vec![], 0));
        let (found, attempts) = search(1000, usize::MAX, &[999, 0, 500]);
        assert_eq!(found, [0, 500, 999]);
        assert!(attempts <= 60, "{attempts}");
        assert_eq!(search(1000, 1, &[7, 8]).0, [7]);
    }

    #[test]
    fn rows_that_fail_only_together_are_not_blamed() {
        let found = failing_rows::<(), ()>(8, usize::MAX, &mut |range| Ok((range.len() > 1).then_some(())));
        assert_eq!(found, Ok(vec![]));
    }
}
