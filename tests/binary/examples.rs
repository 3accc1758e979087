//! Runs every file in `sql/`, and the examples in the README and the docs.
//!
//! On a page, each `sql` block is POSTed to one server, and each `sh` block that calls it is run.

use std::io::Write;
use std::net::TcpListener;
use std::path::PathBuf;
use std::process::Command;

use serde_json::json;

use super::commands::run;
use crate::support::{Server, copy_folder, eventually, files_under, repository, write};

#[test]
fn every_pipeline_prints_what_is_expected() {
    let folder = tempfile::tempdir().unwrap();
    copy_folder(&repository().join("sql"), &folder.path().join("sql"));
    let is_script = |file: &PathBuf| file.extension().unwrap() == "sql" && file.parent().unwrap().ends_with("sql");
    let scripts = files_under(&repository().join("sql")).into_iter().filter(is_script);
    // These two never end by themselves, and have tests of their own below.
    for name in scripts
        .map(|file| file.file_stem().unwrap().to_str().unwrap().to_owned())
        .filter(|name| name != "demo" && name != "word_count")
    {
        let (succeeded, output, error) =
            run(folder.path(), &format!("run sql/{name}.sql --start 2026-01-01T00:00:00Z"));
        assert!(succeeded, "{name}: {error}");
        assert_eq!(
            output,
            std::fs::read_to_string(repository().join(format!("sql/data/{name}.expected"))).unwrap(),
            "{name}"
        );
    }
}

#[test]
fn word_count_reads_a_socket_and_reconnects() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let script = std::fs::read_to_string(repository().join("sql/word_count.sql")).unwrap();
    let mut server = Server::stopped("serve --clock manual --file words.sql");
    write(&server.path("words.sql"), script.replace("localhost:9999", &listener.local_addr().unwrap().to_string()));
    server.restart();
    let waiting =
        |rows: u64| eventually("the lines arrive", || server.call("GET /v1/streams/lines", "")["waiting_rows"] == rows);
    let mut first = listener.accept().unwrap().0;
    first.write_all(b"tea caf\xc3\xa9\ncaf\xc3").unwrap();
    waiting(1);
    first.write_all(b"\xa9").unwrap();
    drop(first);
    listener.accept().unwrap().0.write_all("café\r\n".as_bytes()).unwrap();
    waiting(3);
    server.tick();
    let counts = server.sql("SELECT * FROM word_counts ORDER BY 1");
    let counts: Vec<Vec<_>> =
        counts.as_array().unwrap().iter().map(|row| row.as_object().unwrap().values().collect()).collect();
    assert_eq!(json!(counts), json!([["café", 3], ["tea", 1]]));
    assert!(server.output().contains("| café"), "{}", server.output());
}

#[test]
fn the_demo_prints_batches_and_writes_parquet() {
    let mut server = Server::new("demo");
    let batches = server.call("GET /v1/queries/top_pages/batches?wait=60s", "");
    assert_eq!(batches["batches"][0]["rows"][0]["url"], "/item/0");
    for line in
        server.output().lines().map(str::trim).filter(|line| line.starts_with("curl") && !line.contains("events"))
    {
        shell(&server, line);
    }
    let is_parquet = |file: &PathBuf| file.extension().is_some_and(|extension| extension == "parquet");
    eventually("a file is written", || files_under(&server.path("out/page_views")).iter().any(is_parquet));
    server.terminate();
    assert!(server.exit_status().success() && server.output().contains("| /item/0"));
}

#[track_caller]
fn shell(server: &Server, script: &str) {
    let script = script.replace("127.0.0.1:7070", &server.address);
    let binaries = std::path::Path::new(env!("CARGO_BIN_EXE_tidemill")).parent().unwrap().display();
    let mut command = Command::new("bash");
    command
        .env("PATH", format!("{binaries}:{}", env!("PATH")))
        .env("TIDEMILL_URL", &server.address)
        .env("no_proxy", "*");
    let output = command.args(["-ec", &script]).current_dir(server.path("")).output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(
        output.status.success() && !printed.contains("\"error\":{"),
        "{script}\n{printed}\n{}",
        String::from_utf8_lossy(&output.stderr)
    );
}

#[test]
fn the_examples_in_the_docs_work() {
    let mut examples = 0;
    for page in files_under(&repository().join("docs")).into_iter().chain([repository().join("README.md")]) {
        if page.extension().unwrap() != "md" {
            continue;
        }
        let (text, server) = (std::fs::read_to_string(page).unwrap(), Server::new("serve"));
        for block in text.split("```").skip(1).step_by(2) {
            match block.split_once('\n').unwrap() {
                ("sql", sql) => _ = server.sql(sql),
                ("sh", script)
                    if ["curl", "tidemill sql", "tidemill send"].iter().any(|call| script.contains(call)) =>
                {
                    shell(&server, script)
                }
                _ => continue,
            }
            examples += 1;
        }
    }
    assert!(examples > 5);
}

#[test]
fn the_files_of_the_readmes_example_add_up_and_stop_with_the_input() {
    let readme = std::fs::read_to_string(repository().join("README.md")).unwrap();
    let example = readme.split("```").find_map(|block| block.strip_prefix("sh\n").filter(|sh| sh.contains("curl")));
    let server = Server::new("serve --batch-interval 100ms");
    shell(&server, example.unwrap());
    let results = || server.call("GET /v1/queries/sales", "")["totals"]["batches"].as_u64().unwrap();
    let before = results();
    eventually("idle batches pass", || results() > before + 5);
    server.sql("CREATE EXTERNAL TABLE written STORED AS PARQUET LOCATION 'out/sales/'");
    assert_eq!(server.sql("SELECT sum(total) AS tea FROM written WHERE item = 'tea'"), json!([{"tea": 7}]));
}

/// The anchors that GitHub gives a page's headings.
fn anchors(text: &str) -> Vec<String> {
    let mut anchors: Vec<String> = Vec::new();
    for heading in text.split("```").step_by(2).flat_map(str::lines).filter(|line| line.starts_with('#')) {
        let title = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        let anchor: String = title.chars().filter(|c| c.is_alphanumeric() || "-_".contains(*c)).collect();
        let numbered = (1..).map(|number| format!("{anchor}-{number}"));
        let unused = [anchor.clone()].into_iter().chain(numbered).find(|anchor| !anchors.contains(anchor));
        anchors.extend(unused);
    }
    anchors
}

#[test]
fn every_link_in_the_docs_leads_somewhere_and_the_readme_lists_every_page() {
    let readme = std::fs::read_to_string(repository().join("README.md")).unwrap();
    let mut pages = files_under(&repository().join("docs"));
    pages.retain(|page| page.extension().unwrap() == "md");
    for page in &pages {
        let name = page.file_name().unwrap().display();
        assert!(readme.contains(&format!("(docs/{name}) |")), "{name}");
    }
    pages.extend(["README.md", "CONTRIBUTING.md"].map(|name| repository().join(name)));
    for page in pages {
        let text = std::fs::read_to_string(&page).unwrap();
        let prose: String = text.split("```").step_by(2).collect();
        for link in prose.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0)) {
            if link.contains("://") {
                continue;
            }
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.parent().unwrap().join(file) };
            assert!(target.exists(), "{}: {link}", page.display());
            if !anchor.is_empty() {
                let known = anchors(&std::fs::read_to_string(target).unwrap());
                assert!(known.iter().any(|known| known == anchor), "{}: {link}", page.display());
            }
        }
    }
}
