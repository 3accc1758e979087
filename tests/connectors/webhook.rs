//! The `http` sink.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde_json::Value;

use super::chaos::*;
use super::fault_proxy::FaultProxy;
use super::receiver::{Receiver, Request};
use super::services::nowhere;
use crate::support::{Server, eventually};

fn ids_in(request: &Request) -> Vec<u64> {
    serde_json::from_slice::<Vec<Value>>(&request.body).unwrap().iter().map(id_of).collect()
}

fn create_sink(address: &str, options: &str) -> String {
    format!("CREATE SINK k FROM q WITH (connector = 'http', url = 'http://{address}/hook'{options})")
}

#[test]
fn every_row_comes_at_least_once_and_a_key_always_has_the_same_rows() {
    let (receiver, mut server) = (Receiver::accepting(), Server::new(SERVE));
    let proxy = FaultProxy::to(&receiver.address);
    create_posted(&server);
    server.sql(&create_sink(&proxy.address, ", max_request_size = '300B'"));
    chaos_test(&mut server, (&proxy, "sinks/k"), post, |_| receiver.requests().iter().flat_map(ids_in).collect());

    proxy.cut_after(b"[{");
    post(&server, ROWS..ROWS + 1);
    eventually("a reply is lost", || proxy.is_cut());
    proxy.mend();
    eventually("it is sent again", || receiver.requests().iter().filter(|sent| ids_in(sent) == [ROWS]).count() == 2);

    let mut by_key = BTreeMap::new();
    for request in receiver.requests() {
        assert!(request.body.len() <= 300);
        let first = by_key.entry(request.headers["idempotency-key"].clone()).or_insert_with(|| ids_in(&request));
        assert_eq!(*first, ids_in(&request));
    }
    let mut ids: Vec<u64> = by_key.into_values().flatten().collect();
    ids.sort_unstable();
    assert_each_once(&ids, ROWS + 1);
}

#[test]
fn it_gives_up_on_a_silent_receiver_and_waits_as_long_as_a_busy_one_asks() {
    let receiver = Receiver::new(|_, number| {
        [None, Some("429 Busy\r\nRetry-After: 1"), Some("204 Done")][number.min(2)].map(|head| (head, String::new()))
    });
    let server = Server::new(SERVE);
    create_posted(&server);
    let sink = create_sink(&receiver.address, ", timeout = '300ms', 'header.Authorization' = 'Bearer hush'");
    server.sql(&sink.replace("/hook", "/hook?to=a@b&token=hush"));
    post(&server, 0..1);
    eventually("the status has the answer", || trouble(&server, "sinks/k").is_some_and(|why| why.contains("429")));
    eventually("it is taken", || receiver.requests().len() == 3);
    let requests = receiver.requests();
    assert!(requests[2].time - requests[1].time >= Duration::from_secs(1));
    assert!(
        requests.iter().all(|request| request.headers == requests[0].headers && request.path.starts_with("/hook?to"))
    );
    assert_eq!(requests[0].headers["authorization"], "Bearer hush");
    assert!(!format!("{} {}", server.call("GET /v1/sinks/k", ""), server.output()).contains("hush"));
}

#[test]
fn mistakes_are_named_when_the_sink_is_made() {
    let (receiver, address) = (Receiver::accepting(), nowhere());
    let server = Server::new(&format!("serve --clock manual --allow-host {address}"));
    create_posted(&server);
    assert_has(&refusal(&server, &create_sink(&address, "")), &["cannot connect", &address]);
    assert_has(&refusal(&server, &create_sink(&receiver.address, "")), &["--allow-host"]);
    assert_has(&refusal(&server, &create_sink(&address, ", 'header.X' = 'a\r\nb: c'")), &["control character"]);
    assert_has(&refusal(&server, &create_sink(&address, ", 'header.Host' = 'a'")), &["not a header"]);
}

#[test]
fn only_the_rows_that_a_receiver_refuses_are_rejected() {
    let is_refused = |request: &Request| ids_in(request).iter().any(|id| id % 7 == 3);
    let receiver =
        Receiver::new(move |request, _| Some((if is_refused(request) { "422 No" } else { "200 OK" }, String::new())));
    let server = Server::new("serve --clock manual");
    create_posted(&server);
    server.sql(&create_sink(&receiver.address, ""));
    post(&server, 0..12);
    server.tick();
    assert_has(&trouble(&server, "sinks/k").unwrap(), &["422"]);
    server.sql("ALTER SINK k SET (on_error = 'reject')");
    server.tick();
    let taken = receiver.requests().into_iter().filter(|request| !is_refused(request));
    let mut ids: Vec<u64> = taken.flat_map(|request| ids_in(&request)).collect();
    ids.sort_unstable();
    assert_eq!(ids, [0, 1, 2, 4, 5, 6, 7, 8, 9, 11]);
    let rejected = server.sql("SELECT json_get_int(raw, 'id') AS id FROM REJECTED(k) ORDER BY 1");
    assert_eq!(rejected.as_array().unwrap().iter().map(id_of).collect::<Vec<_>>(), [3, 10]);
}

#[test]
fn a_result_is_not_cut_anew_while_the_receiver_has_a_part_of_it() {
    let is_mended = Arc::new(AtomicBool::new(false));
    let takes_all = Arc::clone(&is_mended);
    let receiver = Receiver::new(move |request, _| {
        let is_first = request.headers["idempotency-key"].ends_with("-0");
        let head = match request.body.len() {
            301.. => "413 Large",
            _ if is_first || takes_all.load(Ordering::SeqCst) => "200 OK",
            _ => "503 Busy",
        };
        Some((head, String::new()))
    });
    let server = Server::new("serve --clock manual");
    create_posted(&server);
    server.sql(&create_sink(&receiver.address, ""));
    post(&server, 0..100);
    server.tick();
    assert_has(&trouble(&server, "sinks/k").unwrap(), &["413"]);
    server.sql("ALTER SINK k SET (max_request_size = '300B')");
    eventually("a part is taken", || trouble(&server, "sinks/k").is_some_and(|why| why.contains("503")));
    assert_has(&refusal(&server, "ALTER SINK k SET (max_request_size = '200B')"), &["max_request_size cannot change"]);
    is_mended.store(true, Ordering::SeqCst);
    eventually("the rest is taken", || trouble(&server, "sinks/k").is_none());
    server.sql("ALTER SINK k SET (max_request_size = '200B')");
}
