//! The `kafka` sink. Each result is one transaction, which also commits the batch's time as an offset
//! of the sink's own group. So Kafka itself says which results it has, whatever our log missed.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use arrow::array::{AsArray, BinaryArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, SchemaRef};
use rdkafka::admin::{AdminClient, AdminOptions, ResourceSpecifier};
use rdkafka::consumer::{Consumer as _, ConsumerGroupMetadata};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseRecord, Producer, ThreadedProducer};
use rdkafka::{Offset, TopicPartitionList};
use tidemill_common::{BatchTime, Kind, Options, Result};
use tidemill_formats::Format;
use tidemill_formats::write::{Writer, strings};
use tidemill_storage::network::block_on;

use super::contract::{Sink, SinkContext, Staged};
use super::options::{COMMON_OPTIONS, find_column};
use super::progress::SentProgress;
use super::refused::{Refusals, without_refused};
use crate::kafka::{self, ClientErrors, KafkaCluster, TIMEOUT, drain_errors};

const QUEUE_POLL: Duration = Duration::from_millis(2);
/// How much longer than its own timeout a call is waited for.
const GRACE: Duration = Duration::from_secs(1);
/// Keys go to the partitions that Java's client would choose.
const PRODUCING: &[(&str, &str)] =
    &[("partitioner", "murmur2_random"), ("compression.type", "lz4"), ("linger.ms", "2")];
/// The client's default for `message.max.bytes`.
const LARGEST_MESSAGE: usize = 1_000_000;
/// The most that Kafka adds to a message's key and value: 36 bytes for its record, and 61 for its batch.
const RECORD_OVERHEAD: usize = 36;
const BATCH_OVERHEAD: usize = 61;

/// What a message must be like for the client and the topic to take it.
#[derive(Clone, Copy)]
struct MessageLimits {
    /// Of its key and its value together.
    most_bytes: usize,
    needs_key: bool,
}

struct KafkaSink {
    cluster: KafkaCluster,
    topic: String,
    key: Option<String>,
    writer: Writer,
    /// The client's own limit.
    largest_message: usize,
    /// They are asked for only after a message was refused.
    limits: Option<MessageLimits>,
    /// Names the transactions and the group.
    id: String,
    session: Option<Arc<ProducerSession>>,
    /// The time of the last result that Kafka had at the start.
    committed: Option<BatchTime>,
    sent: SentProgress,
}

struct ProducerSession {
    producer: ThreadedProducer<ClientErrors>,
    group: ConsumerGroupMetadata,
}

pub(super) fn open(options: &Options, context: &SinkContext<'_>) -> Result<Box<dyn Sink>> {
    let owner = "a kafka sink";
    options
        .allow(owner, &[COMMON_OPTIONS, kafka::OPTIONS, &["topic", "key", "format", "delimiter", "escape_formulas"]])?;
    let writer = Writer::from_options(options, Format::Json)?;
    if writer.format.is_binary() {
        return Err(options.blame("format", Kind::Sql.error("a kafka sink writes json, csv or text")));
    }
    Ok(Box::new(KafkaSink {
        cluster: KafkaCluster::of(owner, options, context.access)?,
        topic: options.required(owner, "topic")?.to_owned(),
        key: options.parse("key", |name| find_column(context.schema, name))?,
        writer,
        largest_message: options
            .text("kafka.message.max.bytes")
            .and_then(|bytes| bytes.parse().ok())
            .unwrap_or(LARGEST_MESSAGE),
        limits: None,
        id: format!("tidemill-{}", context.id),
        session: None,
        committed: None,
        sent: SentProgress::default(),
    }))
}

impl KafkaSink {
    /// The offset of the sink's group for partition 0, which holds the time of the last committed batch.
    fn marker(&self, offset: Offset) -> Result<TopicPartitionList, KafkaError> {
        let mut list = TopicPartitionList::new();
        list.add_partition_offset(&self.topic, 0, offset)?;
        Ok(list)
    }

