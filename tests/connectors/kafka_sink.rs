//! The `kafka` sink, as a `read_committed` reader sees it.

use std::collections::BTreeSet;
use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::{Message, Offset, TopicPartitionList};
use serde_json::Value;

use super::chaos::*;
use super::fault_proxy::FaultProxy;
use super::kafka::Topic;
use super::services::Service;
use crate::support::{Server, copy_folder, eventually};

/// Gives the key and value of every message so far. It reads from the start each time, because the test
/// broker can make a reader that is under way drop committed messages that follow an aborted transaction.
pub fn reader(topic: &Topic, partitions: i32) -> impl Fn() -> Vec<(String, Value)> + use<> {
    let (mut config, mut all) = (topic.config.clone(), TopicPartitionList::new());
    config.set("group.id", "reader").set("isolation.level", "read_committed");
    config.set("enable.partition.eof", "true").set("enable.auto.commit", "false").set("fetch.wait.max.ms", "5");
    (0..partitions).for_each(|partition| all.add_partition_offset(&topic.name, partition, Offset::Beginning).unwrap());
    move || {
        let (consumer, mut seen, mut ended) = (config.create::<BaseConsumer>().unwrap(), Vec::new(), BTreeSet::new());
        consumer.assign(&all).unwrap();
        while ended.len() < partitions as usize {
            match consumer.poll(Duration::from_secs(60)).unwrap() {
                Err(KafkaError::PartitionEOF(partition)) => _ = ended.insert(partition),
                Ok(message) if ended.contains(&message.partition()) => {}
                message => {
                    let message = message.unwrap();
                    let key = String::from_utf8_lossy(message.key().unwrap_or_default()).into_owned();
                    seen.push((key, serde_json::from_slice(message.payload().unwrap()).unwrap()));
                }
            }
        }
        seen
    }
}

fn create_sink(broker: &str, topic: &str) -> String {
    format!("CREATE SINK k FROM q WITH (connector = 'kafka', brokers = '{broker}', topic = '{topic}', key = 'id')")
}

#[test]
#[ignore = "needs Kafka"]
fn every_row_arrives_once_with_its_key() {
    let (kafka, mut server) = (Service::kafka(), Server::new(SERVE));
    let (proxy, topic) = (FaultProxy::to(&kafka.address), Topic::new(&kafka, 3));
    let read = reader(&topic, 3);
    create_posted(&server);
    assert_has(&refusal(&server, &create_sink(&proxy.address, "absent")), &["no topic absent"]);
    server.sql(&create_sink(&proxy.address, &topic.name));
    let arrived = |_: &Server| read().iter().map(|(_, row)| id_of(row)).collect();
    assert_each_once(&chaos_test(&mut server, (&proxy, "sinks/k"), post, arrived), ROWS);
    assert!(read().iter().all(|(key, row)| *key == id_of(row).to_string()));
}

#[test]
#[ignore = "needs Kafka"]
fn a_result_that_kafka_committed_and_our_log_missed_is_not_sent_again() {
    let (kafka, mut server) = (Service::kafka(), Server::new("serve --clock manual"));
    let topic = Topic::new(&kafka, 1);
    let read = reader(&topic, 1);
    create_posted(&server);
    server.sql(&create_sink(&kafka.address, &topic.name));
    server.sql("ALTER QUERY q PAUSE");
    post(&server, 0..3);
    server.tick();
    server.kill();
    // The folder goes back to when the batch was logged and its delivery was not.
    let (data, before) = (server.path("tidemill-data"), server.path("before"));
    copy_folder(&data, &before);
    for ids in [3..3, 3..4] {
        server.restart();
        server.sql("ALTER QUERY q RESUME");
        post(&server, ids.clone());
        server.tick();
        eventually("the rows arrive", || read().iter().any(|(_, row)| id_of(row) + 1 == ids.end));
        server.kill();
        std::fs::remove_dir_all(&data).unwrap();
        copy_folder(&before, &data);
    }
    assert_each_once(&read().iter().map(|(_, row)| id_of(row)).collect::<Vec<_>>(), 4);
}

#[test]
#[ignore = "needs Kafka"]
fn an_outage_in_the_middle_of_a_transaction_shows() {
    /// The start of the header of a request that adds partitions to a transaction.
    const ADD_PARTITIONS: &[u8] = &[0, 24, 0];
    let (kafka, server) = (Service::kafka(), Server::new(SERVE));
    let (proxy, topic) = (FaultProxy::to(&kafka.address), Topic::new(&kafka, 1));
    let read = reader(&topic, 1);
    create_posted(&server);
    server.sql(&create_sink(&proxy.address, &topic.name));
    post(&server, 0..1);
    eventually("the first row arrives", || read().len() == 1);
    proxy.cut_after(ADD_PARTITIONS);
    post(&server, 1..2);
    eventually("the status shows the outage", || proxy.is_cut() && trouble(&server, "sinks/k").is_some());
    proxy.mend();
    eventually("the second row arrives", || read().len() > 1);
    assert_each_once(&read().iter().map(|(_, row)| id_of(row)).collect::<Vec<_>>(), 2);
}

#[test]
#[ignore = "needs Kafka"]
fn a_row_that_is_too_large_is_shown_and_can_be_skipped() {
    let (kafka, server) = (Service::kafka(), Server::new("serve --clock manual"));
    let topic = Topic::new(&kafka, 1);
    server.sql("CREATE STREAM s (id BIGINT); CREATE QUERY q AS SELECT id, repeat('x', id) AS text FROM s");
    server.sql(&create_sink(&kafka.address, &topic.name));
    server.sql("INSERT INTO s VALUES (1), (1100000), (2)");
    server.tick();
    assert_has(&trouble(&server, "sinks/k").unwrap(), &["too large", "for the row", ":1100000,"]);
    server.sql("ALTER SINK k RESUME SKIP ROWS");
    server.tick();
    assert_eq!(reader(&topic, 1)().iter().map(|(_, row)| id_of(row)).collect::<Vec<_>>(), [1, 2]);
    assert_eq!(server.call("GET /v1/sinks/k", "")["rejected"], 1);
}

#[test]
#[ignore = "needs Kafka"]
fn a_null_key_for_a_compacted_topic_is_shown_and_can_be_rejected() {
    let (kafka, server) = (Service::kafka(), Server::new("serve --clock manual"));
    let topic = Topic::with(&kafka, 1, &[("cleanup.policy", "compact")]);
    server.sql("CREATE STREAM s (id BIGINT, v BIGINT); CREATE QUERY q AS SELECT * FROM s");
    server.sql(&create_sink(&kafka.address, &topic.name));
    server.sql("INSERT INTO s VALUES (1, 10), (NULL, 20), (3, 30)");
    server.tick();
    assert_has(&trouble(&server, "sinks/k").unwrap(), &["the key is NULL", "for the row", ":20}"]);
    server.sql("ALTER SINK k SET (on_error = 'reject')");
    server.tick();
    assert_eq!(reader(&topic, 1)().iter().map(|(_, row)| id_of(row)).collect::<Vec<_>>(), [1, 3]);
    assert_eq!(server.call("GET /v1/sinks/k", "")["rejected"], 1);
}
