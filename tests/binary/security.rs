//! Who gets in, which files and hosts SQL can reach, and what stays secret.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::os::unix::fs::symlink;
use std::process::Command;

use serde_json::json;

use crate::support::{Server, command, eventually, files_under, write};

#[test]
fn each_token_can_do_only_its_part() {
    let server = Server::new("serve --clock manual --token admin --read-token read --ingest-token ingest");
    let status = |token: &str, call: &str, body: &str| {
        server.request(call, &[("authorization", &format!("Bearer {token}"))], body).0
    };
    status(
        "admin",
        "POST /v1/sql",
        "CREATE STREAM s (n BIGINT); CREATE TABLE t (n BIGINT PRIMARY KEY); CREATE QUERY q AS SELECT * FROM s",
    );
    // What the reader gets, and then the ingester.
    let cases = [
        ("POST /v1/sql", "SELECT * FROM s; SHOW QUERIES", [200, 403]),
        ("GET /v1/queries/q/result", "", [200, 403]),
        ("GET /v1/streams/s/recent", "", [200, 403]),
        ("GET /metrics", "", [200, 403]),
        ("POST /v1/streams/s", "{\"n\":1}", [403, 200]),
        ("POST /v1/sql", "INSERT INTO s VALUES (1)", [403, 403]),
        ("POST /v1/sql", "SELECT 1; DROP QUERY q", [403, 403]),
        ("POST /v1/sql", "EXPLAIN ANALYZE INSERT INTO t VALUES (1)", [400, 403]),
        ("POST /v1/sql", "SELECT 1 AS n INTO made", [400, 403]),
        ("POST /v1/sql", "CHECKPOINT", [403, 403]),
        ("POST /v1/queries", "{\"name\":\"r\",\"sql\":\"SELECT 1\"}", [403, 403]),
        ("POST /v1/queries/q/pause", "", [403, 403]),
        ("POST /v1/clock/tick", "", [403, 403]),
        ("DELETE /v1/streams/s?cascade=true", "", [403, 403]),
    ];
    for (call, body, [read, ingest]) in cases {
        let found = ["read", "ingest", "", "admi", "admin2"].map(|token| status(token, call, body));
        assert_eq!(found, [read, ingest, 401, 401, 401], "{call} {body}");
    }
    for path in ["/healthz", "/readyz", "/", "/console.js"] {
        assert_eq!(server.request(&format!("GET {path}"), &[], "").0, 200, "{path}");
    }
    assert_eq!(server.request("GET /openapi.json", &[], "").0, 401);
}

#[test]
fn a_page_on_another_site_gets_nowhere() {
    for (flags, foreign_host) in [("", 403), (" --token t", 200), (" --no-auth", 200)] {
        let server = Server::new(&format!("serve --clock manual{flags}"));
        let status = |name: &str, value: &str| {
            server.request("POST /v1/sql", &[("authorization", "Bearer t"), (name, value)], "SELECT 1").0
        };
        let origins = [&format!("http://{}", server.address)[..], "http://other.example", "http://127.0.0.1:1", "null"];
        assert_eq!(origins.map(|origin| status("origin", origin)), [200, 403, 403, 403], "{flags}");
        assert_eq!(status("host", "rebound.example"), foreign_host, "{flags}");
    }
}

pub fn make_certificate(server: &Server) {
    make_certificate_with(server, "ec -pkeyopt ec_paramgen_curve:prime256v1");
}

/// `key` is what follows OpenSSL's `-newkey`.
fn make_certificate_with(server: &Server, key: &str) {
    let make = format!(
        "req -x509 -newkey {key} -nodes -days 1 -subj /CN=test -addext subjectAltName=IP:127.0.0.1 \
         -addext basicConstraints=CA:FALSE -keyout key.pem -out cert.pem"
    );
    let made = Command::new("openssl").args(make.split_whitespace()).current_dir(server.path("")).output().unwrap();
    assert!(made.status.success());
}

#[test]
fn tls_takes_each_kind_of_key() {
    let mut server = Server::stopped("serve --clock manual --tls-cert cert.pem --tls-key key.pem");
    for key in
        ["rsa:2048", "ec -pkeyopt ec_paramgen_curve:secp384r1", "ec -pkeyopt ec_paramgen_curve:secp521r1", "ed25519"]
    {
        make_certificate_with(&server, key);
        server.restart();
        let url = format!("https://{}", server.address);
        let ready =
            command(&server.path("")).args(["sql", "--url", &url, "--ca-cert", "cert.pem", "-c", "SELECT 1"]).output();
        assert!(ready.unwrap().status.success(), "{key}");
    }
}

