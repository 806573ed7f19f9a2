//! The naive model: one table held whole, each open transaction's writes, and a log of all that
//! happened.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::table::{Action, Identity, PAGES, Row, Rows, Write, with_writes};
use crate::types::{Lsn, Position, Xid, XidSnapshot};

const KEYS: u32 = 8;
const RECORD_BYTES: u64 = 16;
pub const START: Position = Position(1024);

/// One record of the WAL.
#[derive(Clone, Copy, Debug)]
pub enum Record {
    Write(Write),
    SubAbort(Xid),
    Prepare,
    Commit,
    Abort,
    /// Stands for the later record from which a walsender learns that a transaction died in a
    /// crash.
    Died,
}

/// A transaction in progress.
#[derive(Default)]
struct Open {
    writes: Vec<Write>,
    /// Innermost last, each with how many subxids there were before it.
    savepoints: Vec<(Xid, usize)>,
    subxids: Vec<Xid>,
    is_prepared: bool,
}

/// The source, with all its history.
pub struct Postgres {
    pub identity: Identity,
    /// The rows that it had before the stream began. Only a backfill can send them.
    pub initial: Rows,
    next_row: u32,
    pub first_xid: Xid,
    next_xid: Xid,
    open: BTreeMap<Xid, Open>,
    pub wal: Vec<(Xid, Record)>,
    /// Whether each xid that has ended committed.
    pub outcomes: BTreeMap<Xid, bool>,
    /// The table from each commit on, with that commit's writes.
    pub history: Vec<(Lsn, Rows, Vec<Write>)>,
    pub snapshots: Vec<(XidSnapshot, Position, Rows)>,
}

pub fn lsn_of(index: usize) -> Lsn {
    Lsn(START.0 + index as u64 * RECORD_BYTES)
}

pub fn end_of(index: usize) -> Position {
    Position(lsn_of(index + 1).0)
}

impl Postgres {
    /// Half of all histories cross a wrap of the 32-bit xids.
    pub fn new(random: &mut Rng) -> Self {
        let first_xid = Xid(if random.bool() {
            (7 << 32) - random.u64(1..20)
        } else {
            700
        });
        let identity = if random.u8(..3) == 0 {
            Identity::Full
        } else {
            Identity::Key
        };
        let initial = Rows::new();
        let mut postgres = Self {
            identity,
            initial,
            next_row: 0,
            first_xid,
            next_xid: first_xid,
            open: BTreeMap::new(),
            wal: Vec::new(),
            outcomes: BTreeMap::new(),
            history: Vec::new(),
            snapshots: Vec::new(),
        };
        for key in 0..if random.u8(..3) == 0 { KEYS - 2 } else { 0 } {
            let row = postgres.new_row(Xid::FROZEN, key, random);
            postgres.initial.insert(row.id, row);
        }
        postgres
    }

    fn new_row(&mut self, xmin: Xid, key: u32, random: &mut Rng) -> Row {
        self.next_row += 1;
        let values = match self.identity {
            Identity::Key => [key, random.u32(..), random.u32(..)],
            Identity::Full => [key % 2, random.u32(..2), random.u32(..2)],
        };
        Row {
            id: self.next_row,
            page: random.u8(..PAGES),
            xmin,
            values,
        }
    }

    /// What open transactions have done, each with its top-level xid.
    pub fn open_actions(&self) -> impl Iterator<Item = (Xid, Action)> {
        self.open
            .iter()
            .flat_map(|(top, open)| open.writes.iter().map(|write| (*top, write.action)))
    }

    /// Commits a transaction that writes no row.
    pub fn nudge(&mut self) -> Xid {
        let xid = self.assign();
        self.open.insert(xid, Open::default());
        self.finish(xid, Record::Commit);
        xid
    }

    pub fn end(&self) -> Position {
        Position(lsn_of(self.wal.len()).0)
    }

    pub fn rows_at(&self, position: Position) -> Rows {
        self.history
            .iter()
            .rfind(|(lsn, ..)| position.covers(*lsn))
            .map_or(&self.initial, |(_, rows, _)| rows)
            .clone()
    }

    pub fn snapshot(&self) -> XidSnapshot {
        let xmax = self
            .outcomes
            .last_key_value()
            .map_or(self.first_xid, |(xid, _)| xid.next());
        let running: Vec<Xid> = self.open.range(..xmax).map(|(xid, _)| *xid).collect();
        XidSnapshot {
            xmin: running.first().copied().unwrap_or(xmax),
            xmax,
            running,
        }
    }

