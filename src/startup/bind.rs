//! What a first start will follow, decided from the source's catalog. Pure.

use std::collections::{BTreeMap, BTreeSet};

use crate::capture::{
    Changes, ColumnName, Mask, MaskTarget, PatternMask, Selection, SourceBinding, same_tables,
};
use crate::postgres::publication::{Existing, in_use};
use crate::postgres::server::Identity;
use crate::postgres::slot::{self, Slot};
use crate::postgres::{Candidate, choose_tables, hazards};
use crate::row::TableOid;
use crate::types::{Error, ErrorKind, Result, TableName};

/// A table of the source.
pub type SourceTable = (TableOid, TableName);

/// What a first start needs to know of the source. A fact that could not be had is an error only
/// if the decision comes to it.
pub struct Catalog {
    pub identity: Identity,
    /// The slot of the wanted name.
    pub slot: Result<Option<Slot>>,
    /// The publication of the wanted name.
    pub publication: Option<Existing>,
    /// The slot of another pipeline that has made that publication.
    pub other_slot: Option<String>,
    /// Its tables, if the user named it.
    pub published: Result<Vec<SourceTable>>,
    pub candidates: Vec<Candidate>,
    /// The tables that each mask's name may mean.
    pub mask_targets: BTreeMap<ColumnName, Vec<MaskTarget>>,
}

/// What a first start will follow.
#[derive(Debug)]
pub struct Bound {
    pub binding: SourceBinding,
    /// Every table that is followed, descendants included.
    pub tables: Vec<TableName>,
    pub warnings: Vec<String>,
}

/// The names of the slot and of the publication.
pub fn names(selection: &Selection, identity: &Identity) -> (String, String) {
    let default = || slot::default_name(&identity.database);
    let slot = selection.slot.clone().unwrap_or_else(default);
    let publication = selection
        .publication
        .clone()
        .unwrap_or_else(|| slot.clone());
    (slot, publication)
}

/// `bound_before` are the masks of an earlier start on this source that did not finish.
pub fn bind(
    selection: &Selection,
    bound_before: &[Mask],
    catalog: Catalog,
    pipeline_id: String,
) -> Result<Bound> {
    let (slot, publication) = names(selection, &catalog.identity);
    check_slot(selection, &slot, &catalog.slot)?;
    let mut warnings = Vec::new();
    let (listed, followed) = choose(selection, &publication, &catalog, &mut warnings)?;
    let masks = resolve_masks(selection, bound_before, &catalog, &followed, &mut warnings)?;
    let pattern_mask = |(pattern, treatment)| PatternMask {
        pattern,
        treatment,
        revision: 0,
    };
    let mut binding = SourceBinding {
        identity: catalog.identity,
        slot,
        publication,
        tables: listed,
        takes_all: selection.tables.is_empty(),
        id: pipeline_id,
        journal: Default::default(),
        taken_over: selection.take_over,
        key_check: None,
        masks,
        patterns: selection.patterns.clone(),
        pattern_masks: selection
            .pattern_masks
            .iter()
            .cloned()
            .map(pattern_mask)
            .collect(),
        changes: Changes::default(),
    };
    binding.key_check = key_check(selection, &binding)?;
    let tables = followed.into_iter().map(|(_, name)| name).collect();
    Ok(Bound {
        binding,
        tables,
        warnings,
    })
}

/// The tables to list, if the publication is to be pgwake's own, and all that are followed.
pub fn choose(
    selection: &Selection,
    publication: &str,
    catalog: &Catalog,
    warnings: &mut Vec<String>,
) -> Result<(Option<Vec<TableName>>, Vec<SourceTable>)> {
    let (listed, followed) = match (&catalog.publication, &selection.publication) {
        (Some(existing), Some(_)) => {
            warnings.extend(
                existing
                    .omission(publication)
                    .as_ref()
                    .map(Error::to_string),
            );
            (None, users_tables(publication, selection, catalog)?)
        }
        (None, Some(_)) if selection.tables.is_empty() => {
            let database = &catalog.identity.database;
            let cause = format!("publication {publication} does not exist in database {database}");
            return Err(Error::not_found(cause).remedy(
                "run CREATE PUBLICATION on the source, \
                 or name tables with --table to have it created",
            ));
        }
        (existing, _) => {
            if let Some(existing) = existing {
                existing.check_is_ours(publication)?;
            }
            if let Some(slot) = &catalog.other_slot {
                return Err(in_use(publication, slot));
            }
            let (listed, followed) = own_tables(selection, catalog, warnings)?;
            (Some(listed), followed)
        }
    };
    let oids = followed.iter().map(|(oid, _)| *oid).collect();
    warnings.extend(selection.patterns.warnings(&catalog.candidates, &oids));
    warnings.extend(named_in_vain(selection, &catalog.candidates));
    Ok((listed, followed))
}

/// A warning for each table that `--table` names and the patterns leave out.
pub fn named_in_vain(selection: &Selection, all: &[Candidate]) -> Vec<String> {
    let named = (selection.tables.iter()).filter_map(|name| name.find(all, |table| &table.name));
    let left_out = named.filter(|table| !selection.patterns.passes(table));
    let warn = |table: &Candidate| {
        let name = &table.name;
        format!("--table names {name}, and --include or --exclude leaves it out")
    };
    left_out.map(warn).collect()
}

