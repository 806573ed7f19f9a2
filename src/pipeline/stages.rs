//! The journal and its readers' state, opened by `run` or by a command while nothing runs.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use super::control::{Answer, Request, answer};
use super::directory::{Directory, Manifest};
use super::pins;
use super::status::{Positions, StagePosition, seconds};
use crate::backfill::BackfillStatus;
use crate::capture::{CaptureStats, ConnectionState};
use crate::clog::Clog;
use crate::feed;
use crate::journal::{Cursor, Journal, Progress, Tail};
use crate::replica::vacuum::{Activities, Autovacuum, Hold, Holder, Limits, Options, Pass, Report};
use crate::replica::{Replica, Scope, Snapshot};
use crate::runtime::Shutdown;
use crate::types::{Error, Result, Timestamp};

pub struct Stages {
    pub directory: Directory,
    pub journal: Journal,
    pub clog: (Mutex<Clog>, Progress),
    pub store: Option<Replica>,
    pub feed: Option<Progress>,
    /// `None` while nothing runs.
    pub link: Mutex<Option<ConnectionState>>,
    pub pulse: Mutex<CaptureStats>,
    pub shutdown: Shutdown,
    pub board: BackfillStatus,
    /// The feed takes old rows from the store, and so holds the horizon.
    full_rows: bool,
    vacuuming: Mutex<()>,
    /// Commands that wait to vacuum. Autovacuum gives way to them.
    waiting: AtomicUsize,
    activities: Activities,
}

impl Stages {
    /// The caller holds the directory's file lock.
    pub fn open(
        directory: &Directory,
        manifest: &Manifest,
        journal: Journal,
        shutdown: Shutdown,
    ) -> Result<Self> {
        let clog = Clog::open(
            &directory.clog(),
            Cursor {
                batch: journal.start(),
                offset: 0,
            },
        )?;
        let store = manifest
            .has_store
            .then(|| {
                Replica::open(
                    &directory.store(),
                    directory.shipped_checkpoint(),
                    manifest.full_rows,
                )
            })
            .transpose()?;
        let feed = manifest
            .has_feed
            .then(|| feed::load_checkpoint(&directory.feed_checkpoint()))
            .transpose()?;
        let progress = Progress::new(clog.checkpoint());
        Ok(Self {
            directory: directory.clone(),
            journal,
            clog: (Mutex::new(clog), progress),
            store,
            feed: feed.map(Progress::new),
            link: Mutex::default(),
            pulse: Mutex::default(),
            board: BackfillStatus::default(),
            shutdown,
            full_rows: manifest.full_rows,
            vacuuming: Mutex::default(),
            waiting: AtomicUsize::new(0),
            activities: Activities::default(),
        })
    }

    pub fn snapshot(&self, scope: Scope) -> Result<Snapshot> {
        let store = self.store.as_ref().ok_or_else(|| {
            Error::halt("this process keeps no replica").remedy("run it with --store sqlite")
        })?;
        store.snapshot(scope)
    }

    /// The journal's readers, by name.
    pub fn readers(&self) -> impl Iterator<Item = (&'static str, &Progress)> {
        let apply = self.store.as_ref().map(|store| ("apply", store.progress()));
        [
            Some(("clog", &self.clog.1)),
            apply,
            self.feed.as_ref().map(|feed| ("feed", feed)),
        ]
        .into_iter()
        .flatten()
    }

    /// Whether every reader but those in `except` has done all that lies before `tail`.
    pub fn have_read(&self, tail: Tail, except: &[&str]) -> bool {
        self.readers()
            .all(|(name, progress)| except.contains(&name) || progress.has_read(tail.end))
    }

