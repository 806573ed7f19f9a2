//! Whether a server has the pipeline's data, and whether its history goes on from the journal's.
//! Pure.
//!
//! Names prove nothing: a staging server has the same database, tables and publication, and often
//! the same OIDs. Another cluster or database is accepted on one of these:
//!
//! - It has the pipeline's slot, in the same cluster. A slot stays with a database that is renamed.
//! - The publication's comment has the pipeline's id, which only a copy can have.
//! - Its tables have the old OIDs, yet were created after the journal's last xid. Only pg_upgrade
//!   does that.

use std::collections::BTreeMap;

use crate::capture::SourceBinding;
use crate::journal::{JournalState, Membership, TableState};
use crate::postgres::history::Namesake;
use crate::postgres::server::Identity;
use crate::postgres::slot::Slot;
use crate::types::{Position, TableName, Xid};

/// The server that `--source` names, as far as it bears on the pipeline.
pub struct Present {
    pub identity: Identity,
    pub flushed: Position,
    pub next_xid: Xid,
    /// The slot with the name of the pipeline's, in whichever database.
    pub slot: Option<Slot>,
    pub publication: Claim,
    /// The tables that have the names of the followed ones.
    pub tables: BTreeMap<TableName, Namesake>,
}

/// Whose the publication with the name of the pipeline's is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    Missing,
    /// It is a user's, or was made by a pgwake that noted no id.
    Unknown,
    Ours,
    /// Another pipeline or a later directory has it, or has the lease on the topic prefix.
    Anothers,
}

/// Whether LSNs, xids and OIDs mean on the server what they mean in the journal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum History {
    Continues,
    /// They go on, but the tables were made anew.
    HasOtherTables,
    /// It would use LSNs or xids again.
    StartsAgain,
}

pub fn followed(journal: &JournalState) -> impl Iterator<Item = &TableState> {
    let tables = journal.tables.values();
    tables.filter(|table| table.membership == Membership::Published)
}

impl Present {
    pub fn has_own_slot(&self, known: &Identity) -> bool {
        self.identity.system == known.system && self.slot.as_ref().is_some_and(|slot| slot.fits)
    }

