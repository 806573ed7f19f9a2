//! The real stages on files in memory, moved one durable step at a time.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use super::backfill::Backfill;
use super::feed::{Failures, Feed};
use super::postgres::{Postgres, START};
use super::sender::{Sender, Sent};
use super::table::{Action, Write};
use crate::backfill::event;
use crate::capture::{self, Message, Opening, TableMasker, Tracker};
use crate::clog::{self, Clog};
use crate::feed::Guarantee;
use crate::journal::{
    self, Appender, Builder, Change, ChunkKind, Commit, Cursor, Event, Job, Journal, Op, Reader,
    Settled, TableState, Work,
};
use crate::replica::IndexHandle;
use crate::replica::vacuum::{Activities, Hold, Holder, Limits, Options, Pass};
use crate::row::{Fingerprint, Relation};
use crate::types::{Error, Lsn, Mark, Position, Timestamp, Xid, Xid32, XidRange};

/// Small, so that a history has several segments.
const SEGMENT_BYTES: u64 = 1500;
const NEVER: Timestamp = Timestamp(0);

/// What capture has in memory, and loses with its connection.
struct Connection {
    sender: Sender,
    tracker: Tracker,
    sample: Option<(Mark, Settled)>,
    backfill: Backfill,
}

/// One data directory with all its stages.
pub struct Pipeline {
    journal: Journal,
    builder: Builder,
    appender: Appender,
    relation: Arc<Relation>,
    connection: Connection,
    pub store: IndexHandle,
    pub clog: Option<Clog>,
    pub feed: Feed,
    /// The aborted inserts, dead versions and aborted xmaxes that vacuum has removed.
    pub vacuumed: [u64; 3],
    home: tempfile::TempDir,
}

impl Connection {
    fn new(postgres: &Postgres, relation: &Arc<Relation>, from: Position) -> Self {
        let mut tracker = Tracker::new(postgres.snapshot().xmax, 18_00_00);
        tracker.describe(TableMasker::unmasked(relation.clone()));
        Self {
            sender: Sender::new(from),
            tracker,
            sample: None,
            backfill: Backfill::default(),
        }
    }
}

/// Journals a first copy that has no rows.
fn begin_history(builder: &mut Builder, relation: &Arc<Relation>, first_xid: Xid) {
    let xid = Xid::FROZEN;
    let lsn = Lsn(START.0 - 1);
    builder.push_change(relation, Change::new(lsn, Op::Declare));
    builder.close_chunk(xid, ChunkKind::Ordinary(lsn));
    let last = builder.state().last_link(xid);
    builder.push_event(Event::Commit(Commit {
        xid,
        lsn,
        end: START,
        time: NEVER,
        sent: NEVER,
        previous: None,
        last,
    }));
    let mark = Mark {
        xmin: first_xid,
        position: START,
        time: NEVER,
    };
    builder.push_event(Event::Began {
        mark,
        snapshot: None,
    });
    let settled = Settled {
        next: mark.xmin,
        ..Settled::default()
    };
    builder.push_event(Event::Mark { mark, settled });
}

/// The error of a step that is cut short.
fn killed() -> Error {
    Error::unavailable("killed")
}

impl Pipeline {
    pub fn new(postgres: &Postgres, guarantee: Guarantee) -> Self {
        let home = tempfile::tempdir_in("/dev/shm")
            .or_else(|_| tempfile::tempdir())
            .unwrap();
        let (journal, mut builder) =
            journal::recover(&home.path().join("journal"), SEGMENT_BYTES).unwrap();
        let relation = postgres.identity.relation();
        begin_history(&mut builder, &relation, postgres.first_xid);
        let mut pipeline = Self {
            appender: Appender::new(journal.clone()),
            connection: Connection::new(postgres, &relation, START),
            store: IndexHandle::open(&home.path().join("store"), false).unwrap(),
            clog: None,
            feed: Feed::new(home.path(), guarantee),
            vacuumed: [0; 3],
            journal,
            builder,
            relation,
            home,
        };
        if !postgres.initial.is_empty() {
            pipeline.request_backfill();
        }
        pipeline.sync();
        pipeline
    }

    pub fn open_clog(&mut self) {
        self.clog = Some(Clog::open(&self.home.path().join("clog"), Cursor::default()).unwrap());
    }

    /// The table, while it has a job.
    fn job(&self) -> Option<TableState> {
        self.builder
            .state()
            .tables
            .values()
            .find(|table| table.job.is_some())
            .cloned()
    }

