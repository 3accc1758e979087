//! The `kafka` source.

use std::time::{Duration, SystemTime};

use rdkafka::admin::{AdminClient, AdminOptions, NewPartitions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{ClientConfig, Offset, TopicPartitionList};
use serde_json::json;

use super::chaos::*;
use super::fault_proxy::{FaultProxy, MARK};
use super::receiver::Receiver;
use super::services::{Service, nowhere};
use crate::support::{Server, eventually};

pub const TIMEOUT: Duration = Duration::from_secs(30);
const MANUAL: &str = "serve --clock manual";

pub struct Topic {
    pub name: String,
    pub config: ClientConfig,
    broker: String,
    producer: BaseProducer,
}

fn wait<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(work)
}

impl Topic {
    pub fn new(kafka: &Service, partitions: i32) -> Self {
        Self::with(kafka, partitions, &[])
    }

    /// Its name is one that a broker that outlives the test has not seen.
    pub fn with(kafka: &Service, partitions: i32, settings: &[(&str, &str)]) -> Self {
        let name = format!("t{}", SystemTime::UNIX_EPOCH.elapsed().unwrap().as_nanos());
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", &kafka.address);
        let this = Self { name, producer: config.create().unwrap(), config, broker: kafka.address.clone() };
        let mut topic = NewTopic::new(&this.name, partitions, TopicReplication::Fixed(1));
        topic.config.extend(settings);
        wait(this.admin().create_topics([&topic], &AdminOptions::new())).unwrap().remove(0).unwrap();
        this
    }

    fn admin(&self) -> AdminClient<DefaultClientContext> {
        self.config.create().unwrap()
    }

    fn record(&self, partition: i32) -> BaseRecord<'_, [u8], [u8]> {
        BaseRecord::to(&self.name).partition(partition)
    }

    fn produce<'a>(producer: &BaseProducer, records: impl IntoIterator<Item = BaseRecord<'a, [u8], [u8]>>) {
        records.into_iter().for_each(|record| producer.send(record).map_err(|(error, _)| error).unwrap());
        producer.flush(TIMEOUT).unwrap();
    }

    pub fn send(&self, partition: i32, values: impl IntoIterator<Item: AsRef<[u8]>>) {
        let values: Vec<_> = values.into_iter().collect();
        Self::produce(&self.producer, values.iter().map(|value| self.record(partition).payload(value.as_ref())));
    }

    fn stream(&self, columns: &str, options: &str) -> String {
        let Self { name, broker, .. } = self;
        format!(
            "CREATE STREAM s ({columns}) WITH (connector = 'kafka', brokers = '{broker}', topics = '{name}'{options})"
        )
    }

    /// A server on the manual clock, whose query `q` gives the rows of this topic.
    fn read(&self, executors: usize, columns: &str, options: &str) -> Server {
        let server = Server::stopped(MANUAL).started_with(executors);
        server.sql(&(self.stream(columns, options) + "; CREATE QUERY q AS SELECT * FROM s"));
        server
    }

    fn offsets(&self, offset: Offset) -> TopicPartitionList {
        let mut list = TopicPartitionList::new();
        list.add_partition_offset(&self.name, 0, offset).unwrap();
        list
    }
}

#[test]
#[ignore = "needs Kafka"]
fn every_message_of_two_topics_arrives_once_and_progress_is_committed() {
    for executors in [0, 2] {
        let (kafka, mut server) = (Service::kafka(), Server::stopped(&serve(executors)).started_with(executors));
        let (proxy, [one, two]) =
            (FaultProxy::to(&kafka.address), [1, 3].map(|partitions| Topic::new(&kafka, partitions)));
        server.sql(&format!(
        "CREATE STREAM s (id BIGINT) WITH (connector = 'kafka', brokers = '{}', topics = '{}, {}', {PACE}); {READERS}",
        proxy.address, one.name, two.name
    ));
        chaos_test_source(&mut server, &proxy, |ids| {
            for (lane, (topic, partition)) in [(&one, 0), (&two, 0), (&two, 1), (&two, 2)].into_iter().enumerate() {
                topic.send(partition, ids.clone().skip(lane).step_by(4).map(row));
            }
        });
        let monitor: BaseConsumer = one.config.clone().set("group.id", "tidemill-s").create().unwrap();
        eventually("the group shows no lag", || {
            monitor.committed_offsets(one.offsets(Offset::Invalid), TIMEOUT).unwrap().elements()[0].offset()
                == Offset::Offset(ROWS as i64 / 4)
        });
    }
}

