//! What pgwake puts on the source, decided before anything is created, and its removal.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use tracing::warn;

use super::mask::{ColumnName, HashKey, Mask, Treatment};
use crate::postgres::publication::{self, Entry};
use crate::postgres::server::{self, Identity};
use crate::postgres::{
    Candidate, Replication, Source, Sql, candidates, choose_tables, hazards, published_tables,
    slot, successor_of,
};
use crate::types::{Error, Result, TableName};

/// What the user asked to follow.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Selection {
    pub tables: Vec<TableName>,
    pub publication: Option<String>,
    #[serde(skip)]
    pub slot: Option<String>,
    /// The slot and the publication exist, and the tables are not to be copied.
    #[serde(skip)]
    pub take_over: bool,
    pub masks: BTreeSet<(ColumnName, Treatment)>,
    /// Masks that only an earlier, unfinished start gave. One that names nothing was a typo.
    #[serde(skip)]
    pub earlier_masks: BTreeSet<(ColumnName, Treatment)>,
    #[serde(skip)]
    pub hash_key: Option<HashKey>,
}

impl Selection {
    /// This selection, with whatever an `earlier` start that did not finish gave and this one leaves out.
    /// A flag that is missing must not widen the list of tables, or take a mask away.
    pub fn after(&self, earlier: &Self) -> Self {
        let is_silent = self.tables.is_empty() && self.publication.is_none();
        let scope = if is_silent { earlier } else { self };
        let is_given_again = |name: &ColumnName| self.masks.iter().any(|(given, _)| given == name);
        let left_out = earlier
            .masks
            .iter()
            .filter(|(name, _)| !is_given_again(name))
            .cloned();
        let corrects_something = !is_silent || !self.masks.is_empty();
        Self {
            tables: scope.tables.clone(),
            publication: scope.publication.clone(),
            masks: self.masks.iter().cloned().chain(left_out.clone()).collect(),
            earlier_masks: left_out.filter(|_| corrects_something).collect(),
            ..self.clone()
        }
    }

    /// Whether both name the same tables, publication and masks.
    pub fn has_scope_of(&self, other: &Self) -> bool {
        self.tables == other.tables
            && self.publication == other.publication
            && self.masks == other.masks
    }

    pub fn is_empty(&self) -> bool {
        self.has_scope_of(&Self::default())
    }

    /// Tells whether a later run has the same key, without giving it away.
    fn key_check(&self) -> Option<String> {
        self.hash_key
            .as_ref()
            .map(|key| key.hash(b"pgwake key check")[..8].into())
    }
}

/// What a data directory follows. It is saved before the slot is created, so no slot is ever forgotten.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SourceBinding {
    pub identity: Identity,
    pub slot: String,
    pub publication: String,
    /// The tables of a publication that pgwake creates, less their heirs; `None` if it is the user's.
    pub tables: Option<Vec<TableName>>,
    /// No table was named, so new ones join that publication.
    pub takes_all: bool,
    /// Random, and the same in every directory that shares this journal.
    pub id: String,
    /// The slot was another consumer's, so a first start that fails must leave it alone.
    pub taken_over: bool,
    pub masks: Vec<Mask>,
    key_check: Option<String>,
}

