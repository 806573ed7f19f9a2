//! The feed's records again, for a range of commits, from the journal alone.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Duration;

use tracing::warn;

use super::delivery::Delivery;
use super::encode::{Claims, Encoder, Outlet, Publisher, Record, Style};
use super::owner::Prefix;
use super::previous::Previous;
use super::sink::{BATCH_BYTES, Sink};
use super::transaction::{Encoding, Pacer};
use crate::journal::{Event, Journal};
use crate::kafka::{Admin, KafkaConfig, Producer};
use crate::runtime::Shutdown;
use crate::types::{Error, Moment, Position, Result, TableName, Xid};

const FOLLOW_INTERVAL: Duration = Duration::from_millis(50);

pub struct Replay {
    pub from: Moment,
    pub to: Option<Moment>,
    /// Empty for all.
    pub tables: Vec<TableName>,
    pub xids: Vec<Xid>,
    pub follow: bool,
    pub style: Style,
    pub publisher: Publisher,
    /// The store, if old rows are to be taken from there.
    pub full_rows: Option<PathBuf>,
    /// Told how far it has come whenever it waits for more.
    pub passed: Box<dyn Fn(Position)>,
}

/// Where a replay's records go.
pub trait Destination {
    fn send(&mut self, record: &Record<'_>) -> Result<()>;

    /// There is nothing more for now.
    fn flush(&mut self) -> Result<()>;
}

impl Destination for Sink<'_> {
    fn send(&mut self, record: &Record<'_>) -> Result<()> {
        Outlet::send(self, record)
    }

    fn flush(&mut self) -> Result<()> {
        self.producer.commit()
    }
}

struct Filtered<'a, D> {
    tables: &'a [TableName],
    destination: &'a mut D,
    sent: u64,
    shutdown: &'a Shutdown,
}

impl<D: Destination> Pacer for Filtered<'_, D> {
    fn between(&mut self, _: u64, _: &Claims) -> Result<ControlFlow<()>> {
        Ok(if self.shutdown.is_requested() {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        })
    }
}

impl<D: Destination> Outlet for Filtered<'_, D> {
    fn wants(&self, table: Option<&TableName>) -> bool {
        self.tables.is_empty()
            || self
                .tables
                .iter()
                .any(|name| name.find(table.as_slice(), |each| each).is_some())
    }

    fn send(&mut self, record: &Record<'_>) -> Result<()> {
        self.sent += 1;
        self.destination.send(record)
    }
}

impl Replay {
    /// `journal` is an observer's. Returns the number of records.
    pub fn run(
        &self,
        journal: &Journal,
        destination: &mut impl Destination,
        shutdown: &Shutdown,
    ) -> Result<u64> {
        let mut reader = journal.reader_near(self.from)?;
        let encoder = Encoder::new(self.style.clone(), &self.publisher, Claims::default());
        let mut encoding = Encoding {
            encoder,
            previous: self.full_rows.as_deref().map(Previous::new).transpose()?,
        };
        let (mut out, mut started) = (
            Filtered {
                tables: &self.tables,
                destination,
                sent: 0,
                shutdown,
            },
            false,
        );
        while !shutdown.is_requested() {
            match reader.next_event()? {
                Some((_, Event::Commit(commit))) => {
                    if self.to.is_some_and(|to| !commit.is_before(to)) {
                        break;
                    }
                    // Commit times are not quite in commit order, and a range must have no holes.
                    started |= !commit.is_before(self.from);
                    if started && (self.xids.is_empty() || self.xids.contains(&commit.xid)) {
                        encoding
                            .previous
                            .iter_mut()
                            .try_for_each(|previous| previous.wait(&commit, shutdown))?;
                        _ = encoding.transaction(&mut reader, &commit, &mut out)?;
                    }
                }
                Some((_, Event::Mark { mark, .. })) if matches!(self.to, Some(Moment::Time(to)) if self.follow && mark.time.minus(CLOCK_SKEW) > to) =>
                {
                    break;
                }
                Some(_) => {}
                None if matches!(self.to, Some(Moment::Position(to)) if journal.tail().position >= to) =>
                {
                    break;
                }
                None if self.follow => {
                    out.destination.flush()?;
                    (self.passed)(journal.tail().position);
                    shutdown.sleep(FOLLOW_INTERVAL);
                    journal.look_again()?;
                }
                None => {
                    if let Some(Moment::Position(to)) = self.to {
                        warn!(
                            "the journal ends at {}, before {to}; --follow would wait for the rest",
                            journal.tail().position
                        );
                    }
                    break;
                }
            }
        }
        out.destination.flush()?;
        if shutdown.is_requested() && !self.follow {
            return Err(Error::halt(format!(
                "the replay was interrupted after {} records",
                out.sent
            )));
        }
        Ok(out.sent)
    }

    /// Without transactions or a checkpoint: the producer's own retries double nothing, and a second replay sends all again.
    pub fn to_kafka(
        &self,
        journal: &Journal,
        cluster: &KafkaConfig,
        delivery: &Delivery,
        shutdown: &Shutdown,
    ) -> Result<u64> {
        cluster.check()?;
        Prefix {
            cluster: cluster.clone(),
            name: self.style.topic_prefix.clone(),
        }
        .check_is_free()?;
        // There is no second attempt with smaller ones.
        let mut batch_bytes = BATCH_BYTES / 8;
        let producer = Producer::new(cluster, None, batch_bytes, shutdown)?;
        self.run(
            journal,
            &mut Sink::new(producer, Admin::new(cluster)?, delivery, &mut batch_bytes),
            shutdown,
        )
    }
}

/// Marks go by our clock, and commits by the source's.
const CLOCK_SKEW: Duration = Duration::from_secs(1);
