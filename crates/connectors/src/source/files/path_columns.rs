//! The columns that a file's path fills: those named by a `column=value` folder, as Hive, Spark and our
//! own sink write them, and `_file`.

use std::path::Path;

use arrow::datatypes::Schema;
use percent_encoding::percent_decode_str;
use tidemill_formats::read::{SourceValue, positions_of};

use crate::folder_names::{NULL_VALUE, is_cut_short};

/// The text column that holds the file's name.
const FILE: &str = "_file";

/// The `column=value` folders above `file`, the innermost first.
pub(super) fn partitions(file: &Path) -> Vec<(String, SourceValue)> {
    let mut found = Vec::new();
    for folder in file.ancestors().skip(1).filter_map(|folder| folder.file_name()?.to_str()) {
        let Some((column, value)) = folder.split_once('=') else { continue };
        let text = match percent_decode_str(value).decode_utf8() {
            _ if value == NULL_VALUE => Ok(None),
            _ if is_cut_short(folder) => Err("cut short, as it was too long for a folder's name"),
            Ok(text) => Ok(Some(text.into_owned())),
            Err(_) => Err("not UTF-8 text"),
        };
        let column = percent_decode_str(column).decode_utf8_lossy().into_owned();
        found.push((column, SourceValue { text, origin: format!("the folder {folder}") }));
    }
    found
}

/// What the path gives to each column of `schema` that it names. `name` is the file's, within `root`.
pub(super) fn path_columns(root: &Path, name: &str, schema: &Schema) -> Vec<(usize, SourceValue)> {
    let partitions = partitions(&root.join(name));
    let positions = positions_of(schema, partitions.iter().map(|(column, _)| column.as_str()));
    let mut given = Vec::new();
    for (column, (field, position)) in schema.fields().iter().zip(positions).enumerate() {
        if field.name() == FILE && field.data_type().is_string() {
            given.push((column, SourceValue { text: Ok(Some(name.to_owned())), origin: "the file's name".to_owned() }));
        } else if let Some(position) = position {
            given.push((column, partitions[position].1.clone()));
        }
    }
    given
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::folder_names::FolderNames;

    fn folder_names(column: &str, value: &str) -> [String; 2] {
        [FolderNames::Url, FolderNames::Hive]
            .map(|names| names.of(column, &arrow::datatypes::DataType::Utf8, Some(value)))
    }

    fn texts(path: &str) -> Vec<(String, Result<Option<String>, &'static str>)> {
        partitions(Path::new(path)).into_iter().map(|(column, given)| (column, given.text)).collect()
    }

    #[test]
    fn a_folder_gives_back_the_value_that_a_sink_named_it_after() {
        for value in ["Zürich", "a/b=c", "50%+1", "null", "..", "~0123456789abcdef"] {
            for folder in folder_names("the city", value) {
                let path = format!("lake/{folder}x=1.csv");
                assert_eq!(texts(&path), [("the city".to_owned(), Ok(Some(value.to_owned())))]);
            }
        }
        assert_eq!(texts("k=__HIVE_DEFAULT_PARTITION__/a"), [("k".to_owned(), Ok(None))]);
    }

    #[test]
    fn a_value_that_was_cut_short_is_not_taken_for_the_whole() {
        for value in ["x".repeat(300), "é".repeat(200)] {
            for folder in folder_names("k", &value) {
                assert!(texts(&format!("{folder}a"))[0].1.is_err());
            }
        }
    }
}
