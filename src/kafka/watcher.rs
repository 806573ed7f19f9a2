//! librdkafka's callbacks, and the kinds of its errors.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::ConsumerContext;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::BorrowedMessage;
use rdkafka::producer::{DeliveryResult, ProducerContext};
use rdkafka::{ClientContext, Message};
use tracing::{debug, warn};

use super::acks::{Ack, Acks};
use super::suspects::RecordId;
use crate::types::Error;

const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// The first record that was refused for a reason of its own, or failing that, that was purged.
#[derive(Clone)]
pub struct Refusal {
    pub error: KafkaError,
    /// Its topic and key, for a message.
    pub record: String,
    pub id: RecordId,
    /// No other has had the same answer, so its batch had no other.
    pub is_alone: bool,
}

/// Whether a record failed only because another's refusal had ended the transaction. Such reports
/// can come before that refusal's own.
fn is_purge(error: &KafkaError) -> bool {
    matches!(code_of(error), Code::PurgeQueue | Code::PurgeInflight)
}

/// A client's context: it logs librdkafka's errors, and collects a producer's delivery reports.
#[derive(Default)]
pub struct Watcher {
    /// Sent, and neither acknowledged nor refused yet.
    pub in_flight_bytes: AtomicUsize,
    pub refusal: Mutex<Option<Refusal>>,
    pub acks: Mutex<Acks>,
    last_error: Mutex<Option<String>>,
    next_warning: Mutex<Option<Instant>>,
}

impl Watcher {
    /// Suppresses warnings for a while.
    pub fn keep_quiet(&self) {
        *self.next_warning.lock() = Some(Instant::now() + WARNING_INTERVAL);
    }

    pub fn last_error(&self) -> Option<String> {
        self.last_error.lock().clone()
    }

    fn refuse(&self, error: &KafkaError, message: &BorrowedMessage<'_>) {
        match &mut *self.refusal.lock() {
            Some(first) if is_purge(error) || !is_purge(&first.error) => {
                first.is_alone &= code_of(&first.error) != code_of(error);
            }
            refusal => {
                let (topic, key) = (message.topic(), message.key());
                *refusal = Some(Refusal {
                    error: error.clone(),
                    record: format!("the record for {topic} with key {}", show_key(key)),
                    id: RecordId::of(topic, key, message.payload()),
                    is_alone: true,
                });
            }
        }
    }
}

impl ClientContext for Watcher {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        // The records of a failed transaction are only "purged"; this line alone has the cause,
        // such as a missing right.
        if facility == "TXNERR" {
            warn!("Kafka: {message}")
        } else {
            debug!("librdkafka {facility}: {message}")
        }
    }

    fn error(&self, error: KafkaError, reason: &str) {
        if matches!(
            error.rdkafka_error_code(),
            Some(Code::AllBrokersDown | Code::PartitionEOF)
        ) {
            return;
        }
        *self.last_error.lock() = Some(reason.into());
        if self
            .next_warning
            .lock()
            .is_none_or(|time| Instant::now() >= time)
        {
            warn!("Kafka: {reason}");
            self.keep_quiet();
        }
    }
}

impl ConsumerContext for Watcher {}

impl ProducerContext for Watcher {
    /// The bytes that the record counts for.
    type DeliveryOpaque = usize;

    fn delivery(&self, result: &DeliveryResult<'_>, bytes: usize) {
        match result {
            // librdkafka takes a batch for delivered once a later one is, and then has no offset
            // for it. But a partition that is new to the producer accepts any first sequence
            // number, so the earlier batch may have been turned away. Committing would lose it in
            // silence.
            Ok(message) if message.offset() < 0 => {
                self.refuse(
                    &KafkaError::MessageProduction(Code::RequestTimedOut),
                    message,
                );
            }
            Ok(message) => {
                let ack = Ack::of(message.offset(), message.key(), message.payload());
                self.acks
                    .lock()
                    .add(message.topic(), message.partition(), ack);
            }
            Err((error, message)) => self.refuse(error, message),
        }
        self.in_flight_bytes.fetch_sub(bytes, Ordering::SeqCst);
    }
}

