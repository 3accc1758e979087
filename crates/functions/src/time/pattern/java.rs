//! Java's formats, such as `yyyy-MM-dd HH:mm:ss`, as Spark takes them. Every letter is a field unless it is in single
//! quotes.

use datafusion::common::{Result, exec_err};

use super::item::{Case, Field, Item, OffsetStyle, push_literal};

pub(super) fn items(format: &str) -> Result<Vec<Item>> {
    let mut items = Vec::new();
    let mut letters = format.chars().peekable();
    let mut is_quoted = false;
    while let Some(letter) = letters.next() {
        if letter == '\'' {
            match letters.next_if_eq(&'\'') {
                Some(quote) => push_literal(&mut items, quote),
                None => is_quoted = !is_quoted,
            }
            continue;
        }
        if is_quoted || !letter.is_ascii_alphabetic() {
            push_literal(&mut items, letter);
            continue;
        }
        let mut count = 1;
        while letters.next_if_eq(&letter).is_some() {
            count += 1;
        }
        match field(letter, count) {
            Some(item) => items.push(item),
            None => {
                let field = letter.to_string().repeat(count);
                return exec_err!(
                    "the format '{format}' has {field}, which is no field here; write it as in 'yyyy-MM-dd HH:mm:ss', \
                     with other letters in single quotes"
                );
            }
        }
    }
    if is_quoted {
        return exec_err!("the format '{format}' has a quote that is not closed");
    }
    Ok(items)
}

fn field(letter: char, count: usize) -> Option<Item> {
    let number = |field| Item::Number { field, width: count, is_padded: true };
    let name = |field| Item::Name { field, width: (count < 4).then_some(3), case: Case::Title };
    let offset = |has_z| {
        let separator = if count >= 3 { ":" } else { "" };
        Item::Offset(OffsetStyle { separator, has_minutes: count > 1, has_z })
    };
    // Spark refuses the week-based `Y`, which is so often a slip for `y`.
    Some(match (letter, count) {
        ('y', 2) => number(Field::ShortYear),
        ('y', ..=19) => number(Field::Year),
        ('Q' | 'q', ..=2) => number(Field::Quarter),
        ('M' | 'L', ..=2) => number(Field::Month),
        ('M' | 'L', 3 | 4) => name(Field::Month),
        ('D', ..=3) => number(Field::DayOfYear),
        ('d', ..=2) => number(Field::Day),
        ('E', ..=4) => name(Field::IsoWeekday),
        ('a', 1) => Item::Meridiem { case: Case::Upper, has_dots: false },
        ('H', ..=2) => number(Field::Hour),
        ('h', ..=2) => number(Field::ClockHour),
        ('m', ..=2) => number(Field::Minute),
        ('s', ..=2) => number(Field::Second),
        ('S', ..=9) => Item::Fraction(count),
        ('X', ..=3) => offset(true),
        ('x', ..=3) => offset(false),
        ('Z', ..=3) => Item::Offset(OffsetStyle { separator: "", has_minutes: true, has_z: false }),
        ('z', ..=3) => Item::ZoneName(Case::Upper),
        _ => return None,
    })
}
