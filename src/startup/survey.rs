//! Asks the source what the plan needs to know. It changes nothing.

use std::collections::{BTreeMap, BTreeSet};

use super::bind::{Catalog, SourceTable, names};
use super::kinship::{Claim, Present, followed};
use super::plan::{Questions, SourceFacts};
use crate::capture::{MaskTarget, Selection, SourceBinding};
use crate::journal::JournalState;
use crate::postgres::{
    Replication, Source, Sql, candidates, history, publication, published_tables_but, server, slot,
    xacts,
};
use crate::row::TableOid;
use crate::types::Result;

pub async fn survey(source: Option<&Source>, questions: Questions) -> Result<SourceFacts> {
    let Some(source) = source else {
        return Ok(SourceFacts::None);
    };
    match questions {
        Questions::None => Ok(SourceFacts::None),
        Questions::Identity => Ok(SourceFacts::Identity(server::identity(source).await?)),
        Questions::FirstStart {
            selection,
            resumable_slot,
        } => {
            let sql = Sql::connect(source).await?;
            let catalog = Box::new(catalog(source, &sql, &selection).await?);
            let resumable_slot = match resumable_slot {
                Some(name) => slot::find_idle(&sql, &name).await?,
                None => None,
            };
            Ok(SourceFacts::FirstStart {
                catalog,
                resumable_slot,
            })
        }
    }
}

pub async fn catalog(source: &Source, sql: &Sql, selection: &Selection) -> Result<Catalog> {
    server::check(sql).await?;
    let (identity, _) = server::identify(&mut Replication::connect(source).await?).await?;
    let (slot_name, publication_name) = names(selection, &identity);
    let slot = if selection.take_over {
        slot::find_idle(sql, &slot_name).await
    } else {
        slot::find(sql, &slot_name).await
    };
    let publication = publication::find(sql, &publication_name).await?;
    let other_slot = match &publication {
        Some(found) => found.other_slot(sql, &slot_name).await?,
        None => None,
    };
    let mut mask_targets = BTreeMap::new();
    for (name, _) in &selection.masks {
        mask_targets.insert(name.clone(), MaskTarget::look_up(sql, name).await?);
    }
    // A user's publication is followed as it is, whatever else the database has.
    let is_users_alone = selection.publication.is_some()
        && selection.tables.is_empty()
        && selection.patterns.is_empty();
    let candidates = if is_users_alone {
        Vec::new()
    } else {
        candidates(sql).await?
    };
    let left_out = candidates
        .iter()
        .filter(|table| !selection.patterns.passes(table));
    let left_out = left_out.map(|table| table.oid).collect();
    let published = match (&publication, &selection.publication) {
        (Some(_), Some(name)) => tables_of(sql, name, &left_out).await,
        _ => Ok(Vec::new()),
    };
    Ok(Catalog {
        identity,
        slot,
        publication,
        other_slot,
        published,
        candidates,
        mask_targets,
    })
}

async fn tables_of(
    sql: &Sql,
    publication: &str,
    left_out: &BTreeSet<TableOid>,
) -> Result<Vec<SourceTable>> {
    let tables = published_tables_but(sql, publication, left_out)
        .await?
        .into_iter();
    Ok(tables
        .map(|table| (table.description.oid, table.description.name))
        .collect())
}

/// Asks a server what `Present` needs.
pub async fn look_at(
    source: &Source,
    sql: &Sql,
    binding: &SourceBinding,
    journal: Option<&JournalState>,
) -> Result<Present> {
    let found = publication::find(sql, &binding.publication).await?;
    let publication = match found.as_ref().map(|found| found.pipeline()) {
        None => Claim::Missing,
        Some(Some(noted)) if binding.tables.is_some() => {
            match noted.id == binding.id && noted.journal <= binding.journal.number {
                true => Claim::Ours,
                false => Claim::Anothers,
            }
        }
        Some(_) => Claim::Unknown,
    };
    let tables = journal.into_iter().flat_map(followed);
    Ok(Present {
        identity: server::identity(source).await?,
        flushed: xacts::wal_end(sql).await?.flushed,
        next_xid: xacts::snapshot_range(sql).await?.end,
        slot: slot::find(sql, &binding.slot).await?,
        publication,
        tables: history::namesakes(sql, tables.map(|table| &table.fingerprint.name)).await?,
    })
}
