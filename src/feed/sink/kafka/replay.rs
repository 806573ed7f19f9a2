//! Kafka as the destination of a replay.

use std::cell::Cell;
use std::rc::Rc;

use super::owner::Prefix;
use super::producer::{BATCH_BYTES, RecordProducer};
use crate::feed::record::Record;
use crate::feed::sink::contract::Destination;
use crate::feed::sink::delivery::Delivery;
use crate::kafka::{Admin, KafkaConfig, Producer};
use crate::runtime::Shutdown;
use crate::types::Result;

/// Small enough for most topics, since a replay has no second attempt with smaller batches.
const REPLAY_BATCH_BYTES: usize = BATCH_BYTES / 8;

/// A producer without transactions, whose own retries duplicate nothing. It refuses a prefix that
/// any pipeline has.
pub fn replay_destination(
    cluster: &KafkaConfig,
    delivery: &Delivery,
    prefix: &str,
    shutdown: &Shutdown,
) -> Result<impl Destination> {
    cluster.check()?;
    let prefix = Prefix {
        cluster: cluster.clone(),
        name: prefix.into(),
    };
    prefix.check_is_free()?;
    let producer = Producer::new(cluster, None, REPLAY_BATCH_BYTES, shutdown)?;
    let batch_bytes = Rc::new(Cell::new(REPLAY_BATCH_BYTES));
    Ok(RecordProducer::new(
        producer,
        Admin::new(cluster)?,
        delivery,
        batch_bytes,
    ))
}

impl Destination for RecordProducer {
    fn send(&mut self, record: &Record<'_>) -> Result<()> {
        self.produce(record).map(drop)
    }

    fn flush(&mut self) -> Result<()> {
        self.client.commit()
    }
}
