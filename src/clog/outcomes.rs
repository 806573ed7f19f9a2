//! Records the journal's events as outcomes.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::abort::{Abort, AbortRecord, Chain, count_rows};
use super::disk::{Disk, Index, minute, stretch};
use super::page::{PageNumber, XidState};
use crate::journal::{Checkpoint, ChunkKind, Cursor, Event, Reader, Seen, Settled};
use crate::types::{Context, Mark, Position, Result, Timestamp, Xid, XidRange};

/// With this many pages changed, they are written without waiting for the timer.
const CHANGED_PAGES_MAX: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Head {
    checkpoint: Checkpoint,
    /// The xids that the source has been asked about. Outside it, silence means unknown.
    pub asked: Option<XidRange>,
    pub forgotten: Vec<XidRange>,
    /// The clog was rebuilt from a journal that had been trimmed.
    pub began_late: bool,
    /// Streamed or prepared, and not yet known to have ended.
    pub open: BTreeMap<Xid, Open>,
    pub mark: Option<Mark>,
    /// An abort that is not recorded yet happened after this.
    complete_to: Option<(Position, Timestamp)>,
    /// The pages of states before this one are gone.
    pub cut: PageNumber,
    /// Below this xid, aborts may have been removed for their age.
    pub expired: Xid,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Open {
    chain: Option<Chain>,
    /// It has rolled-back savepoints whose rows are not counted yet.
    uncounted: bool,
}

pub struct Clog {
    pub(super) disk: Disk,
    pub(super) head: Head,
    written: Head,
}

impl Clog {
    /// A clog that does not exist yet starts at `start`, the journal's oldest record.
    pub fn open(path: &Path, start: Cursor) -> Result<Self> {
        let (disk, head) =
            Disk::open(path).context(|| format!("cannot open {}", path.display()))?;
        let head: Head = head.unwrap_or_default();
        let mut clog = Self {
            disk,
            written: head.clone(),
            head,
        };
        clog.start_at(start);
        Ok(clog)
    }

    /// Moves a clog that has read nothing to the journal's oldest record.
    pub(super) fn start_at(&mut self, start: Cursor) {
        if self.head.checkpoint == Checkpoint::default() {
            (self.head.checkpoint.cursor, self.head.began_late) =
                (start, start > Cursor::default());
        }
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
        if self.head != self.written || self.disk.changed_count() > 0 {
            self.disk
                .write(&self.head)
                .context(|| "cannot write the clog")?;
            self.written = self.head.clone();
        }
        Ok(())
    }

    pub(super) fn write_if_full(&mut self) -> Result<()> {
        if self.disk.changed_count() >= CHANGED_PAGES_MAX {
            self.write()
        } else {
            Ok(())
        }
    }

    /// Recording an event twice changes nothing, so pages may be written in the middle of one.
    pub(super) fn record(&mut self, event: &Event, reader: &mut Reader) -> Result<()> {
        match *event {
            Event::Chunk(chunk) if chunk.kind == ChunkKind::Staged => {
                let open = self.head.open.entry(chunk.xid).or_default();
                let start = match chunk.previous {
                    None => Some(chunk.start),
                    Some(_) => open.chain.map(|chain| chain.start),
                };
                // Without its start, as in a rebuilt clog, the chain cannot be read.
                open.chain = start.map(|start| Chain {
                    start,
                    last: self.head.checkpoint.cursor,
                });
            }
            Event::Prepare { xid, .. } => drop(self.set(xid, XidState::Prepared)?),
            Event::Commit(commit) if commit.xid.is_normal() => {
                self.close(commit.xid, None, reader)?;
                if self.set(commit.xid, XidState::Committed)? {
                    self.disk
                        .states
                        .change(PageNumber::of(commit.xid).0)?
                        .commits
                        .push((commit.xid, commit.lsn, commit.time));
                }
            }
            Event::SubAbort {
                xid,
                subxid,
                by,
                time,
                late,
                ..
            } => {
                self.head.open.entry(xid).or_default().uncounted = true;
                if let Some(by) = by {
                    let abort = Abort {
                        parent: Some(xid),
                        ..self.bounded(subxid, Seen::Subtransaction, by, time)
                    };
                    self.abort(
                        Abort {
                            earliest_position: if late {
                                abort.earliest_position
                            } else {
                                Some(by)
                            },
                            ..abort
                        },
                        true,
                    )?;
                }
            }
            // With no position to give it, the next mark records it.
            Event::Abort { xid, by: None, .. } if self.state(xid)? == XidState::InProgress => {
                _ = self.head.open.entry(xid).or_default()
            }
            Event::Abort {
                xid,
                seen,
                ref gid,
                by: Some(by),
                exact,
                time,
                ..
            } => {
                let mut abort = Abort {
                    gid: gid.clone(),
                    ..self.bounded(xid, seen, by, time)
                };
                if exact {
                    abort.earliest_position = Some(by);
                }
                // Only a prepared transaction's rollback carries its time.
                if exact && seen == Seen::Prepared {
                    abort.earliest_time = Some(time);
                }
                self.abort(abort.clone(), true)?;
                self.close(xid, Some(&abort), reader)?;
            }
            Event::Mark {
                ref mark,
                ref settled,
            } => self.settle(mark, settled, reader)?,
            // What is sent again will lack the savepoints that are already rolled back.
            Event::Void | Event::Gap => {
                for xid in self
                    .head
                    .open
                    .iter()
                    .filter(|(_, open)| open.uncounted)
                    .map(|(xid, _)| *xid)
                    .collect::<Vec<Xid>>()
                {
                    self.count(xid, None, reader)?;
                }
            }
            Event::Chunk(_)
            | Event::Commit(_)
            | Event::Abort { .. }
            | Event::Progress(_)
            | Event::Began { .. }
            | Event::Copying { .. }
            | Event::Table { .. }
            | Event::Server(_) => {}
        }
        Ok(())
    }

    fn bounded(&self, xid: Xid, seen: Seen, position: Position, time: Timestamp) -> Abort {
        // The source's clock and ours may differ.
        let (earliest_position, earliest_time) = self
            .head
            .complete_to
            .map(|(at, then)| (at.min(position), then.min(time)))
            .unzip();
        Abort {
            xid,
            seen,
            position,
            time,
            earliest_position,
            earliest_time,
            parent: None,
            gid: None,
            tables: Vec::new(),
        }
    }

    fn state(&self, xid: Xid) -> Result<XidState> {
        match PageNumber::of(xid) {
            page if page < self.head.cut => Ok(XidState::Unknown),
            page => Ok(self.disk.states.get(page.0)?.state(xid)),
        }
    }

    fn set(&mut self, xid: Xid, state: XidState) -> Result<bool> {
        self.write_if_full()?;
        Ok(PageNumber::of(xid) >= self.head.cut
            && self
                .disk
                .states
                .change(PageNumber::of(xid).0)?
                .set(xid, state))
    }

    /// The first record of an abort keeps its bounds. `told` says whether the event names this xid.
    fn abort(&mut self, abort: Abort, told: bool) -> Result<Option<&mut AbortRecord>> {
        let (xid, page, told) = (
            abort.xid,
            PageNumber::of(abort.xid),
            told.then_some(self.head.checkpoint.cursor),
        );
        let is_new = self.set(xid, XidState::Aborted)?;
        if is_new {
            self.disk
                .set_indexed(Index::Position, stretch(abort.position), page, true);
            self.disk
                .set_indexed(Index::Time, minute(abort.time), page, true);
        }
        let records = self.disk.aborts.change(page.0)?;
        match records.binary_search_by_key(&xid, |record| record.abort.xid) {
            Ok(place) => {
                let record = &mut records[place];
                record.told = record.told.or(told);
                if record.abort.seen == Seen::Status {
                    (record.abort.seen, record.abort.parent) = (abort.seen, abort.parent);
                }
                Ok(Some(record))
            }
            Err(place) if is_new => {
                records.insert(
                    place,
                    AbortRecord {
                        abort,
                        chain: None,
                        told,
                    },
                );
                Ok(records.get_mut(place))
            }
            Err(_) => Ok(None),
        }
    }

    fn close(&mut self, top: Xid, aborted: Option<&Abort>, reader: &mut Reader) -> Result<()> {
        if self
            .head
            .open
            .get(&top)
            .is_some_and(|open| open.uncounted || aborted.is_some())
        {
            self.count(top, aborted, reader)?;
        }
        self.head.open.remove(&top);
        Ok(())
    }

    /// Gives a transaction's aborts their rows, in one pass over its chain however many savepoints it has.
    fn count(&mut self, top: Xid, aborted: Option<&Abort>, reader: &mut Reader) -> Result<()> {
        let Some(chain) = self.head.open.get(&top).and_then(|open| open.chain) else {
            return Ok(());
        };
        let counts = count_rows(reader, top, chain, |subxid| {
            Ok(aborted.is_some() || self.state(subxid)? == XidState::Aborted)
        })?;
        for (xid, tables) in counts {
            let abort = match aborted {
                Some(abort) if xid == top => abort.clone(),
                None if xid == top => continue,
                _ => {
                    // Without `aborted` there is a record already, and these bounds are not used.
                    let (position, time) = aborted
                        .map(|abort| (abort.position, abort.time))
                        .unwrap_or_default();
                    Abort {
                        parent: Some(top),
                        ..self.bounded(xid, Seen::Subtransaction, position, time)
                    }
                }
            };
            if let Some(record) = self
                .abort(abort, false)?
                .filter(|record| record.chain.is_none())
            {
                (record.abort.tables, record.chain) = (tables, Some(chain));
            }
        }
        self.head
            .open
            .entry(top)
            .and_modify(|open| open.uncounted = false);
        Ok(())
    }

    fn settle(&mut self, mark: &Mark, settled: &Settled, reader: &mut Reader) -> Result<()> {
        for xid in settled.aborted.iter().flat_map(|range| range.iter()) {
            let seen = if self.head.open.contains_key(&xid) {
                Seen::Stream
            } else {
                Seen::Status
            };
            let abort = self.bounded(xid, seen, mark.position, mark.time);
            self.abort(abort.clone(), true)?;
            self.close(xid, Some(&abort), reader)?;
        }
        let (unended, mut ended) = ([&settled.running, &settled.forgotten], 0);
        for xid in settled.asked.iter().flat_map(|range| range.iter()) {
            if xid.is_normal()
                && !unended
                    .iter()
                    .any(|ranges| XidRange::any_contains(ranges, xid))
            {
                ended += 1;
                // An outcome is final, so this leaves the aborted ones as they are.
                self.set(xid, XidState::Committed)?;
            }
        }
        // From here on nothing is written before the event is done: a count must not be added twice.
        *self.disk.ended.change(minute(mark.time))? += ended;
        for range in &settled.forgotten {
            match self.head.forgotten.last_mut() {
                Some(last) if last.start <= range.start && range.start <= last.end => {
                    last.end = last.end.max(range.end)
                }
                _ => self.head.forgotten.push(*range),
            }
        }
        self.head.open = self.head.open.split_off(&mark.xmin);
        // A clog that starts in the middle of the journal vouches only from its first mark on.
        let start = self.head.asked.map_or(settled.next, |asked| asked.start);
        self.head.asked = Some(XidRange {
            start,
            end: settled.next,
        });
        (self.head.mark, self.head.complete_to) =
            (Some(*mark), settled.complete_to.or(self.head.complete_to));
        Ok(())
    }
}
