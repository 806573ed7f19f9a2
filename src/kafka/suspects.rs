//! Finds out which record a broker refuses. Its refusal comes late, and is of a whole batch.
//!
//! If that batch had several, the next producer sends one record at a time from its first on. Once
//! a record has been refused alone, later producers refuse it as soon as they are given it. That
//! works because a record has the same bytes each time that it is made.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use rdkafka::error::RDKafkaErrorCode as Code;
use twox_hash::XxHash3_128;

/// Beyond this, what is known is forgotten, and found out again.
const RECORDS_MAX: usize = 100_000;

/// A digest of a record.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct RecordId(u128);

impl RecordId {
    pub fn of(topic: &str, key: Option<&[u8]>, value: Option<&[u8]>) -> Self {
        let parts = [Some(topic.as_bytes()), key, value];
        Self(parts.into_iter().fold(0, |digest, part| {
            XxHash3_128::oneshot_with_seed(digest as u64, part.unwrap_or_default())
        }))
    }
}

/// What is known of a record.
#[derive(Clone, Copy)]
pub enum Finding {
    /// It was the first of a batch that was refused.
    Suspect,
    /// It was refused when it was sent alone.
    Culprit(Code),
}

/// What a series of producers has found. Clones share it.
#[derive(Clone, Default)]
pub struct Suspects(Arc<Mutex<HashMap<RecordId, Finding>>>);

impl Suspects {
    /// Whether a broker gives this answer because of what a record is.
    pub(super) fn is_about_a_record(code: Code) -> bool {
        matches!(
            code,
            Code::MessageSizeTooLarge | Code::MessageBatchTooLarge | Code::InvalidRecord
        )
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    pub(super) fn finding(&self, record: RecordId) -> Option<Finding> {
        self.0.lock().get(&record).copied()
    }

    pub(super) fn note(&self, record: RecordId, finding: Finding) {
        let mut known = self.0.lock();
        if known.len() >= RECORDS_MAX {
            known.clear();
        }
        known.insert(record, finding);
    }
}

#[test]
fn the_record_for_which_a_batch_was_refused_is_found_and_no_other() {
    use rdkafka::mocking::MockCluster;
    use rdkafka::types::{RDKafkaApiKey, RDKafkaRespErr};

    use super::cluster::Property;
    use super::{KafkaConfig, Message, Producer};
    use crate::runtime::Shutdown;
    use crate::types::{ErrorKind, Result};

    let broker = MockCluster::new(1).unwrap();
    broker.create_topic("t", 1, 1).unwrap();
    let config = KafkaConfig {
        brokers: broker.bootstrap_servers(),
        properties: vec![Property::parse("linger.ms=200").unwrap()],
        replication: None,
    };
    let suspects = Suspects::default();
    let attempt = |answers: &[RDKafkaRespErr]| -> Result<Vec<&str>> {
        broker.request_errors(RDKafkaApiKey::Produce, answers);
        let producer = Producer::new(&config, None, 1 << 16, &Shutdown::default())?;
        let mut producer = producer.looking_for(&suspects);
        let mut refused = Vec::new();
        for key in ["a", "b", "c"] {
            let message = Message {
                topic: "t",
                key: Some(key.as_bytes()),
                ..Message::default()
            };
            match producer.send(&message) {
                Err(error) if error.kind == ErrorKind::Refused => refused.push(key),
                sent => _ = sent?,
            }
        }
        producer.commit().map(|()| refused)
    };
    let taken = RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR;
    let invalid = RDKafkaRespErr::RD_KAFKA_RESP_ERR_INVALID_RECORD;
    assert!(attempt(&[invalid]).unwrap_err().is_retryable());
    assert!(attempt(&[taken, invalid]).unwrap_err().is_retryable());
    assert_eq!(attempt(&[]).unwrap(), ["b"]);
}
