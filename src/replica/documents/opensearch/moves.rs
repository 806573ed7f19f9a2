//! Which tables' aliases need the new filter. Pure.
//!
//! Each move changes the cluster's state, so an alias keeps its filter for as long as that shows
//! the same rows as a new one would. A filter is a position and a hidden list, and all that it asks
//! of a document is whether its xmin and its xmax count. Take a filter F, set at position P, and a
//! stamp in one of the table's documents. The first two cases are the only ones in which a later
//! filter can disagree with F, and both move the alias:
//!
//! 1. P does not cover the stamp, so it does not count under F. Every write that apply makes after
//!    P is such, staged or not. Later filters agree for as long as the position stays P.
//! 2. P covers it, and its transaction was open. F hides all of that, savepoints included. Later
//!    filters agree until it commits, and for ever if it aborts.
//! 3. P covers it, and its transaction had ended. An outcome never changes.
//!
//! Vacuum changes no answer either. It removes only what no filter from the horizon on shows, and
//! clears only an xmax that counts under none, and F agrees with the newest filter. An xid that
//! then leaves the hidden list stays in F, where it matches nothing: if the xid is applied afresh,
//! as after a reconnection, that is case 1.
//!
//! So after each move, which is one call, every alias shows just what it would with the newest
//! filter. A search over several tables cannot tell that they differ, and sees whole transactions.

use std::collections::{BTreeMap, BTreeSet};

use crate::replica::mvcc::{Fate, HiddenList, TableId, Version};
use crate::types::{Lsn, Position, Xid};

/// The stamps of one table on which a later filter may disagree with its alias.
#[derive(Clone, Default)]
struct Unsettled {
    /// The position of its filter.
    shown: Position,
    /// The latest LSN at which a stamp takes effect.
    latest: Lsn,
    /// The transactions that staged stamps, and that neither count nor have aborted.
    open: BTreeSet<Xid>,
}

/// What has been shipped since each alias was moved.
#[derive(Default)]
pub struct Moves(BTreeMap<TableId, Unsettled>);

fn is_undecided(hidden: &HiddenList, top: Xid, position: Position) -> bool {
    let fate = hidden.get(top).map(|hidden| hidden.fate);
    fate.is_some_and(|fate| fate != Fate::Aborted && !fate.counts_at(position))
}

impl Moves {
    /// For a new session, which does not know what an earlier one has shipped. Any table may have
    /// work of any open transaction, and part of the next one to commit.
    pub fn unknown(
        tables: impl Iterator<Item = TableId>,
        hidden: &HiddenList,
        position: Position,
    ) -> Self {
        let tops = hidden.0.keys().copied();
        let anything = Unsettled {
            shown: Position::default(),
            latest: position.first_uncovered(),
            open: tops
                .filter(|top| is_undecided(hidden, *top, position))
                .collect(),
        };
        Self(tables.map(|table| (table, anything.clone())).collect())
    }

    /// Notes a write from the snapshot that has this hidden list and position.
    pub fn note(&mut self, version: &Version, hidden: &HiddenList, position: Position) {
        let unsettled = self.0.entry(version.table).or_default();
        for stamp in version.xmax.iter().chain([&version.xmin]) {
            unsettled.latest = unsettled.latest.max(stamp.at);
            let open = stamp
                .staged_by
                .filter(|top| is_undecided(hidden, *top, position));
            unsettled.open.extend(open);
        }
    }

    /// The tables whose aliases may disagree with this filter. They count as moved from now on.
    pub fn take_due(&mut self, hidden: &HiddenList, position: Position) -> BTreeSet<TableId> {
        let mut due = BTreeSet::new();
        for (table, unsettled) in &mut self.0 {
            let Unsettled {
                shown,
                latest,
                open,
            } = unsettled;
            let mut is_due = position > *shown && !shown.covers(*latest);
            for top in open.extract_if(.., |top| !is_undecided(hidden, *top, position)) {
                is_due |= hidden.get(top).is_none_or(|it| it.fate != Fate::Aborted);
            }
            if is_due {
                *shown = position;
                due.insert(*table);
            }
        }
        due
    }

