//! The functions that Tidemill adds to DataFusion's.
//!
//! They are not in the session. The planner looks here last, and `CREATE FUNCTION` may take any of these names, so a
//! function that is added here never breaks a user's own.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use datafusion::functions_aggregate::{approx_distinct, bool_and_or, variance};
use datafusion::functions_nested::{array_filter, array_transform, cardinality, make_array};
use datafusion::logical_expr::{AggregateUDF, HigherOrderUDF, ScalarUDF};
use datafusion_spark::function::{aggregate, array, conditional, datetime, hash, map, math, string, url};

use crate::scalar::Scalar;
use crate::text::{format_string, json, patterns, search};
use crate::time::{calendar, fields, formats, interval, zone};
use crate::{exact, numbers, placeholder};

/// A function as the reference shows it.
pub struct FunctionEntry {
    pub section: &'static str,
    /// The first is its name, and the others are aliases.
    pub names: Vec<&'static str>,
    pub syntax: &'static str,
    pub description: &'static str,
}

#[derive(Default)]
pub struct Library {
    pub scalars: HashMap<&'static str, Arc<ScalarUDF>>,
    pub aggregates: HashMap<&'static str, Arc<AggregateUDF>>,
    pub higher_order: HashMap<&'static str, Arc<HigherOrderUDF>>,
    pub entries: Vec<FunctionEntry>,
    /// The section that is being filled.
    section: &'static str,
}

pub fn library() -> &'static Library {
    static LIBRARY: LazyLock<Library> = LazyLock::new(|| {
        let mut library = Library::default();
        library.add_times();
        library.add_text();
        library.add_numbers();
        library.add_collections();
        library.add_aggregates();
        library
    });
    &LIBRARY
}

/// The function that the planner calls by `name` in place of some syntax.
pub fn internal(name: &str) -> Option<Arc<ScalarUDF>> {
    if name == "long_literal" { Some(exact::LONG_LITERAL.function()) } else { library().scalars.get(name).cloned() }
}

impl Library {
    fn own(&mut self, scalars: impl IntoIterator<Item = &'static Scalar>) {
        for scalar in scalars {
            self.scalars.extend(scalar.names.iter().map(|name| (*name, scalar.function())));
            let Scalar { names, syntax, description, .. } = scalar;
            self.entries.push(FunctionEntry { section: self.section, names: names.to_vec(), syntax, description });
        }
    }

