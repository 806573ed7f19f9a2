//! `--max-row-size`, and what the journal gets of a change that capture skips.

use std::sync::Arc;

use crate::dead_letter::{Letters, Operation, Refusal, columns_where, keep_key};
use crate::journal::{Audience, Builder, Change, Op};
use crate::row::{Cell, Relation, Tuple, TupleWriter, fill_unchanged};
use crate::types::{Error, Lsn, Result, Stage};

/// Which masked rows may enter the journal.
#[derive(Clone)]
pub struct RowLimit {
    /// Of a row as Postgres prints it.
    pub bytes_max: usize,
    pub letters: Letters,
    /// Why none of one table's may.
    pub objection: Option<Error>,
}

impl RowLimit {
    pub fn new(bytes_max: usize) -> Self {
        Self {
            bytes_max,
            letters: Letters::default(),
            objection: None,
        }
    }

    pub(super) fn admits(&self, row: Tuple<'_>) -> bool {
        row.bytes().len() <= self.bytes_max && self.objection.is_none()
    }

    /// For a row that is not admitted. The error is the halt, unless it has been skipped.
    pub(super) fn pass(
        &self,
        relation: &Arc<Relation>,
        (operation, lsn): (Operation, Option<Lsn>),
        row: Tuple<'_>,
        old: &[Cell<'_>],
    ) -> Result<()> {
        let mut cells = row.cells(relation.columns.len())?;
        fill_unchanged(&mut cells, old);
        let (bytes, bytes_max) = (row.bytes().len(), self.bytes_max);
        let too_large = || {
            Error::too_large(format!(
                "it has {bytes} bytes, and --max-row-size is {bytes_max}"
            ))
            .remedy(
                "raise --max-row-size, and allow for six times a row's size in memory; \
                 nothing is lost",
            )
        };
        self.letters.pass(&Refusal {
            stage: Stage::Capture,
            relation,
            operation,
            lsn,
            xid: None,
            cells: &cells,
            faulty: columns_where(&cells, |value| value.len() > bytes_max),
            error: self.objection.clone().unwrap_or_else(too_large),
        })
    }

    /// For a masked change whose `row` is not admitted. Once it has been skipped, the journal gets
    /// only the end of the old row: the store must not keep an outdated one, nor consumers a key
    /// that is gone.
    #[cold]
    pub(super) fn push_rest(
        &self,
        journal: &mut Builder,
        relation: &Arc<Relation>,
        change: Change<'_>,
        row: Tuple<'_>,
    ) -> Result<()> {
        let (operation, old) = match change.op {
            Op::Update { old, new } => (Operation::Update, old.unwrap_or(new)),
            Op::Delete(old) => (Operation::Delete, old),
            Op::Read(_) => {
                return self.pass(relation, (Operation::Read, Some(change.lsn)), row, &[]);
            }
            _ => return self.pass(relation, (Operation::Insert, Some(change.lsn)), row, &[]),
        };
        let columns = relation.columns.len();
        let (old_cells, mut cells) = (old.cells(columns)?, row.cells(columns)?);
        self.pass(relation, (operation, Some(change.lsn)), row, &old_cells)?;
        fill_unchanged(&mut cells, &old_cells);
        let keeps_key = (relation.record_key.iter()).all(|&at| old_cells[at] == cells[at]);
        let audience = match operation {
            Operation::Update if keeps_key => Audience::Store,
            _ => Audience::All,
        };
        let mut delete = |relation: &Arc<Relation>, old: Tuple<'_>| {
            let change = Change {
                op: Op::Delete(old),
                audience,
                ..change
            };
            journal.push_change(relation, change);
        };
        if (relation.full_identity || relation.key.is_empty()) && self.admits(old) {
            delete(relation, old);
        } else if let Some((keyed, key)) = keep_key(relation, &old_cells) {
            delete(&keyed, TupleWriter::of(&key).tuple());
        }
        Ok(())
    }
}