    fn keys(&self, batch: &RecordBatch) -> Result<Option<BinaryArray>> {
        let Some(name) = &self.key else { return Ok(None) };
        let column = batch
            .column_by_name(name)
            .ok_or_else(|| Kind::Execution.error(format!("the query no longer has the key {name}")))?;
        Ok(Some(if column.data_type().is_binary() {
            cast(column, &DataType::Binary)?.as_binary().clone()
        } else {
            strings(column)?.into()
        }))
    }

    /// The client can ignore the timeout of a transaction's call when the broker goes away. A call that
    /// is given up can do no harm later, since the next session fences this one before it reads the marker.
    fn with_timeout(
        &self,
        session: &Arc<ProducerSession>,
        timeout: Duration,
        call: impl FnOnce(&ProducerSession, Duration) -> Result<(), KafkaError> + Send + 'static,
    ) -> Result<()> {
        let (done, outcome) = mpsc::channel();
        let own = Arc::clone(session);
        let thread = std::thread::Builder::new().name("kafka call".into());
        let thread = thread.spawn(move || done.send(call(&own, timeout)))?;
        let outcome = outcome.recv_timeout(timeout + GRACE);
        // Only a thread that hangs is detached, since glibc can crash if one is detached as it ends.
        if outcome.is_ok() {
            thread.join().ok();
        }
        let outcome = outcome.unwrap_or(Err(KafkaError::Global(Code::OperationTimedOut)));
        outcome.map_err(|error| self.cluster.produce_failed(session.producer.context(), error))
    }

    /// The topic's settings are left out if the broker does not tell them.
    fn limits(&self) -> Result<MessageLimits> {
        let mut limits =
            MessageLimits { most_bytes: self.largest_message.saturating_sub(RECORD_OVERHEAD), needs_key: false };
        let admin: AdminClient<ClientErrors> = self.cluster.client(&[], &[])?;
        let asking = AdminOptions::new().request_timeout(Some(TIMEOUT));
        let topic = [ResourceSpecifier::Topic(&self.topic)];
        let described = block_on(async { Result::<_>::Ok(admin.describe_configs(&topic, &asking).await) })?;
        for topic in described.into_iter().flatten().flatten() {
            let setting = |name: &str| topic.get(name)?.value.as_deref();
            limits.needs_key = setting("cleanup.policy").is_some_and(|policy| policy.contains("compact"));
            if let Some(bytes) = setting("max.message.bytes").and_then(|bytes| bytes.parse::<usize>().ok()) {
                limits.most_bytes = limits.most_bytes.min(bytes.saturating_sub(RECORD_OVERHEAD + BATCH_OVERHEAD));
            }
        }
        Ok(limits)
    }

    /// Fails if Kafka would refuse one of the rows. A broker refuses whole batches of messages, and so names none.
    fn check(&self, rows: &RecordBatch, limits: MessageLimits) -> Result<()> {
        let keys = self.keys(rows)?;
        let mut keys = keys.iter().flatten();
        self.writer.each_row(rows, |_, value| {
            let key = keys.next().flatten();
            let bytes = value.len() + key.map_or(0, <[u8]>::len);
            if limits.needs_key && key.is_none() {
                return Err(Kind::Data.error(format!("the key is NULL, and the topic {} is compacted", self.topic)));
            }
            if bytes > limits.most_bytes {
                let most = limits.most_bytes;
                return Err(Kind::TooLarge.error(format!("a row of {bytes} bytes is too large: Kafka takes {most}")));
            }
            Ok(())
        })
    }

