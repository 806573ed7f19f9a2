//! Finds, creates, starts and removes the replication slot.

use std::time::{Duration, Instant};

use super::replication::Replication;
use super::sql::Sql;
use crate::types::{Context, Error, Position, Result, Xid32, quote_identifier, quote_literal};

/// A row of `pg_replication_slots`.
pub struct Slot {
    /// The process that is reading it now.
    pub active_pid: Option<i32>,
    pub confirmed: Position,
    /// The source has removed WAL that the slot still needed.
    pub lost: bool,
    /// A pgoutput slot of this database that has never been sent a prepared transaction's rows
    /// ahead of its commit.
    pub can_be_taken_over: bool,
    /// A pgoutput slot of this database.
    pub fits: bool,
}

/// A new slot's starting point.
pub struct Created {
    /// The stream carries exactly the commits from here on.
    pub position: Position,
    /// Sees exactly the commits before. Valid until the connection's next command.
    pub snapshot: String,
}

const NAME_BYTES_MAX: usize = 63;
/// For how long, and how often, the source is asked whether a slot has been released.
const RELEASE_WAIT: Duration = Duration::from_secs(3);
const RELEASE_CHECK_INTERVAL: Duration = Duration::from_millis(50);

fn is_legal(c: char) -> bool {
    c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_'
}

/// The slot's name if none is given. Slots belong to the cluster, so it tells databases apart.
pub fn default_name(database: &str) -> String {
    let name = format!("pgwake_{database}").to_ascii_lowercase();
    name.chars()
        .map(|c| if is_legal(c) { c } else { '_' })
        .take(NAME_BYTES_MAX)
        .collect()
}

pub fn check_name(name: &str) -> Result<String> {
    if name.is_empty() || name.len() > NAME_BYTES_MAX || !name.chars().all(is_legal) {
        return Err(
            Error::invalid_input(format!("{name:?} is not a legal slot name"))
                .remedy("use up to 63 lower-case letters, digits and underscores"),
        );
    }
    Ok(name.into())
}

pub async fn find(sql: &Sql, name: &str) -> Result<Option<Slot>> {
    let query = include_str!("queries/slot.sql");
    let rows = sql.rows(query, &[&name]).await?;
    let Some(row) = rows.first() else {
        return Ok(None);
    };
    let confirmed = row.try_get::<_, &str>(1)?.parse()?;
    Ok(Some(Slot {
        active_pid: row.try_get(0)?,
        confirmed,
        lost: row.try_get(2)?,
        can_be_taken_over: row.try_get(3)?,
        fits: row.try_get(4)?,
    }))
}

/// Every xid below this had ended by the slot's confirmed position.
pub async fn oldest_xid(sql: &Sql, name: &str) -> Result<Xid32> {
    let query = "SELECT catalog_xmin::text::int8 FROM pg_replication_slots WHERE slot_name = $1";
    Ok(Xid32(sql.value::<i64>(query, &[&name]).await? as u32))
}

/// Creates the slot, which waits until every transaction that is open now has ended. It holds WAL
/// and vacuum back meanwhile, so it waits no longer than a snapshot may last.
pub async fn create(replication: &mut Replication, name: &str, sql: &Sql) -> Result<Created> {
    let options = match sql.version {
        ..15_00_00 => "EXPORT_SNAPSHOT",
        15_00_00..17_00_00 => "(SNAPSHOT 'export', TWO_PHASE)",
        // A standby with `sync_replication_slots` then keeps a copy of it.
        _ => "(SNAPSHOT 'export', TWO_PHASE, FAILOVER)",
    };
    let command = format!(
        "CREATE_REPLICATION_SLOT {} LOGICAL pgoutput {options}",
        quote_identifier(name)
    );
    if sql.watches_client {
        replication.watch_client().await?;
    }
    let started = Instant::now();
    let mut creation = std::pin::pin!(replication.query(&command));
    let created = loop {
        match tokio::time::timeout(
            sql.snapshot_timeout.min(Duration::from_secs(5)),
            &mut creation,
        )
        .await
        {
            Ok(created) => break created,
            Err(_) if started.elapsed() >= sql.snapshot_timeout => {
                break Err(Error::precondition(
                    "older transactions did not end within --snapshot-timeout",
                )
                .remedy("end them (see pg_stat_activity and pg_prepared_xacts), and start again"));
            }
            Err(_) => tracing::info!(
                "slot {name} waits for older transactions: \
                 see pg_stat_activity and pg_prepared_xacts"
            ),
        }
    };
    match &created.context(|| format!("cannot create slot {name}"))?[..] {
        [_, position, snapshot, ..] => Ok(Created {
            position: position.parse()?,
            snapshot: snapshot.clone(),
        }),
        _ => Err(Error::invalid_input(
            "the answer to CREATE_REPLICATION_SLOT is malformed",
        )),
    }
}

/// The command that streams from `from`, with everything that makes aborts visible.
pub fn start_command(
    name: &str,
    publication: &str,
    from: Position,
    version: i32,
    messages: bool,
) -> String {
    let protocol = if version >= 15_00_00 {
        "proto_version '3', two_phase 'on'"
    } else {
        "proto_version '2'"
    };
    // A streamed message carries only the top-level xid, so one from a rolled-back savepoint would
    // pass for good.
    let extent = if messages {
        "messages 'on'"
    } else {
        "streaming 'on'"
    };
    format!(
        "START_REPLICATION SLOT {} LOGICAL {from} ({protocol}, {extent}, publication_names {})",
        quote_identifier(name),
        quote_literal(&quote_identifier(publication)),
    )
}

pub fn not_ours(name: &str) -> Error {
    let cause = format!("replication slot {name} already exists, and is not this directory's");
    Error::precondition(cause).remedy(format!(
        "choose another with --slot, or adopt a lost directory's with --take-over; \
         if nothing needs it, run SELECT pg_drop_replication_slot('{name}');"
    ))
}

pub fn in_use(name: &str, pid: i32) -> Error {
    Error::unavailable(format!(
        "replication slot {name} is in use by the source's process {pid}"
    ))
    .remedy("stop that consumer, or give this pipeline a slot of its own with --slot")
}

/// The slot once nobody reads it. A consumer that has just died holds it a moment longer.
pub async fn find_idle(sql: &Sql, name: &str) -> Result<Option<Slot>> {
    let deadline = Instant::now() + RELEASE_WAIT;
    loop {
        match find(sql, name).await? {
            Some(Slot {
                active_pid: Some(pid),
                ..
            }) if Instant::now() >= deadline => {
                return Err(in_use(name, pid));
            }
            Some(Slot {
                active_pid: Some(_),
                ..
            }) => tokio::time::sleep(RELEASE_CHECK_INTERVAL).await,
            idle => return Ok(idle),
        }
    }
}

/// Ends our own server process if it still holds the slot. While it waits for a
/// transaction or on a cut connection, it does not notice that we are gone.
pub async fn release(sql: &Sql, name: &str, our_pid: i32) -> Result<()> {
    let query = "SELECT pg_terminate_backend(active_pid) FROM pg_replication_slots
                 WHERE slot_name = $1 AND active_pid = $2";
    sql.rows(query, &[&name, &our_pid]).await.map(drop)
}

/// Says whether there was a slot to remove.
pub async fn remove(sql: &Sql, name: &str) -> Result<bool> {
    if find_idle(sql, name).await?.is_none() {
        return Ok(false);
    }
    let dropped = sql
        .rows("SELECT pg_drop_replication_slot($1)", &[&name])
        .await;
    dropped
        .map(|_| true)
        .context(|| format!("cannot drop slot {name}"))
}
