//! The `flume` source, fed by the client class of Flume's Avro sink.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};

use rand::{Rng, SeedableRng};
use serde_json::json;

use super::chaos::*;
use super::fault_proxy::FaultProxy;
use super::services::{installed, nowhere};
use crate::support::{Server, eventually, repository, seeds};

pub struct Agent(Child);

impl Agent {
    pub fn new(address: &str, compression: &str) -> Self {
        let mut command = Command::new("java");
        command.arg("-cp").arg(installed("jars/*")).arg(repository().join("tests/connectors/Agent.java"));
        command.args([address.split_once(':').unwrap().1, compression]);
        Self(command.stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap())
    }

    pub fn send(&mut self, lines: &str) {
        self.0.stdin.as_mut().unwrap().write_all(lines.as_bytes()).unwrap();
    }

    /// Waits until it has heard OK for everything.
    pub fn finish(mut self) {
        self.0.stdin = None;
        eventually("the agent is done", || self.0.try_wait().unwrap().is_some());
        assert!(self.0.wait().unwrap().success());
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

fn stream(columns: &str, listen: &str) -> String {
    format!("CREATE STREAM s ({columns}) WITH (connector = 'flume', listen = '{listen}', format = 'json')")
}

#[test]
#[ignore = "needs Java and Avro's jars"]
fn every_event_comes_at_least_once() {
    let (mut server, listen) = (Server::new(SERVE), nowhere());
    server.sql(&format!("{}; {READERS}", stream("id BIGINT", &listen)));
    let proxy = FaultProxy::to(&listen);
    let mut agent = Agent::new(&proxy.address, "plain");
    proxy.cut_after(br#"{"id":0}"#);
    agent.send(&rows(0..20));
    eventually("an OK is lost", || proxy.is_cut());
    proxy.mend();
    for first in [20, 1020, 2020] {
        agent.send(&rows(first..first + 1000));
        eventually("a round begins to arrive", || written(&server).contains(&first));
        server.restart();
    }
    agent.finish();
    // Whatever was answered with OK must be durable.
    server.restart();
    eventually("every event arrives", || written(&server).into_iter().collect::<BTreeSet<_>>() == (0..3020).collect());
    assert!(written(&server).iter().filter(|id| **id == 0).count() > 1, "the call whose OK was lost came again");
}

#[test]
#[ignore = "needs Java and Avro's jars"]
fn deflate_works_and_headers_are_a_map() {
    let (server, listen) = (Server::new("serve --clock manual"), nowhere());
    server.sql(&stream("id BIGINT, headers MAP(VARCHAR, VARCHAR)", &listen));
    server.sql("CREATE QUERY q AS SELECT id, headers['host'] AS host FROM s");
    let mut agent = Agent::new(&listen, "deflate");
    agent.send(&(rows(0..20) + "not json\n"));
    agent.finish();
    assert_eq!(tick_for(&server, "q", 20), (0..20).map(|id| json!({"id": id, "host": "web-1"})).collect::<Vec<_>>());
    assert_eq!(server.call("GET /v1/streams/s", "")["rejected"], 1);
}

#[test]
fn a_damaged_call_ends_only_its_connection() {
    let (server, listen) = (Server::new("serve --clock manual"), nowhere());
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    assert_has(&refusal(&server, &stream("id BIGINT", &taken.local_addr().unwrap().to_string())), &["cannot listen"]);
    server.sql(&stream("id BIGINT, headers MAP(VARCHAR, VARCHAR)", &listen));
    let call = [&[0; 35][..], b"\x16appendBatch\x02\x02\x02k\x02v\0\x10{\"id\":1}\0"].concat();
    let frame = [[1, 1, call.len() as u32].map(u32::to_be_bytes).concat(), call].concat();
    eventually("it listens", || TcpStream::connect(&listen).is_ok());
    let begin = |bytes: &[u8]| {
        let mut peer = TcpStream::connect(&listen).unwrap();
        peer.write_all(bytes).and_then(|()| peer.shutdown(std::net::Shutdown::Write)).unwrap();
        peer
    };
    let damaged = |seed| {
        let (mut random, mut bytes) = (rand_chacha::ChaCha8Rng::seed_from_u64(seed), frame.clone());
        (0..3).for_each(|_| bytes[random.random_range(0..frame.len())] = random.random());
        begin(&bytes)
    };
    seeds(100).map(damaged).collect::<Vec<_>>().iter_mut().for_each(|peer| _ = peer.read_to_end(&mut Vec::new()));
    let mut reply = Vec::new();
    begin(&frame).read_to_end(&mut reply).unwrap();
    assert_eq!(reply[12..], [0; 7]);
    assert!(!server.output().contains("panicked"), "{}", server.output());
}
