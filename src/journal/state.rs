//! What the journal's events add up to: all that capture needs in order to resume.

use std::collections::BTreeMap;

use super::event::{Chunk, Commit, Event, Server};
use super::masked::{Exposed, Masked};
use super::place::{Address, Cursor};
use super::sighting::{self, Outstanding, Sighted, Sighting, Sightings};
use super::table_state::{Clearance, Membership, TableState};
use super::transition::{OpenState, Transition};
use crate::row::TableOid;
use crate::types::{Lsn, Mark, Position, Timestamp, Xid, XidRange, XidSnapshot};

/// The sum of all events so far. Each segment opens with a copy, so trimming loses none of it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct JournalState {
    /// Zero until the first copy is complete.
    pub position: Position,
    /// The latest commit time so far, by the source's clock.
    pub commit_time: Timestamp,
    /// The end of the latest commit that the stream had changes for.
    pub commit_end: Option<Position>,
    pub unfinished: BTreeMap<Xid, Unfinished>,
    pub mark: Mark,
    /// With `unasked`, the xids whose outcome the source has yet to be asked for.
    pub running: Vec<XidRange>,
    pub unasked: Xid,
    pub tables: BTreeMap<TableOid, TableState>,
    /// `None` once the first copy is complete.
    pub first_copy: Option<UnfinishedCopy>,
    pub server: Option<Server>,
    /// The latest commit record that the stream showed.
    pub last_commit: Lsn,
    /// The latest ordinary commit. The same WAL would show it again however it was decoded, so it
    /// can prove that another server continues this history.
    pub witness: Option<(Lsn, Timestamp)>,
    pub masked: Masked,
    pub sightings: Sightings,
}

/// A first copy that has started, with what it takes to resume it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UnfinishedCopy {
    pub mark: Mark,
    pub snapshot: XidSnapshot,
    /// The last link of the rows that `tables` accounts for.
    pub last: Option<Cursor>,
}

/// A transaction that the journal has begun, and has neither ended nor withdrawn.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Unfinished {
    /// Where its first change is. The journal is never trimmed past that.
    pub since: Option<Address>,
    /// The last link of its chain.
    pub last: Option<Cursor>,
    /// Its GID, once it is prepared. From then on the source will not send its rows again.
    pub prepared: Option<String>,
    pub is_ordinary: bool,
    /// Its sightings, each with the stream's position at the time.
    pub sighted: Vec<(TableOid, Sighted, Position)>,
}

impl Unfinished {
    /// Each chunk may report the same again. Only a shape's place in the order matters.
    fn sight(&mut self, table: TableOid, what: &Sighted, at: Position) {
        let is_same = |(of, seen, _): &mut (_, Sighted, _)| *of == table && seen == what;
        let earlier = self.sighted.extract_if(.., is_same).map(|(_, _, at)| at);
        let at = earlier.min().unwrap_or(at);
        self.sighted.push((table, what.clone(), at));
    }

    pub(super) fn state(&self) -> OpenState {
        match self.prepared {
            Some(_) => OpenState::Prepared,
            None => OpenState::InProgress,
        }
    }
}

impl JournalState {
    pub fn is_copied(&self) -> bool {
        self.position > Position::default()
    }

    /// Whether this xid is known to have ended before the stream's position.
    pub fn had_ended(&self, xid: Xid) -> bool {
        xid < self.unasked && !XidRange::any_contains(&self.running, xid)
    }

    /// The latest `Chunk` or `SubAbort` of an unfinished transaction.
    pub fn last_link(&self, xid: Xid) -> Option<Cursor> {
        self.unfinished.get(&xid)?.last
    }

    /// The oldest batch that an unfinished transaction has changes in.
    pub(super) fn open_since(&self) -> Option<Address> {
        self.unfinished
            .values()
            .filter_map(|transaction| transaction.since)
            .min()
    }

    /// Adds the event whose record is at `at`.
    pub(super) fn apply(&mut self, at: Cursor, event: &Event) {
        if let Some(transition) = Transition::of(event, self.position) {
            self.apply_transition(at, transition);
        }
        self.position = self.position.max(event.position());
        match event {
            Event::Mark { mark, settled } => {
                self.mark = *mark;
                self.running.clone_from(&settled.running);
                self.unasked = settled.next;
            }
            Event::Copying { mark, snapshot } => {
                self.first_copy = Some(UnfinishedCopy {
                    mark: *mark,
                    snapshot: snapshot.clone(),
                    last: None,
                });
            }
            Event::Began { .. } => self.first_copy = None,
            Event::Table { table, .. } => {
                let last = self.last_link(Xid::FROZEN);
                if let Some(copy) = &mut self.first_copy {
                    copy.last = last;
                }
                self.set_table(table);
            }
            Event::Sighted { xid, table, what } => {
                // It may be all that the journal gets of its transaction.
                if *what == Sighted::Skipped {
                    self.unfinished.entry(*xid).or_default();
                }
                if let Some(transaction) = self.unfinished.get_mut(xid) {
                    transaction.sight(*table, what, self.position);
                }
            }
            Event::Server(server) => self.server = Some(*server),
            // The new slot cannot show a commit from before it.
            Event::Gap => self.witness = None,
            _ => {}
        }
    }

