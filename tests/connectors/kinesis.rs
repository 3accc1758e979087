//! The `kinesis` source.

use std::sync::atomic::{AtomicUsize, Ordering};

use base64::prelude::*;
use md5::{Digest, Md5};
use serde_json::{Value, json};

use super::chaos::*;
use super::fault_proxy::{FaultProxy, MARK};
use super::receiver::Receiver;
use super::services::{Service, agent, nowhere, with_aws};
use crate::binary::security::make_certificate;
use crate::support::{Server, eventually};

const MANUAL: &str = "serve --clock manual";

fn call(kinesis: &Service, action: &str, mut body: Value) -> Value {
    body["StreamName"] = "clicks".into();
    let mut reply = agent()
        .post(format!("http://{}", kinesis.address))
        .header("Content-Type", "application/x-amz-json-1.1")
        .header("X-Amz-Target", format!("Kinesis_20131202.{action}"))
        .header("X-Amz-Date", "20260101T000000Z")
        .header("Authorization", "AWS4-HMAC-SHA256 Credential=test, Signature=none, SignedHeaders=host")
        .send(body.to_string())
        .unwrap();
    let text = reply.body_mut().read_to_string().unwrap();
    assert!(reply.status().is_success(), "{action}: {text}");
    serde_json::from_str(&text).unwrap_or_default()
}

/// Does something to the stream `clicks`, and waits until it is done.
pub fn change(kinesis: &Service, action: &str, body: Value) {
    call(kinesis, action, body);
    eventually("the stream is active", || {
        call(kinesis, "DescribeStream", json!({}))["StreamDescription"]["StreamStatus"] == "ACTIVE"
    });
}

pub fn put(kinesis: &Service, records: impl IntoIterator<Item = (u64, impl AsRef<[u8]>)>) {
    let record = |(key, data): (u64, _)| json!({"PartitionKey": key.to_string(), "Data": BASE64_STANDARD.encode(data)});
    let records: Vec<_> = records.into_iter().map(record).collect();
    assert_eq!(call(kinesis, "PutRecords", json!({"Records": records}))["FailedRecordCount"], 0);
}

fn stream(columns: &str, options: &str) -> String {
    format!("CREATE STREAM s ({columns}) WITH (connector = 'kinesis', stream = 'clicks', {options})")
}

fn reading(executors: usize, address: &str, columns: &str, options: &str) -> Server {
    let server = with_aws(MANUAL, address).started_with(executors);
    server.sql(&(stream(columns, options) + "; CREATE QUERY q AS SELECT * FROM s"));
    server
}

#[test]
#[ignore = "needs Kinesis"]
fn every_record_arrives_once() {
    for executors in [0, 2] {
        let kinesis = Service::kinesis();
        change(&kinesis, "CreateStream", json!({"ShardCount": 3}));
        let (proxy, address) = (FaultProxy::to(&kinesis.address), nowhere());
        let mut server = with_aws(&serve(executors), &proxy.address).started_with(executors);
        assert_has(&refusal(&server, &stream("id BIGINT", PACE).replace("clicks", "absent")), &["absent", "not found"]);
        assert_has(
            &refusal(&server, &stream("id BIGINT", &format!("endpoint = 'http://{address}'"))),
            &[&address, "refused"],
        );
        server.sql(&format!("{}; {READERS}", stream("id BIGINT", PACE)));
        chaos_test_source(&mut server, &proxy, |ids| put(&kinesis, ids.map(|id| (id, row(id)))));
    }
}

#[test]
#[ignore = "needs Kinesis"]
fn the_client_checks_certificates_and_follows_the_proxy_variable() {
    let kinesis = Service::kinesis();
    change(&kinesis, "CreateStream", json!({"ShardCount": 1}));
    let mut server = with_aws(MANUAL, &nowhere());
    make_certificate(&server);
    let secure = Service::tls_in_front_of(&kinesis, &server.path(""));
    let over_tls = stream("id BIGINT", &format!("endpoint = 'https://{}'", secure.address));
    server.restart();
    assert_has(&refusal(&server, &over_tls), &["certificate"]);

    server.variables.push(("SSL_CERT_FILE", "cert.pem".to_owned()));
    server.restart();
    server.sql(&format!("{over_tls}; DROP STREAM s"));

    // Nothing listens at the server's endpoint, so only the proxy can answer.
    server.variables.push(("HTTP_PROXY", format!("http://{}", kinesis.address)));
    server.variables.push(("NO_PROXY", String::new()));
    server.restart();
    server.sql(&stream("id BIGINT", "start = 'earliest'"));
}

#[test]
#[ignore = "needs Kinesis"]
fn on_a_cluster_records_pass_the_leader_by() {
    let kinesis = Service::kinesis();
    change(&kinesis, "CreateStream", json!({"ShardCount": 3}));
    let proxy = FaultProxy::to(&kinesis.address);
    let mut server = with_aws(MANUAL, &proxy.address);
    server.add_executors(2);
    server.variables.push(("AWS_SESSION_TOKEN", MARK.to_owned()));
    server.restart();
    server.sql(&format!("{}; {READERS}", stream("id BIGINT", "start = 'earliest'")));
    pass_the_leader_by(&mut server, &proxy, |rows| put(&kinesis, (0..).zip(rows)));
}

