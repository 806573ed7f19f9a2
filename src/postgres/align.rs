//! Which column numbers the names of a Relation message can have stood for. Pure.
//!
//! Columns are sent in the order of their numbers, and a number is never used twice. A column whose
//! catalog row was last written before the stream's position has the same name in both, and pins
//! its neighbours. Only among columns that were changed since can there be more than one answer.

use std::collections::BTreeSet;

use super::columns::{CatalogColumn, CatalogTable};
use crate::types::Xid;

/// What one column of the catalog can have been in the message.
struct Place<'a> {
    number: i16,
    /// `None` if it may have had any name.
    name: Option<&'a str>,
    /// Its type's `typlen`, or 0 if that is not known.
    length: i16,
    may_be_sent: bool,
    /// Dropped by then, or not published.
    may_be_skipped: bool,
    /// It, and so every column after it, may not have been added yet.
    may_be_later: bool,
}

/// Aligns a Relation message's names with one table of the catalog, which may be newer.
pub struct Aligner<'a> {
    pub table: &'a CatalogTable,
    /// Whether a transaction had ended before the message's place in the stream.
    pub had_ended: &'a dyn Fn(Xid) -> bool,
    /// Whether the server can send generated columns, as it can from 18.
    pub sends_generated: bool,
}

impl<'a> Aligner<'a> {
    /// For each of `names`, the numbers that it can have had. `None` if the catalog cannot explain
    /// them.
    pub fn align(&self, names: &[&str]) -> Option<Vec<BTreeSet<i16>>> {
        [false, true]
            .into_iter()
            .find_map(|is_lenient| solve(&self.places(names, is_lenient), names, &[]))
    }

    /// The same, given each name's `typlen`. A column keeps that even once it is dropped, unless
    /// the table is rewritten, so the answer holds only where a rewrite is noticed anyway.
    pub fn align_by_length(&self, names: &[&str], lengths: &[i16]) -> Option<Vec<BTreeSet<i16>>> {
        solve(&self.places(names, false), names, lengths)
    }

    fn is_open(&self, xid: Option<Xid>) -> bool {
        xid.is_some_and(|xid| !(self.had_ended)(xid))
    }

    /// What each column can have been. A lenient reading also allows for a column list or a
    /// generation that is gone since.
    fn places(&self, names: &[&str], is_lenient: bool) -> Vec<Place<'a>> {
        let place = |column: &'a CatalogColumn| {
            let is_settled = !self.is_open(column.written_by) && !self.is_open(column.altered_by);
            let may_be_skipped = match is_settled {
                true => column.is_dropped || !names.contains(&&*column.name),
                false => {
                    let is_unpublished = column.is_generated || self.table.has_column_list;
                    is_lenient
                        || is_unpublished
                        || column.is_dropped
                        || self.is_open(column.altered_by)
                }
            };
            Place {
                number: column.number,
                name: is_settled.then_some(&column.name),
                length: column.length,
                may_be_sent: !(is_settled && column.is_dropped)
                    && (self.sends_generated || !column.is_generated),
                may_be_skipped,
                may_be_later: self.is_open(column.written_by),
            }
        };
        let mut places: Vec<Place<'a>> = self.table.columns.iter().map(place).collect();
        if is_lenient || self.is_open(self.table.altered_by) {
            // The catalog does not show the columns that an open transaction has added.
            let next = places.last().map_or(1, |last| last.number + 1);
            places.extend((next..).take(names.len()).map(|number| Place {
                number,
                name: None,
                length: 0,
                may_be_sent: true,
                may_be_skipped: true,
                may_be_later: true,
            }));
        }
        places
    }
}