#[test]
#[ignore = "needs Kafka"]
fn on_a_cluster_messages_pass_the_leader_by() {
    let (kafka, mut server) = (Service::kafka(), Server::stopped(&format!("{MANUAL} --allow-env WHO")));
    let (proxy, topic) = (FaultProxy::to(&kafka.address), Topic::new(&kafka, 3));
    server.variables.push(("WHO", "executor".to_owned()));
    server.add_executors(2);
    server.variables.push(("WHO", MARK.to_owned()));
    server.restart();
    let stream = topic.stream("id BIGINT", ", kafka.client.id = env('WHO')").replace(&kafka.address, &proxy.address);
    server.sql(&format!("{stream}; {READERS}"));
    pass_the_leader_by(&mut server, &proxy, |rows| {
        rows.chunks(rows.len().div_ceil(3)).zip(0..).for_each(|(rows, partition)| topic.send(partition, rows));
    });
}

#[test]
#[ignore = "needs Kafka"]
fn on_a_cluster_the_leader_reads_a_broker_that_executors_cannot_reach() {
    let (kafka, mut server) = (Service::kafka(), Server::stopped(&format!("{MANUAL} --allow-env PROTOCOL")));
    let topic = Topic::new(&kafka, 1);
    // The broker speaks no TLS.
    server.variables.push(("PROTOCOL", "ssl".to_owned()));
    server.add_executors(1);
    server.variables.push(("PROTOCOL", "plaintext".to_owned()));
    server.restart();
    server.sql(
        &(topic.stream("id BIGINT", ", kafka.security.protocol = env('PROTOCOL')")
            + "; CREATE QUERY q AS SELECT * FROM s"),
    );
    eventually("it is on the cluster", || server.call("GET /v1/queries/q", "")["placement"] == "cluster");
    topic.send(0, [row(7)]);
    assert_eq!(tick_for(&server, "q", 1), [json!({"id": 7})]);
    assert_has(&server.output(), &["an executor could not"]);
}

#[test]
#[ignore = "needs Kafka"]
fn facts_are_columns_and_a_bad_message_is_rejected_alone() {
    for executors in [0, 2] {
        let kafka = Service::kafka();
        // The broker would soon remove messages with so old a timestamp.
        let topic = Topic::with(&kafka, 2, &[("retention.ms", "-1")]);
        let headers = OwnedHeaders::new().insert(Header { key: "trace", value: Some("é") });
        let keyed = || topic.record(1).key(b"k").timestamp(1_700_000_000_000);
        let records = [keyed().payload(b"{\"id\": 1}").headers(headers), keyed().payload(b"{\"id\": "), keyed()];
        Topic::produce(&topic.producer, records);
        let facts =
            "_key VARCHAR, _topic VARCHAR, _partition INT, _offset BIGINT, _timestamp TIMESTAMP, _tombstone BOOLEAN";
        let server = topic.read(executors, &format!("id BIGINT, {facts}, _headers MAP(VARCHAR, VARCHAR)"), "");
        server.sql(
        "CREATE QUERY bad AS SELECT * FROM REJECTED(s); CREATE QUERY traces AS SELECT _headers['trace'] AS t FROM s",
    );
        let message = |id, offset, headers| {
            json!({"id": id, "_key": "k", "_topic": topic.name, "_partition": 1, "_offset": offset,
               "_timestamp": "2023-11-14T22:13:20Z", "_tombstone": offset == 2, "_headers": headers})
        };
        assert_eq!(
            tick_for(&server, "q", 2),
            [message(Some(1), 0, json!({"trace": "é"})), message(None, 2, json!({}))]
        );
        assert_eq!(tick_for(&server, "traces", 2), [json!({"t": "é"}), json!({"t": null})]);
        assert_has(&tick_for(&server, "bad", 1)[0].to_string(), &["partition 1, offset 1"]);
    }
}