    pub fn request_backfill(&mut self) {
        if self.job().is_some() || !self.connection.tracker.is_between() {
            return;
        }
        let fingerprint = Fingerprint::example();
        let job = Some(Job::new(Work::Backfill(None), "it is being backfilled"));
        self.builder.push_event(event(&TableState {
            job,
            ..TableState::new(self.relation.oid, fingerprint)
        }));
    }

    pub fn backfill(&mut self, postgres: &mut Postgres, random: &mut Rng) {
        if let Some(table) = self.job() {
            self.connection.backfill.step(
                &table,
                postgres,
                &self.journal,
                self.home.path(),
                random,
            );
        }
    }

    /// The positions from each backfill's request to its end.
    pub fn backfills(&self) -> Vec<Range<Position>> {
        let mut reader = Reader::new(self.journal.clone(), Cursor::default()).unwrap();
        let mut ranges: Vec<Range<Position>> = Vec::new();
        let mut position = Position::default();
        let mut has_job = false;
        while let Some((_, event)) = reader.next_event().unwrap() {
            position = position.max(event.position());
            let running = ranges
                .last_mut()
                .filter(|range| range.end == Position(u64::MAX));
            match (event, running) {
                (Event::Table { table, .. }, None) if table.job.is_some() => {
                    has_job = true;
                    ranges.push(position..Position(u64::MAX));
                }
                (Event::Table { table, .. }, _) => has_job = table.job.is_some(),
                (Event::Commit(_), Some(range)) if !has_job => range.end = position,
                _ => {}
            }
        }
        ranges
    }

    /// Lets the backfill write, as capture does before a commit or a keepalive at `next`.
    fn open_before(&mut self, next: Lsn) {
        let is_open =
            self.connection.tracker.is_between() && next.0 > self.builder.state().position.0;
        if let Some(table) = self
            .job()
            .filter(|_| is_open && self.connection.backfill.wants_opening(next))
        {
            self.sync();
            let opening = Opening {
                journal: &mut self.builder,
                lsn: Lsn(next.0 - 1),
                time: NEVER,
                sighted: Vec::new(),
            };
            self.connection
                .backfill
                .write(opening, &table, &self.relation, &self.journal);
        }
    }

    /// Takes one message. Says whether the stream had more than a keepalive at its end.
    pub fn capture(&mut self, postgres: &Postgres, random: &mut Rng) -> bool {
        let (lsn, sent) = self.connection.sender.next(postgres, random);
        match &sent {
            Sent::KeepAlive(position) => self.open_before(position.first_uncovered()),
            Sent::Message(message) => message
                .commit_lsn()
                .into_iter()
                .for_each(|next| self.open_before(next)),
            Sent::Write(..) => {}
        }
        let Connection {
            tracker, sample, ..
        } = &mut self.connection;
        let journal = &mut self.builder;
        let mut tuples = Default::default();
        let message = match sent {
            Sent::KeepAlive(position) => {
                capture::progress(position, journal);
                if let Some((mark, settled)) = sample.take_if(|(mark, _)| mark.position <= position)
                {
                    tracker.mark(mark, settled, journal);
                }
                return position < postgres.end();
            }
            Sent::Message(message) => message,
            Sent::Write(Write { by, action }, is_streamed) => {
                let by = is_streamed.then_some(Xid32(by.0 as u32));
                let table = self.relation.oid;
                match action {
                    Action::Truncate => Message::Truncate {
                        by,
                        tables: vec![table],
                    },
                    _ => Message::Change {
                        by,
                        table,
                        op: action.op(postgres.identity, &mut tuples),
                    },
                }
            }
        };
        if let Some((xid, subxids)) = tracker.subxids_in_doubt(&message) {
            for subxid in subxids
                .iter()
                .flat_map(|range| range.iter())
                .filter(|subxid| postgres.outcomes.get(subxid) == Some(&false))
            {
                capture::sub_abort(xid, subxid, Some(Position(lsn.0)), NEVER, true, journal);
            }
        }
        tracker.step(message, lsn, NEVER, journal).unwrap();
        true
    }

    pub fn sample(&mut self, postgres: &Postgres) {
        let journal_state = self.builder.state();
        let snapshot = postgres.snapshot();
        let asked = [
            &journal_state.running[..],
            &[XidRange {
                start: journal_state.unasked,
                end: snapshot.xmax,
            }],
        ]
        .concat();
        let mut settled = Settled {
            next: snapshot.xmax,
            ..Settled::default()
        };
        for xid in asked
            .iter()
            .flat_map(|range| range.iter())
            .filter(|xid| xid.is_normal())
        {
            match postgres.outcomes.get(&xid) {
                None => XidRange::push(&mut settled.running, xid),
                Some(false) => XidRange::push(&mut settled.aborted, xid),
                Some(true) => {}
            }
        }
        let mark = Mark {
            xmin: snapshot.xmin,
            position: postgres.end(),
            time: NEVER,
        };
        self.connection
            .sample
            .get_or_insert((mark, Settled { asked, ..settled }));
    }

