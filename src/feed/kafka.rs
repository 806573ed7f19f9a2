//! Sends records to Kafka, and knows when all of them have been acknowledged.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{BaseProducer, BaseRecord, DeliveryResult, Producer, ProducerContext};
use rdkafka::{ClientConfig, ClientContext, Message};
use tracing::{debug, warn};

use super::envelope::Record;
use crate::base::{Fault, Result, Stop};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);
/// After a stop is requested, records under way get this long to be acknowledged.
const STOP_GRACE: Duration = Duration::from_secs(3);

/// How to reach Kafka.
#[derive(Clone)]
pub struct Kafka {
    pub brokers: String,
}

impl Kafka {
    fn config(&self) -> ClientConfig {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", &self.brokers).set("client.id", "pgwake");
        config
    }

    fn producer(&self) -> Result<BaseProducer<Watcher>> {
        let mut config = self.config();
        for (name, value) in [
            // Retries then neither reorder nor double records, and never give up.
            ("enable.idempotence", "true"),
            ("message.timeout.ms", "0"),
            // The partitions that a Java producer would choose.
            ("partitioner", "murmur2_random"),
            ("compression.type", "lz4"),
            ("linger.ms", "2"),
            ("queue.buffering.max.kbytes", "8192"),
            ("queue.buffering.max.messages", "20000"),
        ] {
            config.set(name, value);
        }
        config.create_with_context(Watcher::default()).map_err(misconfigured)
    }
}

fn misconfigured(error: KafkaError) -> Fault {
    Fault::halt(format!("cannot set up the Kafka client: {error}"))
}

/// Fails unless a broker answers.
pub fn check_brokers(kafka: &Kafka) -> Result<()> {
    let producer = kafka.producer()?;
    producer.context().quiet_until(Instant::now() + WARNING_INTERVAL);
    let Err(error) = producer.client().fetch_metadata(None, REQUEST_TIMEOUT) else { return Ok(()) };
    producer.poll(Duration::from_millis(10));
    let cause = producer.context().last_error.lock().take().unwrap_or_else(|| error.to_string());
    Err(Fault::retry(format!("cannot reach a Kafka broker at {}: {cause}", kafka.brokers))
        .remedy("check --kafka, that the broker is running, and that its advertised listeners can be reached from here"))
}

/// Hears from librdkafka.
#[derive(Default)]
struct Watcher {
    acknowledged: AtomicU64,
    failure: Mutex<Option<Fault>>,
    last_error: Mutex<Option<String>>,
    next_warning: Mutex<Option<Instant>>,
}

impl Watcher {
    fn quiet_until(&self, time: Instant) {
        *self.next_warning.lock() = Some(time);
    }
}

impl ClientContext for Watcher {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        debug!("librdkafka {facility}: {message}");
    }

    fn error(&self, error: KafkaError, reason: &str) {
        if error.rdkafka_error_code() == Some(RDKafkaErrorCode::AllBrokersDown) {
            return;
        }
        *self.last_error.lock() = Some(reason.into());
        if self.next_warning.lock().is_none_or(|time| Instant::now() >= time) {
            warn!("Kafka is not reachable; the journal keeps the changes until it is: {reason}");
            self.quiet_until(Instant::now() + WARNING_INTERVAL);
        }
    }
}

impl ProducerContext for Watcher {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        match result {
            Ok(_) => drop(self.acknowledged.fetch_add(1, Ordering::Relaxed)),
            Err((error, message)) => {
                self.failure.lock().get_or_insert_with(|| refused(message.topic(), message.key(), error));
            }
        }
    }
}

fn refused(topic: &str, key: Option<&[u8]>, error: &KafkaError) -> Fault {
    let key = String::from_utf8_lossy(key.unwrap_or(b"null"));
    let fault = Fault::halt(format!("Kafka refused the record for {topic} with key {key:.200}: {error}"));
    match error.rdkafka_error_code() {
        Some(RDKafkaErrorCode::MessageSizeTooLarge) => fault.remedy("raise max.message.bytes on the topic"),
        _ => fault.remedy("mend the cause and start pgwake again; the journal still holds the change"),
    }
}

pub struct Sink {
    producer: BaseProducer<Watcher>,
    admin: AdminClient<Watcher>,
    topics: HashSet<String>,
    sent: u64,
    stop: Stop,
    stopping_since: Option<Instant>,
}

impl Sink {
    pub fn new(kafka: &Kafka, stop: Stop) -> Result<Self> {
        let admin = kafka.config().create_with_context(Watcher::default()).map_err(misconfigured)?;
        Ok(Self {
            producer: kafka.producer()?,
            admin,
            topics: HashSet::new(),
            sent: 0,
            stop,
            stopping_since: None,
        })
    }

    pub fn send(&mut self, record: &Record<'_>) -> Result<()> {
        if !self.topics.contains(record.topic) {
            self.create_topic(record.topic)?;
        }
        let mut message = BaseRecord::<[u8], [u8]>::to(record.topic);
        (message.key, message.payload) = (record.key, record.value);
        if !record.headers.is_empty() {
            let add = |all: OwnedHeaders, &(key, value)| all.insert(Header { key, value: Some(value) });
            message.headers = Some(record.headers.iter().fold(OwnedHeaders::new(), add));
        }
        // With no key to keep them together, a table's records would lose their order.
        message.partition = record.key.is_none().then_some(0);
        loop {
            match self.producer.send(message) {
                Ok(()) => break,
                Err((KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull), back)) => message = back,
                Err((error, _)) => return Err(refused(record.topic, record.key, &error)),
            }
            self.pause()?;
        }
        self.sent += 1;
        Ok(())
    }

    /// Returns once every record sent so far is acknowledged.
    pub fn drain(&mut self) -> Result<()> {
        while self.producer.context().acknowledged.load(Ordering::Relaxed) < self.sent {
            self.pause()?;
        }
        Ok(())
    }

    /// Takes in acknowledgements for a moment. Fails on a refusal, or once a stop has waited long enough.
    fn pause(&mut self) -> Result<()> {
        self.producer.poll(Duration::from_millis(2));
        if let Some(fault) = self.producer.context().failure.lock().clone() {
            return Err(fault);
        }
        if self.stop.is_requested()
            && self.stopping_since.get_or_insert_with(Instant::now).elapsed() > STOP_GRACE
        {
            return Err(Fault::retry("stopped while Kafka was not answering"));
        }
        Ok(())
    }

    fn create_topic(&mut self, topic: &str) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().build()?;
        // -1 asks for the broker's defaults.
        let wanted = [NewTopic::new(topic, -1, TopicReplication::Fixed(-1))];
        let options = AdminOptions::new().request_timeout(Some(REQUEST_TIMEOUT));
        loop {
            match runtime
                .block_on(self.admin.create_topics(&wanted, &options))
                .map(|mut results| results.pop())
            {
                // Without the right to create it, it may still exist; sending will tell.
                Ok(Some(
                    Ok(_)
                    | Err((
                        _,
                        RDKafkaErrorCode::TopicAlreadyExists | RDKafkaErrorCode::TopicAuthorizationFailed,
                    )),
                )) => break,
                Ok(Some(Err((_, code)))) if code != RDKafkaErrorCode::RequestTimedOut => {
                    return Err(Fault::halt(format!("cannot create topic {topic}: {code}"))
                        .remedy("create it by hand"));
                }
                _ => self.pause()?,
            }
        }
        self.topics.insert(topic.into());
        Ok(())
    }
}