    /// Adds an entry, and gives the name that its syntax starts with.
    fn entry(&mut self, syntax: &'static str, description: &'static str) -> &'static str {
        let name = syntax.split('(').next().unwrap_or(syntax);
        self.entries.push(FunctionEntry { section: self.section, names: vec![name], syntax, description });
        name
    }

    fn scalar(&mut self, function: Arc<ScalarUDF>, syntax: &'static str, description: &'static str) {
        let name = self.entry(syntax, description);
        self.scalars.insert(name, function);
    }

    fn aggregate(&mut self, function: Arc<AggregateUDF>, syntax: &'static str, description: &'static str) {
        let name = self.entry(syntax, description);
        self.aggregates.insert(name, function);
    }

    fn with_lambda(&mut self, function: Arc<HigherOrderUDF>, syntax: &'static str, description: &'static str) {
        let name = self.entry(syntax, description);
        self.higher_order.insert(name, function);
    }

    fn add_times(&mut self) {
        self.section = "Dates and times";
        self.own(&fields::FIELDS);
        self.own(&calendar::CALENDAR);
        self.scalar(datetime::last_day(), "last_day(date)", "The last day of the date's month.");
        self.scalar(datetime::next_day(), "next_day(date, weekday)", "The next date that is a weekday such as 'Mon'.");
        self.own([&formats::DATE_FORMAT, &formats::UNIX_TIMESTAMP]);
        self.scalar(datetime::unix_millis(), "unix_millis(time)", "The milliseconds since 1970.");
        self.scalar(datetime::unix_micros(), "unix_micros(time)", "The microseconds since 1970.");
        self.own(&zone::ZONES);
        self.own([&interval::JUSTIFY_HOURS, &interval::JUSTIFY_INTERVAL]);
    }

    fn add_text(&mut self) {
        self.section = "Text";
        self.own(&patterns::PATTERNS);
        self.own([&patterns::SUBSTRING]);
        self.own(&search::SEARCH);
        self.scalar(
            format_string::function(),
            "format_string(format, value, ...)",
            "The values in a format such as '%5d'.",
        );
        self.scalar(string::soundex(), "soundex(text)", "The Soundex code of an English name.");

        self.section = "JSON and URLs";
        self.own(&json::JSON);
        self.scalar(
            url::parse_url(),
            "parse_url(url, part [, key])",
            "The 'PROTOCOL', 'HOST', 'PATH', 'QUERY' or 'REF' of a URL. With a key, that parameter of the query.",
        );
        self.scalar(
            url::try_parse_url(),
            "try_parse_url(url, part [, key])",
            "Like parse_url, but NULL for a bad URL.",
        );
        self.scalar(url::url_encode(), "url_encode(text)", "The text as a value in a form or a query.");
        self.scalar(url::url_decode(), "url_decode(text)", "Undoes url_encode.");

        self.section = "Hashes and encodings";
        self.scalar(hash::crc32(), "crc32(text)", "The CRC-32 checksum, as a number.");
        self.scalar(hash::sha1(), "sha1(text)", "The SHA-1 hash, in hex.");
        self.scalar(hash::sha2(), "sha2(text, bits)", "The SHA-2 hash of 224, 256, 384 or 512 bits, in hex.");
        self.scalar(hash::xxhash64(), "xxhash64(value, ...)", "The 64-bit hash that Spark gives for the values.");
        self.scalar(math::hex(), "hex(value)", "A number, text or bytes in hex.");
        self.scalar(math::unhex(), "unhex(text)", "The bytes that hex text stands for.");
        self.scalar(string::base64(), "base64(bytes)", "The bytes in Base64.");
        self.scalar(string::unbase64(), "unbase64(text)", "The bytes that Base64 text stands for.");
    }

    fn add_numbers(&mut self) {
        self.section = "Numbers and conditions";
        self.own([&numbers::MOD, &numbers::TRY_DIVIDE]);
        self.scalar(math::pmod(), "pmod(a, b)", "The remainder of a divided by b, never below zero.");
        self.scalar(datafusion::functions::math::signum(), "sign(number)", "-1, 0 or 1.");
        self.scalar(datafusion::functions::math::ceil(), "ceiling(number)", "The same as ceil.");
        self.scalar(
            math::width_bucket(),
            "width_bucket(value, low, high, count)",
            "Which of count equal buckets from low to high has the value, from 1.",
        );
        self.scalar(conditional::r#if(), "if(condition, a, b)", "a if the condition is true, and otherwise b.");
    }

    fn add_collections(&mut self) {
        self.section = "Lists and maps";
        self.scalar(make_array::make_array_udf(), "array(value, ...)", "A list of the values.");
        self.scalar(cardinality::cardinality_udf(), "size(list)", "The same as cardinality.");
        self.scalar(
            array::slice(),
            "slice(list, start, length)",
            "That many items, from position start, which is from 1.",
        );
        self.scalar(map::map_from_arrays(), "map_from_arrays(keys, values)", "A map of each key to its value.");
        self.scalar(map::str_to_map(), "str_to_map(text [, between, within])", "A map from text such as 'a:1,b:2'.");
        self.with_lambda(
            array_transform::array_transform_higher_order_function(),
            "transform(list, x -> value)",
            "A list with the value for each item.",
        );
        self.with_lambda(
            array_filter::array_filter_higher_order_function(),
            "filter(list, x -> condition)",
            "A list of the items that meet the condition.",
        );
    }

    fn add_aggregates(&mut self) {
        self.section = "Aggregates";
        self.aggregate(placeholder::count_if(), "count_if(condition)", "The number of rows that meet the condition.");
        self.aggregate(
            placeholder::extreme_by("max_by"),
            "max_by(value, key)",
            "The value of a row with the highest key.",
        );
        self.aggregate(
            placeholder::extreme_by("min_by"),
            "min_by(value, key)",
            "The value of a row with the lowest key.",
        );
        self.aggregate(aggregate::collect_list(), "collect_list(value)", "A list of the values that are not NULL.");
        self.aggregate(
            aggregate::collect_set(),
            "collect_set(value)",
            "A list of the distinct values that are not NULL.",
        );
        self.aggregate(bool_and_or::bool_and_udaf(), "every(condition)", "The same as bool_and.");
        self.aggregate(
            approx_distinct::approx_distinct_udaf(),
            "approx_count_distinct(value)",
            "The same as approx_distinct.",
        );
        self.aggregate(variance::var_samp_udaf(), "variance(value)", "The same as var_samp.");
    }
}
