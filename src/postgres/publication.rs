//! Finds, creates, alters and removes the publication.
//!
//! Adding a table or taking it out needs SHARE UPDATE EXCLUSIVE on it. That lock stops DDL and
//! vacuum, and no reader or writer. Each table is locked in a transaction of its own, so pgwake
//! never holds one such lock while it waits for another.

use std::collections::BTreeMap;
use std::time::Instant;

use serde::Deserialize;
use tokio_postgres::Row;

use super::format::{Comment, read_comment, write_comment};
use super::sql::Sql;
use super::{session, slot};
use crate::row::TableOid;
use crate::types::{Context, Error, Result, TableName, quote_identifier, quote_literal};

/// Opens each change. A commit that waited for a synchronous standby would keep its locks
/// meanwhile.
const WRITABLE: &str = "SET TRANSACTION READ WRITE; SET LOCAL synchronous_commit = local";

/// A table's entry in a publication.
#[derive(Clone, Debug)]
pub struct Entry {
    pub oid: TableOid,
    pub name: TableName,
    /// Its column list and row filter, as SQL.
    pub restriction: String,
}

/// The tables that pgwake has taken out of its publication, and means to put back, each with its
/// restriction. The list is in the publication's comment, so that it commits with the change.
#[derive(Clone, Debug, Default)]
pub struct Withdrawn {
    pub tables: BTreeMap<TableOid, String>,
    /// The pipeline's terms, which share the comment and must be written back with the list.
    pub terms: Option<serde_json::Value>,
}

impl Withdrawn {
    fn comment_on(&self, publication: &str) -> Result<String> {
        let comment = write_comment(Comment {
            withdrawn: self.tables.clone(),
            terms: self.terms.clone(),
        })?;
        Ok(format!(
            "COMMENT ON PUBLICATION {} IS {}",
            quote_identifier(publication),
            quote_literal(&comment)
        ))
    }
}

/// A publication that is on the source, whether pgwake's or the user's.
pub struct Existing {
    pub made_by_pgwake: bool,
    pub withdrawn: Withdrawn,
    publishes_everything: bool,
}

/// The pipeline that has noted its terms on a publication.
#[derive(Deserialize)]
pub struct Noted<'a> {
    pub id: &'a str,
    pub slot: &'a str,
    /// The number of its journal.
    pub journal: u32,
}

impl Existing {
    fn read(row: &Row) -> Result<Self> {
        let comment: Option<&str> = row.try_get(0)?;
        let comment = read_comment(comment.unwrap_or_default())?;
        let made_by_pgwake = comment.is_some();
        let Comment { withdrawn, terms } = comment.unwrap_or_default();
        Ok(Self {
            made_by_pgwake,
            withdrawn: Withdrawn {
                tables: withdrawn,
                terms,
            },
            publishes_everything: row.try_get(1)?,
        })
    }

    pub fn pipeline(&self) -> Option<Noted<'_>> {
        Noted::deserialize(self.withdrawn.terms.as_ref()?).ok()
    }

    /// Refuses a publication that pgwake did not create, and so may not replace.
    pub fn check_is_ours(&self, name: &str) -> Result<()> {
        if self.made_by_pgwake {
            return Ok(());
        }
        Err(Error::precondition(format!(
            "publication {name} already exists, and pgwake did not create it"
        ))
        .remedy("follow it with --publication, or choose another --slot"))
    }

    /// The slot that its comment names, if that is in this database and is not `own`.
    pub async fn other_slot(&self, sql: &Sql, own: &str) -> Result<Option<String>> {
        let Some(noted) = self.pipeline().filter(|noted| noted.slot != own) else {
            return Ok(None);
        };
        let found = slot::find(sql, noted.slot).await?;
        Ok(found.filter(|slot| slot.fits).map(|_| noted.slot.into()))
    }

    /// A warning, if it does not publish every kind of change.
    pub fn omission(&self, name: &str) -> Option<Error> {
        let cause = format!(
            "publication {name} leaves out some kinds of change, \
             so the replica can differ from the source"
        );
        let remedy = format!(
            "run ALTER PUBLICATION {} SET (publish = 'insert, update, delete, truncate');",
            quote_identifier(name)
        );
        (!self.publishes_everything).then(|| Error::precondition(cause).remedy(remedy))
    }
}

