//! How far one mask reaches. Pure.
//!
//! It covers its own table; any that takes that table's name; their partitions and children, and
//! the roots that they are attached to; and any table with the same columns. In each, it covers a
//! column that has had a masked name, and what is generated from one.

use std::collections::BTreeSet;

use super::setting::Mask;
use crate::journal::Coverage;
use crate::postgres::align::Aligner;
use crate::postgres::columns::CatalogTable;
use crate::row::{Relation, TableOid, Type};
use crate::types::TableName;

/// Whether one column of a Relation message is masked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Clear,
    /// It may be a masked column under another name.
    Doubt,
    Masked,
}

/// One mask, with all that it has matched.
pub struct Reach<'a> {
    pub mask: &'a Mask,
    pub coverage: &'a mut Coverage,
}

/// Whether a table with these `names` is a copy of one with that `shape`. A table that has just
/// appeared may be a replacement with some columns more or fewer.
fn resembles(shape: &[String], names: &[&str], is_new: bool) -> bool {
    let common = shape
        .iter()
        .filter(|name| names.contains(&name.as_str()))
        .count();
    let longer = shape.len().max(names.len());
    common == longer
        || (is_new && (common == shape.len() || (common >= 3 && 4 * common >= 3 * longer)))
}

fn name_set(names: &[&str]) -> BTreeSet<String> {
    names.iter().map(|name| name.to_string()).collect()
}