#[test]
#[ignore = "needs Kafka"]
fn only_committed_transactions_are_read_and_a_replay_has_the_same_gaps() {
    for executors in [0, 2] {
        let kafka = Service::kafka();
        let topic = Topic::new(&kafka, 1);
        // One producer each, as noida-db hides a commit that follows the same producer's abort in an earlier fetch.
        let begin = |id: u64| {
            let producer: BaseProducer =
                topic.config.clone().set("transactional.id", format!("{}-{id}", topic.name)).create().unwrap();
            producer.init_transactions(TIMEOUT).and_then(|()| producer.begin_transaction()).unwrap();
            Topic::produce(&producer, [topic.record(0).payload(row(id).as_bytes())]);
            producer
        };
        for id in [0, 2] {
            begin(id).commit_transaction(TIMEOUT).unwrap();
            begin(id + 1).abort_transaction(TIMEOUT).unwrap();
        }
        let producer = begin(4);
        let mut server = topic.read(executors, "id BIGINT", "");
        let ids = |server: &Server, count| tick_for(server, "q", count).iter().map(id_of).collect::<Vec<_>>();
        assert_eq!(ids(&server, 2), [0, 2]);
        server.restart();
        assert_eq!(ids(&server, 2), [0, 2]);
        producer.commit_transaction(TIMEOUT).unwrap();
        assert_eq!(ids(&server, 3), [0, 2, 4]);
    }
}

#[test]
#[ignore = "needs Kafka"]
fn latest_passes_over_old_messages_but_not_those_of_a_partition_added_later() {
    for executors in [0, 2] {
        let kafka = Service::kafka();
        let topic = Topic::new(&kafka, 1);
        topic.send(0, [row(9)]);
        let mut server = topic.read(executors, "id BIGINT", ", start = 'latest', max_partition_rate = 2");
        server.kill();
        wait(topic.admin().create_partitions([&NewPartitions::new(&topic.name, 2)], &AdminOptions::new()))
            .unwrap()
            .remove(0)
            .unwrap();
        topic.send(0, (0..3).map(row));
        Topic::produce(&topic.config.create().unwrap(), [topic.record(1).payload(row(3).as_bytes())]);
        server.restart();
        server.tick();
        assert_eq!(server.sql("SELECT array_agg(id ORDER BY id) AS ids FROM q"), json!([{"ids": [0, 1, 3]}]));
        assert_eq!(tick_for(&server, "q", 4)[3], json!({"id": 2}));
    }
}

#[test]
#[ignore = "needs Kafka"]
fn the_watermark_is_that_of_the_slowest_partition() {
    for executors in [0, 2] {
        let kafka = Service::kafka();
        let topic = Topic::new(&kafka, 2);
        let mut server = topic.read(executors, "ts TIMESTAMP, WATERMARK FOR ts AS ts", "");
        for (partition, minute, expected) in [(0, 30, None), (1, 10, Some(10)), (1, 50, Some(30))] {
            topic.send(partition, [json!({"ts": format!("2026-01-01T00:{minute}:00Z")}).to_string()]);
            server.tick();
            server.restart();
            server.tick();
            let expected = expected.map(|minute| format!("2026-01-01T00:{minute}:00Z"));
            assert_eq!(server.call("GET /v1/streams/s", "")["watermark"], json!(expected));
        }
    }
}

#[test]
#[ignore = "needs Kafka"]
fn the_status_has_the_lag_and_the_partition_that_holds_a_window_open() {
    for executors in [0, 2] {
        let kafka = Service::kafka();
        let topic = Topic::new(&kafka, 2);
        let server = topic.read(executors, "ts TIMESTAMP, WATERMARK FOR ts AS ts", ", max_rate = 2");
        server.sql("CREATE QUERY w AS SELECT window_end, count(*) AS n FROM TUMBLE(s, ts, '1 hour') GROUP BY 1");
        topic.send(0, (10..15).map(|minute| json!({"ts": format!("2026-01-01T00:{minute}:00Z")}).to_string()));
        for left in [3, 1, 0] {
            server.tick();
            assert_eq!(server.call("GET /v1/streams/s", "")["source_lag_rows"], left);
        }
        let holder = server.call("GET /v1/queries/w", "")["watermark_held_by"].take();
        assert_eq!(holder["partition"], format!("{}/1", topic.name));
        assert_eq!(
            [&holder["latest_event_time"], &holder["needed_event_time"]],
            [&json!(null), &json!("2026-01-01T01:00:00Z")]
        );
    }
}