    pub fn positions(&self) -> Positions {
        let clog = self.clog.0.lock();
        let (mark, clog_cut) = (clog.newest_mark(), clog.cut_at());
        drop(clog);
        let tail = self.journal.tail();
        let stage = |(name, progress): (&str, &Progress)| {
            let reached = progress.reached();
            let lag_bytes = tail.end.0.saturating_sub(reached.cursor.batch.0);
            let waited = self
                .journal
                .time_at(reached.cursor)
                .ok()
                .flatten()
                .map(Timestamp::age);
            let still = progress.still_for();
            let stalled = if lag_bytes > 0 {
                waited.map_or(still, |waited| waited.min(still))
            } else {
                Duration::ZERO
            };
            StagePosition {
                stage: name.into(),
                position: reached.position,
                lag_bytes,
                lag_seconds: seconds(waited.unwrap_or(stalled)),
                stalled_seconds: seconds(stalled),
            }
        };
        Positions {
            link: self.link.lock().clone(),
            pulse: *self.pulse.lock(),
            position: tail.position,
            mark,
            journal_bytes: self.journal.size_bytes(),
            stages: self.readers().map(stage).collect(),
            clog_cut,
            holds: self.holds(),
            vacuum: self.activities.list(),
            backfills: self.board.backfills.lock().clone(),
        }
    }

    /// Answers what needs no source. It may block for long.
    pub fn answer(&self, request: &Request) -> Result<Answer> {
        match request {
            Request::Clog(question) => question.answer(&self.clog.0),
            Request::Vacuum(options) => answer(self.vacuum(options)?),
            Request::Positions => answer(self.positions()),
            Request::Health | Request::Console => answer(()),
            Request::Wait(_) | Request::Applied(_) | Request::Mend(_) | Request::Drop => {
                Err(Error::halt("pgwake is not running"))
            }
        }
    }

    fn holds(&self) -> Vec<Hold> {
        let hold = |stage: &str, progress: &Progress| Hold {
            holder: Holder::Stage {
                stage: stage.into(),
            },
            position: progress.durable().position,
        };
        let feed = self
            .feed
            .iter()
            .filter(|_| self.full_rows)
            .map(|feed| hold("feed", feed));
        // Searches are readers too, at the position that the aliases show.
        let aliases = self
            .store
            .iter()
            .filter_map(Replica::held_at)
            .map(|position| Hold {
                holder: Holder::Stage {
                    stage: "apply".into(),
                },
                position,
            });
        feed.chain(aliases)
            .chain(pins::holds(&self.directory))
            .collect()
    }

    fn vacuum(&self, options: &Options) -> Result<Report> {
        self.waiting.fetch_add(1, Ordering::SeqCst);
        let _alone = self.vacuuming.lock();
        self.waiting.fetch_sub(1, Ordering::SeqCst);
        self.pass(
            options.limits,
            options.freeze && !options.dry_run,
            false,
            Ok(options),
        )
    }

    pub fn autovacuum(&self, auto: &mut Autovacuum, limits: Limits) -> Result<Report> {
        let _alone = self.vacuuming.lock();
        self.pass(limits, true, true, Err(auto))
    }

    fn pass(
        &self,
        limits: Limits,
        cuts_clog: bool,
        gives_way: bool,
        run: Result<&Options, &mut Autovacuum>,
    ) -> Result<Report> {
        let check = || match self.shutdown.is_requested()
            || (gives_way && self.waiting.load(Ordering::SeqCst) > 0)
        {
            true => Err(Error::unavailable("vacuum was interrupted")),
            false => Ok(()),
        };
        let store = self.store.as_ref().map(Replica::maintenance);
        let pass = store.as_ref().map(|store| Pass {
            store,
            limits,
            holds: self.holds(),
            activities: &self.activities,
            check: &check,
        });
        let report = pass
            .as_ref()
            .map(|pass| match run {
                Ok(options) => pass.by_command(options),
                Err(auto) => auto.wake(pass, &self.shutdown),
            })
            .transpose()?;
        if cuts_clog {
            let mut clog = self.clog.0.lock();
            let xmin = match &report {
                Some(report) => report.totals.frozen_xid,
                None => clog.older_than(Timestamp::now().minus(limits.retain))?,
            };
            clog.cut(xmin)?;
        }
        Ok(report.unwrap_or_default())
    }
}