impl Reach<'_> {
    fn is_masked_name(&self, name: &str) -> bool {
        self.coverage.names.contains(name)
    }

    fn is_copy(&self, names: &[&str], is_new: bool) -> bool {
        names.iter().any(|name| self.is_masked_name(name)) && {
            let is_new = is_new && !self.coverage.unrelated.contains(&name_set(names));
            self.coverage
                .shapes
                .iter()
                .any(|shape| resembles(shape, names, is_new))
        }
    }

    fn covers(&self, oid: TableOid, name: &TableName, columns: &[&str], is_new: bool) -> bool {
        self.coverage.tables.contains_key(&oid)
            || self
                .mask
                .name
                .table
                .find(std::slice::from_ref(name), |name| name)
                .is_some()
            || self.is_copy(columns, is_new)
    }

    /// Extends the coverage by what the catalog shows, until that matches nothing more.
    pub fn absorb(&mut self, tables: &[CatalogTable], is_new: &dyn Fn(TableOid) -> bool) {
        loop {
            let before = self.coverage.clone();
            for table in tables {
                let names: Vec<&str> = table.live_columns().map(|column| &*column.name).collect();
                if table
                    .parents
                    .iter()
                    .any(|parent| self.coverage.tables.contains_key(parent))
                    || self.covers(table.oid, &table.name, &names, is_new(table.oid))
                {
                    self.absorb_table(table);
                } else if !is_new(table.oid) && names.iter().any(|name| self.is_masked_name(name)) {
                    self.coverage.unrelated.insert(name_set(&names));
                }
            }
            if *self.coverage == before {
                return;
            }
        }
    }

    fn absorb_table(&mut self, table: &CatalogTable) {
        let Coverage {
            tables,
            names,
            shapes,
            positions,
            ..
        } = self.coverage;
        for root in table.parents.iter().filter(|_| table.is_partition) {
            tables.entry(*root).or_default();
        }
        let numbers = tables.entry(table.oid).or_default();
        for column in table.live_columns() {
            if numbers.contains(&column.number)
                || names.contains(&column.name)
                || column.inputs.iter().any(|input| numbers.contains(input))
            {
                numbers.insert(column.number);
                names.insert(column.name.clone());
            }
        }
        // The stream showed it before it had committed, and no column has a masked name by now.
        if let Some(positions) = positions.remove(&table.oid).filter(|_| numbers.is_empty()) {
            let stored = table
                .columns
                .iter()
                .filter(|column| !column.is_generated)
                .zip(1..);
            numbers.extend(
                stored
                    .filter(|(_, nth)| positions.contains(nth))
                    .map(|(column, _)| column.number),
            );
            numbers.extend(positions);
        }
        if table
            .live_columns()
            .any(|column| numbers.contains(&column.number))
        {
            // The stream may or may not send generated columns.
            let stored = table.live_columns().filter(|column| !column.is_generated);
            shapes.insert(stored.map(|column| column.name.clone()).collect());
            shapes.insert(
                table
                    .live_columns()
                    .map(|column| column.name.clone())
                    .collect(),
            );
        }
    }

    /// A verdict for each of the relation's columns. There is no `aligner` for a table that the
    /// catalog does not show, because it is dropped or not yet committed.
    pub fn judge(
        &mut self,
        relation: &Relation,
        aligner: Option<&Aligner<'_>>,
        is_new: bool,
    ) -> Vec<Verdict> {
        let names: Vec<&str> = relation
            .columns
            .iter()
            .map(|column| &*column.name)
            .collect();
        let mut verdicts = vec![Verdict::Clear; names.len()];
        if self.covers(relation.oid, &relation.name, &names, is_new) {
            verdicts = match aligner.and_then(|aligner| Some((aligner, aligner.align(&names)?))) {
                Some((aligner, numbers)) => {
                    self.judge_by_number(relation.oid, &names, &numbers, aligner)
                }
                None => self.judge_by_position(relation.oid, &names),
            };
            if verdicts.contains(&Verdict::Masked) && !verdicts.contains(&Verdict::Doubt) {
                self.coverage
                    .shapes
                    .insert(names.iter().map(|name| name.to_string()).collect());
            }
        }
        for (verdict, column) in verdicts.iter_mut().zip(&relation.columns) {
            if self.holds_masked_row(&column.ty) {
                *verdict = Verdict::Masked;
            }
        }
        verdicts
    }

    fn judge_by_number(
        &mut self,
        oid: TableOid,
        names: &[&str],
        candidates: &[BTreeSet<i16>],
        aligner: &Aligner<'_>,
    ) -> Vec<Verdict> {
        let is_live = |number: &i16| {
            aligner
                .table
                .live_columns()
                .any(|column| column.number == *number)
        };
        let is_familiar = self.coverage.shapes.iter().any(|shape| shape == names);
        let mut verdicts = Vec::new();
        for (name, candidates) in names.iter().zip(candidates) {
            // The catalog cannot say what a column that it does not show was generated from.
            let may_be_generated =
                aligner.sends_generated && !candidates.iter().all(is_live) && !self.knows(name);
            let is_masked_name = self.is_masked_name(name);
            let numbers = self.coverage.tables.entry(oid).or_default();
            verdicts.push(if is_masked_name {
                // An earlier column may be the masked one under a new name, and this one its
                // successor.
                let may_be_successor =
                    !is_familiar && verdicts.iter().any(|verdict| *verdict != Verdict::Clear);
                if may_be_successor || candidates.is_disjoint(numbers) {
                    // Of the numbers that no column has yet, only the first: the rest would be
                    // future ones'.
                    let unused = aligner
                        .table
                        .columns
                        .last()
                        .map_or(1, |last| last.number + 1);
                    numbers.extend(
                        candidates
                            .range(..unused)
                            .chain(candidates.range(unused..).next()),
                    );
                }
                Verdict::Masked
            } else if candidates.is_subset(numbers) {
                self.coverage.names.insert(name.to_string());
                Verdict::Masked
            } else if may_be_generated || !candidates.is_disjoint(numbers) {
                Verdict::Doubt
            } else {
                Verdict::Clear
            });
        }
        verdicts
    }

    /// Judges without the catalog. All that is then certain is that a column never moves to the
    /// right.
    fn judge_by_position(&mut self, oid: TableOid, names: &[&str]) -> Vec<Verdict> {
        let starts_with =
            |shape: &Vec<String>| names.get(..shape.len()).is_some_and(|start| shape == start);
        let is_familiar = self.coverage.shapes.iter().any(starts_with);
        let numbers = self.coverage.tables.entry(oid).or_default();
        let positions = self.coverage.positions.entry(oid).or_default();
        let last_in_doubt = numbers
            .last()
            .max(positions.last())
            .filter(|_| !is_familiar)
            .map_or(0, |last| *last);
        let judge = |(name, position): (&&str, i16)| {
            if self.coverage.names.contains(*name) {
                positions.insert(position);
                Verdict::Masked
            } else if position <= last_in_doubt {
                Verdict::Doubt
            } else {
                Verdict::Clear
            }
        };
        names.iter().zip(1..).map(judge).collect()
    }

    /// Whether a covered table has had a column of this name.
    pub fn knows(&self, name: &str) -> bool {
        self.coverage
            .shapes
            .iter()
            .flatten()
            .any(|known| known == name)
    }

    /// Whether a value holds a covered table's row, or a part of one, as in an audit table or
    /// pg_repack's log.
    fn holds_masked_row(&self, ty: &Type) -> bool {
        match ty {
            Type::Array { element, .. } => self.holds_masked_row(element),
            Type::Composite(fields) => {
                let names: Vec<&str> = fields.iter().map(|(name, _)| &**name).collect();
                let is_part_of = |shape: &Vec<String>| {
                    names.iter().all(|name| shape.iter().any(|of| of == name))
                };
                let is_part = names.iter().any(|name| self.is_masked_name(name))
                    && self.coverage.shapes.iter().any(is_part_of);
                is_part
                    || self.is_copy(&names, true)
                    || fields.iter().any(|(_, ty)| self.holds_masked_row(ty))
            }
            _ => false,
        }
    }
}
