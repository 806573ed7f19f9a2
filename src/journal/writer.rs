//! The thread that makes batches durable, many to one fsync, and trims behind the readers.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};

use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

use super::appender::Appender;
use super::builder::{Builder, Sealed};
use super::kafka::KafkaJournalPublisher;
use super::retention::{TRIM_INTERVAL, Trimmer};
use super::segments::Tail;
use crate::types::{Context, Error, Result};

/// Beyond this, `append` waits. A larger batch travels alone.
const QUEUED_BYTES_MAX: usize = 4 << 20;

type Queued = (Sealed, OwnedSemaphorePermit);

/// Capture's end of the queue. The thread ends once every clone is dropped.
#[derive(Clone)]
pub struct Writer {
    queue: mpsc::Sender<Queued>,
    room: Arc<Semaphore>,
    tail: watch::Receiver<Tail>,
}

struct Thread {
    appender: Appender,
    trimmer: Trimmer,
    publisher: Option<KafkaJournalPublisher>,
    tail: watch::Sender<Tail>,
}

/// The writer's thread has ended. If it failed, it reports that itself.
fn stopped<E>(_: E) -> Error {
    Error::cancelled("the journal writer has stopped")
}

impl Writer {
    /// Returns the writer, and the work for its thread.
    /// With a `publisher`, a batch is committed to Kafka before it goes to the files.
    pub fn new(
        trimmer: Trimmer,
        publisher: Option<KafkaJournalPublisher>,
    ) -> (Self, impl FnOnce() -> Result<()> + Send) {
        let (queue, queued) = mpsc::channel();
        let appender = Appender::new(trimmer.journal.clone());
        let (publish, tail) = watch::channel(appender.written);
        let thread = Thread {
            appender,
            trimmer,
            publisher,
            tail: publish,
        };
        let writer = Self {
            queue,
            room: Arc::new(Semaphore::new(QUEUED_BYTES_MAX)),
            tail,
        };
        (writer, move || {
            thread.run(&queued).context(|| "cannot write the journal")
        })
    }

    /// Seals the builder's batch and queues it. Safe to cancel: it seals only once there is room.
    pub async fn append(&self, builder: &mut Builder) -> Result<()> {
        let permits = builder.unsealed_bytes().min(QUEUED_BYTES_MAX) as u32;
        let permit = self
            .room
            .clone()
            .acquire_many_owned(permits)
            .await
            .map_err(stopped)?;
        builder.seal().map_or(Ok(()), |batch| {
            self.queue.send((batch, permit)).map_err(stopped)
        })
    }

    /// Returns once everything in the builder is durable.
    pub async fn flush(&self, builder: &mut Builder) -> Result<()> {
        self.append(builder).await?;
        self.tail()
            .wait_for(|tail| tail.end >= builder.sealed_end())
            .await
            .map(drop)
            .map_err(stopped)
    }

    /// Follows the durable end.
    pub fn tail(&self) -> watch::Receiver<Tail> {
        self.tail.clone()
    }
}

impl Thread {
    fn run(mut self, queued: &mpsc::Receiver<Queued>) -> Result<()> {
        loop {
            match queued.recv_timeout(TRIM_INTERVAL) {
                Ok(first) => {
                    // The permits are held until the sync, which bounds a group.
                    let (group, _permits): (Vec<Sealed>, Vec<_>) =
                        std::iter::once(first).chain(queued.try_iter()).unzip();
                    if let Some(publisher) = &mut self.publisher {
                        match publisher.commit(&group) {
                            // Nothing of the group was confirmed, so the source sends it again.
                            Err(error) if error.is_cancelled() => return Ok(()),
                            outcome => outcome?,
                        }
                    }
                    group
                        .iter()
                        .try_for_each(|batch| self.appender.write(batch))?;
                    self.appender.sync()?;
                    self.tail.send_replace(self.appender.written);
                }
                // Segments expire by age even while nothing is written.
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
            // While this waits, the queue fills and capture stops reading.
            if self.trimmer.make_room()?
                && let Some(publisher) = &mut self.publisher
            {
                publisher.trim(self.trimmer.journal.start());
            }
        }
    }
}
