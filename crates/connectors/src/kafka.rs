//! Kafka clients from a statement's options. Settings that would load code, get around the allowed
//! paths and hosts, or break a guarantee are refused.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use rdkafka::config::{FromClientConfigAndContext, RDKafkaLogLevel};
use rdkafka::consumer::{BaseConsumer, Consumer as _, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{DeliveryResult, ProducerContext};
use rdkafka::{ClientConfig, ClientContext};
use tidemill_common::{Error, Kind, OptionSource, Options, Result};

use crate::Access;
use crate::hosts::split_address;

pub(crate) const OPTIONS: &[&str] = &["brokers", "kafka.*"];
pub(crate) const TIMEOUT: Duration = Duration::from_secs(10);
const USUAL_PORT: u16 = 9092;
const LONGEST_TOPIC: usize = 249;
/// Parts of the names of settings that SQL may not give.
const REFUSED: &[&str] = &[
    "bootstrap.servers",
    "broker.list",
    "plugin.",
    "ssl.engine",
    "ssl.providers",
    "kerberos",
    "endpoint.url",
    "test.",
    "internal.",
    "auto.commit",
    "auto.offset",
    "partition.eof",
    "transactional.id",
    "idempotence",
    "auto.create",
    "debug",
];

/// Records the errors that librdkafka reports through callbacks, since its calls themselves only say that they timed
/// out.
#[derive(Default)]
pub(crate) struct ClientErrors {
    last_error: Mutex<Option<String>>,
    /// Whether a broker has refused a message for what it holds.
    has_refusal: AtomicBool,
}

/// Whether the same message would get `error` again.
fn is_about_message(error: &KafkaError) -> bool {
    // Brokers before Kafka 2.4 call a message with no key in a compacted topic corrupt.
    matches!(error.rdkafka_error_code(), Some(Code::InvalidRecord | Code::InvalidMessage | Code::MessageSizeTooLarge))
}

impl ClientContext for ClientErrors {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!(facility, "kafka: {message}");
    }

    fn error(&self, error: KafkaError, reason: &str) {
        if error.rdkafka_error_code() != Some(Code::AllBrokersDown) {
            *self.last_error.lock() = Some(reason.split(" (after ").next().unwrap_or(reason).to_owned());
        }
    }
}

impl ConsumerContext for ClientErrors {}

impl ProducerContext for ClientErrors {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        if let Err((error, _)) = result {
            self.has_refusal.fetch_or(is_about_message(error), Ordering::Relaxed);
            self.last_error.lock().get_or_insert_with(|| error.to_string());
        }
    }
}

pub(crate) type Consumer = BaseConsumer<ClientErrors>;

/// The brokers and settings from which a source or a sink makes its clients.
#[derive(Clone)]
pub(crate) struct KafkaCluster {
    options: Options,
    access: Access,
    brokers: String,
}

/// Only forms are taken that librdkafka cannot read as another host.
fn host_and_port(broker: &str) -> Option<(&str, u16)> {
    let is_word = |text: &str| !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    let address = broker.split_once("://").filter(|(scheme, _)| is_word(scheme)).map_or(broker, |(_, rest)| rest);
    if address.parse::<SocketAddr>().is_ok() {
        return split_address(address);
    }
    let (host, port) =
        address.split_once(':').map_or(Some((address, USUAL_PORT)), |(host, port)| Some((host, port.parse().ok()?)))?;
    is_word(host).then_some((host, port))
}

impl KafkaCluster {
    pub fn of(owner: &str, options: &Options, access: &Access) -> Result<Self> {
        options.required(owner, "brokers")?;
        if let Some((name, _)) = options.under("kafka.").find(|(_, own)| REFUSED.iter().any(|part| own.contains(part)))
        {
            return Err(options.blame(name, Kind::Sql.error("Tidemill does not let it be set")));
        }
        Ok(Self { options: options.clone(), access: access.clone(), brokers: options.list("brokers").join(",") })
    }