    fn set_table(&mut self, table: &TableState) {
        if let Some(sightings) = self.sightings.get_mut(&table.oid) {
            sightings.retain(|sighting| sighting.to > table.judged_to);
            if sightings.is_empty() {
                self.sightings.remove(&table.oid);
            }
        }
        let renames = |table: &TableState| {
            let columns = table.shape.iter().flat_map(|shape| &shape.columns);
            Vec::from_iter(columns.flat_map(|column| column.renamed_labels.clone()))
        };
        if (self.tables.get(&table.oid)).is_some_and(|old| renames(old) != renames(table)) {
            let staged = self
                .unfinished
                .values_mut()
                .filter(|each| !each.is_ordinary);
            staged.for_each(|each| each.sight(table.oid, &Sighted::OldLabels, self.position));
        }
        if table.is_forgotten() {
            self.tables.remove(&table.oid);
        } else {
            self.tables.insert(table.oid, table.clone());
        }
    }

    /// Whether `event` can change what is `outstanding`.
    pub(super) fn is_outstanding_changed_by(&self, event: &Event) -> bool {
        match event {
            Event::Table { .. } => true,
            Event::Commit(commit) => (self.unfinished.get(&commit.xid))
                .is_some_and(|transaction| !transaction.sighted.is_empty()),
            _ => false,
        }
    }

    pub(super) fn outstanding(&self) -> Outstanding {
        let sighted = self.sightings.values().flatten().filter_map(|sighting| {
            matches!(sighting.what, Sighted::Shape(_) | Sighted::Truncate(_))
                .then_some(sighting.from)
        });
        // A topic may be behind for months, and must not stop vacuum for so long.
        let topics = self.tables.values().map(|table| &table.topic);
        let owed = topics
            .filter(|topic| topic.clearance != Clearance::Withheld)
            .flat_map(|topic| topic.gone.iter().map(|gone| gone.from));
        Outstanding {
            sightings: self.sightings.clone(),
            keys_needed_from: sighted.chain(owed).min(),
            exposed: self.exposed(),
        }
    }

    /// The tables that have been sent with values which a later mask hides.
    pub fn exposed(&self) -> Vec<Exposed> {
        let exposed = |table: &TableState| {
            Some(Exposed {
                exposure: table.exposure?,
                oid: table.oid,
                name: table.fingerprint.name.clone(),
                is_published: table.membership == Membership::Published,
            })
        };
        self.tables.values().filter_map(exposed).collect()
    }

    fn apply_transition(&mut self, at: Cursor, transition: Transition<'_>) {
        match transition {
            Transition::Ordinary { chunk, .. } => self.link(at, chunk).is_ordinary = true,
            Transition::Staged(chunk) => self.link(at, chunk).is_ordinary = false,
            Transition::SubAborted(abort) => {
                if let Some(transaction) = self.unfinished.get_mut(&abort.xid) {
                    transaction.last = Some(at);
                }
            }
            Transition::Prepared {
                xid,
                gid,
                is_lasting,
            } => {
                self.unfinished.entry(xid).or_default().prepared = is_lasting.then(|| gid.into());
            }
            Transition::Committed(commit) => self.commit(commit),
            Transition::Aborted(abort) => _ = self.unfinished.remove(&abort.xid),
            Transition::Withdrawn(withdrawal) => self
                .unfinished
                .retain(|_, transaction| !withdrawal.withdraws(transaction.state())),
        }
    }

    /// Makes the chunk at `at` the last link of its transaction's chain.
    fn link(&mut self, at: Cursor, chunk: &Chunk) -> &mut Unfinished {
        let transaction = self.unfinished.entry(chunk.xid).or_default();
        transaction.since.get_or_insert(chunk.start.batch);
        transaction.last = Some(at);
        transaction
    }

    fn commit(&mut self, commit: &Commit) {
        self.commit_time = self.commit_time.max(commit.time);
        let transaction = self.unfinished.remove(&commit.xid).unwrap_or_default();
        for (table, what, from) in transaction.sighted {
            let sighting = Sighting {
                what,
                xid: commit.xid,
                from,
                to: commit.end,
            };
            sighting::add(self.sightings.entry(table).or_default(), sighting);
        }
        if commit.has_wal_record() {
            self.last_commit = commit.lsn;
            if transaction.is_ordinary {
                self.witness = Some((commit.lsn, commit.time));
            }
        }
        if commit.last.is_some() && commit.xid != Xid::FROZEN {
            self.commit_end = Some(commit.end);
        }
    }
}
