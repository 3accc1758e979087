//! Lists the built-in functions, for `SHOW FUNCTIONS` and the manual. Every name that a statement can call is here
//! once.

use std::collections::BTreeMap;

use datafusion::execution::SessionState;
use datafusion::logical_expr::Documentation;
use tidemill_functions::library;

#[derive(Clone, Debug)]
pub struct BuiltIn {
    pub name: String,
    /// `scalar`, `aggregate` or `window`.
    pub kind: &'static str,
    pub syntax: Option<String>,
    pub description: Option<String>,
    /// For one of DataFusion's, the section of its manual. The others are in [`library`].
    pub section: Option<&'static str>,
}

/// In the order of their names, with each alias as a function of its own.
pub fn built_in_functions(session: &SessionState) -> Vec<BuiltIn> {
    let mut found = BTreeMap::new();
    let mut add = |name: &String, kind, documentation: Option<&Documentation>| {
        let function = BuiltIn {
            name: name.clone(),
            kind,
            syntax: documentation.map(|documentation| documentation.syntax_example.trim().to_owned()),
            description: documentation.map(|documentation| documentation.description.trim().to_owned()),
            section: Some(documentation.map_or("", |documentation| documentation.doc_section.label)),
        };
        found.insert(name.clone(), function);
    };
    for (name, function) in session.window_functions() {
        add(name, "window", function.documentation());
    }
    for (name, function) in session.aggregate_functions() {
        add(name, "aggregate", function.documentation());
    }
    for (name, function) in session.scalar_functions() {
        add(name, "scalar", function.documentation());
    }
    for (name, function) in session.higher_order_functions() {
        add(name, "scalar", function.documentation());
    }
    for entry in &library().entries {
        for name in &entry.names {
            let function = BuiltIn {
                name: (*name).to_owned(),
                kind: if library().aggregates.contains_key(name) { "aggregate" } else { "scalar" },
                syntax: Some(entry.syntax.to_owned()),
                description: Some(entry.description.to_owned()),
                section: None,
            };
            found.insert(function.name.clone(), function);
        }
    }
    found.into_values().collect()
}

#[cfg(test)]
mod tests {
    use std::fmt::Write;
    use std::sync::Arc;

    use super::*;

    const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/functions.md");
    const SEPARATOR: &str = "<!-- The rest is generated: TIDEMILL_WRITE_DOCS=1 cargo test --workspace reference -->\n";

    fn code(words: &[&str], separator: &str) -> String {
        words.iter().map(|word| format!("`{word}`")).collect::<Vec<_>>().join(separator)
    }

    fn reference() -> Result<String, Box<dyn std::error::Error>> {
        let mut page = String::new();
        for entries in library().entries.chunk_by(|a, b| a.section == b.section) {
            writeln!(page, "\n## {}\n\n| Call | Result |\n|---|---|", entries[0].section)?;
            for entry in entries {
                let forms: Vec<&str> = entry.syntax.split(" or ").collect();
                write!(page, "| {} | {}", code(&forms, " or "), entry.description)?;
                if entry.names.len() > 1 {
                    write!(page, " Also {}.", code(&entry.names[1..], ", "))?;
                }
                page.push_str(" |\n");
            }
        }
        let functions = built_in_functions(&crate::session(Arc::default())?);
        let mut sections: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
        for function in &functions {
            let section = match function.section {
                None => continue,
                Some("") if function.name.contains("json") => "JSON",
                Some("") => "Other",
                Some(label) => label.trim_end_matches(" Functions"),
            };
            sections.entry(section).or_default().push(&function.name);
        }
        page.push_str("\n## DataFusion's functions\n\n| Kind | Names |\n|---|---|\n");
        for (section, names) in sections {
            writeln!(page, "| {section} | {} |", code(&names, ", "))?;
        }
        Ok(page)
    }

    #[test]
    fn the_reference_in_the_manual_is_current() -> Result<(), Box<dyn std::error::Error>> {
        let stored = std::fs::read_to_string(PAGE)?;
        let (introduction, _) = stored.split_once(SEPARATOR).ok_or("the page has lost its separator")?;
        let current = format!("{introduction}{SEPARATOR}{}", reference()?);
        if std::env::var_os("TIDEMILL_WRITE_DOCS").is_some() {
            return Ok(std::fs::write(PAGE, current)?);
        }
        assert!(stored == current, "docs/functions.md is out of date: {SEPARATOR}");
        Ok(())
    }

    #[test]
    fn no_added_function_is_hidden_by_one_of_datafusion_s() -> tidemill_common::Result<()> {
        let session = crate::session(Arc::default())?;
        let is_taken = |name: &&str| {
            session.scalar_functions().contains_key(*name) || session.aggregate_functions().contains_key(*name)
        };
        let hidden: Vec<&str> =
            library().entries.iter().flat_map(|entry| entry.names.clone()).filter(is_taken).collect();
        // The correction of its syntax calls ours.
        assert_eq!(hidden, ["date_format"]);
        Ok(())
    }
}