    fn assign(&mut self) -> Xid {
        let xid = std::iter::successors(Some(self.next_xid), |xid| Some(xid.next()))
            .find(|xid| xid.is_normal())
            .unwrap();
        self.next_xid = xid.next();
        xid
    }

    pub fn step(&mut self, random: &mut Rng) {
        let Some(top) = random
            .choice(self.open.keys().copied().collect::<Vec<Xid>>())
            .filter(|_| self.open.len() > 2 || random.u8(..5) > 0)
        else {
            let top = self.assign();
            self.open.insert(top, Open::default());
            return self.write(top, random);
        };
        match (self.open[&top].is_prepared, random.u8(..20)) {
            (true, ..8) | (false, ..4) => self.finish(top, Record::Commit),
            (true, ..13) | (false, ..6) => self.finish(top, Record::Abort),
            (true, _) => {}
            (_, ..8) => {
                self.open.get_mut(&top).unwrap().is_prepared = true;
                self.wal.push((top, Record::Prepare));
            }
            (_, ..11) => {
                let subxid = self.assign();
                let open = self.open.get_mut(&top).unwrap();
                open.savepoints.push((subxid, open.subxids.len()));
                open.subxids.push(subxid);
                self.write(top, random);
            }
            (_, ..14) => self.leave_savepoint(top, random.u8(..3) > 0),
            _ => self.write(top, random),
        }
        self.snapshots
            .push((self.snapshot(), self.end(), self.rows_at(self.end())));
    }

    /// Writes a row that no other transaction has locked.
    fn write(&mut self, top: Xid, random: &mut Rng) {
        let open = &self.open[&top];
        let by = open.savepoints.last().map_or(top, |(subxid, _)| *subxid);
        let rows = with_writes(self.rows_at(self.end()), &open.writes);
        let mut new = self.new_row(by, random.u32(..KEYS), random);
        let holder = rows
            .values()
            .find(|row| self.identity == Identity::Key && row.values[0] == new.values[0]);
        let action = match (
            holder.or(random.choice(rows.values()).filter(|_| random.bool())),
            random.u8(..40),
        ) {
            (_, 0) => Action::Truncate,
            (None, _) => Action::Insert(new),
            (Some(old), ..10) => Action::Delete(*old),
            // With no holder, this changes the key.
            (Some(old), drawn) => {
                if drawn < 30 {
                    new.values[2] = old.values[2];
                }
                Action::Update(*old, new)
            }
        };
        if self
            .open_actions()
            .all(|(other, held)| other == top || !held.conflicts_with(action, self.identity))
        {
            self.open
                .get_mut(&top)
                .unwrap()
                .writes
                .push(Write { by, action });
            self.wal.push((top, Record::Write(Write { by, action })));
        }
    }

    /// Releases or rolls back the innermost savepoint. A rollback takes its released children too.
    fn leave_savepoint(&mut self, top: Xid, rolls_back: bool) {
        let open = self.open.get_mut(&top).unwrap();
        let Some((_, before)) = open.savepoints.pop().filter(|_| rolls_back) else {
            return;
        };
        for subxid in open.subxids.split_off(before) {
            open.writes.retain(|write| write.by != subxid);
            self.outcomes.insert(subxid, false);
            self.wal.push((top, Record::SubAbort(subxid)));
        }
    }

    fn finish(&mut self, top: Xid, ending: Record) {
        let open = self.open.remove(&top).unwrap();
        let commits = matches!(ending, Record::Commit);
        self.outcomes
            .extend(open.subxids.iter().chain([&top]).map(|xid| (*xid, commits)));
        if commits {
            self.history.push((
                lsn_of(self.wal.len()),
                with_writes(self.rows_at(self.end()), &open.writes),
                open.writes,
            ));
        }
        self.wal.push((top, ending));
    }

    pub fn crash(&mut self) {
        let unprepared: Vec<Xid> = self
            .open
            .iter()
            .filter(|(_, open)| !open.is_prepared)
            .map(|(xid, _)| *xid)
            .collect();
        unprepared
            .into_iter()
            .for_each(|top| self.finish(top, Record::Died));
    }

    pub fn end_all(&mut self, random: &mut Rng) {
        while let Some(&top) = self.open.keys().next() {
            self.finish(
                top,
                if random.bool() {
                    Record::Commit
                } else {
                    Record::Abort
                },
            );
        }
    }
}