/// The refusal to replace a publication that another pipeline streams through.
pub fn in_use(name: &str, slot: &str) -> Error {
    let cause = format!("publication {name} belongs to the pipeline of slot {slot}");
    Error::precondition(cause).remedy(
        "have one of another name made, with --publication and --table; \
         or give a new pipeline another --slot",
    )
}

pub async fn find(sql: &Sql, name: &str) -> Result<Option<Existing>> {
    let query = "SELECT obj_description(oid, 'pg_publication'),
                        pubinsert AND pubupdate AND pubdelete AND pubtruncate
                 FROM pg_publication WHERE pubname = $1";
    sql.rows(query, &[&name])
        .await?
        .first()
        .map(Existing::read)
        .transpose()
}

/// The terms in the comment of each publication that pgwake has made.
pub async fn all_terms(sql: &Sql) -> Result<Vec<serde_json::Value>> {
    let query = "SELECT obj_description(oid, 'pg_publication'), true FROM pg_publication";
    let rows = sql.rows(query, &[]).await?;
    // One that cannot be read is another pipeline's affair, and is refused if it is named.
    let all = rows.iter().filter_map(|row| Existing::read(row).ok());
    Ok(all.filter_map(|found| found.withdrawn.terms).collect())
}

pub async fn set_comment(sql: &Sql, name: &str, withdrawn: &Withdrawn) -> Result<()> {
    sql.execute(&format!("{WRITABLE}; {}", withdrawn.comment_on(name)?))
        .await
        .context(|| format!("cannot comment on publication {name}"))
}

/// The tables that the publication lists by name; with `only`, that one alone.
pub async fn entries(sql: &Sql, name: &str, only: Option<TableOid>) -> Result<Vec<Entry>> {
    let restriction = match sql.version {
        ..15_00_00 => "''",
        _ => {
            "concat((SELECT '(' || string_agg(quote_ident(attname), ', ') || ')' FROM pg_attribute
                     WHERE attrelid = prrelid AND attnum = ANY (prattrs)),
                    ' WHERE (' || pg_get_expr(prqual, prrelid) || ')')"
        }
    };
    let query = format!(
        "SELECT c.oid, nspname::text, relname::text, {restriction}::text
         FROM pg_publication p JOIN pg_publication_rel ON prpubid = p.oid
         JOIN pg_class c ON c.oid = prrelid JOIN pg_namespace n ON n.oid = relnamespace
         WHERE pubname = $1 AND (c.oid = $2) IS NOT FALSE"
    );
    let read = |row: &Row| {
        Ok(Entry {
            oid: TableOid(row.try_get(0)?),
            name: TableName {
                schema: row.try_get(1)?,
                table: row.try_get(2)?,
            },
            restriction: row.try_get(3)?,
        })
    };
    sql.rows(&query, &[&name, &only.map(|oid| oid.0)])
        .await?
        .iter()
        .map(read)
        .collect()
}

pub async fn check_may_create(sql: &Sql, name: &str) -> Result<()> {
    let query = "SELECT has_database_privilege(current_database(), 'create'),
        format('GRANT CREATE ON DATABASE %I TO %I;', current_database(), current_user)";
    let row = sql.row(query, &[]).await?;
    if !row.try_get::<_, bool>(0)? {
        let grant: &str = row.try_get(1)?;
        return Err(Error::precondition(format!(
            "the role has no permission to create publication {name}"
        ))
        .remedy(format!(
            "run {grant} or pass an existing one with --publication"
        )));
    }
    Ok(())
}

/// Creates pgwake's own publication. A table that stays locked for the connection's timeout fails
/// it, and leaves nothing behind. `terms` are in its comment from the start.
pub async fn create(
    sql: &Sql,
    name: &str,
    tables: &[Entry],
    terms: Option<serde_json::Value>,
) -> Result<()> {
    check_may_create(sql, name).await?;
    create_empty(sql, name, terms).await?;
    for table in tables {
        // One long wait for the lock, in attempts that each leave its queue. Any other error ends
        // it.
        let started = Instant::now();
        while let Err(error) = add(sql, name, table, None).await {
            if !error.is_busy() || started.elapsed() > sql.timeout {
                remove(sql, name).await?;
                return Err(error);
            }
        }
    }
    Ok(())
}

