//! How far a mask by pattern reaches. Pure.
//!
//! It covers each column that has had a matching name, under its own table's name or under that of
//! a table which it shares rows with, and what is generated from one. It keeps a column by number.

use std::collections::{BTreeMap, BTreeSet};

use super::coverage::Verdict;
use crate::capture::patterns::Pattern;
use crate::journal::Coverage;
use crate::postgres::align::Aligner;
use crate::postgres::columns::CatalogTable;
use crate::row::{Column, Relation, TableOid};

/// One pattern, with all that it has matched.
pub struct Matching<'a> {
    pub pattern: &'a Pattern,
    pub coverage: &'a mut Coverage,
}

type Tables<'t> = BTreeMap<TableOid, &'t CatalogTable>;

fn by_oid(tables: &[CatalogTable]) -> Tables<'_> {
    tables.iter().map(|table| (table.oid, table)).collect()
}

/// A table and its ancestors. It is empty if the catalog does not show the table.
fn line<'t>(tables: &Tables<'t>, oid: TableOid) -> Vec<&'t CatalogTable> {
    let mut line: Vec<&CatalogTable> = tables.get(&oid).copied().into_iter().collect();
    let mut done = 0;
    while let Some(table) = line.get(done).copied() {
        for parent in table.parents.iter().filter_map(|oid| tables.get(oid)) {
            if line.iter().all(|known| known.oid != parent.oid) {
                line.push(parent);
            }
        }
        done += 1;
    }
    line
}

impl Matching<'_> {
    fn has(&self, table: TableOid, number: i16) -> bool {
        (self.coverage.tables.get(&table)).is_some_and(|numbers| numbers.contains(&number))
    }

    /// Says whether that column was not covered yet.
    fn add(&mut self, table: TableOid, number: i16, name: &str) -> bool {
        self.coverage.names.insert(name.into());
        self.coverage
            .tables
            .entry(table)
            .or_default()
            .insert(number)
    }

    /// Extends the coverage by what the catalog shows, until that matches nothing more.
    pub fn absorb(&mut self, tables: &[CatalogTable]) {
        let all = by_oid(tables);
        let mut has_grown = true;
        while std::mem::take(&mut has_grown) {
            for table in tables {
                has_grown |= self.absorb_table(table, &line(&all, table.oid));
            }
        }
    }

    fn absorb_table(&mut self, table: &CatalogTable, line: &[&CatalogTable]) -> bool {
        let mut has_grown = false;
        for column in table.live_columns() {
            let namesakes = line.iter().filter_map(|table| {
                let namesake = (table.live_columns()).find(|other| other.name == column.name)?;
                Some((*table, namesake.number))
            });
            let is_masked = |(table, number): (&CatalogTable, i16)| {
                self.has(table.oid, number)
                    || self.pattern.matches_column(&table.name, &column.name)
            };
            if namesakes.clone().any(is_masked)
                || (column.inputs.iter()).any(|input| self.has(table.oid, *input))
            {
                // A partition's rows may be sent under its root's name. A child's never are.
                let sharers =
                    namesakes.filter(|(other, _)| table.is_partition || other.oid == table.oid);
                for (sharer, number) in sharers {
                    has_grown |= self.add(sharer.oid, number, &column.name);
                }
            }
        }
        has_grown
    }

    /// A verdict for each of the relation's columns. There is no `aligner` for a table that the
    /// catalog does not show.
    pub fn judge(
        &mut self,
        relation: &Relation,
        tables: &[CatalogTable],
        aligner: Option<&Aligner<'_>>,
    ) -> Vec<Verdict> {
        let line = line(&by_oid(tables), relation.oid);
        let names: Vec<&str> = relation.columns.iter().map(|each| &*each.name).collect();
        let aligned = aligner.and_then(|aligner| aligner.align(&names));
        let mut judge = |(index, column): (usize, &Column)| {
            let candidates = match (column.number, &aligned) {
                (Some(number), _) => Some(BTreeSet::from([number])),
                (None, aligned) => aligned.as_ref().map(|all| all[index].clone()),
            };
            let mut owners = line.iter().map(|table| &table.name).chain([&relation.name]);
            if owners.any(|owner| self.pattern.matches_column(owner, &column.name)) {
                if let Some(number) = column.number {
                    self.add(relation.oid, number, &column.name);
                }
                return Verdict::Masked;
            }
            let none = BTreeSet::new();
            let numbers = self.coverage.tables.get(&relation.oid).unwrap_or(&none);
            match candidates {
                Some(candidates) if candidates.is_disjoint(numbers) => match line.is_empty() {
                    // It may be a partition that is not committed yet.
                    true if self.coverage.names.contains(&column.name) => Verdict::Doubt,
                    _ => Verdict::Clear,
                },
                Some(candidates) if candidates.is_subset(numbers) => Verdict::Masked,
                Some(_) => Verdict::Doubt,
                // All that is certain is that a column never moves to the right.
                None if numbers.last().is_some_and(|last| index < *last as usize) => Verdict::Doubt,
                None if self.coverage.names.contains(&column.name) => Verdict::Doubt,
                None => Verdict::Clear,
            }
        };
        relation
            .columns
            .iter()
            .enumerate()
            .map(&mut judge)
            .collect()
    }
}
