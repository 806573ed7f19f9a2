//! Notices that a partition is gone or has become shorter, while its producer is idle or stuck.
//!
//! It asks from a thread of its own, so that no commit waits for it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use parking_lot::Mutex;

use super::cluster::KafkaConfig;
use super::consumer::Isolation;
use super::inspector::{Inspector, Partition};
use crate::types::{Error, Result};

const INTERVAL: Duration = Duration::from_secs(3);
/// A thread that is waiting for a broker is left to end by itself after this.
const END_TIMEOUT: Duration = Duration::from_millis(500);

/// For each partition, the offset that it must at least end at.
type Ends = BTreeMap<Partition, i64>;

/// What a monitor has found. A producer that has one fails with it.
#[derive(Clone, Default)]
pub struct Alarm(Arc<Mutex<Option<String>>>);

impl Alarm {
    pub fn check(&self) -> Result<()> {
        self.0
            .lock()
            .clone()
            .map_or(Ok(()), |cause| Err(Error::unavailable(cause)))
    }
}

/// A thread that compares the partitions' ends with those that are expected, until it is dropped.
pub struct Monitor {
    expected: Arc<Mutex<Ends>>,
    pub alarm: Alarm,
    shutdown: mpsc::Sender<()>,
    /// Disconnected once the thread has closed its client.
    ended: mpsc::Receiver<()>,
}

impl Drop for Monitor {
    fn drop(&mut self) {
        let _ = self.shutdown.send(());
        let _ = self.ended.recv_timeout(END_TIMEOUT);
    }
}

impl Monitor {
    pub fn start(cluster: &KafkaConfig, group: &str) -> Result<Self> {
        let inspector = Inspector::new(cluster, group, Isolation::Uncommitted)?;
        let (shutdown, stopped) = mpsc::channel();
        let (running, ended) = mpsc::channel();
        let monitor = Self {
            expected: Arc::default(),
            alarm: Alarm::default(),
            shutdown,
            ended,
        };
        let expected = monitor.expected.clone();
        let alarm = monitor.alarm.clone();
        std::thread::Builder::new()
            .name("kafka-monitor".into())
            .spawn(move || {
                while alarm.check().is_ok()
                    && stopped.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout)
                {
                    // Copied first: an offset acknowledged after the broker's answer would look
                    // lost.
                    let expected = expected.lock().clone();
                    let loss = find_loss(&inspector, &expected);
                    *alarm.0.lock() = loss;
                }
                drop(inspector);
                drop(running);
            })?;
        Ok(monitor)
    }

    /// From now on the partition must exist, and end at `end` or later.
    pub fn expect(&self, topic: &str, partition: i32, end: i64) {
        self.expected
            .lock()
            .insert(Partition::new(topic, partition), end);
    }

    pub fn forget(&self, topic: &str) {
        self.expected
            .lock()
            .retain(|partition, _| partition.topic != topic);
    }
}

/// Describes the first loss, if there is any. A broker that does not answer is no loss.
fn find_loss(inspector: &Inspector, expected: &Ends) -> Option<String> {
    let partitions: Vec<Partition> = expected.keys().cloned().collect();
    if let Ok(ends) = inspector.ends(&partitions) {
        let is_shorter = |partition: &&Partition| {
            ends.get(partition)
                .is_some_and(|end| *end < expected[partition])
        };
        let Partition { topic, id } = partitions.iter().find(is_shorter)?;
        return Some(format!("partition {id} of topic {topic} has lost records"));
    }
    let topics = inspector.topics().ok()?;
    let is_gone = |partition: &&Partition| {
        topics
            .get(&partition.topic)
            .is_none_or(|count| *count <= partition.id as usize)
    };
    partitions
        .iter()
        .find(is_gone)
        .map(|gone| format!("topic {} has been deleted", gone.topic))
}
