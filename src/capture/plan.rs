//! What pgwake puts on the source, decided before anything is created, and its removal.

use serde::{Deserialize, Serialize};
use tracing::warn;

use crate::base::{Fault, Result, TableName};
use crate::source::server::{self, Identity};
use crate::source::{Replication, Source, Sql, choose_tables, publication, published_tables, slot};

/// What the user asked to follow.
pub struct Selection {
    pub tables: Vec<TableName>,
    pub publication: Option<String>,
    pub slot: Option<String>,
}

/// What a data directory follows. It is saved before the slot is created, so no slot is ever forgotten.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    pub identity: Identity,
    pub slot: String,
    pub publication: String,
    /// The tables of a publication that pgwake creates; `None` if it is the user's.
    pub tables: Option<Vec<TableName>>,
}

/// Checks everything that can be checked, and changes nothing.
pub async fn plan(source: &Source, selection: &Selection) -> Result<Origin> {
    let sql = Sql::connect(source).await?;
    server::check(&sql).await?;
    let (identity, _) = server::identify(&mut Replication::connect(source).await?).await?;
    let slot = selection.slot.clone().unwrap_or_else(|| slot::default_name(&identity.database));
    if let Some(existing) = slot::find(&sql, &slot).await? {
        return Err(match existing.active_pid {
            Some(pid) => slot::in_use(&slot, pid),
            None => Fault::halt(format!("replication slot {slot} already exists, and is not this directory's")).remedy(
                format!("choose another with --slot; if nothing needs it, run SELECT pg_drop_replication_slot('{slot}');"),
            ),
        });
    }
    let name = selection.publication.clone().unwrap_or_else(|| slot.clone());
    let tables = match (publication::find(&sql, &name).await?, selection.publication.is_some()) {
        (Some(existing), true) => {
            if !existing.publishes_everything {
                warn!(
                    "publication {name} leaves out some kinds of change, so the replica can differ from the source"
                );
            }
            check_covers(&sql, &name, &selection.tables).await?;
            None
        }
        (None, true) if selection.tables.is_empty() => {
            return Err(Fault::halt(format!(
                "publication {name} does not exist in database {}",
                identity.database
            ))
            .remedy("run CREATE PUBLICATION on the source, or name tables with --table to have it created"));
        }
        (Some(existing), false) if !existing.made_by_pgwake => {
            return Err(Fault::halt(format!(
                "publication {name} already exists, and pgwake did not create it"
            ))
            .remedy("follow it with --publication, or choose another --slot"));
        }
        _ => Some(choose_tables(&sql, &selection.tables).await?),
    };
    if tables.as_ref().is_some_and(Vec::is_empty) {
        warn!(
            "database {} has no table to follow; only the outcomes of transactions are recorded",
            identity.database
        );
    }
    Ok(Origin { identity, slot, publication: name, tables })
}

/// With both `--publication` and `--table`, the two must mean the same tables.
async fn check_covers(sql: &Sql, publication: &str, wanted: &[TableName]) -> Result<()> {
    let published = published_tables(sql, publication).await?;
    let names: Vec<TableName> = published.into_iter().map(|table| table.outline.name).collect();
    if wanted.is_empty() || same_tables(wanted, &names) {
        return Ok(());
    }
    Err(Fault::halt(format!("publication {publication} has other tables than --table names"))
        .remedy("pass only one of --publication and --table"))
}

fn same_tables(wanted: &[TableName], actual: &[TableName]) -> bool {
    let found: Option<Vec<&TableName>> = wanted.iter().map(|name| name.find(actual, |each| each)).collect();
    found.is_some_and(|found| actual.iter().all(|name| found.contains(&name)))
}

impl Origin {
    pub async fn check_source(&self, source: &Source) -> Result<()> {
        let sql = Sql::connect(source).await?;
        let system = sql.value("SELECT system_identifier::text FROM pg_control_system()", &[]).await?;
        let database = sql.value("SELECT current_database()::text", &[]).await?;
        self.identity.check_same(&Identity { system, database, ..self.identity })
    }

    /// Refuses to resume with a selection that differs from the first start's: it would be ignored.
    pub fn check_selection(&self, selection: &Selection) -> Result<()> {
        let difference = if selection.slot.as_ref().is_some_and(|slot| *slot != self.slot) {
            format!("slot {}", self.slot)
        } else if selection.publication.as_ref().is_some_and(|name| *name != self.publication) {
            format!("publication {}", self.publication)
        } else if !selection.tables.is_empty()
            && self.tables.as_ref().is_some_and(|tables| !same_tables(&selection.tables, tables))
        {
            "other tables than --table names".into()
        } else {
            return Ok(());
        };
        Err(Fault::halt(format!("this data directory follows {difference}"))
            .remedy("leave that setting as it was at the first start, or use a new --dir"))
    }
}

/// Removes the slot, and the publication if pgwake made it. Returns a line for each thing done.
/// `our_pid` is a server process of ours that may still hold the slot.
pub async fn remove_from_source(
    source: &Source,
    origin: &Origin,
    our_pid: Option<i32>,
) -> Result<Vec<String>> {
    // A slot of the same name on another server is somebody else's.
    origin.check_source(source).await?;
    let sql = Sql::connect(source).await?;
    if let Some(pid) = our_pid {
        slot::release(&sql, &origin.slot, pid).await?;
    }
    let mut done = vec![match slot::remove(&sql, &origin.slot).await? {
        true => format!("dropped slot {}", origin.slot),
        false => format!("slot {} was already gone", origin.slot),
    }];
    let ours = publication::find(&sql, &origin.publication).await?.is_some_and(|found| found.made_by_pgwake);
    if ours && origin.tables.is_some() {
        publication::remove(&sql, &origin.publication).await?;
        done.push(format!("dropped publication {}", origin.publication));
    }
    Ok(done)
}
