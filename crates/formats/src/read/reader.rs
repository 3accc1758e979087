//! A stream's settings for decoding, which every format's code consults. The entry points are in `decode`.

use std::sync::Arc;

use encoding_rs::Encoding;
use tidemill_common::{Kind, Options, Result};

use super::defaults::Defaults;
use super::drift::Drift;
use super::limits::DecodeBudget;
use super::quoting::Quoting;
use super::time;
use crate::format::delimiter_option;
use crate::{CustomFormat, CustomFormats, Format};

/// How a stream's records are read.
#[derive(Clone, Debug)]
pub struct Reader {
    pub format: Option<Format>,
    pub(super) custom: Option<Arc<dyn CustomFormat>>,
    pub(super) encoding: Option<&'static Encoding>,
    pub(super) delimiter: Option<u8>,
    pub(super) quoting: Quoting,
    pub(super) header: bool,
    pub(super) trim: Option<bool>,
    pub(super) decimal_separator: Option<char>,
    pub(super) times: time::TimeRules,
    /// The most bytes that compressed input may expand to.
    pub(super) limit: u64,
    pub(super) budget: DecodeBudget,
    /// Set if only the first record that cannot be read is of interest.
    pub(super) is_strict: bool,
    pub(super) defaults: Defaults,
    /// All the copies of a stream's reader share it.
    pub(super) drift: Arc<Drift>,
}

fn encoding(label: &str) -> Result<&'static Encoding> {
    let known = Encoding::for_label_no_replacement(label.replace("latin-1", "latin1").as_bytes());
    known.ok_or_else(|| {
        Kind::Request.error(format!("'{label}' is not a known encoding")).hint("try 'windows-1252' or 'utf-16'")
    })
}

impl Reader {
    pub const OPTIONS: &[&str] = &[
        "header",
        "format",
        "encoding",
        "delimiter",
        "quote",
        "escape",
        "trim",
        "decimal_separator",
        "timestamp_format",
        "timezone",
    ];

    /// A message has no header, so these are all but the first.
    pub const MESSAGE_OPTIONS: &[&str] = Self::OPTIONS.split_at(1).1;

    pub fn new(options: &Options, limit: u64) -> Result<Self> {
        let delimiter = delimiter_option(options)?;
        Ok(Self {
            format: Format::from_options(options)?,
            custom: None,
            encoding: options.parse("encoding", encoding)?,
            delimiter,
            quoting: Quoting::new(options, delimiter)?,
            header: options.flag("header")?.unwrap_or(true),
            decimal_separator: options.choice("decimal_separator", &[(".", '.'), (",", ',')])?,
            times: time::TimeRules::new(options)?,
            trim: options.flag("trim")?,
            limit,
            budget: DecodeBudget::new(0),
            is_strict: false,
            defaults: Defaults::default(),
            drift: Arc::default(),
        })
    }

    /// Like `new`, where the format may also be one of `formats`.
    pub fn among(formats: &CustomFormats, options: &Options, limit: u64) -> Result<Self> {
        let (custom, options) = formats.chosen(options)?;
        Ok(Self { custom, ..Self::new(&options, limit)? })
    }

    /// This reader for one input that says more about itself.
    pub fn with(&self, format: Option<Format>, charset: Option<&str>, limit: u64) -> Result<Self> {
        let encoding = charset.map(encoding).transpose()?.or(self.encoding);
        let keeps_format = format.is_none() || format == self.format;
        let custom = if keeps_format { self.custom.clone() } else { None };
        Ok(Self { format: format.or(self.format), custom, encoding, limit: limit.min(self.limit), ..self.clone() })
    }

    /// This reader, but it need not report more than the first record that it rejects.
    pub fn strict(self, is_strict: bool) -> Self {
        Self { is_strict, ..self }
    }

    /// This reader for numbers that a program has written, whatever separator the stream's text has.
    pub(super) fn with_decimal_point(&self) -> Self {
        Self { decimal_separator: Some('.'), ..self.clone() }
    }

    /// Says so if a column has stayed empty while a field that is no column has kept coming.
    pub fn warning(&self) -> Option<String> {
        self.drift.warning()
    }

    /// Short values take more room as columns than as text.
    pub(super) fn for_one_input(&self) -> Self {
        Self { budget: DecodeBudget::new(self.limit.saturating_mul(2).max(64 << 20)), ..self.clone() }
    }

    /// The most bytes of one input that are read.
    pub fn limit(&self) -> u64 {
        self.limit
    }
}