/// Finds each pairing of a name and a place that is part of some whole alignment.
fn solve(places: &[Place<'_>], names: &[&str], lengths: &[i16]) -> Option<Vec<BTreeSet<i16>>> {
    let fits = |name: usize, place: usize| {
        let length = lengths.get(name).copied().unwrap_or(0);
        places[place].may_be_sent
            && (length == 0 || [0, length].contains(&places[place].length))
            && places[place]
                .name
                .is_none_or(|settled| settled == names[name])
    };
    // Whether the names from the first index on can be aligned with the places from the second on.
    let mut rest_fits = vec![vec![false; places.len() + 1]; names.len() + 1];
    rest_fits[names.len()][places.len()] = true;
    for place in (0..places.len()).rev() {
        let Place {
            may_be_skipped,
            may_be_later,
            ..
        } = places[place];
        rest_fits[names.len()][place] =
            (may_be_skipped || may_be_later) && rest_fits[names.len()][place + 1];
        for name in 0..names.len() {
            rest_fits[name][place] = (may_be_skipped && rest_fits[name][place + 1])
                || (fits(name, place) && rest_fits[name + 1][place + 1]);
        }
    }
    let mut numbers = vec![BTreeSet::new(); names.len()];
    // How many names the places so far can have taken.
    let mut taken = BTreeSet::from([0]);
    for (index, place) in places.iter().enumerate() {
        let mut next = if place.may_be_skipped {
            taken.clone()
        } else {
            BTreeSet::new()
        };
        for name in taken {
            if name < names.len() && fits(name, index) && rest_fits[name + 1][index + 1] {
                numbers[name].insert(place.number);
                next.insert(name + 1);
            }
        }
        taken = next;
    }
    rest_fits[0][0].then_some(numbers)
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;
    use crate::row::TableOid;

    const NAMES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];

    fn alter(table: &mut CatalogTable, xid: Xid, random: &mut Rng) {
        let is_free = |name: &&str| table.live_columns().all(|column| column.name != *name);
        let free = random.choice(NAMES.into_iter().filter(is_free).collect::<Vec<_>>());
        let live: Vec<i16> = table.live_columns().map(|column| column.number).collect();
        let index = random.choice(live).map(|number| number as usize - 1);
        match (random.u8(..3), free, index) {
            (0, Some(name), Some(index)) => table.columns[index].name = name.into(),
            (1, _, Some(index)) => table.columns[index].is_dropped = true,
            (_, Some(name), _) => {
                return table.columns.push(CatalogColumn {
                    number: table.columns.len() as i16 + 1,
                    name: name.into(),
                    length: random.i16(1..3),
                    is_dropped: false,
                    is_generated: false,
                    inputs: Vec::new(),
                    written_by: Some(xid),
                    altered_by: None,
                });
            }
            _ => return,
        }
        index
            .into_iter()
            .for_each(|index| table.columns[index].written_by = Some(xid));
    }

    /// The model keeps the table as it was after each statement.
    #[test]
    fn the_true_number_is_always_among_the_answers_and_alone_once_all_is_settled() {
        for seed in 0..3000 {
            let random = &mut Rng::with_seed(seed);
            let mut table = CatalogTable {
                oid: TableOid(1),
                name: "t".parse().unwrap(),
                is_partition: false,
                parents: Vec::new(),
                has_column_list: false,
                altered_by: None,
                columns: Vec::new(),
            };
            let mut history = Vec::new();
            for xid in 0..20 {
                alter(&mut table, Xid(xid), random);
                history.push(table.clone());
            }
            let sent = random.usize(..20);
            let marked = random.usize(..=sent);
            let had_ended = |xid: Xid| xid.0 <= marked as u64;
            let aligner = Aligner {
                table: &table,
                had_ended: &had_ended,
                sends_generated: false,
            };
            let names: Vec<&str> = history[sent]
                .live_columns()
                .map(|column| &*column.name)
                .collect();
            let lengths = Vec::from_iter(history[sent].live_columns().map(|each| each.length));
            for answers in [
                aligner.align(&names),
                aligner.align_by_length(&names, &lengths),
            ] {
                for (column, numbers) in history[sent].live_columns().zip(answers.unwrap()) {
                    assert!(numbers.contains(&column.number), "seed {seed}");
                    assert!(marked < 19 || numbers.len() == 1, "seed {seed}");
                }
            }
        }
    }
}