    pub fn retain(&mut self, exists: impl Fn(TableId) -> bool) {
        self.0.retain(|table, _| exists(*table));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::replica::mvcc::{Hidden, Key, Stamp, VersionId, View};

    const TABLES: usize = 4;

    /// A store, and aliases that move only when `Moves` says so.
    #[derive(Default)]
    struct Model {
        position: Position,
        hidden: HiddenList,
        versions: Vec<Version>,
        unshipped: Vec<Version>,
        filters: [(HiddenList, Position); TABLES],
    }

    impl Model {
        /// Creates a version, or ends one that has no xmax that may count.
        fn write(&mut self, random: &mut fastrand::Rng, stamp: Stamp) {
            let (hidden, now) = (&self.hidden, View::At(self.position));
            let is_free = |version: &&mut Version| {
                let is_aborted = |xmax| hidden.fate(&xmax) == Fate::Aborted;
                hidden.is_visible(version, &now) && version.xmax.is_none_or(is_aborted)
            };
            let nth = random.usize(..6);
            if let Some(version) = self.versions.iter_mut().filter(is_free).nth(nth) {
                version.xmax = Some(stamp);
                return self.unshipped.push(version.clone());
            }
            let version = Version {
                id: VersionId(0),
                table: TableId(random.usize(..TABLES) as i64),
                key: Key::Integer(0),
                xmin: stamp,
                xmax: None,
            };
            self.unshipped.push(version.clone());
            self.versions.push(version);
        }

        /// Rules 1 to 4, with the horizon at the present. All must have been shown.
        fn vacuum(&mut self) {
            let hidden = &mut self.hidden;
            self.versions.retain_mut(|version| {
                let ended = version.xmax.map(|xmax| hidden.fate(&xmax));
                if ended == Some(Fate::Aborted) {
                    version.xmax = None;
                    self.unshipped.push(version.clone());
                }
                hidden.fate(&version.xmin) != Fate::Aborted
                    && !matches!(ended, Some(Fate::Committed(_)))
            });
            hidden.0.retain(|_, hidden| hidden.fate.is_open());
        }

        /// Returns how many aliases it has moved.
        fn round(&mut self, moves: &mut Moves) -> usize {
            for version in self.unshipped.drain(..) {
                moves.note(&version, &self.hidden, self.position);
            }
            let due = moves.take_due(&self.hidden, self.position);
            for table in &due {
                self.filters[table.0 as usize] = (self.hidden.clone(), self.position);
            }
            for version in &self.versions {
                let (hidden, position) = &self.filters[version.table.0 as usize];
                assert_eq!(
                    hidden.is_visible(version, &View::At(*position)),
                    self.hidden.is_visible(version, &View::At(self.position)),
                    "{version:?}"
                );
            }
            due.len()
        }
    }

    #[test]
    fn an_alias_that_is_left_alone_shows_what_the_newest_filter_would() {
        let (mut rounds, mut moved) = (0, 0);
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut model, mut moves) = (Model::default(), Moves::default());
            for step in 1..150 {
                let (xid, at) = (Xid(step), model.position.first_uncovered());
                let open = model.hidden.0.iter().filter(|(_, it)| it.fate.is_open());
                let top = random.choice(Vec::from_iter(open.map(|(top, _)| *top)));
                let stamp = |xid, staged_by| Stamp { xid, staged_by, at };
                match (random.u8(..10), top) {
                    (0, _) => _ = model.hidden.0.insert(xid, Hidden::new()),
                    (1 | 2, Some(top)) => model.write(&mut random, stamp(top, Some(top))),
                    (3, Some(top)) => {
                        model.write(&mut random, stamp(xid, Some(top)));
                        let hidden = model.hidden.0.get_mut(&top).unwrap();
                        hidden.aborted_subxids.insert(xid);
                    }
                    (4, Some(top)) => {
                        let fate = random.choice([Fate::Aborted, Fate::Committed(at)]);
                        model.hidden.0.get_mut(&top).unwrap().fate = fate.unwrap();
                        model.position.0 += 1;
                    }
                    (5, _) => {
                        model.round(&mut moves);
                        model.vacuum();
                    }
                    (6, _) if step % 5 == 0 => {
                        let tables = (0..TABLES as i64).map(TableId);
                        moves = Moves::unknown(tables, &model.hidden, model.position);
                    }
                    (7, _) => {
                        model.write(&mut random, stamp(xid, None));
                        model.position.0 += 1;
                    }
                    _ => {
                        rounds += 1;
                        moved += model.round(&mut moves);
                    }
                }
            }
        }
        assert!(moved < rounds, "{moved} moves in {rounds} rounds");
    }
}