#[test]
#[ignore = "needs Kinesis"]
fn a_key_stays_in_order_through_a_split_and_a_merge() {
    for executors in [0, 2] {
        let (kinesis, shard) = (Service::kinesis(), |number: u32| format!("shardId-{number:012}"));
        let steps = [
            ("CreateStream", json!({"ShardCount": 1})),
            ("SplitShard", json!({"ShardToSplit": shard(0), "NewStartingHashKey": (1u128 << 127).to_string()})),
            ("MergeShards", json!({"ShardToMerge": shard(1), "AdjacentShardToMerge": shard(2)})),
        ];
        for ((action, body), first) in steps.into_iter().zip([0, 40, 80]) {
            change(&kinesis, action, body);
            put(&kinesis, (first..first + 40).map(|id| (id % 8, row(id))));
        }
        let mut server = reading(executors, &kinesis.address, "id BIGINT, _shard VARCHAR", "max_rate = 15");
        tick_for(&server, "q", 50);
        server.restart();
        let rows = tick_for(&server, "q", 120);
        for key in 0..8 {
            assert!(rows.iter().map(id_of).filter(|id| id % 8 == key).eq((key..120).step_by(8)), "{rows:?}");
        }
        assert_eq!(rows[119]["_shard"], shard(3));
    }
}

#[test]
#[ignore = "needs Kinesis"]
fn an_aggregated_record_is_unpacked_and_may_span_batches() {
    for executors in [0, 2] {
        let kinesis = Service::kinesis();
        change(&kinesis, "CreateStream", json!({"ShardCount": 1}));
        let field = |tag: u8, bytes: &[u8]| [&[tag << 3 | 2, bytes.len() as u8], bytes].concat();
        let message = |id: u8| field(3, &[vec![8, id % 2], field(3, row(id.into()).as_bytes())].concat());
        let body = [field(1, b"even"), field(1, b"odd"), message(0), message(1), message(2)].concat();
        put(&kinesis, [(7, [b"\xf3\x89\x9a\xc2", &body[..], &Md5::digest(&body)].concat()), (7, row(3).into_bytes())]);
        let mut server =
            reading(executors, &kinesis.address, "id BIGINT, _key VARCHAR, _subsequence BIGINT", "max_rate = 2");
        assert_eq!(tick_for(&server, "q", 1).len(), 2);
        server.restart();
        let expected = [(0, "even", 0), (1, "odd", 1), (2, "even", 2), (3, "7", 0)];
        assert_eq!(
            tick_for(&server, "q", 4),
            expected.map(|(id, key, part)| json!({"id": id, "_key": key, "_subsequence": part}))
        );
    }
}

#[test]
#[ignore = "needs Kinesis"]
fn the_lag_is_the_age_of_the_oldest_record_that_no_batch_has_taken() {
    let kinesis = Service::kinesis();
    change(&kinesis, "CreateStream", json!({"ShardCount": 1}));
    put(&kinesis, (0..8).map(|id| (id, row(id))));
    let server = with_aws("serve", &kinesis.address).started_with(0);
    server.sql(&format!("{}; CREATE QUERY q AS SELECT * FROM s", stream("id BIGINT", "max_rate = 2")));
    let lag = || server.call("GET /v1/streams/s", "")["source_lag_ms"].as_u64();
    eventually("records wait", || lag() > Some(1000));
    eventually("none waits", || lag() == Some(0));
}

/// The real server never does these things, so a script does.
#[test]
fn throttling_expired_iterators_and_empty_pages_lose_nothing() {
    for executors in [0, 2] {
        let page = |ids: &[u64], behind: u64| {
            let record = |id: &u64| json!({"SequenceNumber": id.to_string(), "PartitionKey": "k", "Data": BASE64_STANDARD.encode(row(*id))});
            let records: Vec<_> = ids.iter().map(record).collect();
            ("200 OK", json!({"Records": records, "NextShardIterator": "next", "MillisBehindLatest": behind}))
        };
        let fault = |name: &str| ("400 Bad Request", json!({"__type": name, "message": "scripted"}));
        let script = [
            page(&[], 9),
            page(&[1], 9),
            fault("ProvisionedThroughputExceededException"),
            fault("ExpiredIteratorException"),
            page(&[1, 2], 0),
            page(&[], 0),
        ];
        let reads = AtomicUsize::new(0);
        let kinesis = Receiver::new(move |request, _| {
            let (status, body) = match request.headers["x-amz-target"].split_once('.')?.1 {
                "ListShards" => ("200 OK", json!({"Shards": [{"ShardId": "shardId-0"}]})),
                "GetShardIterator" => ("200 OK", json!({"ShardIterator": "fresh"})),
                _ => script[reads.fetch_add(1, Ordering::Relaxed).min(script.len() - 1)].clone(),
            };
            Some((status, body.to_string()))
        });
        let server = reading(executors, &kinesis.address, "id BIGINT", "start = 'earliest'");
        server.tick();
        assert_eq!(server.sql("SELECT * FROM q"), json!([{"id": 1}, {"id": 2}]));
        assert_eq!(trouble(&server, "streams/s"), None);
        assert!(
            kinesis
                .requests()
                .iter()
                .any(|request| String::from_utf8_lossy(&request.body).contains(r#""StartingSequenceNumber":"1""#))
        );
    }
}