#[test]
fn tls_needs_a_trusted_certificate_and_its_key_is_out_of_reach() {
    let mut server = Server::stopped("serve --clock manual --tls-cert cert.pem --tls-key key.pem");
    make_certificate(&server);
    server.restart();
    let (secure, plain) = (format!("https://{}", server.address), format!("http://{}", server.address));
    let sql = |url: &str, trust: &[&str], sql: &str| {
        let output = command(&server.path(""))
            .args(["sql", "--format", "json", "--url", url, "-c", sql])
            .args(trust)
            .output()
            .unwrap();
        (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    };
    let trust = ["--ca-cert", "cert.pem"];
    assert_eq!(sql(&secure, &trust, "SELECT 1 AS n"), (0, "{\"n\":1}\n".to_owned()));
    assert_eq!([sql(&secure, &[], "SELECT 1").0, sql(&plain, &[], "SELECT 1").0], [3, 3]);
    assert!(
        sql(&secure, &trust, "CREATE STREAM k (l VARCHAR) WITH (connector = 'files', path = 'key.pem')")
            .1
            .contains("secrets")
    );
    let curl = Command::new("curl")
        .args(["-s", "--noproxy", "*", "--cacert", "cert.pem", &format!("{secure}/healthz")])
        .current_dir(server.path(""))
        .output();
    assert_eq!(curl.unwrap().stdout, b"{\"status\":\"ok\"}");
}

/// A server that may touch `ok`, in which are links to what it may not.
fn fenced() -> Server {
    let mut server = Server::stopped("serve --clock manual --allow-path ok --data ok/data");
    write(&server.path("outside/a.csv"), "v\nclassified\n");
    write(&server.path("ok/mixed/b.csv"), "v\npublic\n");
    symlink(server.path("outside"), server.path("ok/link")).unwrap();
    symlink(server.path("outside/a.csv"), server.path("ok/mixed/a.csv")).unwrap();
    server.restart();
    server.sql("CREATE STREAM s (v VARCHAR); CREATE QUERY q AS SELECT v, 1 AS n FROM s");
    server
}

#[test]
fn no_statement_names_a_file_outside_the_allowed_paths() {
    let server = fenced();
    let absolute = server.path("outside").display().to_string();
    let paths = [
        "outside",
        "ok/../outside",
        "ok/link",
        "ok/link/*.csv",
        "ok/none/../link",
        "ok/data",
        "ok/data/log",
        &absolute,
        &format!("file://{absolute}"),
    ];
    for path in paths {
        for sql in [
            format!("CREATE EXTERNAL TABLE t STORED AS CSV LOCATION '{path}'"),
            format!("CREATE STREAM t (v VARCHAR) WITH (connector = 'files', path = '{path}')"),
            format!("CREATE STREAM t WITH (connector = 'files', path = '{path}')"),
            format!("CREATE STREAM t (v VARCHAR) WITH (connector = 'files', path = 'ok/in', archive_path = '{path}')"),
            format!("CREATE SINK t FROM q WITH (path = '{path}')"),
        ] {
            assert_eq!(server.request("POST /v1/sql", &[], &sql).0, 403, "{sql}");
        }
    }
    for sql in [
        "CREATE EXTERNAL TABLE t STORED AS CSV LOCATION 'ok/mixed'",
        "CREATE EXTERNAL TABLE t STORED AS CSV LOCATION 'ok/*/../../outside/a.csv'",
        "COPY (SELECT 1) TO 'outside/c.csv'",
        "EXPLAIN ANALYZE COPY (SELECT 1) TO 'outside/c.csv'",
        "SELECT * FROM 'outside/a.csv'",
        "CREATE SINK t FROM q WITH (path = 'ok/out', prefix = '../../outside/x')",
        "CREATE SINK t FROM q WITH (path = 'ok/out', suffix = 'x/../../../outside/x')",
    ] {
        let (status, reply) = server.request("POST /v1/sql", &[], sql);
        assert!((400..500).contains(&status) && !reply.to_string().contains("classified"), "{sql}: {reply}");
    }
    for (number, path) in ["ok", "ok/**/*", "ok/*/../../outside/*"].iter().enumerate() {
        let rows = server.sql(&format!(
            "CREATE STREAM all{number} (v VARCHAR) WITH (connector = 'files', format = 'text', path = '{path}'); SELECT * FROM all{number}"
        ));
        assert_eq!(rows, if number < 2 { json!([{"v": "v"}, {"v": "public"}]) } else { json!([]) }, "{path}");
    }
    assert_eq!(files_under(&server.path("outside")).len(), 1);
}

#[test]
fn neither_a_value_nor_a_later_link_leads_a_sink_outside() {
    let server = fenced();
    server.sql("CREATE SINK parts FROM q WITH (path = 'ok/parts', partition_by = 'v'); CREATE SINK moved FROM q WITH (path = 'ok/moved')");
    server.tick();
    std::fs::remove_dir(server.path("ok/moved")).unwrap();
    symlink(server.path("outside"), server.path("ok/moved")).unwrap();
    server.sql("INSERT INTO s VALUES ('/../../../outside'), ('..')");
    server.tick();
    assert_eq!([files_under(&server.path("ok/parts")).len(), files_under(&server.path("outside")).len()], [2, 1]);
    assert!(server.call("GET /v1/sinks/moved", "")["error"].to_string().contains("outside the allowed paths"));
}

#[test]
fn a_socket_connects_only_to_allowed_hosts() {
    let [allowed, other] = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let [allowed_port, other_port] = [&allowed, &other].map(|listener| listener.local_addr().unwrap().port());
    let server =
        Server::new(&format!("serve --clock manual --allow-host 127.0.0.0/8:{allowed_port},*.feeds.invalid:1"));
    let create = |address: String| {
        server.request(
            "POST /v1/sql",
            &[],
            format!("CREATE STREAM s (v VARCHAR) WITH (connector = 'socket', address = '{address}')"),
        )
    };
    for host in ["127.0.0.1", "localhost", "[::ffff:127.0.0.1]", "2130706433"] {
        let (status, reply) = create(format!("{host}:{other_port}"));
        assert!(status == 403 && reply.to_string().contains("--allow-host"), "{host}: {reply}");
    }
    assert_eq!(create(format!("localhost:{allowed_port}")).0, 200);
    allowed.accept().unwrap();
    other.set_nonblocking(true).unwrap();
    assert!(other.accept().is_err());
}

#[test]
fn secrets_are_used_and_never_shown() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let mut server = Server::stopped("serve --clock manual --allow-env FEED_* --allow-secret keys");
    server.variables =
        [("FEED_KEY", "hush-env"), ("FEED_AT", &address), ("OTHER", "hush-other"), ("TIDEMILL_LOG", "debug")]
            .map(|(name, value)| (name, value.to_owned()))
            .into();
    write(&server.path("keys/feed"), "hush-file\n");
    write(&server.path("loose"), "hush-loose");
    server.restart();
    let create = |options: &str| {
        format!("CREATE STREAM s (v VARCHAR) WITH (connector = 'socket', address = env('FEED_AT'), {options})")
    };
    let mut shown = String::new();
    for (login, secret) in
        [("env('FEED_KEY')", "hush-env"), ("file('keys/feed')", "hush-file"), ("'hush-text'", "hush-text")]
    {
        server.sql(&create(&format!("login = {login}")));
        for _ in 0..2 {
            let peer = listener.accept().unwrap().0;
            assert_eq!(BufReader::new(&peer).lines().next().unwrap().unwrap(), secret);
            shown += &server.output();
            server.restart();
        }
        let mut peer = listener.accept().unwrap().0;
        BufReader::new(&peer).lines().next().unwrap().unwrap();
        peer.write_all(b"{broken}\n").unwrap();
        eventually("it is rejected", || server.sql("SELECT * FROM REJECTED(s)") != json!([]));
        let answers = ["SHOW CREATE s", "SHOW STREAMS", "SELECT * FROM REJECTED(s)"].map(|sql| server.sql(sql));
        shown += &json!([answers, server.call("GET /v1/streams", "")]).to_string();
        server.sql("DROP STREAM s");
    }
    for (sql, status) in [
        (create("login = env('OTHER')"), 403),
        (create("login = file('loose')"), 403),
        (create("login = file('keys/../loose')"), 403),
        (create("login = env('FEED_NONE')"), 400),
        (create("encoding = env('FEED_KEY')"), 400),
        (create("login = 'x'").replace("FEED_AT", "FEED_KEY"), 400),
        ("CREATE STREAM k (v VARCHAR) WITH (connector = 'files', path = 'keys/feed')".to_owned(), 403),
    ] {
        let (found, reply) = server.request("POST /v1/sql", &[], &sql);
        assert_eq!(found, status, "{sql}: {reply}");
        shown += &reply.to_string();
    }
    shown += &server
        .sql("CREATE STREAM k (v VARCHAR) WITH (connector = 'files', path = '*/*'); SELECT * FROM k")
        .to_string();
    assert!(shown.contains("login = env('FEED_KEY')") && shown.contains("login = '***'"), "{shown}");
    assert!(!shown.contains("hush") && !shown.contains(&address), "{shown}");
}

