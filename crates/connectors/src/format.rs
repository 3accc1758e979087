//! The formats, and how one is told from an option, a media type, a file name or the data itself.

use std::path::Path;

use arrow::datatypes::Schema;
use tidemill_plan::{Options, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Json,
    Csv,
    Text,
    Parquet,
    Arrow,
}

impl Format {
    pub fn from_options(options: &Options) -> Result<Option<Self>> {
        use Format::{Arrow, Csv, Json, Parquet, Text};
        options
            .choice("format", &[("json", Json), ("csv", Csv), ("text", Text), ("parquet", Parquet), ("arrow", Arrow)])
    }

    pub fn from_media_type(media_type: &str) -> Option<Self> {
        Some(match media_type {
            "application/json" | "application/x-ndjson" | "application/ndjson" | "application/jsonl" => Self::Json,
            "application/jsonlines" | "application/x-jsonlines" | "application/json-lines" | "text/json" => Self::Json,
            "text/csv" | "application/csv" | "text/tab-separated-values" => Self::Csv,
            "text/plain" => Self::Text,
            "application/vnd.apache.parquet" | "application/parquet" | "application/x-parquet" => Self::Parquet,
            "application/vnd.apache.arrow.stream" | "application/vnd.apache.arrow.file" => Self::Arrow,
            _ => return None,
        })
    }

    pub fn media_type(self) -> &'static str {
        match self {
            Self::Json => "application/x-ndjson",
            Self::Csv => "text/csv; charset=utf-8",
            Self::Text => "text/plain; charset=utf-8",
            Self::Parquet => "application/vnd.apache.parquet",
            Self::Arrow => "application/vnd.apache.arrow.stream",
        }
    }

    pub fn extension(self) -> &'static str {
        match self {
            Self::Json => "json",
            Self::Csv => "csv",
            Self::Text => "txt",
            Self::Parquet => "parquet",
            Self::Arrow => "arrow",
        }
    }

    pub(crate) fn from_file_name(path: &Path) -> Option<Self> {
        let name = path.file_name()?.to_str()?.to_ascii_lowercase();
        match name.trim_end_matches(".gz").trim_end_matches(".zst").rsplit_once('.')?.1 {
            "json" | "jsonl" | "ndjson" => Some(Self::Json),
            "csv" | "tsv" => Some(Self::Csv),
            "parquet" => Some(Self::Parquet),
            "arrow" | "arrows" | "feather" => Some(Self::Arrow),
            _ => None,
        }
    }

    pub(crate) fn from_magic(bytes: &[u8]) -> Option<Self> {
        if bytes.starts_with(b"PAR1") && bytes.ends_with(b"PAR1") {
            return Some(Self::Parquet);
        }
        (bytes.starts_with(b"ARROW1\0\0") || bytes.starts_with(&[0xff; 4])).then_some(Self::Arrow)
    }

    /// For text that comes with no format: JSON if it opens like it, else what the columns suggest.
    pub(crate) fn guess(text: &str, schema: &Schema) -> Self {
        let inside = text.trim_start().strip_prefix('[').map(str::trim_start);
        if text.trim_start().starts_with('{') || inside.is_some_and(|rest| rest.starts_with(['{', ']'])) {
            Self::Json
        } else if Self::fits_text(schema) {
            Self::Text
        } else {
            Self::Csv
        }
    }

    /// Whether a row of `schema` is just a line of text.
    pub fn fits_text(schema: &Schema) -> bool {
        matches!(&schema.fields()[..], [only] if only.data_type().is_string())
    }
}
