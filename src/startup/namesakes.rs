//! Binds masks again where OIDs and column numbers may have come to mean something else. Names are
//! all that is left to find a column by, and where they leave a doubt, it is masked.

use std::collections::{BTreeMap, BTreeSet};

use crate::capture::{MaskTarget, SourceBinding};
use crate::journal::{Coverage, JournalState, Masked, Membership, TableState};
use crate::postgres::columns::{self, CatalogColumn, CatalogTable};
use crate::postgres::{Sql, history};
use crate::row::TableOid;
use crate::types::{Error, Result, TableName};

/// `masked` has a coverage for each of the binding's masks, by the OIDs of the `old` journal.
pub async fn bind_masks(
    sql: &Sql,
    binding: &mut SourceBinding,
    masked: &mut Masked,
    old: Option<&JournalState>,
) -> Result<()> {
    for (nth, mask) in binding.masks.iter_mut().enumerate() {
        let targets = MaskTarget::look_up(sql, &mask.name).await?;
        let target = mask.name.table.find(&targets, |target| &target.name);
        let column = target.and_then(|target| Some((target.oid, target.number?)));
        let has_shapes = (masked.coverage.get(nth)).is_some_and(|known| !known.shapes.is_empty());
        if column.is_none() && !has_shapes {
            let cause = format!("the source has no column {}, which is masked", mask.name);
            return Err(Error::not_found(cause).remedy(
                "give it that name again, or add an empty column of that name, \
                 and mask the one that has its values too",
            ));
        }
        (mask.table, mask.number) = column.unwrap_or((TableOid::NONE, 0));
    }
    let old = old.into_iter().flat_map(|state| state.tables.values());
    let old = old.filter(|table| table.membership != Membership::Dropped);
    // A followed table comes last, and so wins over one that had its name before.
    let (followed, others): (Vec<_>, Vec<_>) =
        old.partition(|table| table.membership == Membership::Published);
    let old = others.into_iter().chain(followed);
    let old = BTreeMap::from_iter(old.map(|table| (&table.fingerprint.name, table)));
    for (nth, coverage) in masked.coverage.iter_mut().enumerate() {
        let covered = (old.iter()).filter(|(_, table)| coverage.tables.contains_key(&table.oid));
        let covered = history::namesakes(sql, covered.map(|(name, _)| *name)).await?;
        let covered = Vec::from_iter(covered.values().map(|table| table.oid));
        let names = Vec::from_iter(coverage.names.iter().cloned());
        let tables = columns::read(sql, &covered, &[], &names).await?;
        let past = Past {
            tables: &old,
            coverage,
        };
        let mut found = past.in_covered_tables(&tables);
        // A mask on one column finds a renamed table by its columns. A pattern cannot.
        if nth >= binding.masks.len() {
            found.extend(past.in_other_tables(&tables));
        }
        coverage.tables.clear();
        coverage.positions.clear();
        for (oid, column) in found {
            coverage.names.insert(column.name.clone());
            let numbers = coverage.tables.entry(oid).or_default();
            numbers.insert(column.number);
        }
    }
    Ok(())
}

/// Whether none is left of the tables that the masks have covered.
pub async fn has_lost_tables(sql: &Sql, masked: &Masked) -> Result<bool> {
    let covered = Vec::from_iter(masked.coverage.iter().flat_map(Coverage::masked_tables));
    Ok(!covered.is_empty() && columns::read(sql, &covered, &[], &[]).await?.is_empty())
}

/// What the old journal says of one mask. Pure.
struct Past<'a> {
    tables: &'a BTreeMap<&'a TableName, &'a TableState>,
    coverage: &'a Coverage,
}

type Found<'t> = Vec<(TableOid, &'t CatalogColumn)>;

impl Past<'_> {
    fn numbers(&self, old: &TableState) -> Option<&BTreeSet<i16>> {
        (self.coverage.tables.get(&old.oid)).filter(|numbers| !numbers.is_empty())
    }

    /// Whether a table of that name had this column, and the mask did not cover it.
    fn was_clear(&self, table: &TableName, column: &str) -> bool {
        let Some(old) = self.tables.get(table) else {
            return false;
        };
        let numbers = self.numbers(old);
        let Some(shape) = &old.shape else {
            return numbers.is_none();
        };
        let known = shape.columns.iter().find(|known| known.name == column);
        known.is_some_and(|known| {
            numbers.is_none_or(|all| known.number.is_some_and(|number| !all.contains(&number)))
        })
    }

    fn suspects<'t>(&self, table: &'t CatalogTable) -> impl Iterator<Item = &'t CatalogColumn> {
        table.live_columns().filter(move |column| {
            self.coverage.names.contains(&column.name) && !self.was_clear(&table.name, &column.name)
        })
    }

    /// The columns with a masked name, in the tables that have a covered one's name. Where one is
    /// missing, it may have been renamed since the journal's end, to any name that is new.
    fn in_covered_tables<'t>(&self, tables: &'t [CatalogTable]) -> Found<'t> {
        let mut found = Vec::new();
        for table in tables {
            let old = self.tables.get(&table.name);
            let Some((old, numbers)) = old.and_then(|old| Some((old, self.numbers(old)?))) else {
                continue;
            };
            let mut columns = Vec::from_iter(self.suspects(table));
            if let Some(shape) = old.shape.as_ref().filter(|_| columns.len() < numbers.len()) {
                columns.extend(table.live_columns().filter(|column| {
                    !column.is_generated && shape.columns.iter().all(|it| it.name != column.name)
                }));
            }
            found.extend(columns.into_iter().map(|column| (table.oid, column)));
        }
        found
    }

    /// The columns with a masked name that are not known to have been clear. The journal has either
    /// a root or its partitions, and one speaks for all.
    fn in_other_tables<'t>(&self, tables: &'t [CatalogTable]) -> Found<'t> {
        let partitions = tables.iter().filter(|table| table.is_partition);
        let parents = partitions.filter_map(|table| Some((table.oid, *table.parents.first()?)));
        let parents = BTreeMap::from_iter(parents);
        let root = |oid| std::iter::successors(Some(oid), |oid| parents.get(oid).copied()).last();
        let mut clear = BTreeSet::new();
        for table in tables {
            let names = table.live_columns().map(|column| &column.name);
            let names = names.filter(|name| self.was_clear(&table.name, name));
            clear.extend(names.map(|name| (root(table.oid), name)));
        }
        let all = tables.iter().flat_map(|table| {
            let suspects = self.suspects(table);
            suspects.map(move |column| (table.oid, column))
        });
        all.filter(|(oid, column)| !clear.contains(&(root(*oid), &column.name)))
            .collect()
    }
}
