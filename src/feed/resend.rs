//! Goes over a stretch of the journal that the feed has sent before, and sends what Kafka lacks of
//! it.
//!
//! The checkpoint never goes back for it. After a crash, the partitions' last records say how far
//! it came.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::time::Instant;

use super::config::Feed;
use super::encode::{Claims, Outlet, Record};
use super::locate::checkpoint_at;
use super::plan::{Delivered, Loss, Situation, TopicPlan};
use super::tracked_sink::TrackedSink;
use super::transaction::{COMMIT_INTERVAL, Pacer, SPLIT_AFTER, SPLIT_BYTES, send_aborts};
use crate::journal::{Checkpoint, Cursor, Event, Journal, Reader};
use crate::kafka::StateTopic;
use crate::runtime::{Shutdown, failpoint};
use crate::types::{Error, Result, TableName};

pub struct Resend<'a, 'b> {
    feed: &'a Feed,
    sink: &'a mut TrackedSink<'b>,
    /// With exactly-once delivery.
    state: Option<&'a StateTopic>,
    situation: &'a Situation,
    plans: &'a BTreeMap<String, TopicPlan>,
    shutdown: &'a Shutdown,
    /// The tables of the topics that have lost records. No other needs encoding before `saved`.
    lost_tables: Vec<TableName>,
    changes_done: u64,
    committed_at: Instant,
    pub records_sent: u64,
}

impl<'a, 'b> Resend<'a, 'b> {
    pub fn new(
        feed: &'a Feed,
        sink: &'a mut TrackedSink<'b>,
        state: Option<&'a StateTopic>,
        situation: &'a Situation,
        plans: &'a BTreeMap<String, TopicPlan>,
        shutdown: &'a Shutdown,
    ) -> Self {
        let lost = plans.iter().filter(|(_, plan)| plan.loss != Loss::None);
        let receipts = lost.filter_map(|(topic, _)| sink.receipts.topics.get(topic));
        let lost_tables = receipts
            .flat_map(|receipts| receipts.tables.values().cloned())
            .collect();
        let committed_at = Instant::now();
        Self {
            feed,
            sink,
            state,
            situation,
            plans,
            shutdown,
            lost_tables,
            changes_done: 0,
            committed_at,
            records_sent: 0,
        }
    }

    fn delivered(&self) -> impl Iterator<Item = &Delivered> {
        self.plans.values().flat_map(|plan| &plan.delivered)
    }

    /// Returns the checkpoint from which no partition has a record yet.
    pub fn run(&mut self, journal: &Journal) -> Result<Checkpoint> {
        let Situation {
            saved,
            committed,
            retained,
            ..
        } = *self.situation;
        let earliest = self.delivered().map(Delivered::resume_at).min();
        let start = earliest.map_or(saved.cursor, |earliest| {
            earliest.max(retained.cursor).min(saved.cursor)
        });
        let last_event = self
            .delivered()
            .filter_map(|each| each.through)
            .map(|last| last.event)
            .max();
        if start == saved.cursor
            && committed == saved
            && last_event < Some(saved.cursor)
            && !self.has_loss()
        {
            return Ok(saved);
        }
        // A transaction that was split is finished here, so that the feed goes on between two.
        let split_event = (committed.changes_done > 0).then_some(committed.cursor);
        let has_sent =
            |at: Cursor| at < committed.cursor || Some(at) <= last_event.max(split_event);

        let feed = self.feed;
        let mut encoding = feed.encoding(feed.load_claims()?)?;
        let mut reader = Reader::new(journal.clone(), start)?;
        let mut reached = if start == saved.cursor {
            saved
        } else {
            Checkpoint {
                cursor: start,
                ..retained
            }
        };
        while has_sent(reached.cursor)
            && let Some((at, event)) = reader
                .next_after(&mut reached)?
                .filter(|(at, _)| has_sent(*at))
        {
            self.sink.event = checkpoint_at(at, &event, reached.position);
            self.changes_done = 0;
            match (&event, &feed.aborts) {
                // Its first changes may have been trimmed.
                (Event::Commit(commit), _)
                    if self.is_before_saved() && retained.position.covers(commit.lsn) => {}
                (Event::Commit(commit), _) => {
                    encoding
                        .previous
                        .iter_mut()
                        .try_for_each(|previous| previous.wait(commit, self.shutdown))?;
                    self.sink.inner.sent_bytes = 0;
                    _ = encoding.transaction(&mut reader, commit, self)?;
                }
                (_, Some(aborts)) => {
                    send_aborts(aborts, &feed.style.topic_prefix, at, &event, self)?
                }
                (_, None) => {}
            }
            match self.is_before_saved() {
                true => self.sink.follow_backfill(&event),
                false => self.sink.pass(&event),
            }
            reached.pass(&event, reader.cursor());
            self.check_stop()?;
            if self.committed_at.elapsed() >= COMMIT_INTERVAL {
                self.commit(reached)?;
            }
        }
        reached.position = reached.position.max(committed.position);
        self.commit(reached).map(|()| reached)
    }

    fn has_loss(&self) -> bool {
        self.plans.values().any(|plan| plan.loss != Loss::None)
    }

    fn is_before_saved(&self) -> bool {
        self.sink.event.cursor < self.situation.saved.cursor
    }

    fn check_stop(&self) -> Result<()> {
        if self.shutdown.is_requested() {
            Err(Error::unavailable("pgwake is stopping"))
        } else {
            Ok(())
        }
    }

    /// Records from beyond Kafka's checkpoint take it along, as in the feed itself.
    fn commit(&mut self, reached: Checkpoint) -> Result<()> {
        let producer = &mut self.sink.inner.producer;
        if producer.is_dirty() {
            if let Some(state) = self.state.filter(|_| reached > self.situation.committed) {
                state.write(producer, &self.feed.checkpoint_key(), &reached)?;
            }
            self.sink.commit()?;
            failpoint::hold("feed-resent-part");
        }
        self.sink.inner.sent_bytes = 0;
        self.committed_at = Instant::now();
        Ok(())
    }
}

impl Outlet for Resend<'_, '_> {
    fn wants(&self, table: Option<&TableName>) -> bool {
        !self.is_before_saved() || table.is_none_or(|table| self.lost_tables.contains(table))
    }

    fn send(&mut self, record: &Record<'_>) -> Result<()> {
        let unsurveyed = Delivered {
            before: self.situation.saved,
            through: None,
        };
        let delivered = self
            .plans
            .get(record.topic)
            .and_then(|plan| plan.delivered(record.key));
        if !delivered.unwrap_or(&unsurveyed).has(
            self.sink.event.cursor,
            self.changes_done,
            record.step,
        ) {
            self.records_sent += 1;
            // An old record may be of a table that has been dropped since, and must not be entered
            // again.
            return if self.is_before_saved() {
                self.sink.inner.send(record)
            } else {
                self.sink.send(record)
            };
        }
        if self.is_before_saved() {
            Ok(())
        } else {
            self.sink.register(record)
        }
    }
}

impl Pacer for Resend<'_, '_> {
    fn between(&mut self, done: u64, _: &Claims) -> Result<ControlFlow<()>> {
        self.changes_done = done;
        self.check_stop()?;
        if self.sink.inner.sent_bytes >= SPLIT_BYTES || self.committed_at.elapsed() >= SPLIT_AFTER {
            self.commit(Checkpoint {
                changes_done: done,
                ..self.sink.event
            })?;
        }
        Ok(ControlFlow::Continue(()))
    }
}
