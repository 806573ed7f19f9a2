//! Rows as a snapshot saw them, brought up to date by the changes that it did not see. Pure.

use std::collections::HashMap;
use std::sync::Arc;

use crate::journal::Op;
use crate::row::{Cell, Layout, Relation, Tuple, TupleWriter, fill_unchanged};
use crate::types::{Error, Result};

/// A change can be played over rows only if it has their columns and their key.
pub fn check_unaltered(ours: &Relation, theirs: &Relation) -> Result<()> {
    if theirs.name == ours.name && theirs.key == ours.key && theirs.has_columns_of(ours) {
        return Ok(());
    }
    Err(Error::unavailable(
        "it was altered after the snapshot was taken",
    ))
}

/// All that the source has under one identity.
pub struct Entry {
    pub tuple: Vec<u8>,
    pub rows: u64,
    /// How many consumers have.
    pub had: u64,
}

pub struct Batch {
    layout: Layout,
    /// `None` once its value cannot be known.
    entries: Vec<Option<Entry>>,
    places: HashMap<Vec<u8>, usize>,
    /// Rows to be deleted, by the feed's key, where that is not their identity.
    doomed: HashMap<Vec<u8>, usize>,
    /// Under a deferrable key, the rows that share one with an entry's for the moment.
    sharing: HashMap<usize, Vec<Vec<u8>>>,
    pub bytes: usize,
}

impl Batch {
    pub fn new(relation: Arc<Relation>) -> Self {
        let (entries, places, doomed, sharing) = Default::default();
        Self {
            layout: Layout::new(relation),
            entries,
            places,
            doomed,
            sharing,
            bytes: 0,
        }
    }

    pub fn relation(&self) -> &Arc<Relation> {
        &self.layout.relation
    }

    pub fn add(&mut self, identity: Vec<u8>, entry: Entry) -> Result<()> {
        let relation = &self.layout.relation;
        if entry.rows == 0 && relation.key.is_empty() && !relation.record_key.is_empty() {
            let cells = Tuple::from_bytes(&entry.tuple).cells(relation.columns.len())?;
            self.doomed.insert(
                self.layout
                    .project(relation.record_key.iter().copied(), &cells),
                self.entries.len(),
            );
        }
        self.bytes += identity.len() + entry.tuple.len() + 100;
        self.places.insert(identity, self.entries.len());
        self.entries.push(Some(entry));
        Ok(())
    }

    pub fn mends(&self) -> impl Iterator<Item = Op<'_>> {
        self.entries.iter().flatten().map(|entry| Op::Reconcile {
            row: Tuple::from_bytes(&entry.tuple),
            rows: entry.rows,
            had: entry.had,
        })
    }

    /// `is_kept` is false for a change that consumers will have lost to a truncation by the time they get this batch.
    pub fn replay(&mut self, relation: &Relation, op: Op<'_>, is_kept: bool) -> Result<()> {
        check_unaltered(&self.layout.relation, relation)?;
        let columns = relation.columns.len();
        if op == Op::Truncate {
            self.entries
                .iter_mut()
                .flatten()
                .for_each(|entry| (entry.rows, entry.had) = (0, 0));
            self.sharing.clear();
        }
        let Some((old, new)) = op.images() else {
            return Ok(());
        };
        let old_cells = old.map(|old| old.cells(columns)).transpose()?;
        let previous = old
            .zip(old_cells.as_deref())
            .and_then(|(old, cells)| self.remove(old, cells, is_kept));
        let Some(mut cells) = new.map(|new| new.cells(columns)).transpose()? else {
            return Ok(());
        };
        fill_unchanged(&mut cells, old_cells.as_deref().unwrap_or_default());
        let was_partial = cells.contains(&Cell::Unchanged);
        if let Some(previous) = &previous {
            fill_unchanged(&mut cells, &Tuple::from_bytes(previous).cells(columns)?);
        }
        self.insert(&cells, was_partial, is_kept)
    }

    /// Returns the row that was there.
    fn remove(&mut self, old: Tuple<'_>, cells: &[Cell<'_>], is_kept: bool) -> Option<Vec<u8>> {
        let place = *self.places.get(&self.layout.identity(cells))?;
        let entry = self.entries[place]
            .as_mut()
            .filter(|entry| entry.rows > 0)?;
        entry.rows -= 1;
        entry.had = entry.had.saturating_sub(is_kept.into());
        let Some(others) = self
            .sharing
            .get_mut(&place)
            .filter(|others| !others.is_empty())
        else {
            return Some(entry.tuple.clone());
        };
        Some(match others.iter().position(|other| other == old.bytes()) {
            Some(nth) => others.swap_remove(nth),
            None => std::mem::replace(&mut entry.tuple, others.pop()?),
        })
    }

    fn insert(&mut self, cells: &[Cell<'_>], was_partial: bool, is_kept: bool) -> Result<()> {
        let relation = &self.layout.relation;
        // Consumers have a newer row under that key, and must not be told to delete it.
        if !self.doomed.is_empty()
            && let Some(place) = self.doomed.get(
                &self
                    .layout
                    .project(relation.record_key.iter().copied(), cells),
            )
            && let Some(entry) = &mut self.entries[*place]
        {
            entry.had = 0;
        }
        let (identity, is_whole, is_keyed) = (
            self.layout.identity(cells),
            !cells.contains(&Cell::Unchanged),
            !relation.key.is_empty(),
        );
        let tuple = || TupleWriter::of(cells).tuple().bytes().to_vec();
        let Some(&place) = self.places.get(&identity) else {
            // It has taken a value to another key that only this batch knows.
            return if was_partial && is_whole {
                self.add(
                    identity,
                    Entry {
                        tuple: tuple(),
                        rows: 1,
                        had: 1,
                    },
                )
            } else {
                Ok(())
            };
        };
        match &mut self.entries[place] {
            Some(entry) if is_whole => {
                if entry.rows > 0 && is_keyed {
                    self.sharing.entry(place).or_default().push(tuple())
                } else {
                    entry.tuple = tuple()
                }
                entry.rows += 1;
                entry.had += u64::from(is_kept);
            }
            entry => *entry = None,
        }
        Ok(())
    }
}