/// The start of a key, for a message.
pub fn show_key(key: Option<&[u8]>) -> String {
    format!("{:.300}", String::from_utf8_lossy(key.unwrap_or(b"null")))
}

/// Gives a librdkafka error its kind and its remedy. Only what is known to pass is retryable.
pub fn classify(code: Code, cause: String) -> Error {
    let remedy = match code {
        Code::Fenced | Code::ProducerFenced => {
            let remedy = "another pgwake has taken over this topic prefix; run only one";
            return Error::fenced(cause).remedy(remedy);
        }
        Code::MessageSizeTooLarge => "raise max.message.bytes on the topic",
        Code::MessageBatchTooLarge => "raise segment.bytes on the topic",
        Code::TopicAuthorizationFailed
        | Code::GroupAuthorizationFailed
        | Code::ClusterAuthorizationFailed
        | Code::TransactionalIdAuthorizationFailed => {
            "grant the rights on the topics, groups and transactional ids \
             that start with the prefix"
        }
        Code::InvalidReplicationFactor => "lower --topic-replication to the number of brokers",
        Code::PolicyViolation => "create the topic yourself, with settings that the cluster allows",
        Code::InvalidRecord => {
            "a compacted topic refuses records without a key; change its cleanup.policy, \
             or for a truncate event, grant DescribeConfigs on it"
        }
        Code::BrokerTransportFailure
        | Code::AllBrokersDown
        | Code::Resolve
        | Code::OperationTimedOut
        | Code::MessageTimedOut
        | Code::TimedOutQueue
        | Code::RequestTimedOut
        | Code::NetworkException
        | Code::PurgeQueue
        | Code::PurgeInflight
        | Code::WaitingForCoordinator
        | Code::CoordinatorLoadInProgress
        | Code::CoordinatorNotAvailable
        | Code::NotCoordinator
        | Code::NotController
        | Code::ConcurrentTransactions
        | Code::LeaderNotAvailable
        | Code::OffsetNotAvailable
        | Code::ReplicaNotAvailable
        | Code::BrokerNotAvailable
        | Code::DestroyBroker
        | Code::FencedLeaderEpoch
        | Code::UnknownLeaderEpoch
        | Code::NotLeaderForPartition
        | Code::NotEnoughReplicas
        | Code::NotEnoughReplicasAfterAppend
        | Code::ISRInsufficient
        | Code::KafkaStorageError
        | Code::ThrottlingQuotaExceeded
        | Code::ReassignmentInProgress
        | Code::PreferredLeaderNotAvailable
        | Code::EligibleLeadersNotAvailable
        | Code::ListenerNotFound
        | Code::StaleControllerEpoch
        | Code::RebootstrapRequired
        | Code::UnstableOffsetCommit
        | Code::TransactionAbortable
        | Code::UnknownTopicId
        | Code::InconsistentTopicId
        | Code::UnknownTopic
        | Code::UnknownPartition
        | Code::UnknownTopicOrPartition
        | Code::UnknownProducerId
        | Code::InvalidProducerEpoch
        | Code::InvalidProducerIdMapping
        | Code::InvalidTransactionalState
        | Code::OutOfOrderSequenceNumber
        | Code::Inconsistent
        | Code::State => return Error::unavailable(cause),
        _ => "fix the cause and start pgwake again; nothing is lost",
    };
    Error::precondition(cause).remedy(remedy)
}

pub fn code_of(error: &KafkaError) -> Code {
    match error {
        KafkaError::Transaction(error) => error.code(),
        KafkaError::AdminOp(code) => *code,
        other => other.rdkafka_error_code().unwrap_or(Code::Unknown),
    }
}

impl From<KafkaError> for Error {
    fn from(error: KafkaError) -> Self {
        classify(code_of(&error), error.to_string())
    }
}
