//! What a later run's settings make of the publication and of its list of tables. Pure.

use std::collections::BTreeSet;

use super::bind::{SourceTable, named_in_vain};
use crate::capture::{Selection, SourceBinding, same_tables};
use crate::postgres::{Candidate, choose_tables, with_descendants};
use crate::row::TableOid;
use crate::types::{Result, TableName};

/// What the settings ask to be different, apart from the patterns and the masks.
#[derive(Debug, PartialEq, Eq)]
pub enum Wish {
    Nothing,
    /// These tables in pgwake's own publication, or with none, all.
    List(Vec<TableName>),
    /// The publication of this name, or with none, pgwake's own under the slot's name.
    Publication(Option<String>),
}

impl Wish {
    /// A setting that is merely left out asks for nothing, so it never widens the list.
    pub fn of(binding: &SourceBinding, selection: &Selection) -> Self {
        let own = binding.selection();
        match (&selection.publication, &selection.tables[..]) {
            (Some(name), _) if *name != binding.publication => {
                Self::Publication(Some(name.clone()))
            }
            (None, _) if selection.clears("publication") && own.publication.is_some() => {
                Self::Publication(None)
            }
            _ if binding.tables.is_none() => Self::Nothing,
            (_, []) if selection.clears("table") && !binding.takes_all => Self::List(Vec::new()),
            (_, []) => Self::Nothing,
            (_, named) if same_tables(named, &own.tables) => Self::Nothing,
            (_, named) => Self::List(named.to_vec()),
        }
    }
}

/// The tables of pgwake's own publication.
pub struct List {
    /// As `SourceBinding::tables`.
    pub listed: Vec<TableName>,
    /// With their descendants, whether or not they are fit and pass the patterns.
    pub wanted: BTreeSet<TableOid>,
}

impl List {
    /// For a `selection` that names all its tables. Only one that is new to the list is refused:
    /// another may have been dropped or withdrawn since, and the pipeline has gone on without it.
    pub fn new(
        selection: &Selection,
        before: &[TableName],
        all: &[Candidate],
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        if selection.tables.is_empty() {
            let tables = all.iter().filter(|table| !table.only_by_name);
            return Ok(Self {
                listed: tables.clone().map(|table| table.name.clone()).collect(),
                wanted: tables.map(|table| table.oid).collect(),
            });
        }
        let is_new = |name: &&TableName| name.find(before, |old| old).is_none();
        let added: Vec<TableName> = selection.tables.iter().filter(is_new).cloned().collect();
        if !added.is_empty() {
            choose_tables(all, &added, |table| selection.patterns.passes(table))?;
        }
        warnings.extend(named_in_vain(selection, all));
        let (mut listed, mut named) = (BTreeSet::new(), BTreeSet::new());
        for name in &selection.tables {
            let found = name.find(all, |table| &table.name);
            if found.is_none() {
                warnings.push(format!(
                    "--table names {name}, which was dropped or renamed"
                ));
            }
            listed.insert(found.map_or(name, |table| &table.name).clone());
            named.extend(found.map(|table| table.oid));
        }
        Ok(Self {
            listed: listed.into_iter().collect(),
            wanted: with_descendants(all, named),
        })
    }
}

/// Those of `wanted` that pass the patterns.
pub fn followed(
    selection: &Selection,
    all: &[Candidate],
    wanted: &BTreeSet<TableOid>,
) -> Vec<SourceTable> {
    (all.iter())
        .filter(|table| wanted.contains(&table.oid) && selection.patterns.passes(table))
        .map(|table| (table.oid, table.name.clone()))
        .collect()
}