#[test]
#[ignore = "needs Kafka"]
fn removed_offsets_stop_the_stream_until_the_user_skips_them() {
    for executors in [0, 2] {
        let kafka = Service::kafka();
        let topic = Topic::new(&kafka, 1);
        topic.send(0, [row(0)]);
        let mut server = topic.read(executors, "id BIGINT", "");
        tick_for(&server, "q", 1);
        server.terminate();
        assert!(server.exit_status().success());
        topic.send(0, (1..4).map(row));
        wait(topic.admin().delete_records(&topic.offsets(Offset::Offset(3)), &AdminOptions::new())).unwrap();
        server.restart();
        server.request("POST /v1/clock/tick", &[], "");
        assert_has(&trouble(&server, "streams/s").unwrap(), &["offsets 1 to 2", "RESUME SKIP LOST"]);
        server.sql("ALTER STREAM s RESUME SKIP LOST");
        assert_eq!(tick_for(&server, "q", 2), [json!({"id": 0}), json!({"id": 3})]);
    }
}

#[test]
#[ignore = "needs Kafka"]
fn avro_values_are_read_with_their_schemas_from_the_registry() {
    let registry = Receiver::new(|request, _| {
        let schema = |fields| json!({"schema": json!({"type": "record", "name": "r", "fields": fields}).to_string()});
        let (id, name) = (json!({"name": "id", "type": "long"}), json!({"name": "name", "type": "string"}));
        Some(match &*request.path {
            "/schemas/ids/7" => ("200 OK", schema(json!([id])).to_string()),
            "/schemas/ids/8" => ("200 OK", schema(json!([name, id])).to_string()),
            _ => ("404 Not Found", json!({"error_code": 40403}).to_string()),
        })
    });
    let kafka = Service::kafka();
    let topic = Topic::new(&kafka, 1);
    topic.send(
        0,
        [&b"\0\0\0\0\x07\x02"[..], b"\0\0\0\0\x08\x7f", b"\0\0\0\0\x08\x06tea\x04", b"\0\0\0\0\x09\x02", b"{}"],
    );
    let server =
        topic.read(0, "id BIGINT, name VARCHAR", &format!(", schema_registry = 'http://{}'", registry.address));
    server.sql("CREATE QUERY bad AS SELECT * FROM REJECTED(s)");
    assert_eq!(tick_for(&server, "q", 2), [json!({"id": 1, "name": null}), json!({"id": 2, "name": "tea"})]);
    assert_has(
        &json!(tick_for(&server, "bad", 3)).to_string(),
        &["offset 1", "9 is not in the registry", "does not start"],
    );
}

#[test]
#[ignore = "needs Kafka"]
fn mistakes_are_named_when_the_stream_is_made() {
    let (kafka, mut server, address) = (Service::kafka(), Server::stopped("serve --allow-env SECRET"), nowhere());
    server.variables.push(("SECRET", "../hush".to_owned()));
    server.restart();
    let topic = Topic::new(&kafka, 1);
    let with = |options| topic.stream("id BIGINT", options);
    assert_has(&refusal(&server, &with("").replace(&kafka.address, &address)), &[&address, "refused"]);
    assert_has(&refusal(&server, &with("").replace(&topic.name, "absent")), &["no topic absent"]);
    assert_has(&refusal(&server, &with(", 'kafka.fetch.size' = 1")), &["kafka.fetch.size", "no such setting"]);
    assert_has(&refusal(&server, &with(", 'kafka.plugin.library.paths' = 'x'")), &["does not let"]);
    assert_has(&refusal(&server, &with(", 'kafka.ssl.ca.location' = '../ca.pem'")), &["ca.pem"]);
    assert_has(&refusal(&server, &with(", 'kafka.internal.termination.signal' = 9")), &["does not let"]);
    for odd in [format!("plaintext://{address}/://{}", kafka.address), format!("{}x", kafka.address)] {
        assert_has(&refusal(&server, &with("").replace(&kafka.address, &odd)), &["not host:port"]);
    }
    for setting in ["sasl.mechanism", "ssl.ca.location"] {
        let options = format!(", kafka.security.protocol = 'sasl_ssl', kafka.{setting} = env('SECRET')");
        assert!(!refusal(&server, &topic.stream("id BIGINT", &options)).contains("hush"));
    }
    // The broker speaks neither, so these show only that the client has them.
    assert_has(&refusal(&server, &with(", 'kafka.security.protocol' = 'ssl'")), &[&kafka.address, "ssl://"]);
    let login = with(
        ", 'kafka.security.protocol' = 'sasl_plaintext', 'kafka.sasl.mechanism' = 'SCRAM-SHA-512', \
         'kafka.sasl.username' = 'me', 'kafka.sasl.password' = 'hush'",
    );
    let refused = refusal(&server, &login);
    assert!(refused.contains("SASL") && !refused.contains("hush"), "{refused}");
}
