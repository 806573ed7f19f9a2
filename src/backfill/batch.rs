//! Rows as a snapshot saw them, brought up to date by the changes that it did not see. Pure.

use std::collections::HashMap;
use std::sync::Arc;

use crate::journal::Op;
use crate::row::{Cell, Layout, Relation, Tuple, TupleWriter, fill_unchanged};
use crate::types::{Error, Result};

/// Roughly what an entry takes in memory beside its identity and its tuple.
const ENTRY_OVERHEAD_BYTES: usize = 100;

/// Fails unless a change to `theirs` can be replayed over rows of `ours`: they must have the same
/// name, columns and key.
pub fn check_unaltered(ours: &Relation, theirs: &Relation) -> Result<()> {
    if theirs.name == ours.name && theirs.key == ours.key && theirs.has_columns_of(ours) {
        return Ok(());
    }
    Err(Error::unavailable(
        "it was altered after the snapshot was taken",
    ))
}

/// The source's rows with one identity: a key, or for a keyless table the whole row.
pub struct Entry {
    pub tuple: Vec<u8>,
    /// How many the source has.
    pub rows: u64,
    /// How many consumers have.
    pub had: u64,
}

/// The rows of one transaction of a backfill or a repair.
pub struct Batch {
    layout: Layout,
    /// An entry is `None` once its row cannot be known, for want of an unchanged TOAST value.
    entries: Vec<Option<Entry>>,
    by_identity: HashMap<Vec<u8>, usize>,
    /// The entries that delete a row, by the feed's key, where that is not their identity.
    deletions: HashMap<Vec<u8>, usize>,
    /// Under a deferrable key, the other rows that have an entry's key for the moment.
    sharing: HashMap<usize, Vec<Vec<u8>>>,
    pub bytes: usize,
}

impl Batch {
    pub fn new(relation: Arc<Relation>) -> Self {
        Self {
            layout: Layout::new(relation),
            entries: Vec::new(),
            by_identity: HashMap::new(),
            deletions: HashMap::new(),
            sharing: HashMap::new(),
            bytes: 0,
        }
    }

    pub fn relation(&self) -> &Arc<Relation> {
        &self.layout.relation
    }

    pub fn entry_count(&self) -> usize {
        self.entries.len()
    }

    pub fn add(&mut self, identity: Vec<u8>, entry: Entry) -> Result<()> {
        let relation = &self.layout.relation;
        if entry.rows == 0 && relation.key.is_empty() && !relation.record_key.is_empty() {
            let cells = Tuple::from_bytes(&entry.tuple).cells(relation.columns.len())?;
            self.deletions.insert(
                self.layout
                    .project(relation.record_key.iter().copied(), &cells),
                self.entries.len(),
            );
        }
        self.bytes += identity.len() + entry.tuple.len() + ENTRY_OVERHEAD_BYTES;
        self.by_identity.insert(identity, self.entries.len());
        self.entries.push(Some(entry));
        Ok(())
    }

    /// The changes to journal.
    pub fn ops(&self) -> impl Iterator<Item = Op<'_>> {
        self.entries.iter().flatten().map(|entry| Op::Reconcile {
            row: Tuple::from_bytes(&entry.tuple),
            rows: entry.rows,
            had: entry.had,
        })
    }

    /// Applies a change that the snapshot did not see. `is_kept` is false if consumers will have
    /// lost it to a truncation by the time they get this batch.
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

    /// Takes away a row that a change updated or deleted, and returns it if the batch had it.
    fn remove(&mut self, old: Tuple<'_>, cells: &[Cell<'_>], is_kept: bool) -> Option<Vec<u8>> {
        let index = *self.by_identity.get(&self.layout.identity(cells))?;
        let entry = self.entries[index]
            .as_mut()
            .filter(|entry| entry.rows > 0)?;
        entry.rows -= 1;
        entry.had = entry.had.saturating_sub(is_kept.into());
        let Some(others) = self
            .sharing
            .get_mut(&index)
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
        // Consumers have a newer row under that key, and must not get a delete for it.
        if !self.deletions.is_empty()
            && let Some(index) = self.deletions.get(
                &self
                    .layout
                    .project(relation.record_key.iter().copied(), cells),
            )
            && let Some(entry) = &mut self.entries[*index]
        {
            entry.had = 0;
        }
        let identity = self.layout.identity(cells);
        let is_whole = !cells.contains(&Cell::Unchanged);
        let is_keyed = !relation.key.is_empty();
        let tuple = || TupleWriter::of(cells).tuple().bytes().to_vec();
        let Some(&index) = self.by_identity.get(&identity) else {
            // The row has moved to a new key, with a TOAST value that only this batch knows.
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
        match &mut self.entries[index] {
            Some(entry) if is_whole => {
                if entry.rows > 0 && is_keyed {
                    self.sharing.entry(index).or_default().push(tuple())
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