/// A slot to take over must be there and usable. Any other must not be there yet.
fn check_slot(selection: &Selection, name: &str, found: &Result<Option<Slot>>) -> Result<()> {
    let is_named = selection.slot.is_some() && selection.publication.is_some();
    if selection.take_over && !(is_named && selection.tables.is_empty()) {
        let cause = "--take-over needs the slot and the publication that were in use";
        return Err(
            Error::invalid_input(cause).remedy("pass --slot and --publication, and no --table")
        );
    }
    match (found.as_ref().map_err(Error::clone)?, selection.take_over) {
        (None, false) => Ok(()),
        (
            Some(Slot {
                active_pid: Some(pid),
                ..
            }),
            false,
        ) => Err(slot::in_use(name, *pid)),
        (Some(_), false) => Err(slot::not_ours(name)),
        (Some(slot), true) if slot.can_be_taken_over && !slot.lost => Ok(()),
        (Some(_), true) => {
            let cause =
                format!("slot {name} is lost, two-phase, or not a pgoutput slot of this database");
            Err(Error::precondition(cause)
                .remedy("start without --take-over, with a new slot and a first copy"))
        }
        (None, true) => Err(Error::not_found(format!("slot {name} does not exist"))
            .remedy("see pg_replication_slots for its name")),
    }
}

/// The tables of the user's own publication. With `--table` too, both must mean the same tables.
fn users_tables(name: &str, selection: &Selection, catalog: &Catalog) -> Result<Vec<SourceTable>> {
    let published = catalog.published.clone()?;
    let names: Vec<TableName> = published.iter().map(|(_, name)| name.clone()).collect();
    if selection.tables.is_empty() || same_tables(&selection.tables, &names) {
        return Ok(published);
    }
    let pass = |table: &Candidate| selection.patterns.passes(table);
    let family = choose_tables(&catalog.candidates, &selection.tables, pass).unwrap_or_default();
    let with_descendants: Vec<TableName> = family.iter().map(|table| table.name.clone()).collect();
    if !family.is_empty() && same_tables(&with_descendants, &names) {
        return Ok(published);
    }
    let cause = format!("publication {name} has other tables than --table names");
    Err(Error::invalid_input(cause)
        .remedy("pass only one of --publication and --table; --include narrows a publication"))
}

/// For a publication that pgwake creates: the tables that the manifest lists, and those together
/// with their descendants.
fn own_tables(
    selection: &Selection,
    catalog: &Catalog,
    warnings: &mut Vec<String>,
) -> Result<(Vec<TableName>, Vec<SourceTable>)> {
    let all = &catalog.candidates;
    let pass = |table: &Candidate| selection.patterns.passes(table);
    let chosen = choose_tables(all, &selection.tables, pass)?;
    let oids: BTreeSet<TableOid> = chosen.iter().map(|table| table.oid).collect();
    let passing: Vec<Candidate> = all.iter().filter(|table| pass(table)).cloned().collect();
    warnings.extend(hazards(&passing, &oids).iter().map(Error::to_string));
    if chosen.is_empty() {
        warnings.push(format!(
            "database {} has no table to follow; only the outcomes of transactions are recorded",
            catalog.identity.database
        ));
    }
    let find = |name: &TableName| name.find(all, |table| &table.name).map(|table| table.oid);
    let named: BTreeSet<TableOid> = selection.tables.iter().filter_map(find).collect();
    let listed = if named.is_empty() { &oids } else { &named };
    let listed = all.iter().filter(|table| listed.contains(&table.oid));
    let listed = listed.map(|table| table.name.clone()).collect();
    let followed = chosen
        .iter()
        .map(|table| (table.oid, table.name.clone()))
        .collect();
    Ok((listed, followed))
}

/// A mask that names nothing is refused, since a typo would let the values through. One that only
/// an earlier start gave is dropped once the user corrects something: it was that typo.
fn resolve_masks(
    selection: &Selection,
    bound_before: &[Mask],
    catalog: &Catalog,
    followed: &[SourceTable],
    warnings: &mut Vec<String>,
) -> Result<Vec<Mask>> {
    let mut masks = Vec::new();
    for wanted @ (name, treatment) in &selection.masks {
        let targets = catalog
            .mask_targets
            .get(name)
            .map_or(&[][..], Vec::as_slice);
        // The column that had this name may have been renamed, or have left it to another.
        let before = bound_before.iter().filter(|mask| mask.name == *name);
        let before: Vec<Mask> = before
            .map(|mask| Mask {
                treatment: *treatment,
                ..mask.clone()
            })
            .collect();
        match Mask::resolve(name, *treatment, targets, followed) {
            Ok(mask) if before.contains(&mask) => {}
            Ok(mask) => masks.push(mask),
            Err(error) if error.kind != ErrorKind::NotFound => return Err(error),
            Err(_) if !before.is_empty() => {}
            Err(error) if selection.earlier_masks.contains(wanted) => {
                warnings.push(given_up(name, &error));
            }
            Err(error) => return Err(error),
        }
        masks.extend(before);
    }
    Ok(masks)
}

/// The warning for an earlier start's mask that names nothing.
pub fn given_up(name: &ColumnName, error: &Error) -> String {
    let cause = &error.cause;
    format!("an earlier start's mask on {name} is given up: {cause}")
}

/// What the binding is to keep of the selection's hash key.
pub fn key_check(selection: &Selection, binding: &SourceBinding) -> Result<Option<String>> {
    if !binding.has_hash_mask() {
        return Ok(None);
    }
    selection.key_check().map(Some).ok_or_else(|| {
        Error::invalid_input("--hash-column needs a key")
            .remedy("set PGWAKE_HASH_KEY to a long random text")
    })
}
