//! A sweep while it runs: the search's thread, and the deletes for what that finds.

use std::collections::BTreeMap;
use std::sync::mpsc::{self, Receiver, SyncSender, TryRecvError};
use std::thread::JoinHandle;

use tracing::{info, warn};

use super::keys::Spared;
use super::search::{Gone, Search};
use crate::dead_letter::Letters;
use crate::feed::encode::{OldRow, Stamp, StoredRow};
use crate::feed::event::{SWEEP_ORDINALS, change_step};
use crate::feed::record::{Record, Subject};
use crate::feed::sink::kafka::config::KafkaFeed;
use crate::feed::sink::kafka::debts::Sweep;
use crate::feed::sink::kafka::producer::RecordProducer;
use crate::feed::translate::context_headers;
use crate::kafka::{Access, Inspector, Isolation};
use crate::row::TableOid;
use crate::runtime::{Shutdown, failpoint};
use crate::types::{Context, Error, Lsn, Position, Result, Timestamp};

/// The deletes of one commit are made from about this much. Three batches are in memory at most.
const BATCH_BYTES: usize = 2 << 20;

/// What the search hands over.
enum News {
    Gone(Vec<Gone>),
    End(Result<Access>),
}

/// How a step of a sweep has left it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Running,
    /// Its deletes were all sent by earlier steps.
    Done,
    /// The topics may not be read.
    Denied,
}

/// The sweep of some topics. Dropping it ends the search.
pub struct Sweeper {
    /// As they were at its start.
    pub sweeps: BTreeMap<String, Sweep>,
    /// The keys that the feed has sent since.
    spared: Spared,
    /// `None` while it is dropped.
    news: Option<Receiver<News>>,
    next: Option<News>,
    stop: Shutdown,
    thread: Option<JoinHandle<()>>,
    headers: Vec<(&'static str, String)>,
    /// An old record may have a value in clear that is masked by now, and must not be sent again.
    has_masks: bool,
    /// For each topic, the next delete's ordinal and the number of deletes so far.
    counts: BTreeMap<String, (u64, u64)>,
}

fn search(search: &Search, news: &SyncSender<News>) -> Result<Access> {
    let hand_over = |batch| {
        (news.send(News::Gone(batch))).map_err(|_| Error::cancelled("the sweep was given up"))
    };
    let (mut batch, mut bytes) = (Vec::new(), 0);
    let access = search.run(&mut |gone| {
        bytes += gone.key.len() + gone.value.len();
        batch.push(gone);
        if bytes < BATCH_BYTES {
            return Ok(());
        }
        bytes = 0;
        hand_over(std::mem::take(&mut batch))
    })?;
    failpoint::hold("sweep-searched");
    hand_over(batch).map(|()| access)
}

/// A row that its fill has skipped has only old records, and would look deleted.
fn without_dead_letters(
    mut sweeps: BTreeMap<String, Sweep>,
    letters: &Letters,
) -> Result<BTreeMap<String, Sweep>> {
    for sweep in sweeps.values_mut() {
        for table in std::mem::take(&mut sweep.tables) {
            if table.oid == TableOid::NONE || !letters.has_any_for_consumers(table.oid)? {
                sweep.tables.push(table);
                continue;
            }
            warn!(
                "rows that are gone from {} get no delete, since it has dead letters; \
                 once those are sent, run `pgwake backfill --to feed` for it",
                table.name
            );
        }
    }
    Ok(sweeps)
}

impl Sweeper {
    /// The feed must have committed all that it has sent.
    pub fn start(
        kafka: &KafkaFeed<'_>,
        sweeps: BTreeMap<String, Sweep>,
        mixed_before: Position,
    ) -> Result<Self> {
        let (config, feed) = (kafka.config, kafka.feed);
        let inspector =
            |isolation| Inspector::new(&config.cluster, kafka.state_topic.name(), isolation);
        let spans = inspector(Isolation::Uncommitted)?.ranges_of(|it| sweeps.contains_key(it))?;
        // Each delete takes an offset, so no later sweep of the topic can repeat an ordinal.
        let mut counts = BTreeMap::new();
        for (partition, span) in &spans {
            let (ordinal, _) =
                (counts.entry(partition.topic.clone())).or_insert((SWEEP_ORDINALS, 0));
            *ordinal += span.end.unsigned_abs();
        }
        let stop = Shutdown::default();
        let work = Search {
            inspector: inspector(Isolation::Committed)?.until(&stop),
            stop: stop.clone(),
            scratch: config.scratch.clone(),
            sweeps: without_dead_letters(sweeps.clone(), &feed.refusals.letters)?,
            spans,
            mixed_before,
        };
        let (sender, news) = mpsc::sync_channel(0);
        let mut sweeper = Self {
            sweeps,
            spared: Spared::new(&config.scratch)?,
            news: Some(news),
            next: None,
            stop,
            thread: None,
            headers: context_headers(feed.style, feed.publisher),
            has_masks: !feed.journal.join_point()?.state.masked.is_empty(),
            counts,
        };
        let thread = std::thread::Builder::new().name("sweep".into());
        let run = move || _ = sender.send(News::End(search(&work, &sender)));
        sweeper.thread = Some(thread.spawn(run)?);
        Ok(sweeper)
    }

