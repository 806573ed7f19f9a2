//! Sends records, in Kafka transactions or without, and knows when they are safe.
//!
//! After any error the producer is thrown away: the caller starts a new one and resumes
//! from what it finds committed, which also settles a commit whose answer was lost.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer as _, PurgeConfig};

use super::acks::Acks;
use super::cluster::KafkaConfig;
use super::monitor::{Alarm, Monitor};
use super::partitioner::MURMUR2;
use super::suspects::{Finding, RecordId, Suspects};
use super::watcher::{Watcher, classify, code_of};
use crate::runtime::Shutdown;
use crate::types::{Error, ErrorKind, Result};

/// Beyond this, `send` waits. A larger record travels alone.
const IN_FLIGHT_BYTES_MAX: usize = 8 << 20;
/// From a suspect on, this much is sent one record at a time. It is a batch at its largest.
const ALONE_BYTES: usize = 512 << 10;
/// What librdkafka and the wire add to a record, roughly and from above.
const RECORD_OVERHEAD_BYTES: usize = 200;
/// librdkafka's default for `transaction.timeout.ms`, less a margin.
const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(55);
/// Blocking calls return this often, so that a shutdown is noticed.
const STEP: Duration = Duration::from_millis(500);
/// Acknowledgements that come this soon are taken in at once.
const QUICK_POLLS: usize = 30;
const QUICK_PAUSE: Duration = Duration::from_micros(100);
/// The broker answers a commit before it has written the markers. A transaction that begins sooner
/// than this after is refused, and librdkafka then waits 20 ms.
const MARKER_DELAY: Duration = Duration::from_millis(3);
/// After a shutdown is requested, records under way get this long.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(2);

/// A record to produce. Without a `partition`, its key chooses one.
#[derive(Clone, Copy, Default)]
pub struct Message<'a> {
    pub topic: &'a str,
    pub key: Option<&'a [u8]>,
    pub value: Option<&'a [u8]>,
    pub headers: &'a [(&'a str, &'a [u8])],
    pub partition: Option<i32>,
}

impl Message<'_> {
    pub fn bytes(&self) -> usize {
        let headers: usize = self
            .headers
            .iter()
            .map(|(name, value)| name.len() + value.len())
            .sum();
        self.key.map_or(0, <[u8]>::len)
            + self.value.map_or(0, <[u8]>::len)
            + headers
            + RECORD_OVERHEAD_BYTES
    }
}

/// What came of `Producer::send`.
#[derive(Clone, Copy, PartialEq, Eq)]
#[must_use]
pub enum Sent {
    Queued,
    /// Over the client's own `message.max.bytes`. The producer is still usable.
    TooLarge,
}

/// An idempotent producer that bounds its own queue. Its calls block.
pub struct Producer {
    client: BaseProducer<Watcher>,
    transactional: bool,
    /// When the first record since the last commit was sent.
    began: Option<Instant>,
    committed: Option<Instant>,
    alarm: Alarm,
    shutdown: Shutdown,
    stopping_since: Option<Instant>,
    /// Without them, a broker's refusal is a halt that names only its batch's first record.
    suspects: Option<Suspects>,
    /// An earlier producer has had a refusal, so each record is looked up.
    has_suspects: bool,
    /// How much more is to be sent one record at a time.
    alone_bytes: usize,
}

impl Producer {
    /// With a `transactional_id`, this fences every earlier producer of that id and ends its open
    /// transaction.
    pub fn new(
        cluster: &KafkaConfig,
        transactional_id: Option<&str>,
        batch_bytes: usize,
        shutdown: &Shutdown,
    ) -> Result<Self> {
        let client = cluster.client(&[
            // Retries then neither reorder nor double records.
            ("enable.idempotence", "true"),
            transactional_id.map_or(("message.timeout.ms", "0"), |id| ("transactional.id", id)),
            // The partitions that a Java producer would choose.
            ("partitioner", MURMUR2),
            ("compression.type", "lz4"),
            ("linger.ms", "1"),
            ("batch.size", &batch_bytes.to_string()),
            // The topic's limit is the one that counts, and we bound the queue ourselves.
            ("message.max.bytes", "1000000000"),
            ("allow.auto.create.topics", "false"),
        ])?;
        let transactional = transactional_id.is_some();
        let mut producer = Self {
            client,
            transactional,
            began: None,
            committed: None,
            alarm: Alarm::default(),
            shutdown: shutdown.clone(),
            stopping_since: None,
            suspects: None,
            has_suspects: false,
            alone_bytes: 0,
        };
        if transactional {
            producer.call_until_done("cannot start Kafka transactions", |client| {
                client.init_transactions(STEP)
            })?;
        }
        Ok(producer)
    }

