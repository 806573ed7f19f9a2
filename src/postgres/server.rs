//! Whether the server can be followed, and whether it is still the same one.

use serde::{Deserialize, Serialize};

use super::endpoint::Source;
use super::replication::Replication;
use super::sql::Sql;
use crate::types::{Error, Position, Result, quote_identifier};

/// What tells this database's history from any other.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub system: String,
    pub timeline: u32,
    pub database: String,
}

/// Refuses a server or a role that cannot stream, before anything is created.
pub async fn check(sql: &Sql) -> Result<()> {
    check_version(sql)?;
    check_wal_level(sql).await?;
    check_role(sql).await
}

pub fn check_version(sql: &Sql) -> Result<()> {
    match sql.version / 10_000 {
        14.. => Ok(()),
        old => Err(
            Error::precondition(format!("Postgres {old} cannot stream open transactions"))
                .remedy("upgrade the source to Postgres 14 or later"),
        ),
    }
}

pub async fn check_wal_level(sql: &Sql) -> Result<()> {
    match &*sql
        .value::<String>("SELECT current_setting('wal_level')", &[])
        .await?
    {
        "logical" => Ok(()),
        other => Err(Error::precondition(format!(
            "the source's wal_level is {other}, and pgwake needs logical"
        ))
        .remedy("run ALTER SYSTEM SET wal_level = logical; and restart Postgres")),
    }
}

pub async fn check_role(sql: &Sql) -> Result<()> {
    // Amazon RDS grants replication through membership of a role.
    let query = "SELECT rolname::text, rolsuper OR rolreplication OR EXISTS (
            SELECT FROM pg_roles WHERE rolname = 'rds_replication' AND pg_has_role(oid, 'member'))
        FROM pg_roles WHERE rolname = session_user";
    let row = sql.row(query, &[]).await?;
    let role: &str = row.try_get(0)?;
    if row.try_get(1)? {
        return Ok(());
    }
    Err(
        Error::precondition(format!("role {role} has no permission for replication")).remedy(
            format!(
                "run ALTER ROLE {} REPLICATION; (on Amazon RDS, grant it rds_replication)",
                quote_identifier(role)
            ),
        ),
    )
}

/// A warning, if commits on the source may wait for our confirmations.
pub async fn as_synchronous_standby(sql: &Sql) -> Result<Option<Error>> {
    let query = r#"
        SELECT regexp_split_to_array(lower(current_setting('synchronous_standby_names')),
                                     '[\s(),"]+')
            && ARRAY['*', lower(current_setting('application_name'))]"#;
    let cause = "synchronous_standby_names matches pgwake, \
                 so the application's commits may wait for it, and not for a real standby";
    let remedy = "run ALTER SYSTEM SET synchronous_standby_names \
                  with the standbys' own names in place of *";
    let is_named: bool = sql.value(query, &[]).await?;
    Ok(is_named.then(|| Error::precondition(cause).remedy(remedy)))
}

/// The server's identity, and how far its WAL is flushed.
pub async fn identify(replication: &mut Replication) -> Result<(Identity, Position)> {
    let malformed = || Error::invalid_input("the answer to IDENTIFY_SYSTEM is malformed");
    let row = replication.query("IDENTIFY_SYSTEM").await?;
    let [system, timeline, flushed, database] = row.try_into().map_err(|_| malformed())?;
    let timeline = timeline.parse().map_err(|_| malformed())?;
    Ok((
        Identity {
            system,
            timeline,
            database,
        },
        flushed.parse()?,
    ))
}

impl Identity {
    /// `Diverged` if `found` is another cluster or database. Its timeline may differ.
    pub fn check_same(&self, found: &Self) -> Result<()> {
        let difference = if found.system != self.system {
            let (now, before) = (&found.system, &self.system);
            format!("it is cluster {now}, not {before}, as after an upgrade or a restore")
        } else if found.database != self.database {
            let (now, before) = (&found.database, &self.database);
            format!("it is database {now}, not {before}, as after a rename")
        } else {
            return Ok(());
        };
        let cause = format!("the source is not the one that this directory follows: {difference}");
        Err(Error::diverged(cause).remedy(
            "point --source at the original; or, if this one has its data, \
             start with `pgwake run --resync`, which sends what differs",
        ))
    }
}

/// Which server and database `source` is. Unlike `identify`, it needs no walsender.
pub async fn identity(source: &Source) -> Result<Identity> {
    let sql = Sql::connect(source).await?;
    let system = "SELECT system_identifier::text FROM pg_control_system()";
    Ok(Identity {
        system: sql.value(system, &[]).await?,
        database: database(&sql).await?,
        // Only `check_same` is asked of it, which leaves the timeline to the stream.
        timeline: 0,
    })
}

pub async fn database(sql: &Sql) -> Result<String> {
    sql.value("SELECT current_database()::text", &[]).await
}
