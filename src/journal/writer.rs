//! The thread that makes batches durable, many to one fsync, and trims behind the readers.

use std::fs::File;
use std::io::Write;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tracing::warn;

use super::builder::{Builder, Sealed};
use super::frame::{HEADER_BYTES, Header, PAYLOAD_BYTES_MAX};
use super::progress::Progress;
use super::retention::{Retention, Room};
use super::segments::{Journal, Tail};
use crate::base::{Context, Fault, Result, Stop};

/// Beyond this, `append` waits. A larger batch travels alone.
const QUEUED_BYTES_MAX: usize = 4 << 20;
const TRIM_INTERVAL: Duration = Duration::from_secs(5);

type Queued = (Sealed, OwnedSemaphorePermit);

/// Capture's end of the queue. The thread ends once every clone is dropped.
#[derive(Clone)]
pub struct Writer {
    queue: mpsc::Sender<Queued>,
    room: Arc<Semaphore>,
    tail: watch::Receiver<Tail>,
}

struct Thread {
    journal: Journal,
    retention: Retention,
    readers: Vec<Progress>,
    stop: Stop,
    file: Option<File>,
    written: Tail,
    tail: watch::Sender<Tail>,
    room: Room,
}

fn stopped<E>(_: E) -> Fault {
    Fault::halt("the journal writer has stopped")
}

impl Writer {
    /// Returns the writer, and the work for its thread.
    pub fn new(
        journal: Journal,
        retention: Retention,
        readers: Vec<Progress>,
        stop: Stop,
    ) -> (Self, impl FnOnce() -> Result<()> + Send) {
        let (queue, queued) = mpsc::channel();
        let written = journal.tail();
        let (publish, tail) = watch::channel(written);
        let thread = Thread {
            journal,
            retention,
            readers,
            stop,
            file: None,
            written,
            tail: publish,
            room: Room::Free,
        };
        let writer = Self { queue, room: Arc::new(Semaphore::new(QUEUED_BYTES_MAX)), tail };
        (writer, move || thread.run(&queued).context(|| "cannot write the journal"))
    }

    /// Seals the builder's batch and queues it. Safe to cancel: it seals only once there is room.
    pub async fn append(&self, builder: &mut Builder) -> Result<()> {
        let permits = builder.unsealed_bytes().min(QUEUED_BYTES_MAX) as u32;
        let permit = self.room.clone().acquire_many_owned(permits).await.map_err(stopped)?;
        builder.seal().map_or(Ok(()), |batch| self.queue.send((batch, permit)).map_err(stopped))
    }

    /// Returns once everything in the builder is durable.
    pub async fn flush(&self, builder: &mut Builder) -> Result<()> {
        self.append(builder).await?;
        self.tail().wait_for(|tail| tail.end >= builder.sealed_end()).await.map(drop).map_err(stopped)
    }

    /// Follows the durable end.
    pub fn tail(&self) -> watch::Receiver<Tail> {
        self.tail.clone()
    }
}

impl Thread {
    fn run(mut self, queued: &mpsc::Receiver<Queued>) -> Result<()> {
        let mut trimmed = Instant::now();
        loop {
            match queued.recv_timeout(TRIM_INTERVAL) {
                Ok(first) => {
                    // The permits are held until the sync, which bounds a group.
                    let group: Vec<Queued> = std::iter::once(first).chain(queued.try_iter()).collect();
                    for (batch, _) in &group {
                        self.write(batch)?;
                    }
                    self.sync()?;
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
            if trimmed.elapsed() >= TRIM_INTERVAL || self.journal.size_bytes() > self.retention.bytes_max {
                self.make_room()?;
                trimmed = Instant::now();
            }
        }
    }

    fn write(&mut self, batch: &Sealed) -> Result<()> {
        assert_eq!(batch.address, self.written.end, "a batch out of order");
        if batch.opens_segment {
            // Recovery trusts every segment but the last.
            self.sync()?;
            self.file = Some(self.journal.create_segment(batch.address)?);
        }
        let file = match &mut self.file {
            Some(file) => file,
            none => {
                let path = self.journal.path(self.journal.segment_of(batch.address)?);
                none.insert(File::options().append(true).open(&path).context(|| path.display())?)
            }
        };
        let synced = self.journal.tail().end;
        let mut payloads = batch.payload.chunks(PAYLOAD_BYTES_MAX).peekable();
        while let Some(payload) = payloads.next() {
            let header = Header {
                address: self.written.end,
                payload_bytes: payload.len(),
                continues: payloads.peek().is_some(),
                preface: batch.preface,
                synced,
            };
            file.write_all(&header.encode(payload))?;
            file.write_all(payload)?;
            self.written.end = self.written.end.plus(HEADER_BYTES + payload.len());
        }
        self.written.position = batch.position;
        Ok(())
    }

    fn sync(&mut self) -> Result<()> {
        if let Some(file) = &self.file {
            file.sync_data()?;
            self.journal.publish(self.written);
            self.tail.send_replace(self.written);
        }
        Ok(())
    }

    /// While this waits, the queue fills and capture stops reading.
    fn make_room(&mut self) -> Result<()> {
        loop {
            let room = self.retention.trim(&self.journal, &self.readers)?;
            let warning = match room {
                Room::Free => None,
                Room::HeldByReader => Some(
                    "the journal is full: capture waits for the slowest stage, and the source keeps the WAL",
                ),
                Room::HeldByTransaction => {
                    Some("the journal is over --journal-max-size until an unfinished transaction ends")
                }
            };
            if let Some(warning) = warning.filter(|_| room != self.room) {
                warn!("{warning}");
                self.room = room;
            }
            if room != Room::HeldByReader || !self.stop.sleep(Duration::from_millis(50)) {
                return Ok(());
            }
        }
    }
}