/// Checks everything that can be checked, and changes nothing. Also returns the tables to follow.
pub async fn plan(
    source: &Source,
    selection: &Selection,
) -> Result<(SourceBinding, Vec<TableName>)> {
    let sql = Sql::connect(source).await?;
    server::check(&sql).await?;
    let (identity, _) = server::identify(&mut Replication::connect(source).await?).await?;
    let slot = selection
        .slot
        .clone()
        .unwrap_or_else(|| slot::default_name(&identity.database));
    if selection.take_over {
        check_take_over(&sql, selection, &slot).await?;
    } else if let Some(existing) = slot::find(&sql, &slot).await? {
        return Err(match existing.active_pid {
            Some(pid) => slot::in_use(&slot, pid),
            None => slot::not_ours(&slot),
        });
    }
    let name = selection
        .publication
        .clone()
        .unwrap_or_else(|| slot.clone());
    let tables = match (
        publication::find(&sql, &name).await?,
        selection.publication.is_some(),
    ) {
        (Some(existing), true) => {
            existing.omission(&name).inspect(|error| warn!("{error}"));
            check_covers(&sql, &name, &selection.tables).await?;
            None
        }
        (None, true) if selection.tables.is_empty() => {
            return Err(Error::halt(format!(
                "publication {name} does not exist in database {}",
                identity.database
            ))
            .remedy("run CREATE PUBLICATION on the source, or name tables with --table to have it created"));
        }
        (existing, _) => {
            existing.map_or(Ok(()), |existing| existing.check_is_ours(&name))?;
            let all = candidates(&sql).await?;
            let is_named = |table: &&Candidate| {
                let mut named = selection
                    .tables
                    .iter()
                    .filter_map(|name| name.find(&all, |table| &table.name));
                selection.tables.is_empty() || named.any(|named| named.oid == table.oid)
            };
            let chosen = choose_tables(&all, &selection.tables)?;
            let oids = chosen.iter().map(|table| table.oid).collect();
            hazards(&all, &oids)
                .iter()
                .for_each(|hazard| warn!("{hazard}"));
            Some(
                chosen
                    .into_iter()
                    .filter(is_named)
                    .map(|table| table.name.clone())
                    .collect(),
            )
        }
    };
    if tables.as_ref().is_some_and(Vec::is_empty) {
        warn!(
            "database {} has no table to follow; only the outcomes of transactions are recorded",
            identity.database
        );
    }
    let mut binding = SourceBinding {
        identity,
        slot,
        publication: name,
        tables,
        takes_all: selection.tables.is_empty(),
        id: format!("{:016x}", fastrand::u64(..)),
        taken_over: selection.take_over,
        masks: Vec::new(),
        key_check: None,
    };
    let followed = binding.followed(&sql).await?;
    for (name, treatment) in &selection.masks {
        match Mask::resolve(&sql, name, *treatment, &followed).await? {
            Ok(mask) => binding.masks.push(mask),
            Err(error)
                if selection
                    .earlier_masks
                    .contains(&(name.clone(), *treatment)) =>
            {
                warn!(
                    "an earlier start's mask on {name} is given up: {}",
                    error.cause
                );
                continue;
            }
            Err(error) => return Err(error),
        }
        if *treatment == Treatment::Hash {
            let missing = || {
                Error::halt("--hash-column needs a key")
                    .remedy("set PGWAKE_HASH_KEY to a long random text")
            };
            binding.key_check = Some(selection.key_check().ok_or_else(missing)?);
        }
    }
    Ok((binding, followed))
}

async fn check_take_over(sql: &Sql, selection: &Selection, name: &str) -> Result<()> {
    if selection.slot.is_none() || selection.publication.is_none() || !selection.tables.is_empty() {
        return Err(
            Error::halt("--take-over needs the slot and the publication that were in use")
                .remedy("pass --slot and --publication, and no --table"),
        );
    }
    match slot::find_idle(sql, name).await? {
        Some(slot) if slot.can_be_taken_over && !slot.lost => Ok(()),
        Some(_) => Err(Error::halt(format!(
            "slot {name} is lost, two-phase, or not a pgoutput slot of this database"
        ))
        .remedy("start without --take-over, with a new slot and a first copy")),
        None => Err(Error::halt(format!("slot {name} does not exist"))
            .remedy("see pg_replication_slots for its name")),
    }
}

/// With both `--publication` and `--table`, the two must mean the same tables.
async fn check_covers(sql: &Sql, publication: &str, wanted: &[TableName]) -> Result<()> {
    if wanted.is_empty() {
        return Ok(());
    }
    let published = published_names(sql, publication).await?;
    let all = candidates(sql).await?;
    let family = choose_tables(&all, wanted).unwrap_or_default();
    let with_heirs: Vec<TableName> = family.iter().map(|table| table.name.clone()).collect();
    if same_tables(wanted, &published)
        || (!family.is_empty() && same_tables(&with_heirs, &published))
    {
        return Ok(());
    }
    Err(Error::halt(format!(
        "publication {publication} has other tables than --table names"
    ))
    .remedy("pass only one of --publication and --table"))
}

async fn published_names(sql: &Sql, publication: &str) -> Result<Vec<TableName>> {
    Ok(published_tables(sql, publication)
        .await?
        .into_iter()
        .map(|table| table.outline.name)
        .collect())
}

fn same_tables(wanted: &[TableName], actual: &[TableName]) -> bool {
    let found: Option<Vec<&TableName>> = wanted
        .iter()
        .map(|name| name.find(actual, |each| each))
        .collect();
    found.is_some_and(|found| actual.iter().all(|name| found.contains(&name)))
}

