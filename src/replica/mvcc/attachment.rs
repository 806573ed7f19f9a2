//! How a store stands to its journal: which rows it lacks, and from where on its past is right.

use std::collections::{BTreeMap, BTreeSet};

use super::visibility::View;
use crate::journal::{Commit, Destination, Extent, FillNeed, Membership, TableState};
use crate::row::TableOid;
use crate::types::{Lsn, Position, Xid};

/// The position of a store that has been rebased onto a new journal, and has read none of it. It
/// covers the rows that the store has kept, which took effect at LSN 0.
pub const REBASED: Position = Position(1);

/// It is stored with the checkpoint. The default is that of a store which has read every change.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attachment {
    /// Ties a version index to its documents, whatever their server is called. Zero until the store
    /// first attaches.
    pub id: u64,
    /// The directory's, when the store last attached.
    pub epoch: Epoch,
    pub need: Option<FillNeed>,
    /// The published tables whose rows are wrong until they are filled. A need may have others:
    /// those that are not published, and those that lack only their old rows.
    pub gaps: BTreeMap<TableOid, Gap>,
    pub past: Past,
    /// Every current version is kept in Postgres's own text too, or its table is in `need`.
    pub has_old_rows: bool,
}

/// Says whether the journal's jobs were done for this store, and whether it is the same journal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Epoch {
    /// Names the journal. Zero for a pipeline's first.
    pub history: u64,
    /// How often a store has taken the place of another, or of none. A repair journals only what
    /// differs from the store of its time, so any other store has to be compared.
    pub turn: u32,
}

/// What is wrong with a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gap {
    /// It has never been whole, so it has no view or alias yet.
    Unfilled,
    /// It has missed changes.
    Outdated,
}

/// Which reads of the past are right, as far as the horizon allows them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Past {
    #[default]
    All,
    /// There are gaps, or the commit that closes the last one is yet to come.
    None,
    /// Those that see this commit, which closed the last gap.
    Since { lsn: Lsn, xid: Xid },
}

impl Past {
    pub fn includes(self, view: &View) -> bool {
        match (self, view) {
            (Self::All, _) => true,
            (Self::None, _) => false,
            (Self::Since { lsn, .. }, View::At(position)) => position.covers(lsn),
            (Self::Since { xid, .. }, View::Snapshot(snapshot)) => snapshot.sees(xid),
        }
    }
}

impl Attachment {
    /// Why the table waits for a fill, if it does.
    pub fn awaits(&self, oid: TableOid) -> Option<&str> {
        let need = self.need.as_ref()?;
        need.tables.contains(&oid).then_some(&need.reason)
    }

    /// Whether applications are kept from seeing the table.
    pub fn hides(&self, oid: TableOid) -> bool {
        self.gaps.get(&oid) == Some(&Gap::Unfilled)
    }

    /// A table that has never been whole stays so.
    pub fn add_gap(&mut self, oid: TableOid, gap: Gap) {
        if !self.hides(oid) {
            self.gaps.insert(oid, gap);
        }
        self.past = Past::None;
    }

    /// The tables with a gap that no fill has been asked for.
    pub fn unasked_gaps(&self) -> BTreeSet<TableOid> {
        let oids = self.gaps.keys().copied();
        oids.filter(|oid| self.awaits(*oid).is_none()).collect()
    }

    /// Merges `new` into the need. Every table is then filled from the later position on.
    pub fn add_need(&mut self, mut new: FillNeed) {
        if new.tables.is_empty() {
            return;
        }
        if let Some(old) = self.need.take() {
            new.since = new.since.max(old.since);
            new.tables.extend(old.tables);
            if old.extent >= new.extent {
                new.extent = old.extent;
                new.reason = old.reason;
            }
        }
        self.need = Some(new);
    }

    /// Forgets the tables that the source no longer has.
    pub fn retain(&mut self, exists: impl Fn(TableOid) -> bool) {
        self.gaps.retain(|oid, _| exists(*oid));
        if let Some(need) = &mut self.need {
            need.tables.retain(|oid| exists(*oid));
        }
        self.need.take_if(|need| need.tables.is_empty());
    }

    /// Takes note of a table's state, which the journal has at `position`.
    pub fn note(&mut self, table: &TableState, position: Position) {
        let Some(need) = (self.need.as_mut()).filter(|need| need.tables.contains(&table.oid))
        else {
            return;
        };
        let fill = &table.fills.store;
        // Such a fill was ordered for an earlier need, or for another store.
        if (fill.owed.as_ref()).is_some_and(|owed| owed.extent < need.extent) {
            need.since = need.since.max(Position(fill.ordered_at.0 + 1));
        }
        let has_left = position >= need.since && table.membership != Membership::Published;
        if need.note(Destination::Store, table) || has_left {
            self.gaps.remove(&table.oid);
        }
        self.need.take_if(|need| need.tables.is_empty());
    }

    /// The past that begins with this commit, if one does.
    pub fn past_after(&self, commit: &Commit) -> Option<Past> {
        let Commit { lsn, xid, .. } = *commit;
        (self.past == Past::None && self.gaps.is_empty()).then_some(Past::Since { lsn, xid })
    }

    /// What it takes to fill these tables.
    pub fn extent_of(&self, tables: &BTreeSet<TableOid>) -> Extent {
        match tables.iter().any(|oid| self.hides(*oid)) {
            true => Extent::All,
            false => Extent::Differences,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::journal::Owed;
    use crate::row::Fingerprint;

    const TABLE: TableOid = TableOid(1);

    fn state(ordered_at: u64, owed: Option<Extent>) -> TableState {
        let mut state = TableState::new(TABLE, Fingerprint::example());
        state.fills.store.ordered_at = Position(ordered_at);
        state.fills.store.owed = owed.map(|extent| Owed {
            extent,
            reason: "why".into(),
        });
        state
    }

    #[test]
    fn a_gap_is_closed_only_by_a_fill_that_is_late_and_wide_enough() {
        let mut attachment = Attachment::default();
        attachment.add_gap(TABLE, Gap::Unfilled);
        attachment.add_gap(TABLE, Gap::Outdated);
        attachment.add_need(FillNeed {
            since: Position(100),
            tables: attachment.unasked_gaps(),
            extent: Extent::All,
            reason: "why".into(),
        });
        for (ordered_at, extent) in [(99, Extent::All), (100, Extent::Differences)] {
            attachment.note(&state(ordered_at, Some(extent)), Position(200));
            attachment.note(&state(ordered_at, None), Position(200));
            assert!(attachment.hides(TABLE) && attachment.awaits(TABLE).is_some());
        }
        attachment.note(&state(101, Some(Extent::All)), Position(200));
        assert!(attachment.hides(TABLE));
        attachment.note(&state(101, None), Position(200));
        assert_eq!((attachment.need, attachment.gaps.len()), (None, 0));
    }
}
