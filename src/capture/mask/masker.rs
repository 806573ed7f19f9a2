//! Masks one table's rows on their way into the journal.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::limit::RowLimit;
use super::setting::{HashKey, Treatment};
use crate::dead_letter::Operation;
use crate::journal::{Builder, Change, Op};
use crate::row::{Cell, Column, MissingValue, Relation, Tuple, TupleWriter, Type, oid};
use crate::types::{Error, Result};

const REDACTED: &str = "********";

/// A table's only way into the journal, so that no change can miss its masks.
pub struct TableMasker {
    /// The table as it is once masked.
    pub relation: Arc<Relation>,
    /// A column is masked only because it cannot yet be told from a masked one.
    pub is_in_doubt: bool,
    /// One for each column of the source; empty if none is masked.
    treatments: Vec<Option<Treatment>>,
    key: Option<HashKey>,
    limit: RowLimit,
    tuples: [TupleWriter; 2],
}

impl TableMasker {
    /// `treatments` has one for each column of `source`. A key with a column that is excluded or
    /// redacted cannot tell rows apart, and is dropped.
    pub(super) fn new(
        source: Relation,
        mut treatments: Vec<Option<Treatment>>,
        is_in_doubt: bool,
        key: Option<HashKey>,
        limit: RowLimit,
    ) -> Self {
        let place = |&index: &usize| {
            let tells_apart = matches!(treatments[index], None | Some(Treatment::Hash));
            let kept_before = treatments[..index]
                .iter()
                .filter(|before| **before != Some(Treatment::Exclude));
            tells_apart.then(|| kept_before.count())
        };
        let places = |key: &[usize]| {
            key.iter()
                .map(place)
                .collect::<Option<Vec<usize>>>()
                .unwrap_or_default()
        };
        let column = |(column, treatment): (&Column, &Option<Treatment>)| match treatment {
            None => Some(Column {
                missing: match &column.missing {
                    MissingValue::Masked(_) => MissingValue::Unknown,
                    clear => clear.clone(),
                },
                ..column.clone()
            }),
            Some(Treatment::Exclude) => None,
            Some(treatment) => Some(Column {
                ty: Type::Builtin(oid::TEXT),
                typmod: -1,
                default: None,
                missing: mask_missing(&column.missing, *treatment, key.as_ref()),
                renamed_labels: BTreeMap::new(),
                ..column.clone()
            }),
        };
        let relation = Arc::new(Relation {
            columns: source
                .columns
                .iter()
                .zip(&treatments)
                .filter_map(column)
                .collect(),
            key: places(&source.key),
            record_key: places(&source.record_key),
            ..source
        });
        if treatments.iter().all(Option::is_none) {
            treatments.clear();
        }
        Self {
            relation,
            is_in_doubt,
            treatments,
            key,
            limit,
            tuples: Default::default(),
        }
    }

    #[cfg(test)]
    pub fn unmasked(relation: Arc<Relation>) -> Self {
        Self::new(
            (*relation).clone(),
            vec![None; relation.columns.len()],
            false,
            None,
            RowLimit::new(usize::MAX),
        )
    }

    /// Whether the source's column with this index is masked in any way.
    pub fn is_masked(&self, index: usize) -> bool {
        self.treatments.get(index).is_some_and(Option::is_some)
    }

    /// Has each row refused for this reason, if there is one.
    pub fn with_objection(mut self, objection: Option<Error>) -> Self {
        self.limit.objection = objection;
        self
    }

    /// The row as the journal would get it. `None` if it is too large, and has been skipped.
    pub fn mask_row<'a>(&'a mut self, row: Tuple<'a>) -> Result<Option<Tuple<'a>>> {
        let row = match self.treatments.is_empty() {
            true => row,
            false => mask(
                &self.treatments,
                self.key.as_ref(),
                self.relation.columns.len(),
                row,
                &mut self.tuples[0],
            )?,
        };
        if self.limit.admits(row) {
            return Ok(Some(row));
        }
        let passed = (self.limit).pass(&self.relation, (Operation::Read, None), row, &[]);
        passed.map(|()| None)
    }

    /// Masks a change and journals it. A row over `--max-row-size` is an error, until
    /// it is skipped.
    pub fn push(&mut self, journal: &mut Builder, change: Change<'_>) -> Result<()> {
        let [first, second] = &mut self.tuples;
        let mask = |tuple, out| {
            mask(
                &self.treatments,
                self.key.as_ref(),
                self.relation.columns.len(),
                tuple,
                out,
            )
        };
        let op = match change.op {
            op if self.treatments.is_empty() => op,
            Op::Read(new) => Op::Read(mask(new, first)?),
            Op::Insert(new) => Op::Insert(mask(new, first)?),
            Op::Delete(old) => Op::Delete(mask(old, first)?),
            Op::Update { old, new } => Op::Update {
                old: old.map(|old| mask(old, first)).transpose()?,
                new: mask(new, second)?,
            },
            Op::Reconcile { row, rows, had } => Op::Reconcile {
                row: mask(row, first)?,
                rows,
                had,
            },
            op @ (Op::Declare
            | Op::Truncate
            | Op::Message { .. }
            | Op::Origin { .. }
            | Op::DeleteOlderThan(_)
            | Op::Dropped
            | Op::Reshape) => op,
        };
        if let Op::Read(row) | Op::Insert(row) | Op::Delete(row) | Op::Update { new: row, .. } = op
            && !self.limit.admits(row)
        {
            return (self.limit).push_rest(journal, &self.relation, Change { op, ..change }, row);
        }
        journal.push_change(&self.relation, Change { op, ..change });
        Ok(())
    }
}

fn mask_missing(value: &MissingValue, treatment: Treatment, key: Option<&HashKey>) -> MissingValue {
    match (value, treatment, key) {
        (MissingValue::Text(text), Treatment::Hash, Some(key)) => {
            MissingValue::Masked(key.hash(text.as_bytes()).to_string())
        }
        (MissingValue::Text(_), Treatment::Hash, None) => MissingValue::Unknown,
        (MissingValue::Text(_), ..) => MissingValue::Masked(REDACTED.into()),
        (other, ..) => other.clone(),
    }
}

/// Masks one row into `out`. NULL stays NULL, and a hashed TOAST value that is unchanged stays
/// unchanged.
fn mask<'a>(
    treatments: &[Option<Treatment>],
    key: Option<&HashKey>,
    kept: usize,
    tuple: Tuple<'_>,
    out: &'a mut TupleWriter,
) -> Result<Tuple<'a>> {
    out.start(kept);
    for (cell, treatment) in tuple.cells(treatments.len())?.into_iter().zip(treatments) {
        match (treatment, cell) {
            (Some(Treatment::Exclude), _) => {}
            (Some(Treatment::Redact), Cell::Text(_) | Cell::Unchanged) => {
                out.push(Cell::Text(REDACTED.as_bytes()))
            }
            (Some(Treatment::Hash), Cell::Text(text)) => {
                let key = key.ok_or_else(|| {
                    Error::precondition("no hash key is given").remedy("set PGWAKE_HASH_KEY")
                })?;
                out.push(Cell::Text(key.hash(text).as_bytes()));
            }
            _ => out.push(cell),
        }
    }
    Ok(out.tuple())
}
