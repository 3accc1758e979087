//! Data as people save it gives the clean file's rows: by POST, from files and from a socket.

use std::io::Write;
use std::net::TcpListener;

use serde_json::{Value, json};

use crate::support::{Server, eventually, gzip, utf16, write};

const COLUMNS: &str = "(name VARCHAR, userId BIGINT, price DOUBLE, ts TIMESTAMP)";
const CSV: &str = "name,userId,price,ts\nZoë,1,2.5,2026-03-14T09:30:00Z\n\"a\nb\",,,\n";
const JSON: &str =
    "{\"name\":\"Zoë\",\"userId\":1,\"price\":2.5,\"ts\":\"2026-03-14T09:30:00Z\"}\n{\"name\":\"a\\nb\"}\n";

fn clean_rows() -> Value {
    json!([
        {"name": "Zoë", "userid": 1, "price": 2.5, "ts": "2026-03-14T09:30:00Z"},
        {"name": "a\nb", "userid": null, "price": null, "ts": null},
    ])
}

fn spellings() -> Vec<Vec<u8>> {
    let times = [
        "2026-03-14T15:00:00+05:30",
        "2026-03-14 09:30:00",
        "14.03.2026 09:30",
        "14/Mar/2026:02:30:00 -0700",
        "1773480600",
        "1773480600000",
        "1773480600000000",
        "1773480600000000000",
    ];
    let texts = [
        CSV,
        JSON,
        "\u{feff}name,userId,price,ts\r\nZoë,1,2.5,2026-03-14T09:30:00Z\r\n\"a\nb\",NA,NULL,\\N",
        "name,userId,price,ts\rZoë,1,2.5,2026-03-14T09:30:00Z\r\"a\nb\",,,\r",
        "sep=;\nname;userId;price;ts\nZoë;1;2,5;2026-03-14T09:30:00Z\n\"a\nb\";;;\n",
        "Sales in March\n\nTS|extra| Price |USERID|Name\n2026-03-14T09:30:00Z|x|2.5|1|Zoë\n\n||||\n|y|||\"a\nb\"\n",
        "name\tuserId\tprice\tts\nZoë\t1\t2.5\t2026-03-14T09:30:00Z\n\"a\nb\"\t\t\t\n",
        "name , userId , price , ts\nZoë , 1 , 2.5 , 2026-03-14T09:30:00Z\n\"a\nb\" , , , \n",
        "[\n  {\"NAME\": \"Zoë\", \"userid\": \"1\", \"price\": \"2.5\", \"ts\": 1773480600},\n  {\"name\": \"a\\nb\"}\n]\n",
        "{\n  \"name\": \"Zoë\",\n  \"more\": {\"a\": [{}]},\n  \"userId\": 1,\n  \"price\": 2.5,\n  \"ts\": 1773480600\n}\n{\n  \"name\": \"a\\nb\"\n}",
    ];
    let western = |text: &str| text.chars().map(|c| c as u8).collect::<Vec<u8>>();
    let encoded = [CSV, JSON].into_iter().flat_map(|text| {
        let swapped = utf16(text).chunks(2).flat_map(|pair| [pair[1], pair[0]]).collect();
        [western(text), utf16(text), swapped, gzip(text), zstd::encode_all(text.as_bytes(), 1).unwrap()]
    });
    let timed = times.map(|time| CSV.replace("2026-03-14T09:30:00Z", time).into_bytes());
    texts.map(Vec::from).into_iter().chain(timed).chain(encoded).collect()
}

#[test]
fn every_spelling_gives_the_same_rows_from_every_source() {
    let server = Server::new("serve --clock manual");
    for (number, bytes) in spellings().iter().enumerate() {
        gives_from_every_source(&server, number, "", bytes, &clean_rows());
    }
}

#[test]
fn other_quotes_and_escapes_are_read_from_every_source() {
    let server = Server::new("serve --clock manual");
    let cases = [
        (r", escape = '\'", "name,userId\n\"a \\\"b,\nc\\\\\",1\nC:\\d,2\n", ["a \"b,\nc\\", "C:\\d"]),
        (", quote = 'none'", "name\tuserId\n\"open\t1\n\"5\" disk\t2\n", ["\"open", "\"5\" disk"]),
        (", quote = ''''", "'name','userId'\n'it''s,\n\"','1'\n\"x,2\n", ["it's,\n\"", "\"x"]),
    ];
    for (number, (options, text, [first, second])) in cases.into_iter().enumerate() {
        let row = |name: &str, id: i64| json!({"name": name, "userid": id, "price": null, "ts": null});
        gives_from_every_source(&server, number, options, text.as_bytes(), &json!([row(first, 1), row(second, 2)]));
    }
}