    fn namesakes<'a>(
        &'a self,
        journal: &'a JournalState,
    ) -> impl Iterator<Item = (&'a TableState, &'a Namesake)> {
        followed(journal).filter_map(|old| Some((old, self.tables.get(&old.fingerprint.name)?)))
    }

    /// A few tables may have been replaced since the journal's end, which the schema watch finds.
    /// It cannot find an OID or a column number that has come to mean something else.
    fn keeps_tables(&self, known: &Identity, journal: &JournalState) -> bool {
        let pairs = || self.namesakes(journal);
        let kept = pairs().filter(|(old, now)| old.oid == now.oid).count();
        if known.check_same(&self.identity).is_ok() || self.has_own_slot(known) {
            return self.has_own_slot(known) || kept > 0 || pairs().next().is_none();
        }
        let is_confusable = |(old, now): (&TableState, &Namesake)| {
            let mut columns = old.shape.iter().flat_map(|shape| &shape.columns);
            match old.oid == now.oid {
                true => columns.any(|column| {
                    let numbers = column.number.zip(now.columns.get(&column.name).copied());
                    numbers.is_some_and(|(old, now)| old != now)
                }),
                false => journal.tables.contains_key(&now.oid),
            }
        };
        2 * kept >= followed(journal).count() && !pairs().any(is_confusable)
    }

    pub fn history(&self, known: &Identity, journal: &JournalState) -> History {
        if self.flushed < journal.position || self.next_xid < journal.unasked {
            History::StartsAgain
        } else if self.keeps_tables(known, journal) {
            History::Continues
        } else {
            History::HasOtherTables
        }
    }

    fn is_upgrade_of(&self, known: &Identity, journal: &JournalState) -> bool {
        let mut kept = (self.namesakes(journal))
            .filter(|(old, now)| old.oid == now.oid)
            .peekable();
        self.identity.system != known.system
            && self.history(known, journal) == History::Continues
            && kept.peek().is_some()
            && kept.all(|(_, now)| now.written_by.widen(self.next_xid) >= journal.unasked)
    }

    /// Why this may not be the pipeline's data. `journal` is `None` if it cannot be read.
    pub fn doubt(&self, binding: &SourceBinding, journal: Option<&JournalState>) -> Option<String> {
        let (known, name) = (&binding.identity, &binding.publication);
        if self.publication == Claim::Anothers {
            return Some("the pipeline has passed to another directory".into());
        }
        if known.check_same(&self.identity).is_ok() || self.has_own_slot(known) {
            return None;
        }
        if self.identity.system == known.system && self.slot.is_some() {
            return Some(format!(
                "slot {} is still there, in another database",
                binding.slot
            ));
        }
        match self.publication {
            Claim::Ours => None,
            Claim::Missing => Some(format!("it has no publication {name}")),
            _ if journal.is_some_and(|journal| self.is_upgrade_of(known, journal)) => None,
            _ => Some(format!(
                "it did not come from pg_upgrade, \
                 and nothing shows that its publication {name} is this pipeline's"
            )),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::row::{Fingerprint, Relation, TableOid};
    use crate::startup::tests::{binding, identity, slot};
    use crate::types::Xid32;

    /// Follows `t (k, v)`, with the OID 1, up to position 100 and xid 50.
    fn journal() -> JournalState {
        let mut shape = Relation::example();
        (shape.columns.iter_mut().zip(1..)).for_each(|(column, nth)| column.number = Some(nth));
        let mut table = TableState::new(TableOid(1), Fingerprint::example());
        table.shape = Some(shape.into());
        JournalState {
            position: Position(100),
            unasked: Xid(50),
            tables: [(table.oid, table)].into(),
            ..JournalState::default()
        }
    }

    fn judge(change: impl FnOnce(&mut Present, &mut Namesake)) -> (bool, History) {
        let mut table = Namesake {
            oid: TableOid(1),
            written_by: Xid32(60),
            columns: [("k".into(), 1), ("v".into(), 2)].into(),
        };
        let mut upgraded = Present {
            identity: Identity {
                system: "8".into(),
                ..identity("shop")
            },
            flushed: Position(200),
            next_xid: Xid(70),
            slot: None,
            publication: Claim::Unknown,
            tables: BTreeMap::new(),
        };
        change(&mut upgraded, &mut table);
        upgraded.tables.insert("t".parse().unwrap(), table);
        (
            upgraded.doubt(&binding(), Some(&journal())).is_none(),
            upgraded.history(&identity("shop"), &journal()),
        )
    }

    #[test]
    fn only_an_upgrade_passes_without_the_pipelines_id() {
        use History::{Continues, HasOtherTables, StartsAgain};
        assert_eq!(judge(|_, _| {}), (true, Continues));
        assert_eq!(judge(|_, t| t.written_by = Xid32(20)), (false, Continues));
        assert_eq!(judge(|_, t| t.oid = TableOid(2)), (false, HasOtherTables));
        let renumbered = judge(|_, t| _ = t.columns.insert("v".into(), 3));
        assert_eq!(renumbered, (false, HasOtherTables));
        assert_eq!(judge(|it, _| it.next_xid = Xid(40)), (false, StartsAgain));
        for claim in [Claim::Missing, Claim::Anothers] {
            assert!(!judge(|it, _| it.publication = claim).0);
        }
        let restored = judge(|it, _| (it.publication, it.flushed) = (Claim::Ours, Position(9)));
        assert_eq!(restored, (true, StartsAgain));
    }

    #[test]
    fn the_slot_tells_a_renamed_database_from_a_copy_beside_it() {
        let with_slot = |fits| {
            judge(|it, _| {
                (it.identity, it.publication) = (identity("other"), Claim::Ours);
                it.slot = Some(Slot { fits, ..slot(5) });
            })
        };
        assert_eq!([with_slot(true).0, with_slot(false).0], [true, false]);
    }
}
