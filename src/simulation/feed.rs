//! The real feed loop, into a sink in memory that fails at random.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::path::{Path, PathBuf};
use std::time::Duration;

use fastrand::Rng;

use crate::feed::{
    DecimalMode, FeedContext, Format, Guarantee, Pacing, Publisher, Record, Save, Sink, Style,
    deliver, load_checkpoint,
};
use crate::journal::{Address, Checkpoint, Journal, Progress};
use crate::runtime::Shutdown;
use crate::types::{Error, Lsn, Result};

/// A record as the broker holds it.
#[derive(Debug, PartialEq, Eq)]
pub struct Stored {
    pub commit: Lsn,
    topic: String,
    step: u64,
    key: Option<String>,
    pub value: Option<String>,
}

/// What outlives a sink.
struct Broker {
    guarantee: Guarantee,
    records: Vec<Stored>,
    /// With exactly-once delivery, the checkpoint of the last commit that had records.
    checkpoint: Checkpoint,
}

/// Whether a run of the feed may be cut short.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Failures {
    AtRandom,
    Never,
}

/// The feed's settings, files and broker.
pub struct Feed {
    style: Style,
    publisher: Publisher,
    checkpoint_path: PathBuf,
    claims_path: PathBuf,
    progress: Progress,
    broker: Broker,
    /// How often a sink has resumed inside a transaction.
    pub resumes_within: u64,
}

impl Feed {
    pub fn new(home: &Path, guarantee: Guarantee) -> Self {
        Self {
            style: Style {
                topic_prefix: "p".into(),
                topic_name: Vec::new(),
                format: Format::Json,
                decimal_mode: DecimalMode::Precise,
                truncate_events: None,
                transaction_topic: true,
                context_headers: None,
            },
            publisher: Publisher {
                database: "d".into(),
                pipeline_id: "id".into(),
            },
            checkpoint_path: home.join("feed.json"),
            claims_path: home.join("topics.json"),
            progress: Progress::new(Checkpoint::default()),
            broker: Broker {
                guarantee,
                records: Vec::new(),
                checkpoint: Checkpoint::default(),
            },
            resumes_within: 0,
        }
    }

    /// The process dies, and only the files and the broker are left.
    pub fn crash(&mut self) {
        self.progress = Progress::new(load_checkpoint(&self.checkpoint_path).unwrap());
    }

    /// One sink's life: up to the journal's end, or to a failure.
    pub fn run(&mut self, journal: &Journal, failures: Failures, random: &mut Rng) {
        // Always or never, so that no run depends on the clock.
        let mut interval = || {
            if random.bool() {
                Duration::ZERO
            } else {
                Duration::MAX
            }
        };
        let pacing = Pacing {
            commit_interval: interval(),
            save_interval: interval(),
            busy_save_interval: interval(),
            split_after: Duration::MAX,
            drain: Duration::ZERO,
            split_bytes: random.usize(1..5),
        };
        let shutdown = Shutdown::default();
        let feed = FeedContext {
            style: &self.style,
            publisher: &self.publisher,
            refusals: &Default::default(),
            checkpoint_path: &self.checkpoint_path,
            claims_path: &self.claims_path,
            full_rows: None,
            applied: None,
            aborts: None,
            until: None,
            pacing,
            journal,
            progress: &self.progress,
            shutdown: &shutdown,
        };
        let mut sink = MemorySink {
            broker: &mut self.broker,
            uncommitted: Vec::new(),
            journal_end: journal.tail().end,
            shutdown: &shutdown,
            failures,
            random,
            resumes_within: &mut self.resumes_within,
        };
        if let Err(error) = deliver(feed, &mut sink) {
            assert!(
                failures == Failures::AtRandom && error.is_retryable(),
                "{error}"
            );
        }
    }

    /// Each record once, in the order of its first delivery. Only at-least-once delivery may repeat
    /// one, and then with the same bytes.
    pub fn distinct_records(&self) -> Vec<&Stored> {
        let mut seen = BTreeMap::new();
        let mut distinct = Vec::new();
        for record in &self.broker.records {
            match seen.entry((record.commit, &record.topic, record.step)) {
                Entry::Vacant(entry) => distinct.push(*entry.insert(record)),
                Entry::Occupied(first) => {
                    assert_eq!(
                        self.broker.guarantee,
                        Guarantee::AtLeastOnce,
                        "twice: {record:?}"
                    );
                    assert_eq!(*first.get(), record);
                }
            }
        }
        distinct
    }
}

/// A sink that counts each record as one byte. It ends the run at the journal's end, by a shutdown.
struct MemorySink<'a> {
    broker: &'a mut Broker,
    uncommitted: Vec<Stored>,
    journal_end: Address,
    shutdown: &'a Shutdown,
    failures: Failures,
    random: &'a mut Rng,
    resumes_within: &'a mut u64,
}

impl MemorySink<'_> {
    fn fails(&mut self, one_in: u8) -> bool {
        self.failures == Failures::AtRandom && self.random.u8(..one_in) == 0
    }
}

impl Sink for MemorySink<'_> {
    fn guarantee(&self) -> Guarantee {
        self.broker.guarantee
    }

    fn resume(&mut self, saved: Checkpoint) -> Result<Checkpoint> {
        let checkpoint = saved.max(self.broker.checkpoint);
        if checkpoint.changes_done > 0 {
            *self.resumes_within += 1;
        }
        Ok(checkpoint)
    }

    fn send(&mut self, record: &Record<'_>, event: Checkpoint) -> Result<usize> {
        if self.fails(20) {
            return Err(Error::unavailable("the connection is lost"));
        }
        if self.fails(20) {
            self.shutdown.request();
        }
        let text = |bytes: &[u8]| String::from_utf8(bytes.into()).unwrap();
        let stored = Stored {
            commit: event.position.first_uncovered(),
            topic: record.topic.into(),
            step: record.step,
            key: record.key.map(text),
            value: record.value.map(text),
        };
        self.uncommitted.push(stored);
        // Without transactions some arrive before the commit, and stay if that never comes.
        if self.broker.guarantee == Guarantee::AtLeastOnce && self.random.bool() {
            self.broker.records.append(&mut self.uncommitted);
        }
        Ok(1)
    }

    fn commit(&mut self, checkpoint: Checkpoint, _: Save) -> Result<()> {
        if !self.uncommitted.is_empty() {
            if self.fails(10) {
                return Err(Error::unavailable("the commit is lost"));
            }
            self.broker.records.append(&mut self.uncommitted);
            if self.broker.guarantee == Guarantee::ExactlyOnce {
                self.broker.checkpoint = checkpoint;
            }
            if self.fails(5) {
                return Err(Error::unavailable("the commit's acknowledgement is lost"));
            }
        }
        if checkpoint.cursor.batch >= self.journal_end {
            self.shutdown.request();
        }
        Ok(())
    }
}
