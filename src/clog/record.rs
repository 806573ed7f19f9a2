//! Records the journal's events as outcomes.

use super::abort::{Abort, AbortRecord, Chain, count_rows};
use super::disk::IndexChange;
use super::format::v1::minute;
use super::outcomes::Clog;
use super::page::{PageNumber, XidState};
use crate::journal::{
    AbortPosition, Aborted, Chunk, Commit, Cursor, Event, Reader, Seen, Settled, SubAborted,
    Transition,
};
use crate::types::{Mark, Position, Result, Timestamp, Xid, XidRange};

impl Clog {
    /// Records the event at the checkpoint. Doing so twice changes nothing, so pages may be written
    /// in the middle of one.
    pub(super) fn record(&mut self, event: &Event, reader: &mut Reader) -> Result<()> {
        if let Event::Mark { mark, settled } = event {
            return self.settle(mark, settled, reader);
        }
        match Transition::of(event, self.head.checkpoint.position) {
            Some(Transition::Staged(chunk)) => self.record_staged(chunk),
            Some(Transition::SubAborted(abort)) => self.record_sub_abort(abort)?,
            // The source has prepared it, whether or not the stream will send it again.
            Some(Transition::Prepared { xid, .. }) => _ = self.set(xid, XidState::Prepared)?,
            Some(Transition::Committed(commit)) => self.record_commit(commit, reader)?,
            Some(Transition::Aborted(abort)) => self.record_abort(abort, reader)?,
            // A withdrawal changes no outcome. But what is sent again will lack the savepoints that
            // are already rolled back, so this is the last chance to count their rows.
            Some(Transition::Withdrawn(_)) => self.count_uncounted(reader)?,
            Some(Transition::Ordinary { .. }) | None => {}
        }
        Ok(())
    }

    /// The cursor of the event that is being recorded.
    fn here(&self) -> Cursor {
        self.head.checkpoint.cursor
    }

    fn record_staged(&mut self, chunk: &Chunk) {
        let last = self.here();
        let open = self.head.open.entry(chunk.xid).or_default();
        let start = match chunk.previous {
            None => Some(chunk.start),
            Some(_) => open.chain.map(|chain| chain.start),
        };
        // Without its start, as in a rebuilt clog, the chain cannot be read.
        open.chain = start.map(|start| Chain { start, last });
    }

    fn record_commit(&mut self, commit: &Commit, reader: &mut Reader) -> Result<()> {
        if !commit.xid.is_normal() {
            return Ok(());
        }
        self.close(commit.xid, None, reader)?;
        if self.set(commit.xid, XidState::Committed)? {
            let page = self.disk.states.change(PageNumber::of(commit.xid).0)?;
            page.commits.push((commit.xid, commit.lsn, commit.time));
        }
        Ok(())
    }

    fn record_sub_abort(&mut self, aborted: SubAborted) -> Result<()> {
        self.head.open.entry(aborted.xid).or_default().uncounted = true;
        let Some(position) = aborted.position.upper_bound() else {
            return Ok(());
        };
        let mut abort = self.bounded(aborted.subxid, Seen::Subtransaction, position, aborted.time);
        abort.parent = Some(aborted.xid);
        if let AbortPosition::Exact(position) = aborted.position {
            abort.earliest_position = Some(position);
        }
        self.abort(abort, Some(self.here())).map(drop)
    }

    fn record_abort(&mut self, aborted: Aborted<'_>, reader: &mut Reader) -> Result<()> {
        let Aborted {
            xid, seen, time, ..
        } = aborted;
        let Some(position) = aborted.position.upper_bound() else {
            // The next mark gives it a position, and knows from this entry that the stream saw it.
            if self.state(xid)? == XidState::InProgress {
                self.head.open.entry(xid).or_default();
            }
            return Ok(());
        };
        let mut abort = self.bounded(xid, seen, position, time);
        abort.gid = aborted.gid.map(String::from);
        if let AbortPosition::Exact(position) = aborted.position {
            abort.earliest_position = Some(position);
            // Only a prepared transaction's rollback carries its time.
            if seen == Seen::Prepared {
                abort.earliest_time = Some(time);
            }
        }
        self.abort(abort.clone(), Some(self.here()))?;
        self.close(xid, Some(&abort), reader)
    }

    /// Counts the rows of every open transaction's rolled-back savepoints.
    fn count_uncounted(&mut self, reader: &mut Reader) -> Result<()> {
        let uncounted = self.head.open.iter().filter(|(_, open)| open.uncounted);
        for xid in Vec::from_iter(uncounted.map(|(xid, _)| *xid)) {
            self.count(xid, None, reader)?;
        }
        Ok(())
    }

    /// An abort that had happened by `position` and `time`, and after the last complete mark.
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

    /// Sets a state, unless the xid has an outcome or its page is cut. Says whether it did.
    fn set(&mut self, xid: Xid, state: XidState) -> Result<bool> {
        self.write_if_full()?;
        Ok(PageNumber::of(xid) >= self.head.cut
            && self
                .disk
                .states
                .change(PageNumber::of(xid).0)?
                .set(xid, state))
    }

    /// Records an abort, and returns its record if it still has one. An earlier record keeps its
    /// bounds. `named_at` is the event's cursor, if the event names this xid.
    fn abort(
        &mut self,
        abort: Abort,
        named_at: Option<Cursor>,
    ) -> Result<Option<&mut AbortRecord>> {
        let xid = abort.xid;
        let is_new = self.set(xid, XidState::Aborted)?;
        if is_new {
            self.disk.change_indexes(&abort, IndexChange::Add);
        }
        let records = self.disk.aborts.change(PageNumber::of(xid).0)?;
        match records.binary_search_by_key(&xid, |record| record.abort.xid) {
            Ok(place) => {
                let record = &mut records[place];
                record.named_at = record.named_at.or(named_at);
                if record.abort.seen == Seen::Status {
                    record.abort.seen = abort.seen;
                    record.abort.parent = abort.parent;
                }
                Ok(Some(record))
            }
            Err(place) if is_new => {
                records.insert(
                    place,
                    AbortRecord {
                        abort,
                        chain: None,
                        named_at,
                    },
                );
                Ok(records.get_mut(place))
            }
            Err(_) => Ok(None),
        }
    }

    /// Forgets an open transaction that has ended, once its rolled-back rows are counted.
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

    /// Counts the rows of a transaction's aborted savepoints, or if it has `aborted`, all of them.
    /// One pass over its chain serves however many savepoints it has.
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
                .abort(abort, None)?
                .filter(|record| record.chain.is_none())
            {
                record.abort.tables = tables;
                record.chain = Some(chain);
            }
        }
        self.head
            .open
            .entry(top)
            .and_modify(|open| open.uncounted = false);
        Ok(())
    }

    /// Records what the source's commit log said at a mark.
    fn settle(&mut self, mark: &Mark, settled: &Settled, reader: &mut Reader) -> Result<()> {
        for xid in settled.aborted.iter().flat_map(|range| range.iter()) {
            let seen = if self.head.open.contains_key(&xid) {
                Seen::Stream
            } else {
                Seen::Status
            };
            let abort = self.bounded(xid, seen, mark.position, mark.time);
            self.abort(abort.clone(), Some(self.here()))?;
            self.close(xid, Some(&abort), reader)?;
        }
        let unended = [&settled.running, &settled.forgotten];
        let mut ended = 0;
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
        // From here on nothing is written before the event is done, or a crash would add this count
        // twice.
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
        self.head.mark = Some(*mark);
        self.head.complete_to = settled.complete_to.or(self.head.complete_to);
        Ok(())
    }
}
