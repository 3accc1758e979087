//! Notices a field that its producer has probably renamed: a column stays NULL while a field that is no
//! column keeps coming. It looks at one record of each input, and only while some column is NULL throughout.

use std::collections::BTreeMap;

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use parking_lot::Mutex;

use super::decoded::excerpt;
use super::matcher::Matcher;

/// A streak counts once it has lasted for this many rows, or for this many inputs.
const LONG_ROWS: usize = 100;
const LONG_INPUTS: usize = 10;
const MOST_FIELDS: usize = 256;
const MOST_NAMED: usize = 5;

#[derive(Debug, Default)]
struct Streak {
    rows: usize,
    inputs: usize,
    /// For a field, the inputs since it was last seen. Not every record need have it.
    misses: usize,
}

impl Streak {
    fn extend(&mut self, rows: usize) {
        self.rows += rows;
        self.inputs += 1;
        self.misses = 0;
    }
}

#[derive(Debug, Default)]
struct Streaks {
    unfilled_columns: BTreeMap<String, Streak>,
    unknown_fields: BTreeMap<String, Streak>,
}

/// What this process has seen of one stream. Nothing of it is stored.
#[derive(Debug, Default)]
pub(super) struct Drift(Mutex<Streaks>);

impl Drift {
    /// Takes note of one input. `field_names` gives those of one of its records.
    pub fn observe(&self, schema: &Schema, batches: &[RecordBatch], field_names: &dyn Fn() -> Vec<String>) {
        let rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
        if rows == 0 {
            return;
        }
        let is_null = |column: usize| batches.iter().all(|batch| batch.column(column).null_count() == batch.num_rows());
        let mut is_unfilled: Vec<bool> = (0..schema.fields().len()).map(is_null).collect();
        let mut unknown = Vec::new();
        if is_unfilled.contains(&true) {
            let mut matcher = Matcher::new(schema.fields());
            for name in field_names() {
                match matcher.find(name.trim()) {
                    // The field is there, and says NULL.
                    Some((column, _)) => is_unfilled[column] = false,
                    None if name.trim().is_empty() => {}
                    None => unknown.push(excerpt(&name)),
                }
            }
        }

        let Streaks { unfilled_columns, unknown_fields } = &mut *self.0.lock();
        for (field, is_unfilled) in schema.fields().iter().zip(is_unfilled) {
            if is_unfilled {
                unfilled_columns.entry(field.name().clone()).or_default().extend(rows);
            } else {
                unfilled_columns.remove(field.name());
            }
        }
        for streak in unknown_fields.values_mut() {
            streak.misses += 1;
        }
        for name in unknown {
            if unknown_fields.len() < MOST_FIELDS || unknown_fields.contains_key(&name) {
                unknown_fields.entry(name).or_default().extend(rows);
            }
        }
        unknown_fields.retain(|_, streak| streak.misses < LONG_INPUTS);
    }

    pub fn warning(&self) -> Option<String> {
        let streaks = self.0.lock();
        let columns = long_ones(&streaks.unfilled_columns);
        let fields = long_ones(&streaks.unknown_fields);
        if columns.is_empty() || fields.is_empty() {
            return None;
        }
        Some(format!(
            "recent records do not fill the {}, and have the unknown {}",
            listed("column", &columns, &fields),
            listed("field", &fields, &columns)
        ))
    }
}

fn long_ones(streaks: &BTreeMap<String, Streak>) -> Vec<&str> {
    let long = streaks.iter().filter(|(_, streak)| streak.rows >= LONG_ROWS || streak.inputs >= LONG_INPUTS);
    long.map(|(name, _)| name.as_str()).collect()
}

/// The first few of `names`. Those most like one of `others` come first, as a new name is often like the old.
fn listed(noun: &str, names: &[&str], others: &[&str]) -> String {
    let mut names = names.to_vec();
    names.sort_by_cached_key(|name| tidemill_common::nearest(name, others).is_none());
    match names.len() {
        1 => format!("{noun} {}", names[0]),
        ..=MOST_NAMED => format!("{noun}s {}", names.join(", ")),
        all => format!("{noun}s {} and {} more", names[..MOST_NAMED].join(", "), all - MOST_NAMED),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{ArrayRef, Int64Array};

    use super::*;

    fn observe(drift: &Drift, rows: usize, user_id: Option<i64>, names: &[&str]) {
        let column = |value: Option<i64>| Arc::new(Int64Array::from(vec![value; rows])) as ArrayRef;
        let batch = RecordBatch::try_from_iter([("n", column(Some(1))), ("user_id", column(user_id))]).unwrap();
        drift.observe(&batch.schema(), &[batch], &|| names.iter().map(ToString::to_string).collect());
    }

    #[test]
    fn a_renamed_field_is_named_after_a_while_and_until_the_column_is_filled() {
        let drift = Drift::default();
        for _ in 0..LONG_INPUTS {
            assert_eq!(drift.warning(), None);
            observe(&drift, 1, None, &["n", "agent", "userId"]);
        }
        let wanted = "recent records do not fill the column user_id, and have the unknown fields userId, agent";
        assert_eq!(drift.warning().unwrap(), wanted);
        observe(&drift, 1, Some(7), &["n", "agent", "user_id"]);
        assert_eq!(drift.warning(), None);
    }

    #[test]
    fn neither_sign_is_enough_alone() {
        for (user_id, names) in
            [(None, &["n"][..]), (Some(7), &["n", "user_id", "agent"]), (None, &["user_id", "agent"])]
        {
            let drift = Drift::default();
            observe(&drift, LONG_ROWS, user_id, names);
            assert_eq!(drift.warning(), None, "{names:?}");
        }
    }
}
