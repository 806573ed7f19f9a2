//! The journal and its readers' state, opened by `run` or by a command while nothing runs.

use parking_lot::Mutex;

use super::control::{Answer, Request, answer};
use super::directory::{Directory, Manifest};
use super::status::{Positions, StagePosition};
use crate::base::{Fault, Result, Stop, Timestamp};
use crate::capture::Link;
use crate::clog::Clog;
use crate::feed;
use crate::journal::{Cursor, Journal, Progress, Tail};
use crate::store::Store;
use crate::vacuum::{self, Totals};

pub struct Stages {
    pub journal: Journal,
    pub clog: (Mutex<Clog>, Progress),
    pub store: Option<(Mutex<Store>, Progress)>,
    pub feed: Option<Progress>,
    /// `None` while nothing runs.
    pub link: Mutex<Option<Link>>,
    pub stop: Stop,
    vacuuming: Mutex<()>,
}

impl Stages {
    /// The caller holds the directory's file lock.
    pub fn open(directory: &Directory, manifest: &Manifest, journal: Journal, stop: Stop) -> Result<Self> {
        let clog = Clog::open(&directory.clog(), Cursor { batch: journal.start(), offset: 0 })?;
        let store = manifest.has_store.then(|| Store::open(&directory.store())).transpose()?;
        let feed =
            manifest.has_feed.then(|| feed::load_checkpoint(&directory.feed_checkpoint())).transpose()?;
        let progress = Progress::new(clog.checkpoint());
        Ok(Self {
            journal,
            clog: (Mutex::new(clog), progress),
            store: store
                .map(|store| (Progress::new(store.checkpoint()), store))
                .map(|(at, store)| (Mutex::new(store), at)),
            feed: feed.map(Progress::new),
            link: Mutex::default(),
            stop,
            vacuuming: Mutex::default(),
        })
    }

    /// The journal's readers, by name.
    pub fn readers(&self) -> impl Iterator<Item = (&'static str, &Progress)> {
        let apply = self.store.as_ref().map(|(_, progress)| ("apply", progress));
        [Some(("clog", &self.clog.1)), apply, self.feed.as_ref().map(|feed| ("feed", feed))]
            .into_iter()
            .flatten()
    }

    /// Whether every reader but those in `except` has done all that lies before `tail`.
    pub fn have_read(&self, tail: Tail, except: &[&str]) -> bool {
        self.readers()
            .all(|(name, progress)| except.contains(&name) || progress.reached().cursor.batch >= tail.end)
    }

    fn positions(&self) -> Positions {
        let mark = self.clog.0.lock().newest_mark();
        let tail = self.journal.tail();
        let stage = |(name, progress): (&str, &Progress)| {
            let reached = progress.reached();
            let lag_bytes = tail.end.0.saturating_sub(reached.cursor.batch.0);
            StagePosition { stage: name.into(), position: reached.position, lag_bytes }
        };
        Positions {
            link: self.link.lock().clone(),
            position: tail.position,
            mark,
            journal_bytes: self.journal.size_bytes(),
            stages: self.readers().map(stage).collect(),
        }
    }

    /// Answers what needs no source. It may block for long.
    pub fn answer(&self, request: &Request) -> Result<Answer> {
        match request {
            Request::Clog(question) => question.answer(&self.clog.0, &self.journal),
            Request::Vacuum(options) => answer(self.vacuum(options)?),
            Request::Positions => answer(self.positions()),
            Request::Wait(_) | Request::Drop => Err(Fault::halt("pgwake is not running")),
        }
    }

    pub fn vacuum(&self, options: &vacuum::Options) -> Result<Totals> {
        let _alone = self.vacuuming.lock();
        let totals = match &self.store {
            Some((store, _)) => vacuum::vacuum(store, options, &self.stop)?,
            None => Totals::default(),
        };
        if !options.dry_run {
            let mut clog = self.clog.0.lock();
            let xmin = match self.store {
                Some(_) => totals.horizon.xmin,
                None => clog.older_than(Timestamp::now().minus(options.retain))?,
            };
            clog.cut(xmin)?;
        }
        Ok(totals)
    }
}