    /// Makes it fail once `monitor` finds a loss. librdkafka would wait for a deleted topic to
    /// return.
    pub fn fail_on_alarm(&mut self, monitor: &Monitor) {
        self.alarm = monitor.alarm.clone();
    }

    /// Makes a broker's refusal retryable until its record is known. `send` then refuses that one.
    pub fn looking_for(mut self, suspects: &Suspects) -> Self {
        self.has_suspects = !suspects.is_empty();
        self.suspects = Some(suspects.clone());
        self
    }

    /// Whether anything was sent since the last commit.
    pub fn is_dirty(&self) -> bool {
        self.began.is_some()
    }

    pub fn send(&mut self, message: &Message<'_>) -> Result<Sent> {
        let Some(suspects) = self.suspects.as_ref().filter(|_| self.has_suspects) else {
            return self.queue(message);
        };
        let id = RecordId::of(message.topic, message.key, message.value);
        match suspects.finding(id) {
            Some(Finding::Culprit(code)) => {
                let cause = format!("topic {} refuses the record: {code}", message.topic);
                return Err(classify(code, cause).with_kind(match code {
                    Code::InvalidRecord => ErrorKind::Refused,
                    _ => ErrorKind::TooLarge,
                }));
            }
            Some(Finding::Suspect) => self.alone_bytes = ALONE_BYTES,
            None if self.alone_bytes == 0 => return self.queue(message),
            None => {}
        }
        self.alone_bytes = self.alone_bytes.saturating_sub(message.bytes());
        self.drain()?;
        let sent = self.queue(message)?;
        self.drain().map(|()| sent)
    }

    fn queue(&mut self, message: &Message<'_>) -> Result<Sent> {
        if self.began.is_none() {
            if self.transactional {
                if let Some(committed) = self.committed {
                    std::thread::sleep(MARKER_DELAY.saturating_sub(committed.elapsed()));
                }
                self.call_until_done("cannot begin a Kafka transaction", |client| {
                    client.begin_transaction()
                })?;
            }
            self.began = Some(Instant::now());
        }
        let bytes = message.bytes();
        while (IN_FLIGHT_BYTES_MAX.saturating_sub(bytes).max(1)..).contains(&self.in_flight_bytes())
        {
            self.poll()?;
        }
        let mut record = BaseRecord::<[u8], [u8], usize>::with_opaque_to(message.topic, bytes);
        record.key = message.key;
        record.payload = message.value;
        record.partition = message.partition;
        if !message.headers.is_empty() {
            let add = |all: OwnedHeaders, &(key, value)| {
                all.insert(Header {
                    key,
                    value: Some(value),
                })
            };
            record.headers = Some(message.headers.iter().fold(OwnedHeaders::new(), add));
        }
        loop {
            match self.client.send(record) {
                Ok(()) => break,
                Err((KafkaError::MessageProduction(Code::QueueFull), back))
                    if self.in_flight_bytes() > 0 =>
                {
                    record = back
                }
                Err((
                    KafkaError::MessageProduction(Code::MessageSizeTooLarge | Code::QueueFull),
                    _,
                )) => {
                    return Ok(Sent::TooLarge);
                }
                Err((error, _)) => {
                    // An earlier refusal is the reason for this one.
                    self.await_reports();
                    self.poll()?;
                    return Err(self.explain(&error, &format!("cannot send to {}", message.topic)));
                }
            }
            self.poll()?;
        }
        self.client
            .context()
            .in_flight_bytes
            .fetch_add(bytes, Ordering::SeqCst);
        Ok(Sent::Queued)
    }

    /// Returns once everything sent so far is acknowledged, with the acknowledgements since the
    /// last call.
    pub fn flush(&mut self) -> Result<Acks> {
        self.drain()?;
        Ok(std::mem::take(&mut self.client.context().acks.lock()))
    }

    fn drain(&mut self) -> Result<()> {
        // rdkafka's own flush waits in steps of 100 ms, and its poll in whole milliseconds.
        for _ in (0..QUICK_POLLS).take_while(|_| self.in_flight_bytes() > 0) {
            std::thread::sleep(QUICK_PAUSE);
            self.client.poll(Duration::ZERO);
        }
        while self.in_flight_bytes() > 0 {
            self.poll()?;
        }
        self.check()
    }

    /// Returns once everything sent so far is acknowledged and, in a transaction, committed.
    pub fn commit(&mut self) -> Result<()> {
        self.flush()?;
        if self.transactional && self.is_dirty() {
            self.call_until_done("cannot commit to Kafka", |client| {
                client.commit_transaction(STEP)
            })?;
            self.committed = Some(Instant::now());
        }
        self.began = None;
        Ok(())
    }

    fn in_flight_bytes(&self) -> usize {
        self.client.context().in_flight_bytes.load(Ordering::SeqCst)
    }