pub async fn create_empty(sql: &Sql, name: &str, terms: Option<serde_json::Value>) -> Result<()> {
    // From 18, a generated column in the identity that is not published makes updates fail.
    let generated = if sql.version >= 18_00_00 {
        ", publish_generated_columns = stored"
    } else {
        ""
    };
    let withdrawn = Withdrawn {
        terms,
        ..Withdrawn::default()
    };
    let statements = format!(
        "{WRITABLE}; CREATE PUBLICATION {} WITH (publish_via_partition_root = true{generated}); {}",
        quote_identifier(name),
        withdrawn.comment_on(name)?
    );
    sql.execute(&statements)
        .await
        .context(|| format!("cannot create publication {name}"))
}

pub async fn remove(sql: &Sql, name: &str) -> Result<()> {
    let statement = format!(
        "{WRITABLE}; DROP PUBLICATION IF EXISTS {}",
        quote_identifier(name)
    );
    sql.execute(&statement)
        .await
        .context(|| format!("cannot drop publication {name}"))
}

/// Gives `successor` the place of publication `name`. It locks no table.
pub async fn replace(sql: &Sql, name: &str, successor: &str, withdrawn: &Withdrawn) -> Result<()> {
    let quoted = quote_identifier(name);
    let statements = format!(
        "{WRITABLE}; DROP PUBLICATION {quoted};
         ALTER PUBLICATION {} RENAME TO {quoted}; {}",
        quote_identifier(successor),
        withdrawn.comment_on(name)?
    );
    sql.execute(&statements)
        .await
        .context(|| format!("cannot replace publication {name}"))
}

/// Adds a table, and with `withdrawn`, replaces that list. It adds ONLY that table: a child by
/// inheritance is judged by itself, and may have no replica identity.
pub async fn add(
    sql: &Sql,
    name: &str,
    table: &Entry,
    withdrawn: Option<&Withdrawn>,
) -> Result<()> {
    let action = format!(
        "ADD TABLE ONLY {} {}",
        table.name.quoted(),
        table.restriction
    );
    alter(sql, name, table, &action, withdrawn).await
}

pub async fn take_out(sql: &Sql, name: &str, table: &Entry, withdrawn: &Withdrawn) -> Result<()> {
    alter(
        sql,
        name,
        table,
        &format!("DROP TABLE ONLY {}", table.name.quoted()),
        Some(withdrawn),
    )
    .await
}

/// Locks the table, and changes its entry. Autovacuum gives a lock up only once it has been waited
/// for `deadlock_timeout`, so this waits a little longer than that. Whatever queues behind it is
/// also waiting for the lock's holder.
async fn alter(
    sql: &Sql,
    name: &str,
    table: &Entry,
    action: &str,
    withdrawn: Option<&Withdrawn>,
) -> Result<()> {
    let quoted = table.name.quoted();
    let lock = format!(
        include_str!("queries/lock_table.sql"),
        writable = WRITABLE,
        quoted = quoted,
        longest = session::millis(sql.timeout / 2).min(5000),
        usual = session::millis(session::LOCK_TIMEOUT),
        literal = quote_literal(&quoted),
    );
    let comment = withdrawn
        .map(|withdrawn| withdrawn.comment_on(name))
        .transpose()?
        .unwrap_or_default();
    let change = async {
        if sql.once(&lock).await? != Some(table.oid.0.to_string()) {
            return Err(Error::unavailable("another table has taken its name"));
        }
        sql.once(&format!(
            "ALTER PUBLICATION {} {action}; {comment}; COMMIT",
            quote_identifier(name)
        ))
        .await
    };
    let altered = change.await.map(drop);
    if altered.is_err() {
        sql.once("ROLLBACK").await?;
    }
    altered.context(|| format!("cannot alter publication {name} for {}", table.name))
}

/// The OID of a publication, if it exists.
pub async fn oid_of(sql: &Sql, name: &str) -> Result<Option<u32>> {
    let query = "SELECT (SELECT oid FROM pg_publication WHERE pubname = $1)";
    sql.value(query, &[&name]).await
}

pub async fn is_for_all_tables(sql: &Sql, name: &str) -> Result<bool> {
    let query = "SELECT EXISTS (SELECT FROM pg_publication WHERE pubname = $1 AND puballtables)";
    sql.value(query, &[&name]).await
}

/// Removes those that still have their OID, and returns their names. A name alone may be another
/// pipeline's by now.
pub async fn remove_obsolete(sql: &Sql, obsolete: &BTreeMap<String, u32>) -> Result<Vec<String>> {
    let mut removed = Vec::new();
    for (name, oid) in obsolete.clone() {
        if oid_of(sql, &name).await? == Some(oid) {
            remove(sql, &name).await?;
            removed.push(name);
        }
    }
    Ok(removed)
}