#[test]
fn data_drives_neither_a_spreadsheet_nor_a_terminal() {
    let server = Server::new("serve --clock manual");
    server.sql(
        "CREATE STREAM s (v VARCHAR, n BIGINT); CREATE QUERY q AS SELECT * FROM s; CREATE SINK shown FROM q WITH (connector = 'console');
         CREATE SINK safe FROM q WITH (format = 'csv', path = 'safe');
         CREATE SINK raw FROM q WITH (format = 'csv', path = 'raw', escape_formulas = false);
         INSERT INTO s VALUES ('=1', -1), ('+1', -1), ('-1', -1), ('@a', -1), (chr(27) || '[2J' || chr(155), -1)",
    );
    server.tick();
    let reply = |parameters: &str| {
        let call = format!("GET /v1/queries/q/result{parameters}");
        server.open(&call, &[("accept", "text/csv")], "").body_mut().read_to_string().unwrap()
    };
    let file = |folder: &str| std::fs::read_to_string(server.path(&format!("{folder}/q-1000.csv"))).unwrap();
    for (csv, mark) in [(file("safe"), "'"), (reply(""), "'"), (file("raw"), ""), (reply("?escape_formulas=false"), "")]
    {
        assert!(["=1", "+1", "-1", "@a"].iter().all(|text| csv.contains(&format!("\n{mark}{text},-1"))), "{csv}");
    }
    assert!(server.output().contains("\\u{1b}[2J\\u{9b}") && !server.output().contains(['\u{1b}', '\u{9b}']));
}