impl SourceBinding {
    async fn followed(&self, sql: &Sql) -> Result<Vec<TableName>> {
        match &self.tables {
            Some(_) => Ok(self
                .tables_to_publish(sql)
                .await?
                .into_iter()
                .map(|table| table.name)
                .collect()),
            None => published_names(sql, &self.publication).await,
        }
    }

    /// What a publication of pgwake's own starts with: `tables`, and the heirs of those that the user named.
    pub(super) async fn tables_to_publish(&self, sql: &Sql) -> Result<Vec<Entry>> {
        let all = candidates(sql).await?;
        let listed = self.tables.as_deref().unwrap_or_default();
        if !self.takes_all {
            return Ok(choose_tables(&all, listed)?
                .into_iter()
                .map(Candidate::entry)
                .collect());
        }
        let listed: BTreeSet<&TableName> = listed.iter().collect();
        let is_fit =
            |table: &&Candidate| listed.contains(&table.name) && table.obstacle().is_none();
        Ok(all.iter().filter(is_fit).map(Candidate::entry).collect())
    }

    /// The tables, the publication and the masks that its first start was asked for.
    pub fn selection(&self) -> Selection {
        let is_own_name = self.tables.is_some() && self.publication == self.slot;
        Selection {
            tables: self
                .tables
                .clone()
                .filter(|_| !self.takes_all)
                .unwrap_or_default(),
            publication: (!is_own_name).then(|| self.publication.clone()),
            masks: self
                .masks
                .iter()
                .map(|mask| (mask.name.clone(), mask.treatment))
                .collect(),
            ..Selection::default()
        }
    }

    pub async fn check_source(&self, source: &Source) -> Result<()> {
        let sql = Sql::connect(source).await?;
        let system = sql
            .value(
                "SELECT system_identifier::text FROM pg_control_system()",
                &[],
            )
            .await?;
        let database = sql.value("SELECT current_database()::text", &[]).await?;
        self.identity.check_same(&Identity {
            system,
            database,
            ..self.identity
        })
    }

    /// Refuses to resume with a selection that differs from the first start's: it would be ignored.
    pub fn check_selection(&self, selection: &Selection) -> Result<()> {
        let difference = if selection
            .slot
            .as_ref()
            .is_some_and(|slot| *slot != self.slot)
        {
            format!("slot {}", self.slot)
        } else if selection
            .publication
            .as_ref()
            .is_some_and(|name| *name != self.publication)
        {
            format!("publication {}", self.publication)
        } else if !selection.tables.is_empty()
            && self
                .tables
                .as_ref()
                .is_some_and(|tables| !same_tables(&selection.tables, tables))
        {
            "other tables than --table names".into()
        } else if !selection.masks.is_empty()
            && !self
                .masks
                .iter()
                .map(|mask| (mask.name.clone(), mask.treatment))
                .eq(selection.masks.iter().cloned())
        {
            "its tables with other masks".into()
        } else if self.key_check.is_some() && self.key_check != selection.key_check() {
            "its tables with a hash key, and PGWAKE_HASH_KEY is missing or another".into()
        } else {
            return Ok(());
        };
        Err(
            Error::halt(format!("this data directory follows {difference}"))
                .remedy("leave that setting as it was at the first start, or use a new --dir"),
        )
    }
}

/// Removes the slot, and the publication if pgwake made it. Returns a line for each thing done.
/// `our_pid` is a server process of ours that may still hold the slot.
pub async fn remove_from_source(
    source: &Source,
    binding: &SourceBinding,
    our_pid: Option<i32>,
) -> Result<Vec<String>> {
    // A slot of the same name on another server is somebody else's.
    binding.check_source(source).await?;
    let sql = Sql::connect(source).await?;
    if let Some(pid) = our_pid {
        slot::release(&sql, &binding.slot, pid).await?;
    }
    let mut done = vec![match slot::remove(&sql, &binding.slot).await? {
        true => format!("dropped slot {}", binding.slot),
        false => format!("slot {} was already gone", binding.slot),
    }];
    let ours = publication::find(&sql, &binding.publication)
        .await?
        .is_some_and(|found| found.made_by_pgwake);
    if ours && binding.tables.is_some() {
        publication::remove(&sql, &successor_of(&binding.publication)).await?;
        publication::remove(&sql, &binding.publication).await?;
        done.push(format!("dropped publication {}", binding.publication));
    }
    Ok(done)
}