    /// The user's settings come after `defaults`, and before `fixed`.
    pub fn client<T: FromClientConfigAndContext<ClientErrors>>(
        &self,
        defaults: &[(&str, &str)],
        fixed: &[(&str, &str)],
    ) -> Result<T> {
        let Self { options, access, .. } = self;
        let mut config = ClientConfig::new();
        for broker in options.list("brokers") {
            let place = host_and_port(broker).ok_or_else(|| Kind::Sql.error("it is not host:port"));
            let checked = place.and_then(|(host, port)| access.hosts.check(host, port));
            checked.map_err(|error| options.blame("brokers", error.context(broker)))?;
        }
        let always =
            [("bootstrap.servers", &*self.brokers), ("client.id", "tidemill"), ("enable.metrics.push", "false")];
        for (name, value) in always.iter().chain(defaults) {
            config.set(*name, *value);
        }
        for (name, own) in options.under("kafka.") {
            let mut value = access.reveal(options, name)?.unwrap_or_default();
            if own.ends_with(".location") && value != "probe" {
                let path = access.check_credential(&value);
                let unseen = |error: Error| Error { message: self.without_secrets(error.message.clone()), ..error };
                value = path.map_err(|error| options.blame(name, unseen(error)))?.display().to_string();
            }
            config.set(own, value);
        }
        for (name, value) in fixed {
            config.set(*name, *value);
        }
        config.create_with_context(ClientErrors::default()).map_err(|error| match error {
            // Its text would show the value.
            KafkaError::ClientConfig(code, _, own, _) => {
                let is_unknown = code == rdkafka::types::RDKafkaConfRes::RD_KAFKA_CONF_UNKNOWN;
                let why = if is_unknown { "librdkafka has no such setting" } else { "librdkafka refuses its value" };
                options.blame(&format!("kafka.{own}"), Kind::Sql.error(why))
            }
            other => Kind::Sql.error(format!("Kafka at {}: {}", self.brokers, self.without_secrets(other.to_string()))),
        })
    }

    /// A consumer that is told where to read, and never joins `group`.
    pub fn consumer(&self, group: &str, defaults: &[(&str, &str)]) -> Result<Consumer> {
        let usual = [("isolation.level", "read_committed"), ("session.timeout.ms", "6000")];
        let fixed = [("group.id", group), ("enable.auto.commit", "false"), ("auto.offset.reset", "error")];
        self.client(&[&usual, defaults].concat(), &fixed)
    }

    pub fn failed(&self, errors: &ClientErrors, error: KafkaError) -> Error {
        let why = errors.last_error.lock().take().unwrap_or_else(|| error.to_string());
        Kind::Unavailable.error(format!("Kafka at {}: {}", self.brokers, self.without_secrets(why)))
    }

    /// Like `failed`, but the error has the kind `Data` if a broker refused a message for its content.
    pub fn produce_failed(&self, errors: &ClientErrors, error: KafkaError) -> Error {
        let is_refusal = errors.has_refusal.swap(false, Ordering::Relaxed) || is_about_message(&error);
        let error = self.failed(errors, error);
        if is_refusal { Error { kind: Kind::Data, ..error } } else { error }
    }

    /// The client quotes its settings in what it says.
    fn without_secrets(&self, message: String) -> String {
        let fetched =
            self.options.under("kafka.").filter(|(name, _)| self.options.source_of(name) != OptionSource::Written);
        let values = fetched.filter_map(|(name, _)| self.access.reveal(&self.options, name).ok()?);
        values.filter(|value| !value.is_empty()).fold(message, |message, value| message.replace(&value, "***"))
    }

    /// The ids of the topic's partitions. `idle` is called after each failed try, and must poll the consumer so that
    /// its errors are recorded.
    pub fn partitions(&self, consumer: &Consumer, topic: &str, mut idle: impl FnMut()) -> Result<Vec<i32>> {
        if topic.len() > LONGEST_TOPIC || !topic.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c)) {
            return Err(Kind::Sql.error(format!("'{topic}' cannot be a topic's name")));
        }
        let errors = consumer.context();
        let mut timeout = TIMEOUT / 8;
        errors.last_error.lock().take();
        let metadata = loop {
            let fetched = consumer.fetch_metadata(Some(topic), timeout);
            if fetched.is_err() {
                idle();
            }
            match fetched {
                Err(_) if timeout < TIMEOUT / 2 && errors.last_error.lock().is_none() => timeout *= 2,
                other => break other.map_err(|error| self.failed(errors, error))?,
            }
        };
        for broker in metadata.brokers() {
            let host = broker.host();
            let port = broker.port();
            self.access
                .hosts
                .check(host, port as u16)
                .map_err(|error| error.context(format_args!("the broker {host}:{port}")))?;
        }
        let found = metadata.topics().iter().find(|found| found.name() == topic);
        let why = match found.map(|found| (found.error().map(Code::from), found.partitions())) {
            Some((None, partitions @ [_, ..])) => {
                return Ok(partitions.iter().map(|partition| partition.id()).collect());
            }
            Some((Some(code), _)) if code != Code::UnknownTopicOrPartition => {
                format!("cannot give the topic {topic}: {code}")
            }
            _ => format!("has no topic {topic}"),
        };
        Err(Kind::Unavailable.error(format!("Kafka at {} {why}", self.brokers)))
    }
}

/// Polls a consumer that has nothing to read, since librdkafka runs the error callback only during a poll.
pub(crate) fn drain_errors(consumer: &Consumer) {
    for _ in 0..100 {
        if consumer.poll(Duration::from_millis(10)).is_none() {
            break;
        }
    }
}
