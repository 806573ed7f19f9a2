//! Records the journal's events as outcomes, and answers for any xid.

use std::collections::BTreeSet;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::page::{Abort, PageNumber, XidState};
use super::pages::Pages;
use crate::base::{Context, Lsn, Mark, Result, Timestamp, Xid, XidRange};
use crate::journal::{Checkpoint, ChunkKind, Cursor, Event, Seen, Settled};

/// With this many pages changed, they are written without waiting for the timer.
const CHANGED_PAGES_MAX: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Head {
    checkpoint: Checkpoint,
    /// The xids that the source has been asked about. Outside it, silence means unknown.
    asked: Option<XidRange>,
    forgotten: Vec<XidRange>,
    /// Streamed, and not yet known to have ended.
    streamed: BTreeSet<Xid>,
    mark: Option<Mark>,
    /// Pages before this one have lost their commit details.
    cut: PageNumber,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct XidReport {
    pub xid: Xid,
    pub state: XidState,
    pub commit_lsn: Option<Lsn>,
    pub commit_time: Option<Timestamp>,
    pub abort: Option<Abort>,
}

pub struct Clog {
    pages: Pages,
    head: Head,
    written: Head,
}

impl Clog {
    /// A clog that does not exist yet starts at `start`, the journal's oldest record.
    pub fn open(path: &Path, start: Cursor) -> Result<Self> {
        let (pages, head) = Pages::open(path).context(|| format!("cannot open {}", path.display()))?;
        let head: Head = head.unwrap_or(Head {
            checkpoint: Checkpoint { cursor: start, ..Checkpoint::default() },
            ..Head::default()
        });
        Ok(Self { pages, written: head.clone(), head })
    }

    pub fn checkpoint(&self) -> Checkpoint {
        self.head.checkpoint
    }

    pub fn newest_mark(&self) -> Option<Mark> {
        self.head.mark
    }

    pub fn durable_checkpoint(&self) -> Checkpoint {
        self.written.checkpoint
    }

    pub(super) fn checkpoint_mut(&mut self) -> &mut Checkpoint {
        &mut self.head.checkpoint
    }

    pub fn write(&mut self) -> Result<()> {
        if self.head != self.written || self.pages.changed_count() > 0 {
            self.pages.write(&self.head).context(|| "cannot write the clog")?;
            self.written = self.head.clone();
        }
        Ok(())
    }

    /// Recording an event twice changes nothing, so pages may be written in the middle of one.
    pub(super) fn record(&mut self, event: &Event) -> Result<()> {
        match event {
            Event::Chunk(chunk) if chunk.kind == ChunkKind::Staged => {
                self.head.streamed.insert(chunk.xid);
            }
            Event::Prepare { xid, .. } => drop(self.set(*xid, XidState::Prepared)?),
            Event::Commit(commit) if commit.xid.is_normal() => {
                if self.set(commit.xid, XidState::Committed)? {
                    self.pages.change(PageNumber::of(commit.xid))?.commits.push((
                        commit.xid,
                        commit.lsn,
                        commit.time,
                    ));
                }
            }
            &Event::SubAbort { xid, subxid, time, .. } => {
                let (seen, position) = (Seen::Subtransaction, self.head.checkpoint.position);
                self.abort(Abort { xid: subxid, seen, position, time, parent: Some(xid), gid: None })?;
            }
            &Event::Abort { xid, seen, ref gid, end, time } => {
                self.abort(Abort { xid, seen, position: end, time, parent: None, gid: gid.clone() })?;
            }
            Event::Mark { mark, settled } => self.settle(mark, settled)?,
            Event::Chunk(_) | Event::Commit(_) | Event::Progress(_) | Event::Void => {}
        }
        Ok(())
    }

    fn set(&mut self, xid: Xid, state: XidState) -> Result<bool> {
        if self.pages.changed_count() >= CHANGED_PAGES_MAX {
            self.write()?;
        }
        self.head.streamed.remove(&xid);
        Ok(self.pages.change(PageNumber::of(xid))?.set(xid, state))
    }

    fn abort(&mut self, abort: Abort) -> Result<()> {
        if self.set(abort.xid, XidState::Aborted)? {
            self.pages.change(PageNumber::of(abort.xid))?.aborts.insert(abort.xid, abort);
        }
        Ok(())
    }

    fn settle(&mut self, mark: &Mark, settled: &Settled) -> Result<()> {
        for xid in settled.aborted.iter().flat_map(|range| range.iter()) {
            let seen = if self.head.streamed.contains(&xid) { Seen::Stream } else { Seen::Status };
            self.abort(Abort {
                xid,
                seen,
                position: mark.position,
                time: mark.time,
                parent: None,
                gid: None,
            })?;
        }
        let listed = [&settled.aborted, &settled.running, &settled.forgotten];
        for xid in settled.asked.iter().flat_map(|range| range.iter()) {
            if xid.is_normal() && !listed.iter().any(|ranges| XidRange::any_contains(ranges, xid)) {
                self.set(xid, XidState::Committed)?;
            }
        }
        for range in &settled.forgotten {
            match self.head.forgotten.last_mut() {
                Some(last) if last.start <= range.start && range.start <= last.end => {
                    last.end = last.end.max(range.end)
                }
                _ => self.head.forgotten.push(*range),
            }
        }
        // A clog that starts in the middle of the journal vouches only from its first mark on.
        let start = self.head.asked.map_or(settled.next, |asked| asked.start);
        self.head.asked = Some(XidRange { start, end: settled.next });
        self.head.mark = Some(*mark);
        Ok(())
    }

    pub fn look_up(&self, xid: Xid) -> Result<XidReport> {
        let page = self.pages.get(PageNumber::of(xid))?;
        let asked = self.head.asked.is_some_and(|asked| asked.contains(xid))
            && xid.is_normal()
            && !self.head.forgotten.iter().any(|range| range.contains(xid));
        let state = match page.state(xid) {
            XidState::InProgress if !asked && !self.head.streamed.contains(&xid) => XidState::Unknown,
            state => state,
        };
        let commit = page.commits.iter().find(|(committed, ..)| *committed == xid);
        Ok(XidReport {
            xid,
            state,
            commit_lsn: commit.map(|(_, lsn, _)| *lsn),
            commit_time: commit.map(|(.., time)| *time),
            abort: page.aborts.get(&xid).cloned(),
        })
    }

    /// The next aborts in xid order, about a page of them; none means that there are no more.
    pub fn aborts_from(&self, from: Xid) -> Result<Vec<Abort>> {
        let mut next = PageNumber::of(from);
        let mut aborts = Vec::new();
        while let Some(number) = self.pages.first_from(next)?.filter(|_| aborts.len() < 1000) {
            aborts.extend(self.pages.get(number)?.aborts.range(from..).map(|(_, abort)| abort.clone()));
            next = PageNumber(number.0 + 1);
        }
        Ok(aborts)
    }

    /// Drops the commit LSNs and times of the pages that lie wholly below `xmin`.
    pub fn cut(&mut self, xmin: Xid) -> Result<()> {
        while let Some(number) =
            self.pages.first_from(self.head.cut)?.filter(|number| *number < PageNumber::of(xmin))
        {
            self.pages.change(number)?.commits = Vec::new();
            self.head.cut = PageNumber(number.0 + 1);
            if self.pages.changed_count() >= CHANGED_PAGES_MAX {
                self.write()?;
            }
        }
        self.write()
    }

    /// Without a store there is no horizon; this is the xid below which all commits are older than `time`.
    pub fn older_than(&self, time: Timestamp) -> Result<Xid> {
        let mut next = self.head.cut;
        while let Some(number) = self.pages.first_from(next)? {
            if let Some((xid, ..)) = self.pages.get(number)?.commits.iter().find(|(.., at)| *at >= time) {
                return Ok(*xid);
            }
            next = PageNumber(number.0 + 1);
        }
        Ok(self.head.asked.map_or(Xid(0), |asked| asked.end))
    }
}
