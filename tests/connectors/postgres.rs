//! The `postgres` sink.

use super::chaos::*;
use super::fault_proxy::FaultProxy;
use super::services::{PASSWORD, Service, nowhere};
use crate::support::{Server, eventually};

fn create_sink(name: &str, address: &str, options: &str) -> String {
    let url = format!("postgres://tidemill:{PASSWORD}@{address}/postgres");
    format!("CREATE SINK {name} WITH (connector = 'postgres', url = '{url}', {options})")
}

#[test]
#[ignore = "needs PostgreSQL"]
fn appends_and_upserts_arrive_once() {
    let (database, mut server) = (Service::postgres(), Server::new(SERVE));
    let proxy = FaultProxy::to(&database.address);
    create_posted(&server);
    server.sql(&create_sink("k FROM q", &proxy.address, "table = 'ids', create_table = true"));
    server.sql(
        "CREATE QUERY c AS SELECT * FROM CHANGES((SELECT id % 2 AS odd, count(*) AS n FROM RUNNING(s) GROUP BY 1))",
    );
    server.sql(&create_sink("counts FROM c", &proxy.address, "table = 'counts', key = 'odd', create_table = true"));
    let arrived = |_: &Server| {
        database.psql("SELECT id FROM ids ORDER BY 1").iter().map(|id| id.parse().unwrap()).collect::<Vec<u64>>()
    };
    assert_each_once(&chaos_test(&mut server, (&proxy, "sinks/k"), post, arrived), ROWS);
    let counts = [0, 1].map(|odd| format!("{odd}|{}", ROWS / 2));
    eventually("the counts are right", || database.psql("SELECT * FROM counts ORDER BY 1") == counts);

    server.sql("DROP SINK counts");
    post(&server, ROWS..ROWS + 1);
    eventually("the sink is at rest", || arrived(&server).contains(&ROWS));
    proxy.cut_after(b"COMMIT");
    post(&server, ROWS + 1..ROWS + 2);
    eventually("PostgreSQL commits, and Tidemill does not hear it", || proxy.is_cut());
    assert_each_once(&arrived(&server), ROWS + 2);
    server.restart();
    proxy.mend();
    post(&server, ROWS + 2..ROWS + 3);
    eventually("the next row arrives", || arrived(&server).contains(&(ROWS + 2)));
    assert_each_once(&arrived(&server), ROWS + 3);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn names_and_values_stay_as_they_are_and_a_key_that_goes_is_deleted() {
    let (database, server) = (Service::postgres(), Server::new("serve --clock manual"));
    server.sql(
        r#"CREATE STREAM s ("a""; --" VARCHAR, n DECIMAL(9, 2), at TIMESTAMP, tags VARCHAR[], m MAP(VARCHAR, BIGINT));
           CREATE QUERY q AS SELECT *, CAST('é' AS BYTEA) AS raw, at - TIMESTAMP '2026-03-14T08:30:01.5' AS gap FROM s;
           CREATE QUERY top AS SELECT * FROM CHANGES((SELECT n, count(*) AS seen FROM RUNNING(s) GROUP BY n ORDER BY n DESC LIMIT 1))"#,
    );
    server.sql(&create_sink("k FROM q", &database.address, r#"table = 'T"; x', create_table = true"#));
    server.sql(&create_sink("best FROM top", &database.address, "table = 'top', key = 'n', create_table = true"));
    let first = r#"{"a\"; --": "x\t\\N\u0000", "n": 1.5, "at": "2026-03-14T09:30:00+01:00", "tags": ["a,\"b", null], "m": {"k": 1}}"#;
    for row in [first, r#"{"n": 7}"#] {
        server.call("POST /v1/streams/s", row);
        server.tick();
    }
    assert_eq!(
        database
            .psql(r#"SELECT "a""; --", n, at, tags[1], tags[2] IS NULL, m->'k', raw, gap FROM "T""; x" ORDER BY n"#),
        ["x\t\\N\u{fffd}|1.50|2026-03-14 08:30:00+00|a,\"b|t|1|\\xc3a9|-00:00:01.5", "|7.00|||t||\\xc3a9|"]
    );
    assert_eq!(database.psql("SELECT * FROM top"), ["7.00|1"]);

    let refused = |address: &str, options| refusal(&server, &create_sink("bad FROM q", address, options));
    let address = nowhere();
    assert_has(&refused(&address, "table = 't'"), &[&address, "refused"]);
    assert_has(&refused(&database.address, "table = 't', password = 'guess'"), &["password authentication failed"]);
    assert_has(&refused(&database.address, "table = 'absent'"), &["\"absent\" does not exist"]);
    assert_has(&refused(&database.address, "table = 'top'"), &["has no column"]);
    assert_has(&refused(&database.address, r#"table = 'T"; x', key = 'n'"#), &["unique"]);
    assert!(!format!("{} {}", server.call("GET /v1/sinks", ""), server.output()).contains(PASSWORD));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn rows_that_a_table_refuses_are_shown_or_rejected() {
    let (database, mut server) = (Service::postgres(), Server::new("serve --clock manual"));
    database
        .psql("CREATE TABLE log (id int NOT NULL UNIQUE DEFERRABLE INITIALLY DEFERRED, n smallint CHECK (n <> 13))");
    server.sql(
        "CREATE STREAM s (id BIGINT, n BIGINT); CREATE QUERY q AS SELECT * FROM s;
         CREATE QUERY c AS SELECT * FROM CHANGES((SELECT id, count(*) AS seen FROM RUNNING(s) GROUP BY id))",
    );
    server.sql(&create_sink("log FROM q", &database.address, "table = 'log', on_error = 'reject'"));
    server.sql(&create_sink("k FROM c", &database.address, "table = 'counts', key = 'id', create_table = true"));
    for rows in ["id,n\n1,1\n1,2", "id,n\n,3\n2,13\n3,70000\n4,4\n1,5"] {
        server.call("POST /v1/streams/s", rows);
        server.tick();
    }
    assert_has(&trouble(&server, "sinks/k").unwrap(), &["not-null", "for the row", ":null,"]);
    server.restart();
    server.sql("ALTER SINK k RESUME SKIP ROWS");
    server.tick();
    assert_eq!(database.psql("SELECT * FROM log ORDER BY 1"), ["1|1", "4|4"]);
    assert_eq!(database.psql("SELECT * FROM counts ORDER BY 1"), ["1|3", "2|1", "3|1", "4|1"]);
    let rejected =
        server.sql("SELECT array_agg(json_get_int(raw, 'n') ORDER BY json_get_int(raw, 'n')) AS n FROM REJECTED(log)");
    assert_eq!(rejected[0]["n"].to_string(), "[2,3,5,13,70000]");
    assert_eq!(server.call("GET /v1/sinks/k", "")["rejected"], 1);
}