    pub fn sync(&mut self) {
        self.builder
            .seal()
            .iter()
            .for_each(|batch| self.appender.write(batch).unwrap());
        self.appender.sync().unwrap();
    }

    pub fn reconnect(&mut self, postgres: &Postgres) {
        self.builder.push_event(Event::Void);
        self.connection = Connection::new(postgres, &self.relation, self.builder.state().position);
    }

    /// Kills the process. The batch being written is torn at any byte, or whole but unconfirmed.
    pub fn crash(&mut self, postgres: &Postgres, random: &mut Rng) {
        let directory = self.home.path().join("journal");
        let confirmed = self.journal.tail();
        self.builder
            .seal()
            .iter()
            .for_each(|batch| self.appender.write(batch).unwrap());
        let newest: PathBuf = directory
            .read_dir()
            .unwrap()
            .map(|entry| entry.unwrap().path())
            .max()
            .unwrap();
        let file = std::fs::File::options().write(true).open(newest).unwrap();
        let lost = if random.bool() {
            0
        } else {
            random.u64(..=self.appender.written.end.0 - confirmed.end.0)
        };
        file.set_len(file.metadata().unwrap().len() - lost).unwrap();

        (self.journal, self.builder) = journal::recover(&directory, SEGMENT_BYTES).unwrap();
        assert!(
            self.builder.state().position >= confirmed.position,
            "more was confirmed to the slot than is left"
        );
        self.appender = Appender::new(self.journal.clone());
        self.store = IndexHandle::open(&self.store.path, false).unwrap();
        self.feed.crash();
        self.reconnect(postgres);
    }

    /// Runs so many store transactions, some of which die before their commit.
    pub fn apply(&mut self, transactions: usize, random: &mut Rng) {
        let mut store = self.store.writer.lock();
        let mut reader = Reader::new(self.journal.clone(), store.checkpoint().cursor).unwrap();
        for _ in 0..transactions {
            reader.seek(store.checkpoint().cursor);
            if !reader.has_more() {
                break;
            }
            let _ = store.transaction(|store| {
                crate::replica::apply::step(store, &mut reader).unwrap();
                if random.u8(..30) == 0 {
                    Err(killed())
                } else {
                    Ok(())
                }
            });
        }
        self.clog
            .iter_mut()
            .for_each(|clog| _ = clog::catch_up(clog, &self.journal).unwrap());
    }

    /// Vacuums with a reader pinned at `up_to`. It dies after so many `steps`.
    pub fn vacuum(&mut self, up_to: u64, steps: usize) {
        let limits = Limits {
            retain: Duration::ZERO,
            work_bytes: 600,
            truncate: false,
        };
        let left = Mutex::new(0..steps);
        let check = || left.lock().next().map(drop).ok_or_else(killed);
        let holds = vec![Hold {
            holder: Holder::Retain { seconds: 0 },
            position: Position(up_to),
        }];
        let pass = Pass {
            store: &self.store,
            limits,
            holds,
            activities: &Activities::default(),
            check: &check,
        };
        match pass.by_command(&Options {
            table: None,
            limits,
            dry_run: false,
            full: false,
            freeze: false,
        }) {
            Ok(report) => {
                let counts = report.totals.counts;
                let counts = [
                    counts.aborted_inserts,
                    counts.dead_versions,
                    counts.xmax_cleared,
                ];
                self.vacuumed
                    .iter_mut()
                    .zip(counts)
                    .for_each(|(all, count)| *all += count);
            }
            Err(error) => assert_eq!(error, killed()),
        }
    }

    pub fn run_feed(&mut self, failures: Failures, random: &mut Rng) {
        self.feed.run(&self.journal, failures, random);
    }

    /// Brings every stage to the source's end.
    pub fn catch_up(&mut self, postgres: &mut Postgres, random: &mut Rng) {
        let mut steps = 0..1000;
        while self.job().is_some() {
            steps.next().expect("the backfill does not end");
            self.backfill(postgres, random);
            while self.capture(postgres, random) {}
        }
        self.connection.sample = None;
        self.sample(postgres);
        while self.capture(postgres, random) || self.connection.sample.is_some() {}
        self.sync();
        self.apply(usize::MAX, random);
        self.run_feed(Failures::Never, random);
    }
}