/// Each of `options` has a comma before it.
fn gives_from_every_source(server: &Server, number: usize, options: &str, bytes: &[u8], rows: &Value) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    write(&server.path(&format!("in{number}/data")), bytes);
    server.sql(&format!(
        "CREATE STREAM p{number} {COLUMNS} WITH (connector = 'http'{options});
         CREATE STREAM f{number} {COLUMNS} WITH (connector = 'files', path = 'in{number}'{options});
         CREATE STREAM s{number} {COLUMNS} WITH (connector = 'socket', address = '{}'{options})",
        listener.local_addr().unwrap()
    ));
    server.call(&format!("POST /v1/streams/p{number}"), bytes);
    let mut peer = listener.accept().unwrap().0;
    peer.set_nodelay(true).unwrap();
    bytes.iter().for_each(|byte| peer.write_all(&[*byte]).unwrap());
    drop(peer);
    // It comes back only once it has handed over all that it read.
    let _again = listener.accept().unwrap();
    for stream in ["p", "f", "s"].map(|source| format!("{source}{number}")) {
        let about = format!("{stream}: {}", String::from_utf8_lossy(bytes));
        assert_eq!(server.sql(&format!("SELECT * FROM REJECTED({stream})")), json!([]), "{about}");
        assert_eq!(server.sql(&format!("SELECT name, userId, price, ts FROM {stream}")), *rows, "{about}");
    }
    server.sql(&format!("DROP STREAM s{number}"));
}