    fn send(&self, session: &Arc<ProducerSession>, time: BatchTime, batches: &[RecordBatch]) -> Result<()> {
        let producer = &session.producer;
        let failed = |error| self.cluster.produce_failed(producer.context(), error);
        producer.begin_transaction().map_err(failed)?;
        for batch in batches {
            let keys = self.keys(batch)?;
            let mut keys = keys.iter().flatten();
            self.writer.each_row(batch, |_, value| {
                let mut record = BaseRecord::<[u8], [u8]>::to(&self.topic).payload(value);
                record.key = keys.next().flatten();
                // A message that waits for too long fails the transaction, which ends this loop.
                while let Err((error, unsent)) = producer.send(record) {
                    if error.rdkafka_error_code() != Some(Code::QueueFull) {
                        return Err(failed(error).context(format_args!("a row of {} bytes", value.len())));
                    }
                    record = unsent;
                    std::thread::sleep(QUEUE_POLL);
                }
                Ok(())
            })?;
        }
        let marker = self.marker(Offset::Offset(time.ms())).map_err(failed)?;
        self.with_timeout(session, TIMEOUT, move |own, timeout| {
            own.producer.send_offsets_to_transaction(&marker, &own.group, timeout)
        })?;
        // The client's own flush looks only ten times a second.
        let start = std::time::Instant::now();
        while producer.in_flight_count() > 0 && start.elapsed() < TIMEOUT {
            std::thread::sleep(QUEUE_POLL);
        }
        self.with_timeout(session, TIMEOUT, |own, timeout| own.producer.commit_transaction(timeout))
    }
}

impl Sink for KafkaSink {
    fn prepare(&mut self) -> Result<()> {
        let consumer = self.cluster.client::<kafka::Consumer>(
            &[],
            &[("group.id", &self.id), ("isolation.level", "read_committed"), ("enable.auto.commit", "false")],
        )?;
        self.cluster.partitions(&consumer, &self.topic, || drain_errors(&consumer))?;
        let producer: ThreadedProducer<ClientErrors> =
            self.cluster.client(PRODUCING, &[("transactional.id", &self.id)])?;
        let group = consumer
            .group_metadata()
            .ok_or_else(|| Kind::Internal.error("a consumer that was given a group.id must have group metadata"))?;
        let session = Arc::new(ProducerSession { producer, group });
        // This ends whatever transaction the sink had open, so the marker is final after it.
        self.with_timeout(&session, TIMEOUT * 2, |own, timeout| own.producer.init_transactions(timeout))?;
        let marker = self.marker(Offset::Invalid).and_then(|asked| consumer.committed_offsets(asked, TIMEOUT));
        let offset = marker.and_then(|marker| {
            marker.elements().iter().try_fold(Offset::Invalid, |_, item| item.error().map(|()| item.offset()))
        });
        self.committed = match offset.map_err(|error| self.cluster.failed(consumer.context(), error))? {
            Offset::Offset(ms) => Some(BatchTime::from_ms(ms)),
            _ => None,
        };
        self.session = Some(session);
        Ok(())
    }

    fn check_target(&mut self) -> Result<()> {
        // A second producer would fence the one at work.
        let consumer = self.cluster.consumer(&self.id, &[])?;
        self.cluster.partitions(&consumer, &self.topic, || drain_errors(&consumer)).map(drop)
    }

    fn write(&mut self, time: BatchTime, _: &SchemaRef, batches: &[RecordBatch]) -> Result<()> {
        let session =
            self.session.as_ref().ok_or_else(|| Kind::Internal.error("a sink must be prepared before it writes"))?;
        let has_rows = batches.iter().any(|batch| batch.num_rows() > 0);
        if has_rows && Some(time) > self.committed {
            self.send(session, time, batches)?;
        }
        self.sent.add(time, has_rows);
        Ok(())
    }

    fn write_or_refuse(
        &mut self,
        time: BatchTime,
        schema: &SchemaRef,
        batches: &[RecordBatch],
        refusals: &mut dyn Refusals,
    ) -> Result<()> {
        if Some(time) <= self.committed || batches.is_empty() {
            return self.write(time, schema, batches);
        }
        let limits = match self.limits {
            Some(limits) => limits,
            None => self.limits()?,
        };
        self.limits = Some(limits);
        let batches = without_refused(batches, refusals, &mut |rows| self.check(rows, limits))?;
        self.write(time, schema, &batches)
    }

    fn stage(&mut self, _: bool) -> Result<Option<Staged>> {
        Ok(self.sent.take())
    }
}
