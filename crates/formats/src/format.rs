//! The formats, and how one is told from an option, a media type, a file name or the data itself.

use std::path::Path;

use arrow::datatypes::Schema;
use tidemill_common::{Kind, Options, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Json,
    Csv,
    Text,
    Parquet,
    Arrow,
    Avro,
}

impl Format {
    pub fn from_options(options: &Options) -> Result<Option<Self>> {
        use Format::{Arrow, Avro, Csv, Json, Parquet, Text};
        options.choice(
            "format",
            &[("json", Json), ("csv", Csv), ("text", Text), ("parquet", Parquet), ("arrow", Arrow), ("avro", Avro)],
        )
    }

    pub fn from_media_type(media_type: &str) -> Option<Self> {
        Some(match media_type {
            "application/json" | "application/x-ndjson" | "application/ndjson" | "application/jsonl" => Self::Json,
            "application/jsonlines" | "application/x-jsonlines" | "application/json-lines" | "text/json" => Self::Json,
            "text/csv" | "application/csv" | "text/tab-separated-values" => Self::Csv,
            "text/plain" => Self::Text,
            "application/vnd.apache.parquet" | "application/parquet" | "application/x-parquet" => Self::Parquet,
            "application/vnd.apache.arrow.stream" | "application/vnd.apache.arrow.file" => Self::Arrow,
            "application/avro" | "avro/binary" | "application/vnd.apache.avro" | "application/x-avro" => Self::Avro,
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
            Self::Avro => "application/avro",
        }
    }

    pub fn extension(self) -> &'static str {
        match self {
            Self::Json => "json",
            Self::Csv => "csv",
            Self::Text => "txt",
            Self::Parquet => "parquet",
            Self::Arrow => "arrow",
            Self::Avro => "avro",
        }
    }

    pub fn is_binary(self) -> bool {
        matches!(self, Self::Parquet | Self::Arrow | Self::Avro)
    }

    pub fn from_file_name(path: &Path) -> Option<Self> {
        let name = path.file_name()?.to_str()?.to_ascii_lowercase();
        match name.trim_end_matches(".gz").trim_end_matches(".zst").rsplit_once('.')?.1 {
            "json" | "jsonl" | "ndjson" => Some(Self::Json),
            "csv" | "tsv" => Some(Self::Csv),
            "parquet" => Some(Self::Parquet),
            "arrow" | "arrows" | "feather" => Some(Self::Arrow),
            "avro" => Some(Self::Avro),
            _ => None,
        }
    }

    /// The binary format of data that starts like this.
    pub fn from_magic(start: &[u8]) -> Option<Self> {
        match start {
            [b'P', b'A', b'R', b'1', 0x15 | 0x16 | 0x19, ..] => Some(Self::Parquet),
            [b'O', b'b', b'j', 1, ..] => Some(Self::Avro),
            [b'A', b'R', b'R', b'O', b'W', b'1', 0, 0, ..] | [0xff, 0xff, 0xff, 0xff, ..] => Some(Self::Arrow),
            _ => None,
        }
    }

    pub fn is_json(text: &str) -> bool {
        text.trim_start().starts_with('{') || opens_array(text.trim_start())
    }

    /// For text that comes with no format: JSON if it opens like it, else what the columns suggest.
    pub(crate) fn guess(text: &str, schema: &Schema) -> Self {
        if Self::is_json(text) {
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

/// The CSV delimiter that the option `delimiter` gives, if it is set.
pub(crate) fn delimiter_option(options: &Options) -> Result<Option<u8>> {
    options.parse("delimiter", |text| match text.as_bytes() {
        b"\\t" | b"tab" => Ok(b'\t'),
        [one] if !b"\"\r\n".contains(one) => Ok(*one),
        _ => Err(Kind::Sql.error("it must be one ASCII character, or 'tab'")),
    })
}

/// Whether `text` starts with an array of records.
pub(crate) fn opens_array(text: &str) -> bool {
    text.strip_prefix('[').is_some_and(|inside| inside.trim_start().starts_with(['{', ']']))
}