#[test]
fn a_field_that_was_renamed_gives_a_warning_until_it_is_back() {
    let server = Server::new("serve --clock manual");
    server.sql("CREATE STREAM s (user_id BIGINT, url VARCHAR)");
    let warning = || server.call("GET /v1/streams/s", "")["warning"].clone();
    for renamed in ["{\"userId\": 1, \"url\": \"/\"}\n".repeat(100), format!("userId,url\n{}", "1,/\n".repeat(100))] {
        server.call("POST /v1/streams/s", renamed);
        assert_eq!(warning(), "recent records do not fill the column user_id, and have the unknown field userId");
        server.call("POST /v1/streams/s", r#"{"user_id": 1, "url": "/"}"#);
        assert_eq!(warning(), Value::Null);
    }
}

#[test]
fn what_is_ambiguous_names_the_option_that_settles_it() {
    let server = Server::new("serve --clock manual");
    let cases: [(&[u8], &str, &str, Value); 5] = [
        (b"ts\n03/04/2026", "timestamp_format", "%d/%m/%Y", json!([null, null, null, "2026-04-03T00:00:00Z"])),
        (b"name;price\nx;1,234", "decimal_separator", ",", json!(["x", null, 1.234, null])),
        (b"name\n\xcc\xee\xf1\xea\xe2\xe0\n", "encoding", "windows-1251", json!(["Москва", null, null, null])),
        (b"x,1,2,2026-03-14", "header", "false", json!(["x", 1, 2.0, "2026-03-14T00:00:00Z"])),
        (b"ts\n2026-07-01 12:00", "timezone", "Europe/Berlin", json!([null, null, null, "2026-07-01T10:00:00Z"])),
    ];
    server.sql(&format!("CREATE STREAM plain {COLUMNS}"));
    for (bytes, option, value, row) in cases {
        let (status, reply) = server.request("POST /v1/streams/plain", &[], bytes);
        // A time with no offset is UTC unless the stream says otherwise.
        assert!(
            option == "timezone" || (status == 400 && reply["error"]["hint"].to_string().contains(option)),
            "{reply}"
        );
        server.sql(&format!("CREATE STREAM {option} {COLUMNS} WITH ({option} = '{value}')"));
        server.call(&format!("POST /v1/streams/{option}"), bytes);
        let found = server.sql(&format!("SELECT * FROM {option}"));
        assert_eq!(json!(found[0].as_object().unwrap().values().collect::<Vec<_>>()), row);
    }
}

#[test]
fn bad_records_are_rejected_with_their_text_reason_and_place() {
    let server = Server::new("serve --clock manual");
    let text = "{\"n\":1,\"at\":{\"cityName\":\"Oslo\"}}\n{\"n\":128}\n{}\n{\"other\":1}\n{\"n\":\n{\"n\":\"6\"}\n";
    write(&server.path("in/a.json"), text);
    let columns = "(n TINYINT, at STRUCT<cityName VARCHAR>)";
    server
        .sql(&format!("CREATE STREAM p {columns}; CREATE STREAM f {columns} WITH (connector = 'files', path = 'in')"));
    let (status, reply) = server.request("POST /v1/streams/p", &[], text);
    assert_eq!((status, &reply["error"]["line"]), (400, &json!(2)));
    let reply = server.call("POST /v1/streams/p?lenient=true", text);
    assert_eq!([&reply["rows"], &reply["rejected"], &reply["first_error"]["line"]], [2, 4, 2]);
    for (stream, origin) in [("p", "a POST"), ("f", "in/a.json")] {
        let rows = server.sql(&format!("SELECT n, at.cityName AS city FROM {stream}"));
        assert_eq!(rows, json!([{"n": 1, "city": "Oslo"}, {"n": 6, "city": null}]));
        let rejected = server.sql(&format!("SELECT * FROM REJECTED({stream})"));
        for (at, reason) in ["out of range", "no field", "no field", "not a JSON object"].into_iter().enumerate() {
            assert_eq!(rejected[at]["raw"], text.lines().nth(at + 1).unwrap());
            assert_eq!(rejected[at]["origin"], format!("{origin}, line {}", at + 2));
            assert!(rejected[at]["error"].to_string().contains(reason), "{rejected}");
        }
    }
}

#[test]
fn columns_are_inferred_once_and_shown() {
    let mut server = Server::new("serve --clock manual");
    let cases = [
        (
            "a.csv",
            "Report;;;;;\nuserId;Full Name;zip;price;day;ok\n1;Al;01234;2,5;14.03.2026;true\n2;Bo;99999;NA;15.03.2026;false\n",
            "userId BIGINT, \"Full Name\" VARCHAR, zip VARCHAR, price DOUBLE, day DATE, ok BOOLEAN",
        ),
        (
            "b.json",
            "{\"n\":1,\"ts\":\"2026-03-14T09:30:00Z\",\"mixed\":1}\nbroken\n{\"n\":2.5,\"at\":{\"tags\":[\"x\"]},\"mixed\":\"y\",\"order\":null}",
            "n DOUBLE, ts TIMESTAMP, mixed VARCHAR, at STRUCT<tags VARCHAR[]>, \"order\" VARCHAR",
        ),
        ("c.log", "2026-03-14 started, with 2 workers\n2026-03-14 stopped, at last\n", "line VARCHAR"),
    ];
    for (number, (file, text, columns)) in cases.into_iter().enumerate() {
        write(&server.path(file), text);
        let create = format!("CREATE STREAM s{number} WITH (connector = 'files', path = '{file}')");
        server.sql(&create);
        assert_eq!(server.sql(&format!("SELECT count(*) AS n FROM s{number}")), json!([{"n": 2}]));
        std::fs::remove_file(server.path(file)).unwrap();
        server.restart();
        let shown = server.sql(&format!("{create}; SHOW CREATE s{number}"));
        assert_eq!(shown[0]["sql"], create.replace(" WITH", &format!(" ({columns}) WITH")));
    }
    write(&server.path("d.json"), "{\"ts\":\"2026-03-14T09:30:00Z\"}");
    server.sql("CREATE STREAM timed (WATERMARK FOR ts AS ts) WITH (connector = 'files', path = 'd.json')");
    let (status, reply) =
        server.request("POST /v1/sql", &[], "CREATE STREAM e WITH (connector = 'files', path = 'none')");
    assert!(status == 400 && reply.to_string().contains("no file to infer"), "{reply}");
}

#[test]
fn a_file_is_left_while_it_is_written_and_reported_if_it_grows_later() {
    let server = Server::new("serve --batch-interval 20ms");
    server.sql(
        "CREATE STREAM s (n BIGINT) WITH (connector = 'files', path = 'in', settle = '1 hour');
         CREATE QUERY q AS SELECT count(*) AS rows, sum(n) AS total FROM RUNNING(s)",
    );
    let append = |text: &str, age_in_hours: u64| {
        let mut file = std::fs::File::options().create(true).append(true).open(server.path("in/a.csv")).unwrap();
        file.write_all(text.as_bytes()).unwrap();
        file.set_modified(std::time::SystemTime::now() - std::time::Duration::from_secs(3600 * age_in_hours)).unwrap();
    };
    let result = || server.call("GET /v1/queries/q/result", "");
    std::fs::create_dir(server.path("in")).unwrap();
    append("n\n1\n2", 0);
    let start = server.call("GET /v1/server", "")["time_ms"].as_i64().unwrap();
    eventually("batches pass", || result()["time_ms"].as_i64() > Some(start + 200));
    assert_eq!(result()["rows"][0]["rows"], 0);
    append("0\n", 2);
    eventually("it is read", || result()["rows"] == json!([{"rows": 2, "total": 21}]));
    append("5\n", 2);
    let message = "in/a.csv changed after it was read";
    eventually("it is reported", || server.call("GET /v1/streams/s", "")["warning"].to_string().contains(message));
    assert!(server.output().contains(message) && result()["rows"][0]["rows"] == 2);
}

#[test]
fn avro_output_reads_back_and_a_file_cut_short_is_refused() {
    let server = Server::new("serve --clock manual");
    server.sql(&format!("CREATE STREAM s {COLUMNS}; CREATE STREAM back {COLUMNS}; CREATE QUERY q AS SELECT * FROM s"));
    server.sql("CREATE SINK o FROM q WITH (format = 'avro', path = 'out')");
    server.call("POST /v1/streams/s", CSV);
    server.tick();
    let file = std::fs::read(server.path("out/q-1000.avro")).unwrap();
    let (status, reply) = server.request("POST /v1/streams/back", &[], &file[..file.len() - 20]);
    assert!(status == 400 && reply.to_string().contains("cut short"), "{reply}");
    server.call("POST /v1/streams/back", &file);
    assert_eq!(server.sql("SELECT * FROM back"), clean_rows());
}