    /// Takes note of a record that the feed sends.
    pub fn spare(&self, record: &Record<'_>) -> Result<()> {
        match record
            .key
            .filter(|_| self.sweeps.contains_key(record.topic))
        {
            Some(key) => self.spared.add(record.topic, key),
            None => Ok(()),
        }
    }

    /// Whether `step` has something to do.
    pub fn has_news(&mut self) -> bool {
        if let (None, Some(news)) = (&self.next, &self.news) {
            self.next = match news.try_recv() {
                Ok(news) => Some(news),
                Err(TryRecvError::Empty) => None,
                Err(TryRecvError::Disconnected) => {
                    Some(News::End(Err(Error::internal("the sweep has panicked"))))
                }
            };
        }
        self.next.is_some()
    }

    /// Sends the next deletes. They stand after every commit before `at`, and before the others.
    pub fn step(&mut self, producer: &mut RecordProducer, at: Position) -> Result<Outcome> {
        match self.next.take() {
            None => {}
            Some(News::Gone(batch)) => {
                for gone in batch {
                    self.delete(&gone, producer, at)?;
                }
            }
            Some(News::End(access)) => {
                let access = access.context(|| "cannot sweep the topics")?;
                return Ok(self.end(access));
            }
        }
        Ok(Outcome::Running)
    }

    fn delete(&mut self, gone: &Gone, producer: &mut RecordProducer, at: Position) -> Result<()> {
        let Gone { topic, key, value } = gone;
        if self.spared.has(topic, key)? {
            return Ok(());
        }
        let unreadable = || Error::internal(format!("a record of topic {topic} has changed"));
        let (ordinal, deletes) = self.counts.get_mut(topic).ok_or_else(unreadable)?;
        let stamp = Stamp {
            commit: Lsn(at.0.saturating_sub(1)),
            ordinal: *ordinal,
            time: Timestamp::now(),
        };
        let row = StoredRow::parse(value).ok_or_else(unreadable)?;
        let headers = self.headers.iter();
        let headers = Vec::from_iter(headers.map(|(name, text)| (*name, text.as_bytes())));
        let record = Record {
            topic,
            key: Some(key),
            value: None,
            headers: &headers,
            subject: Subject::NoTable,
            step: change_step(*ordinal),
        };
        (*ordinal, *deletes) = (*ordinal + 1, *deletes + 1);
        // With less of the row it may fit a topic that refuses it. The tombstone always follows.
        let whole = (!self.has_masks).then_some(OldRow::Whole);
        let olds = whole.into_iter().chain([OldRow::Key(key)]);
        for value in olds.filter_map(|old| row.deletion(stamp, old)) {
            let value = Some(&value[..]);
            match producer.produce(&Record { value, ..record }) {
                Err(error) if error.is_refusal() => {}
                sent => {
                    sent?;
                    break;
                }
            }
        }
        producer.produce(&record.tombstone()).map(drop)
    }

    fn end(&self, access: Access) -> Outcome {
        if access == Access::Denied {
            let topics = Vec::from_iter(self.sweeps.keys().map(String::as_str)).join(", ");
            warn!(
                "rows that are gone get no delete until the feed may read {topics}; \
                 grant Read on them, and start pgwake again"
            );
            return Outcome::Denied;
        }
        for (topic, (_, deletes)) in &self.counts {
            info!("topic {topic} is swept: {deletes} keys were gone");
        }
        Outcome::Done
    }
}

impl Drop for Sweeper {
    fn drop(&mut self) {
        self.stop.request();
        self.news = None;
        if let Some(thread) = self.thread.take() {
            _ = thread.join();
        }
    }
}