    /// Repeats a transactional call for as long as librdkafka says that it may yet succeed.
    /// Each call blocks for `STEP` and resumes the one before, so there is no backoff.
    fn call_until_done(
        &mut self,
        what: &str,
        call: impl Fn(&BaseProducer<Watcher>) -> KafkaResult<()>,
    ) -> Result<()> {
        loop {
            match call(&self.client) {
                Ok(()) => return Ok(()),
                Err(KafkaError::Transaction(error)) if error.is_retriable() => self.poll()?,
                Err(KafkaError::Flush(_)) => self.poll()?,
                Err(error) => return Err(self.explain(&error, what)),
            }
        }
    }

    /// Takes in acknowledgements for a moment.
    fn poll(&mut self) -> Result<()> {
        self.client.poll(Duration::from_millis(1));
        if self.shutdown.is_requested()
            && self
                .stopping_since
                .get_or_insert_with(Instant::now)
                .elapsed()
                > SHUTDOWN_GRACE
        {
            return Err(Error::cancelled("stopped while Kafka was not answering"));
        }
        self.check()
    }

    fn check(&self) -> Result<()> {
        self.alarm.check()?;
        let refusal = &self.client.context().refusal;
        if refusal.lock().is_none() {
            return Ok(());
        }
        self.await_reports();
        let Some(refusal) = refusal.lock().clone() else {
            return Ok(());
        };
        let code = code_of(&refusal.error);
        let error = self.explain(&refusal.error, &format!("Kafka refused {}", refusal.record));
        let suspects = self.suspects.as_ref();
        let Some(suspects) = suspects.filter(|_| Suspects::is_about_a_record(code)) else {
            return Err(error);
        };
        let finding = match refusal.is_alone && self.in_flight_bytes() == 0 {
            true => Finding::Culprit(code),
            false => Finding::Suspect,
        };
        suspects.note(refusal.id, finding);
        Err(Error::unavailable(error.cause))
    }

    /// After a failure, gives what is still in flight a moment to be reported.
    fn await_reports(&self) {
        let began = Instant::now();
        while self.in_flight_bytes() > 0 && began.elapsed() < STEP {
            self.client.poll(Duration::from_millis(1));
        }
    }

    fn explain(&self, error: &KafkaError, what: &str) -> Error {
        let (code, cause) = self
            .client
            .client()
            .fatal_error()
            .unwrap_or_else(|| (code_of(error), error.to_string()));
        let expired = self
            .began
            .is_some_and(|began| began.elapsed() > TRANSACTION_TIMEOUT);
        match code {
            // The broker ends a transaction that is too old by fencing its producer.
            Code::Fenced | Code::ProducerFenced if expired => {
                Error::unavailable(format!("{what}: the transaction timed out"))
            }
            Code::Fenced | Code::ProducerFenced | Code::InvalidProducerEpoch if !expired => {
                classify(
                    Code::Fenced,
                    format!("{what}: this instance has been fenced: {cause}"),
                )
            }
            code => classify(code, format!("{what}: {cause}")),
        }
    }
}

impl Drop for Producer {
    /// Aborts an open transaction, which would hold up `read_committed` consumers until it timed
    /// out.
    fn drop(&mut self) {
        if self.transactional && self.is_dirty() {
            self.client.purge(PurgeConfig::default().queue());
            let _ = self.client.flush(STEP);
            let _ = self.client.abort_transaction(STEP);
        }
    }
}

/// The mock injects the fault: it stores nothing, and librdkafka reports a delivery with no offset.
#[test]
fn a_delivery_without_an_offset_is_retried_and_not_committed() {
    use rdkafka::mocking::MockCluster;
    use rdkafka::types::{RDKafkaApiKey, RDKafkaRespErr};

    let broker = MockCluster::new(1).unwrap();
    broker.create_topic("t", 1, 1).unwrap();
    let config = KafkaConfig {
        brokers: broker.bootstrap_servers(),
        properties: Vec::new(),
        replication: None,
    };
    let mut producer = Producer::new(&config, Some("id"), 1 << 16, &Shutdown::default()).unwrap();
    let message = Message {
        topic: "t",
        key: Some(b"k"),
        value: Some(b"v"),
        headers: &[],
        partition: None,
    };
    assert!(matches!(producer.send(&message), Ok(Sent::Queued)));
    producer.commit().unwrap();

    let fault = RDKafkaRespErr::RD_KAFKA_RESP_ERR_DUPLICATE_SEQUENCE_NUMBER;
    broker.request_errors(RDKafkaApiKey::Produce, &[fault]);
    assert!(matches!(producer.send(&message), Ok(Sent::Queued)));
    let error = producer.commit().unwrap_err();
    assert!(error.is_retryable(), "{error}");
}
